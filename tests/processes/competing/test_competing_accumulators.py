import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxfpt as fpt
from jaxfpt import CompetingAccumulators, models

KEY = jax.random.key(0)
BOTH = np.array([[0], [1]])
USUAL = CompetingAccumulators([2.5, 2.0], 1.5, leak=1.0, inhibition=2.0)


def above_a_floor(v, a, t):
    """The density and the survival of one reflected Wiener process, by Talbot's inversion."""
    angle = np.pi * (np.arange(40) + 0.5) / 20 - np.pi
    s = 40 * (0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (1 / np.tan(0.6407 * angle) - 0.6407 * angle / np.sin(0.6407 * angle) ** 2)
    weights, s = np.exp(s) * (slope + 0.2645j) / 1j / t[:, None], s / t[:, None]
    root = np.sqrt(v**2 + 2 * s)
    transform = np.exp(v * a) / (np.cosh(root * a) + v / root * np.sinh(root * a))
    return (np.sum(weights * x, 1).real for x in (transform, (1 - transform) / s))


def test_the_density_agrees_with_an_independent_solve():
    expected = [[-1.5297, -0.3045, -1.0618, -2.9501], [-2.1906, -0.9046, -1.6329, -3.5152]]
    assert_allclose(USUAL.logpdf(np.array([0.2, 0.5, 1, 2]), BOTH), expected, 0, 2e-4)


@pytest.mark.slow
def test_float32_gives_the_same_densities_and_slopes():
    def score(leak):
        return CompetingAccumulators([3.0, 2.0], 1.5, leak, 2.0).with_effort(0, 1.0).logpdf(0.6, 1)

    with jax.enable_x64(False):
        single = jax.value_and_grad(score)(1.0)
    assert single[0].dtype == np.float32
    assert_allclose(single, jax.value_and_grad(score)(1.0), 1e-4)


def test_with_no_interaction_it_is_a_race_of_reflected_processes_even_at_early_times():
    v, a, t = np.array([3.0, -0.5]), np.array([1.2, 0.9]), np.geomspace(0.03, 2.5, 60)
    (first, pending), (second, waiting) = map(above_a_floor, v, a, [t, t])
    expected = np.array([first * waiting, second * pending])
    ours = CompetingAccumulators(2 * v, 2 * a, 0.0, 0.0, 0.3, sigma=2.0).pdf(t + 0.3, BOTH)
    assert (np.abs(ours - expected) < 1e-4 * expected.max(1, keepdims=True)).all()
    assert_allclose(np.log(ours), np.log(expected), 0, 0.01)


@pytest.mark.slow
def test_gradients_agree_with_differences_where_the_accumulators_are_alike():
    def total(x):
        race = CompetingAccumulators(x[:2], x[2], x[3], x[4], x[5]).with_effort(0, 1.0)
        return race.logpdf(np.array([0.33, 0.6, 3.0]), np.array([0, 0, 1])).sum()

    x = np.array([2.5, 2.5, 1.5, 1.0, 2.0, 0.2])
    expected = [(total(x + h) - total(x - h)) / 4e-3 for h in 2e-3 * np.eye(6)]
    assert_allclose(jax.grad(total)(x), expected, 1e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "race", [USUAL, CompetingAccumulators([4.0, 3.0], [1.0, 0.8], 6.0, 4.0, t0=0.1)]
)
def test_draws_agree_with_the_solver(race):
    time, choice = map(np.asarray, race.sample(KEY, 1_500_000))
    assert_allclose(time.mean() - race.t0, race.mean() - race.t0, 0.003)
    assert_allclose(np.mean(choice == 0), race.probability(0), 0, 0.002)
    levels = np.array([0.01, 0.1, 0.5, 0.9])
    assert_allclose(np.quantile(time[choice == 1], levels), race.quantile(levels, 1), 0.01)


def test_draws_of_three_agree_with_fine_steps_of_a_reflected_walk():
    v, rng, dt, count = np.array([4.0, 3.0, 2.0]), np.random.default_rng(0), 1e-3, 6000
    x, times, winners = np.zeros((count, 3)), [], []
    # Siegmund's correction allows for crossings between the steps.
    boundary = 1 + special.zeta(0.5) / np.sqrt(2 * np.pi) * np.sqrt(dt)
    for step in range(1, 10_000):
        drift = v - x - 3 * (x.sum(1, keepdims=True) - x)
        x = np.abs(x + drift * dt + np.sqrt(dt) * rng.normal(size=x.shape))
        ended = x.max(1) > boundary
        times, winners = times + [step * dt] * ended.sum(), [*winners, *x[ended].argmax(1)]
        if not len(x := x[~ended]):
            break
    time, choice = map(np.asarray, models.lca(v, 1.0, 1.0, 3.0).sample(KEY, 100_000))
    assert_allclose(time.mean(), np.mean(times), 0, 4 * np.std(times) / np.sqrt(count))
    assert_allclose(np.bincount(choice) / len(choice), np.bincount(winners) / count, 0, 0.025)


def test_what_cannot_be_done_is_refused_with_its_cause():
    with pytest.raises(ValueError, match="never ends"):
        CompetingAccumulators([1.0, 1.0], 3.0, leak=4.0, inhibition=4.0)
    with pytest.raises(ValueError, match="two or more accumulators"):
        CompetingAccumulators(1.0, 1.0, 1.0, 1.0)
    trials = pd.DataFrame({"rt": np.linspace(0.4, 1, 90), "choice": np.arange(90) % 3})
    with pytest.raises(ValueError, match="3 competing accumulators can be sampled, but"):
        fpt.fit(fpt.read_trials(trials, choices=[0, 1, 2]), {"v": "accumulator"}, models.lca)


@pytest.mark.slow
def test_a_slow_race_with_strong_inhibition_is_solved():
    race = CompetingAccumulators([1.1, 0.03], 1.47, 3.6, 4.18)
    assert_allclose(race.probability(BOTH).sum(), 1, 1e-3)


@pytest.mark.slow
def test_a_solve_that_misses_its_accuracy_is_refused():
    with pytest.raises(ValueError, match="cannot reach its accuracy"):
        CompetingAccumulators([30.0, 30.0], 2.0, 0.0, 0.0).logpdf(0.1, 0)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fit_recovers_all_but_the_leak():
    target = np.arange(30_000) % 2
    v = np.where(target[:, None] == [0, 1], 3.0, 1.8)
    time, choice = models.lca(v, 1.3, 1.5, 2.5, 0.3).sample(KEY)
    trials = pd.DataFrame({"rt": time, "choice": choice, "target": target})
    result = fpt.fit(trials, {"v": "0 + match", "leak": 1.5}, models.lca, stimulus="target")
    assert result.converged
    assert (abs(result.table["estimate"] - [1.8, 3, 1.3, 2.5, 0.3]) < 3 * result.table["se"]).all()
