import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from tests.checks import KOLMOGOROV_LIMIT, kolmogorov, standard_score
from tests.processes.race import reference

KEY = jax.random.key(0)
KINDS = {
    "wald": (lambda v, a, sa: fpt.Wald(v, a, sa=sa), reference.wald),
    "ballistic": (lambda v, a, sa: fpt.Ballistic(v, a, sa=sa), reference.ballistic),
    "either sign": (
        lambda v, a, sa: fpt.Ballistic(v, a, sa=sa, positive=False),
        functools.partial(reference.ballistic, positive=False),
    ),
}


@functools.cache
def cases(kind):
    """Times, drifts, distances and ranges, in both tails and near 0; and the exact logarithms."""
    rng = np.random.default_rng(0)
    grid = itertools.product(
        [0.05, 0.6, 30.0], [-6.0, -1e-7, 0.0, 1e-4, 3.0], [1e-4, 1.0], [0.0, 1e-9, 1e-3, 0.7]
    )
    logs = rng.uniform(np.log([0.03, 0.01, 0.01, 1e-4]), np.log([100, 8, 2, 2]), (200, 4))
    scattered = np.exp(logs) * np.where(rng.random((200, 1)) < 0.3, [1, -1, 1, 1], 1)
    points = np.concatenate([list(grid), scattered, [[1e6, 0.01, 1, 1], [1e-3, 1, 0.05, 0.02]]])
    return points.T, np.transpose([KINDS[kind][1](*point) for point in points.tolist()])


def in_a_race(kind, t, v, a, sa):
    """The log density and survival, from races against one rival that is offered or is not."""
    accumulators = KINDS[kind][0](*(jax.numpy.stack([x, x], -1) for x in (v, a, sa)))
    alone = fpt.Race(accumulators, [True, False]).logpdf(t, 0)
    return alone, fpt.Race(accumulators, [True, True]).logpdf(t, 0) - alone


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_log_densities_and_survivals_match_mpmath(kind):
    (t, *fields), expected = cases(kind)
    accumulator = KINDS[kind][0](*fields)
    assert_allclose([accumulator.logpdf(t), accumulator.logsf(t)], expected, 1e-13, 1e-9)
    assert_allclose(in_a_race(kind, t, *fields), expected, 1e-13, 1e-9)
    # Near 0 the log survival keeps its relative accuracy.
    assert_allclose(accumulator.logsf(t), expected[1], 1e-9, 1e-80)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_in_a_race_match_differences_of_mpmath(kind):
    points = np.array(
        [
            [0.4, 3, 1, 0.6],
            [0.4, 1e-5, 1, 0.6],
            [0.4, 2, 1, 2e-5],
            [0.05, 1, 1.5, 1],
            [20, 4, 0.5, 0.5],
            [1, -2, 0.5, 0.8],
        ]
    )
    exact = [
        [np.subtract(*(KINDS[kind][1](*(x + s * step)) for s in (1, -1))) / 2e-6 for step in steps]
        for x, steps in zip(points, itertools.repeat(1e-6 * np.eye(4)))
    ]
    found = jax.jit(jax.vmap(jax.jacrev(lambda x: jax.numpy.stack(in_a_race(kind, *x)))))(points)
    assert_allclose(found, np.swapaxes(exact, 1, 2), 1e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_float32_is_sound(kind):
    (t, *fields), expected = cases(kind)
    with jax.enable_x64(False):
        found = np.array(in_a_race(kind, t, *fields))
    assert_allclose(found[0], expected[0], 1e-4, 1e-3)
    assert_allclose(found.sum(0), expected.sum(0), 1e-4, 1e-3)


def test_the_lognormal_is_scipys():
    model, law = fpt.Lognormal(-0.5, 0.7, 0.2), stats.lognorm(0.7, 0.2, np.exp(-0.5))
    t = np.array([0.2001, 0.5, 3, 1e4])
    assert_allclose([model.logpdf(t), model.logsf(t)], [law.logpdf(t), law.logsf(t)], 1e-11)
    assert_allclose([model.mean(), model.variance()], law.stats(), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("v", [1.5, -0.8])
def test_a_walds_range_of_distances_tilts_its_arrivals(v):
    """Against a plain mixture, in which each distance arrives with its own chance."""
    rng, model = np.random.default_rng(0), fpt.Wald(v, 0.5, sa=1.5)
    distance = rng.uniform(0.5, 2, 2_000_000)
    distance = distance[rng.random(distance.size) < np.exp(2 * v * distance)]
    times = rng.wald(distance / abs(v), distance**2)
    assert standard_score(times, model.mean(1)) < 4.5
    assert standard_score((times - times.mean()) ** 2, model.variance(1)) < 4.5
    drawn = np.asarray(model.sample(KEY, 200_000).time)
    assert stats.ks_2samp(times, drawn[drawn < np.inf]).pvalue > 1e-4
    assert np.mean(drawn < np.inf) == pytest.approx(times.size / 2e6, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("v", [2.0, -3.0, -60.0])
def test_ballistic_rates_are_a_truncated_normal(v):
    rates = 1 / np.asarray(fpt.Ballistic(v, 1.0).sample(KEY, 100_000).time)
    assert kolmogorov(stats.truncnorm(-v, np.inf, v).cdf(rates)) < KOLMOGOROV_LIMIT
