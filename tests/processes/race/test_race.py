import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxfpt as fpt
from jaxfpt import models
from tests.checks import standard_score

KEY = jax.random.key(0)
M, S, T0 = np.array([-1.0, -0.6, -1.5]), np.array([0.5, 0.9, 0.05]), np.array([0.2, 0.1, 0.45])
CODES = np.arange(3)


def scipy_density(t, i):
    """A lognormal race in which a sharp accumulator with a late start cuts the others off."""
    laws = stats.lognorm(S, T0, np.exp(M))
    return np.where(i == CODES, laws.pdf(t), laws.sf(t)).prod()


def scipy_integral(i, end, power=0):
    points = [x for x in (0.2, 0.45, 0.62, 0.67, 0.75) if x < end]
    return integrate.quad(
        lambda t: t**power * scipy_density(t, i), 0.1, end, points=points, epsabs=0, epsrel=1e-11
    )[0]


def test_the_density_is_the_winners_times_the_losers_survivals():
    race, times = models.lognormal_race(M, S, T0), np.array([0.15, 0.3, 0.66])
    expected = [[scipy_density(t, i) for i in CODES] for t in times]
    assert_allclose(race.pdf(times[:, None], CODES), expected, 1e-11)
    assert_allclose(race.logsf(0.5), stats.lognorm(S, T0, np.exp(M)).logsf(0.5).sum(), 1e-12)


@pytest.mark.slow
def test_what_comes_by_quadrature_matches_scipy():
    race = models.lognormal_race(M, S, T0)
    mass, first, second = (np.array([scipy_integral(i, 3, k) for i in CODES]) for k in range(3))
    assert_allclose(race.probability(CODES), mass, 1e-9)
    assert_allclose(race.cdf(0.21, 0), scipy_integral(0, 0.21), 1e-9)
    assert_allclose(race.mean(CODES), first / mass, 1e-9)
    assert_allclose(race.variance(), second.sum() - first.sum() ** 2, 1e-8)
    for p in (1e-9, 0.5, 0.999):
        reached = [scipy_integral(i, float(t)) for i, t in enumerate(race.quantile(p, CODES))]
        assert_allclose(reached, p * mass, 1e-8)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_lba_matches_a_plain_simulation_and_has_no_variance_with_two_accumulators():
    rng, v = np.random.default_rng(0), np.array([2.5, 1.0])
    rates = stats.truncnorm(-v / 0.8, np.inf, v, 0.8).rvs((400_000, 2), rng)
    times = 0.2 + (0.5 + rng.uniform(0, 0.7, rates.shape)) / rates
    race = models.lba(v, 0.5, 0.2, 0.8, 0.7)
    assert standard_score((times.argmin(1) == 1) & (times.min(1) < 0.6), race.cdf(0.6, 1)) < 4.5
    assert standard_score(times.min(1), race.mean()) < 4.5
    assert race.variance() == np.inf


@pytest.mark.slow
def test_a_race_that_may_never_end_gives_infinity():
    race = models.racing_diffusion([-0.5, -1.0], 0.6)
    never = -np.expm1(-0.6) * -np.expm1(-1.2)
    assert race.logsf(np.inf) == pytest.approx(np.log(never))
    assert standard_score(np.isinf(race.sample(KEY, 100_000).time), never) < 4.5
    assert race.mean() == np.inf
    assert race.probability(np.arange(2)).sum() == pytest.approx(1 - never)


@pytest.mark.slow
def test_an_option_that_is_not_offered_leaves_the_race_of_the_others():
    three = fpt.Race(fpt.Lognormal(M, S, T0), [True, False, True])
    two = models.lognormal_race(M[::2], S[::2], T0[::2])
    assert_allclose(three.logpdf(0.66, CODES)[::2], two.logpdf(0.66, np.arange(2)))
    assert (three.pdf(0.66, 1), three.probability(1)) == (0, 0)
    assert set(three.sample(KEY, 1000).choice.tolist()) == {0, 2}


@pytest.mark.slow
@pytest.mark.parametrize("make", [models.racing_diffusion, models.lba])
def test_the_gradient_of_expect_includes_the_change_of_winner(make):
    def race(p):
        return make(jnp.stack([p[0], 1.0]), p[1], 0.2, 2 * p[2])

    def smooth(time, choice):
        return jnp.exp(-time) * (choice == 0)

    p, grid = jnp.array([2.0, 0.7, 0.5]), 0.2 + np.linspace(0, 3, 3001) ** 2
    exact = jax.grad(lambda p: jnp.trapezoid(race(p).pdf(grid, 0) * np.exp(-grid), grid))(p)
    found = jax.grad(lambda p: race(p).expect(smooth, KEY, 200_000))(p)
    assert_allclose(found, exact, atol=2e-3)


@pytest.mark.slow
def test_a_race_of_diffusions_with_no_leak_is_the_racing_diffusion():
    v, leak, times = np.array([2.5, 1.0]), 0.0, np.array([[0.3], [0.6], [1.5]])
    solved = fpt.Race(fpt.Diffusion(lambda x, t: v - leak * x, upper=1.0, t0=0.2))
    closed = models.racing_diffusion(v, 1.0, 0.2)
    assert_allclose(solved.logpdf(times, CODES[:2]), closed.logpdf(times, CODES[:2]), atol=3e-3)
    assert_allclose(solved.probability(1), closed.probability(1), atol=3e-4)
    assert standard_score(solved.sample(KEY, 20_000).choice, closed.probability(1)) < 4.5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fpt.Race(fpt.Wald(1.0, 1.0)), "two accumulators or more"),
        (lambda: fpt.Race(fpt.DDM([1.0, 2.0], 1.0)), "one boundary each"),
        (lambda: fpt.Race(fpt.Wald), "process must be one with a density"),
        (lambda: models.lba([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: models.lba([1, 2], 1, sa=-1), r"sa must be in \[0, inf\)"),
        (lambda: models.lba([1, 2], 1).logpdf(1.0, 2), "from 0 to 1, but is 2"),
        (lambda: models.lba([1, 2], 1).logpdf(1.0), "give a choice"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_race_of_very_many_is_that_of_its_accumulators():
    accumulators = fpt.Wald(np.linspace(1, 3, 40), 1.0, 0.2)
    race, key = fpt.Race(accumulators), jax.random.key(0)
    expected = accumulators.logpdf(0.4)[7] + np.delete(accumulators.logsf(0.4), 7).sum()
    assert float(race.logpdf(0.4, 7)) == pytest.approx(expected)
    times, (time, choice) = accumulators.sample(key, (5, 40)).time, race.sample(key, 5)
    assert (choice == times.argmin(1)).all()
    assert np.allclose(time, times.min(1))
