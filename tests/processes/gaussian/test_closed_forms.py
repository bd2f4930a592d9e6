"""Brownian motion, its bridge and the Ornstein-Uhlenbeck process, whose laws are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfpt as fpt
from tests.checks import KOLMOGOROV_LIMIT

pytestmark = pytest.mark.optimised

KEY, COUNT = jax.random.key(0), 3000
# The grid's own bias, of 0.58 * 2^-7 in position, is far under what these draws can show.
DEEP = {"method": "bisection", "levels": 14}
BROWNIAN = fpt.FractionalBrownian(0.5)


def assert_law(values, cdf, end=1.0):
    assert not np.isnan(values).any()
    grid = np.linspace(0, end, 201)[1:-1]
    gap = np.abs(np.mean(np.asarray(values)[:, None] <= grid, 0) - cdf(grid)).max()
    assert gap * np.sqrt(len(values)) < KOLMOGOROV_LIMIT


@pytest.mark.slow
def test_passage_with_a_linear_drift_is_inverse_gaussian():
    model = fpt.FractionalBrownian(0.5, 1.5, sigma=2.0, drift=lambda t: 0.5 * t, horizon=3.0)
    assert_law(
        model.sample(KEY, COUNT, **DEEP).time, stats.invgauss(3 / 0.5625, scale=0.5625).cdf, 3
    )


@pytest.mark.slow
def test_passage_between_two_boundaries_is_the_ddm():
    model = fpt.FractionalBrownian(0.5, 1.0, -0.6, drift=lambda t: 0.5 * t, horizon=2.0)
    (time, choice), ddm = model.sample(KEY, COUNT, **DEEP), fpt.DDM(0.5, 1.6, 0.375)
    for side in (0, 1):
        assert_law(np.where(choice == side, time, np.inf), lambda t, side=side: ddm.cdf(t, side), 2)


@pytest.mark.slow
def test_the_maximum_is_half_normal_at_an_arcsine_time():
    time, value = BROWNIAN.maximum(KEY, 2000, **DEEP)
    assert_law(time, stats.arcsine.cdf)
    assert_law(value, stats.halfnorm.cdf, 3)


@pytest.mark.slow
def test_the_last_zero_is_arcsine():
    assert_law(BROWNIAN.last_zero(KEY, COUNT, **DEEP), stats.arcsine.cdf)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "levels"), [("bisection", 8), ("davies_harte", 12)])
def test_the_time_above_zero_is_arcsine(method, levels):
    assert_law(BROWNIAN.time_above_zero(KEY, COUNT, method, levels=levels), stats.arcsine.cdf)


@pytest.mark.slow
def test_the_span_follows_feller_s_law():
    k = np.arange(1, 40)[:, None]
    assert_law(
        BROWNIAN.span_time(KEY, 2000, "bisection", span=1.2, levels=13),
        lambda t: -8 * np.sum((-1) ** k * k * stats.norm.sf(1.2 * k / np.sqrt(t)), axis=0),
    )


@pytest.mark.slow
def test_the_maximum_of_a_bridge_is_rayleigh_at_a_uniform_time():
    bridge = fpt.GaussianProcess(lambda s, t: jnp.minimum(s, t) - s * t / 2, horizon=2.0)
    time, value = bridge.maximum(KEY, 2000, levels=14)
    assert_law(time, lambda t: t / 2, 2)
    assert_law(value, lambda m: -np.expm1(-m * m), 3)


@pytest.mark.slow
def test_a_stationary_ornstein_uhlenbeck_process_stays_below_its_mean_by_the_arcsine():
    model = fpt.GaussianProcess(lambda s, t: jnp.exp(-jnp.abs(s - t)), upper=0.0, horizon=3.0)
    time, _ = model.sample(KEY, COUNT, levels=15)
    assert_law(time, lambda t: 1 - np.arcsin(np.exp(-t)) / np.pi, 3)
    assert abs(np.mean(time == 0) - 0.5) < 4.5 * 0.5 / np.sqrt(COUNT)


@pytest.mark.slow
def test_a_covariance_function_gives_the_draws_of_the_process_that_it_describes():
    def covariance(s, t):
        return (s**0.8 + t**0.8 - jnp.abs(s - t) ** 0.8) / 2

    written, built_in = fpt.GaussianProcess(covariance, 0.4), fpt.FractionalBrownian(0.4, 0.4)
    times = (x.sample(KEY, 20, "bisection", levels=18).time for x in (written, built_in))
    np.testing.assert_allclose(*times, rtol=1e-6)


@pytest.mark.slow
def test_a_smooth_process_crosses_as_rice_s_formula_allows():
    model = fpt.GaussianProcess(lambda s, t: jnp.cos(s - t), upper=1.0, horizon=3.0)
    # A sinusoid crosses upward at most once within half a period, so Rice's bound is attained.
    time, _ = model.sample(KEY, COUNT, levels=8)
    assert_law(time, lambda t: stats.norm.sf(1) + t * np.exp(-0.5) / (2 * np.pi), 3)
