import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfpt as fpt
from jaxfpt.numerics.streams import normal_pair, open_streams, uniforms
from jaxfpt.processes.gaussian import observables
from tests import fractional
from tests.checks import KOLMOGOROV_LIMIT

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)


def distance(a, b):
    """The two-sample Kolmogorov distance, scaled as in `checks.kolmogorov`."""
    return stats.ks_2samp(a, b).statistic * np.sqrt(len(a) * len(b) / (len(a) + len(b)))


@pytest.mark.slow
@pytest.mark.parametrize(("hurst", "tolerance"), [(0.33, 0.02), (0.5, 1e-3), (0.75, 1e-9)])
def test_each_point_has_its_conditional_law_at_forty_levels(hurst, tolerance):
    model = fpt.FractionalBrownian(hurst, 0.2, -0.2)
    points = model.refinement(KEY, levels=40, tolerance=tolerance)
    assert points.level.max() == 40
    assert len(points.time) > 65
    variance, scores = fractional.conditioned(hurst, points.time[1:], points.position[1:])
    np.testing.assert_allclose(points.variance[1:], variance, rtol=1e-9)
    numbers = 2 * np.arange(2, len(scores) + 2)
    normals, _ = normal_pair(*uniforms(open_streams(KEY, ()), numbers, 2, float))
    np.testing.assert_allclose(scores, normals, atol=1e-5)


@pytest.mark.slow
def test_no_level_goes_on_past_its_first_crossing():
    model, cut_short = fpt.FractionalBrownian(0.33, 0.2, -0.2), 0
    for seed in range(10):
        points = model.refinement(jax.random.key(seed), levels=40, tolerance=0.02)
        for level in range(1, 41):
            is_beyond = np.abs(points.position[points.level == level]) >= 0.2
            assert not is_beyond[:-1].any()
            cut_short += is_beyond.any()
    assert cut_short > 50


@pytest.mark.slow
def test_a_draw_completes_at_forty_two_levels_of_a_rough_path():
    model = fpt.FractionalBrownian(0.25, 0.1, sigma=2**0.5)
    points = model.refinement(KEY, levels=42)
    order = np.argsort(points.time)
    time, position = points.time[order], points.position[order]
    first = np.argmax(position >= 0.1)
    assert time[first] - time[first - 1] == 2.0**-42
    assert time[first - 1] <= points.passage.time <= time[first]


@pytest.mark.slow
@pytest.mark.parametrize(("hurst", "height"), [(0.25, 0.3), (0.33, 0.3), (0.75, 0.2)])
def test_bisection_and_the_grid_agree(hurst, height):
    model = fpt.FractionalBrownian(hurst, height, -1.0)
    time, choice = model.sample(KEY, 4000, "bisection", levels=10)
    other, side = model.sample(jax.random.key(1), 40_000, "davies_harte", levels=10)
    assert distance(np.where(choice, time, -time), np.where(side, other, -other)) < KOLMOGOROV_LIMIT


@pytest.mark.slow
def test_the_two_sample_check_rejects_noise_that_is_one_percent_off():
    model = fpt.FractionalBrownian(0.33, sigma=np.array([[1.0], [1.0], [1.01]]))
    a, b, c = model.maximum(KEY, (3, 10**6), "davies_harte", levels=3).value
    assert distance(a, b) < KOLMOGOROV_LIMIT < distance(a, c)


@pytest.mark.slow
def test_the_authors_figures_hold():
    model = fpt.FractionalBrownian(0.33, 0.1, sigma=2**0.5)
    time, _ = model.sample(KEY, 4000, "bisection", levels=16)
    for t, p in fractional.AUTHORS.items():
        assert abs(np.mean(time < t) - p) < 4.5 * np.sqrt(p * (1 - p) * (1 / 4000 + 1 / 20_000))


@pytest.mark.slow
def test_phone_book_errors_follow_the_tolerance_and_none_is_left_at_the_default():
    many, few, none = fractional.phone_book_errors(0.33, 1.0, 12, [1e-2, 1e-3, 1e-9], 10_000)
    assert 4 < many / few < 25
    assert none == 0


def _wave(t):
    return 0.5 * jnp.sin(40 * t) + t**0.4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sample", "maximum", "last_zero", "time_above_zero", "span_time"])
def test_each_observable_reads_what_the_whole_path_holds(name):
    noise = fpt.FractionalBrownian(0.6, sigma=0.3).paths(KEY, 300, levels=11).position
    t = np.linspace(0, 1, 2049)
    x = np.asarray(noise + _wave(t))
    span = np.maximum.accumulate(x, 1) - np.minimum.accumulate(x, 1)

    def first(which):
        return np.where(which.any(1), t[which.argmax(1)], np.inf)

    observable, expected, cells = {
        "sample": (observables.FirstCrossing(-0.2, 1.4), first((x >= 1.4) | (x <= -0.2)), 1),
        "maximum": (observables.Highest(), t[x.argmax(1)], 0),
        "last_zero": (observables.LastZero(), 1 - first((x[:, 1:] * x[:, :-1] <= 0)[:, ::-1]), 1),
        "time_above_zero": (observables.TimeAbove(), np.mean(x > 0, 1), 8),
        "span_time": (observables.SpanTime(1.6), first(span >= 1.6), 1),
    }[name]
    found, full = fractional.looked_up(noise, 0.6, 0.3, observable, 1e-9, _wave)
    whole = jax.vmap(lambda path: observables.on_lattice(observable, path))(x)
    assert not full.any()
    np.testing.assert_allclose(found, whole, atol=1e-10)
    np.testing.assert_allclose(found.time, expected, atol=cells / 2048 + 1e-12, rtol=0)


@pytest.mark.slow
def test_a_draw_that_outgrows_its_buffer_goes_on_with_the_same_numbers():
    model = fpt.FractionalBrownian(0.5, 0.3, -1.0)

    def draw(**options):
        return model.sample_with_cost(KEY, 40, "bisection", levels=10, **options)

    passage, cost = draw()
    large = np.asarray(cost.points > 100)
    assert 5 < large.sum() < 35
    for again, _ in (draw(buffer=100), jax.jit(lambda: draw(buffer=100))()):
        np.testing.assert_allclose(again, passage, rtol=1e-9)
    capped, _ = draw(max_points=100)
    assert np.isnan(capped.time[large]).all()
    np.testing.assert_allclose(capped.time[~large], passage.time[~large], rtol=1e-9)


@pytest.mark.slow
def test_float32_draws_are_sound():
    with jax.enable_x64(False):
        time = np.asarray(fpt.FractionalBrownian(0.5, 0.3).sample(KEY, 2000, levels=20).time)
    assert time.dtype == np.float32
    assert (
        distance(np.minimum(time, 1), np.minimum(0.09 / stats.chi2(1).rvs(10**5, 0), 1))
        < KOLMOGOROV_LIMIT
    )
