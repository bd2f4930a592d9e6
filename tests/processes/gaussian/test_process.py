import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfpt as fpt

KEY = jax.random.key(0)
MODEL = fpt.FractionalBrownian(0.33, 0.1)


def _brownian(**fields):
    return fpt.GaussianProcess(jnp.minimum, **fields)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fpt.FractionalBrownian(1.0, 1.0), r"hurst must be in \(0, 1\)"),
        (lambda: fpt.FractionalBrownian(0.3, 0.0), "upper must be above the start"),
        (lambda: fpt.FractionalBrownian(0.3, 1.0, 0.5), "lower must be below the start"),
        (lambda: fpt.FractionalBrownian(0.3, 1.0, drift=lambda t: t + 2), "above the start, 2"),
        (lambda: fpt.FractionalBrownian(0.3, 1.0, drift=0.5), "drift is the mean path"),
        (lambda: fpt.FractionalBrownian(0.3, 1.0, drift=np.sqrt), "jax.numpy"),
        (lambda: fpt.FractionalBrownian(0.3, 1.0, drift=jnp.log), "drift at time 0"),
        (lambda: fpt.FractionalBrownian(0.3, 1.0, horizon=np.inf), "horizon must be in"),
        (lambda: fpt.FractionalBrownian(0.3).sample(KEY), "needs a boundary"),
        (lambda: fpt.FractionalBrownian(0.9, 1.0).sample(KEY, levels=45), "at most 44"),
        (lambda: fpt.FractionalBrownian(0.1, 1.0).sample(KEY, levels=30), "limit is 14 levels"),
        (lambda: fpt.FractionalBrownian(0.1, 1.0).sample(KEY), "needs 51 levels or more.*levels="),
        (lambda: fpt.FractionalBrownian(0.15).maximum(KEY), "levels= accepts the bias"),
        (lambda: fpt.FractionalBrownian(0.15).last_zero(KEY), "levels= accepts the bias"),
        (lambda: MODEL.span_time(KEY, span=1e-4), "levels= accepts the bias"),
        (lambda: MODEL.paths(KEY), "levels= accepts the bias"),
        (lambda: _brownian(upper=1e-6).sample(KEY), "levels= accepts the bias"),
        (lambda: MODEL.sample(KEY, levels=51), "at most 50"),
        (lambda: MODEL.time_above_zero(KEY, levels=30), "too many points"),
        (lambda: MODEL.sample(KEY, 1, "davies_harte", levels=32), r"limit in float64 is 2\^26"),
        (lambda: MODEL.sample(KEY, 1, "davies_harte", tolerance=0.1), "no option 'tolerance'"),
        (lambda: MODEL.sample(KEY, tolerance=0.0), "tolerance must be in"),
        (lambda: MODEL.paths(KEY, 10**6, levels=16), "over the limit"),
        (lambda: MODEL.paths(KEY, levels=3, steps=8), "not both"),
        (lambda: MODEL.span_time(KEY, span=0.0), "span must be in"),
        (lambda: jax.jit(MODEL.refinement)(KEY), "outside jit"),
        (lambda: fpt.fractional_noise(KEY, (), 0.3), "last axis of shape"),
        (lambda: fpt.fractional_noise(KEY, 10, 0.0), "hurst must be in"),
        (lambda: fpt.GaussianProcess(lambda s, t: jnp.abs(s - t)), "positive definite"),
        (lambda: fpt.GaussianProcess(lambda s, t: 1 - jnp.abs(s - t) ** 3), "positive definite"),
        (lambda: fpt.GaussianProcess(lambda s, t: s + 0 * t), "symmetric"),
        (lambda: fpt.GaussianProcess(lambda s, t: 1 / (s + t)), "finite"),
        (lambda: fpt.GaussianProcess(1.0), r"function of \(s, t\)"),
        (lambda: _brownian(upper=-1.0), "above the start"),
        (lambda: _brownian(upper=1.0).sample(KEY, levels=45), "at most 39"),
        (lambda: _brownian(upper=1.0).sample(KEY, 1, "davies_harte"), "Use 'bisection'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_float32_has_its_own_limit():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"at most 21 .* jax_enable_x64"):
        fpt.FractionalBrownian(0.75, 1.0).sample(KEY, levels=22)


@pytest.mark.slow
@pytest.mark.optimised
def test_by_default_a_near_boundary_is_reached_as_often_as_it_should_be():
    # The boundary is one standard deviation of a step away at 16 levels.
    time = fpt.FractionalBrownian(0.5, 0.1, horizon=0.01 * 2**16).sample(KEY, 2000).time
    for t in (0.01, 0.1):
        assert np.mean(time <= t) == pytest.approx(2 * stats.norm.sf(0.1 / t**0.5), abs=0.04)


@pytest.mark.slow
def test_by_default_a_traced_lane_that_needs_a_finer_grid_is_nan():
    def time(upper):
        return fpt.FractionalBrownian(0.5, upper).sample(KEY, method="davies_harte").time

    np.testing.assert_allclose(jax.vmap(time)(np.array([0.2, 0.01])), [time(0.2), np.nan])
    # Parameters that are not traced get their levels within jit too.
    model = fpt.FractionalBrownian(0.5, 0.08)
    _, cost = jax.jit(lambda key: model.sample_with_cost(key, method="davies_harte"))(KEY)
    assert cost.points == 2**17 + 1


@pytest.mark.slow
def test_by_default_a_smooth_process_takes_the_levels_that_it_can_have():
    # This is a sine wave whose amplitude has Rayleigh's distribution.
    wave = fpt.GaussianProcess(lambda s, t: jnp.cos(s - t), horizon=7.0)
    assert stats.kstest(wave.maximum(KEY, 500).value, stats.rayleigh.cdf).pvalue > 1e-3


def test_times_refuse_a_derivative():
    with pytest.raises(ValueError, match="would be biased"):
        jax.grad(lambda s: fpt.FractionalBrownian(0.5, 0.1, sigma=s).sample(KEY, levels=4).time)(
            1.0
        )


@pytest.mark.slow
def test_vmap_gives_the_draws_of_a_loop_and_nan_where_a_lane_is_invalid():
    def draw(hurst, upper, key):
        model = fpt.FractionalBrownian(hurst, upper, -1.0, drift=lambda t: 0.3 * t ** (2 * hurst))
        return model.sample_with_cost(key, 3, levels=16)

    hurst, upper = np.array([0.1, 0.7, 1.5, 0.5]), np.array([0.5, 0.2, 0.5, -0.1])
    keys = jax.random.split(KEY, 4)
    passage, cost = jax.jit(jax.vmap(draw))(hurst, upper, keys)
    assert np.isnan(passage.time[2:]).all()
    # "auto" takes the grid for the rough path, and bisection for the smooth one.
    assert (cost.points[0] == 2**16 + 1).all()
    assert (cost.points[1] < 1000).all()
    for i in (0, 1):
        np.testing.assert_allclose(
            passage.time[i], draw(hurst[i], upper[i], keys[i])[0].time, rtol=1e-8
        )


@pytest.mark.slow
def test_traced_parameters_need_no_grid():
    def deep(hurst):
        return fpt.FractionalBrownian(hurst, 0.1, -0.1).sample(KEY, levels=40).time

    def stationary(rate):
        model = fpt.GaussianProcess(lambda s, t: jnp.exp(-rate * jnp.abs(s - t)))
        return model.maximum(KEY, levels=8).value

    # The second of each is invalid: too rough to bisect, and not positive definite.
    for draw, values in ((deep, [0.6, 0.1]), (stationary, [1.0, -5.0])):
        found = jax.vmap(draw)(np.array(values))
        np.testing.assert_allclose(found, [draw(values[0]), np.nan], rtol=1e-8)


@pytest.mark.slow
def test_parameters_broadcast_and_scale_as_the_process_does():
    sigma, horizon = np.array([1.0, 3.0]), np.array([[1.0], [16.0]])
    size = sigma * horizon**0.75
    scaled = fpt.FractionalBrownian(0.75, sigma=sigma, horizon=horizon).maximum(KEY, levels=20)
    plain, cost = fpt.FractionalBrownian(0.75).maximum(KEY, (2, 2), levels=20, with_cost=True)
    np.testing.assert_allclose(scaled, [plain.time * horizon, plain.value * size], rtol=1e-9)
    assert cost.points.shape == (2, 2)


@pytest.mark.slow
def test_the_refinement_is_that_of_the_draw():
    passage, cost = MODEL.sample_with_cost(KEY, method="bisection", levels=16)
    points = MODEL.refinement(KEY, levels=16)
    np.testing.assert_allclose(points.passage, passage, rtol=1e-9)
    assert len(points.time) == cost.points
    np.testing.assert_array_equal(points.level[:3], [0, 0, 1])
    # The paper's strip, for its sigma of sqrt(2).
    expected = 5.9978070 * np.sqrt(2 ** (1 - 0.66) - 0.5) * 2 ** (-0.33 * np.arange(16))
    np.testing.assert_allclose(points.strips * np.sqrt(2), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_drift_that_turns_nan_gives_nan():
    model = fpt.FractionalBrownian(0.5, 50.0, drift=lambda t: jnp.sqrt(0.5 - t))
    for method in ("bisection", "davies_harte"):
        assert np.isnan(model.sample(KEY, 2, method, levels=4).time).all()


def test_no_draws_give_empty_arrays():
    assert MODEL.sample(KEY, 0).time.shape == (0,)
    assert MODEL.paths(KEY, 0, steps=4).position.shape == (0, 5)
