import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxfpt.numerics import streams
from tests.checks import KOLMOGOROV_LIMIT, kolmogorov


def test_generator_is_the_threefry_of_jax():
    words = np.random.default_rng(0).integers(2**32, size=202, dtype=np.uint32)
    ours = streams.threefry(*map(jnp.asarray, (words[0], words[1], words[2:102], words[102:])))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(words[:2], words[2:]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_positions_are_uniform_and_uncorrelated(dtype):
    source = streams.open_streams(jax.random.key(0), (100_000,))
    values = np.array(streams.uniforms(source, 0, 3, dtype) + streams.uniforms(source, 3, 2, dtype))
    assert values.dtype == dtype
    assert 0 < values.min() < values.max() < 1
    assert kolmogorov(values.ravel().astype(float)) < KOLMOGOROV_LIMIT
    assert np.abs(np.corrcoef(values) - np.eye(5)).max() < 4.5 / np.sqrt(100_000)


@pytest.mark.parametrize("drift", [0.0, 0.01, 3.0, 1e4])
def test_inverse_gaussian_matches_scipy(drift):
    source = streams.open_streams(jax.random.key(1), (200_000,))
    radius, angle, pick = streams.uniforms(source, 0, 3, np.float64)
    times = streams.inverse_gaussian(0.5, drift, streams.chi_square(radius, angle), pick)
    law = stats.invgauss(2 / drift, scale=0.25) if drift else stats.levy(scale=0.25)
    assert kolmogorov(law.cdf(times)) < KOLMOGOROV_LIMIT
