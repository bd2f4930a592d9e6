import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfpt._xla.lanes import once
from jaxfpt.numerics import special


@pytest.mark.parametrize(("dtype", "reach"), [(np.float64, 300), (np.float32, 37)])
def test_log_is_within_two_roundings_of_numpy(dtype, reach):
    x = np.concatenate([np.logspace(-reach, reach, 5001), np.linspace(0.5, 2, 5001)]).astype(dtype)
    assert_allclose(special.log(jnp.asarray(x)), np.log(x), rtol=3 * np.finfo(dtype).eps)


def test_log_has_the_usual_edges():
    x = jnp.array([0, jnp.inf, -1, jnp.nan])
    assert_array_equal(special.log(x), [-np.inf, np.inf, np.nan, np.nan])


def test_log1p_expm1_sinpi_and_exprel_match_numpy():
    x = np.geomspace(1e-30, 0.5, 2000)
    both = jnp.asarray(np.concatenate([x, -x]))
    assert_allclose(special.log1p(both), np.log1p(np.asarray(both)), rtol=1e-15)
    assert_allclose(special.sinpi(both), np.sin(np.pi * np.asarray(both)), rtol=1e-15)
    assert_allclose(special.exprel(jnp.asarray(x)), -np.expm1(-x) / x, rtol=1e-15)
    assert_allclose(special.expm1(jnp.asarray(-9 * x)), np.expm1(-9 * x), rtol=1e-15)


def test_mills_ratio_matches_mpmath():
    z = np.concatenate([np.linspace(0, 12, 100), np.geomspace(12, 1e8, 30)])
    with mp.workdps(50):
        expected = [float(mp.ncdf(-mp.mpf(x)) / mp.npdf(mp.mpf(x))) for x in z]
    assert_allclose(special.mills(jnp.asarray(z)), expected, rtol=2e-15)


def test_once_changes_no_value_and_no_slope():
    x = jnp.array([0, -1.1, 1e-300, jnp.inf, jnp.nan])
    assert_array_equal(jax.jit(once)(x), x)
    assert jax.grad(once)(2.0) == 1
