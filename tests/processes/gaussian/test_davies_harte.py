import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxfpt as fpt
from jaxfpt.processes.gaussian.covariance import second_difference
from tests.checks import standard_score

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)


def covariance(s, t, hurst):
    return (s ** (2 * hurst) + t ** (2 * hurst) - np.abs(s - t) ** (2 * hurst)) / 2


def worst_score(walks, expected):
    """Of each sample covariance, in standard errors."""
    variances = np.outer(np.diag(expected), np.diag(expected)) + expected**2
    return np.max(np.abs(walks.T @ walks / len(walks) - expected) / np.sqrt(variances / len(walks)))


@pytest.mark.parametrize("hurst", [0.01, 0.33, 0.5001, 0.99])
def test_the_autocovariance_keeps_its_digits_at_any_lag(hurst):
    lags = [0, 1, 2, 3, 4, 10, 1000, 2**40]
    with mpmath.workdps(60):
        p = 2 * mpmath.mpf(hurst)
        expected = [float((n + 1) ** p - 2 * n**p + abs(n - 1) ** p) for n in lags]
    found = second_difference(jnp.array(lags, float), jnp.array(hurst))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 2, 7, 12])
def test_noise_of_any_length_sums_to_the_right_covariance(steps):
    hursts, t = np.array([0.1, 0.5, 0.9]), np.arange(1.0, steps + 1)
    noise = fpt.fractional_noise(KEY, (200_000, 3, steps), hursts, 1.5)
    for hurst, walks in zip(hursts, np.cumsum(noise, -1).swapaxes(0, 1), strict=True):
        expected = 1.5**2 * covariance(t, t[:, None], hurst)
        assert worst_score(walks, expected) < 4.5
        assert worst_score(1.01 * walks, expected) > 4.5


@pytest.mark.slow
def test_paths_have_the_covariance_and_the_mean_of_the_process():
    model = fpt.FractionalBrownian(0.3, sigma=2.0, drift=lambda t: 1 + t**0.6, horizon=5.0)
    time, position, _ = model.paths(KEY, 50_000, steps=100)
    np.testing.assert_allclose(time, np.linspace(0, 5, 101))
    assert (position[:, 0] == 1).all()
    t = np.asarray(time[1::11])
    assert worst_score(position[:, 1::11] - 1 - t**0.6, 4 * covariance(t, t[:, None], 0.3)) < 4.5


@pytest.mark.slow
def test_samples_are_the_first_crossings_of_the_paths():
    model = fpt.FractionalBrownian(0.4, 1.0, -1.5, horizon=2.0)
    time, position, passage = model.paths(KEY, 200, levels=6)
    drawn = model.sample(KEY, 200, "davies_harte", levels=6)
    np.testing.assert_allclose(drawn, passage, rtol=1e-12)
    assert set(np.asarray(drawn.choice)) == {0, 1}
    for path, end, choice in zip(np.asarray(position), *map(np.asarray, drawn), strict=True):
        assert ((path < 1) & (path > -1.5))[np.asarray(time) < end].all()
        assert end == np.inf or np.interp(end, time, path) == pytest.approx([-1.5, 1][choice])


def test_paths_under_vmap_are_those_of_a_loop():
    def position(hurst):
        return fpt.FractionalBrownian(hurst).paths(KEY, 2, steps=5).position

    found = jax.jit(jax.vmap(position))(np.array([0.2, 0.8, 1.2]))
    np.testing.assert_allclose(found[:2], [position(0.2), position(0.8)], atol=1e-12)
    assert np.isnan(found[2]).all()


@pytest.mark.slow
def test_gradients_are_those_of_the_variance():
    def squares(hurst, sigma):
        model = fpt.FractionalBrownian(hurst, sigma=sigma, horizon=3.0)
        return model.paths(KEY, 50_000, steps=10).position[:, -1] ** 2

    by_hurst, by_sigma = jax.jacfwd(squares, (0, 1))(0.3, 2.0)
    assert standard_score(by_hurst, 4 * 3**0.6 * 2 * np.log(3)) < 4.5
    assert standard_score(by_sigma, 4 * 3**0.6) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.2, 0.5])
def test_reverse_gradients_of_noise_match_finite_differences(hurst):
    def total(hurst):
        return jnp.sin(fpt.fractional_noise(KEY, (3, 50), hurst)).sum()

    expected = (total(hurst + 1e-6) - total(hurst - 1e-6)) / 2e-6
    assert jax.grad(total)(hurst) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_the_passage_of_a_path_has_no_derivative_and_spares_that_of_its_positions():
    def paths(sigma):
        return fpt.FractionalBrownian(0.4, 0.3, sigma=sigma).paths(KEY, 20, steps=8)

    assert np.isnan(jax.jacfwd(lambda sigma: paths(sigma).passage.time)(1.0)).all()
    slope = jax.grad(lambda sigma: paths(sigma).position.sum())(1.0)
    np.testing.assert_allclose(slope, paths(1.0).position.sum())


@pytest.mark.slow
def test_float32_paths_are_sound():
    with jax.enable_x64(False):
        ends = np.asarray(fpt.FractionalBrownian(0.2).paths(KEY, 10_000, levels=10).position[:, -1])
    assert ends.dtype == np.float32
    assert standard_score(ends**2, 1) < 4.5
