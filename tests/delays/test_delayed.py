"""Non-decision times that vary across trials, against SciPy's distributions and quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt import delays, models
from tests.checks import KOLMOGOROV_LIMIT, kolmogorov

KEY, TIME = jax.random.key(0), np.array([0.2, 0.33, 0.5, 0.9, 3.0])
V, A, T0 = 2.0, 0.8, 0.05
DECISION = stats.invgauss(1 / (V * A), T0, A * A)


def truncated_normal(mean, sd):
    return delays.TruncatedNormal(mean, sd), stats.truncnorm(-mean / sd, np.inf, mean, sd)


def lognormal(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    own = stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))
    return delays.Lognormal(mean, sd), own


def gamma(mean, sd):
    return delays.Gamma(mean, sd), stats.gamma((mean / sd) ** 2, scale=sd * sd / mean)


def uniform(mean, sd):
    return delays.Uniform(0.3 * mean, sd), stats.uniform(0.3 * mean, sd)


def mean_over(delay, function, time):
    """The mean of a function of the time less the delay, by Gauss's rule on many short pieces."""
    tails, (first, last) = np.geomspace(1e-40, 0.5, 400), delay.support()
    cuts = np.r_[first, delay.ppf(tails), delay.isf(tails), np.linspace(0, time, 400)]
    cuts = np.unique(np.clip(cuts, first, min(last, time - T0)))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    x = cuts[:-1] + np.diff(cuts) * (nodes[:, None] + 1) / 2
    return weights @ (delay.pdf(x) * function(time - x)) @ np.diff(cuts) / 2


@pytest.mark.slow
@pytest.mark.parametrize("family", [truncated_normal, lognormal, gamma, uniform])
def test_the_density_is_the_convolution_for_wide_and_narrow_delays(family):
    for mean, sd in (0.3, 0.05), (0.1, 0.002), (0.15, 0.2):
        ours, theirs = family(mean, sd)
        expected = [mean_over(theirs, DECISION.pdf, time) for time in TIME]
        assert_allclose(fpt.Delayed(fpt.Wald(V, A, T0), ours).pdf(TIME), expected, rtol=1e-6)


@pytest.mark.slow
def test_rounding_where_the_decision_time_nears_zero_spoils_no_lane():
    @jax.jit
    def scores(t0, sd):
        model = fpt.Delayed(fpt.Wald(V, A, t0), delays.Gamma(0.2, sd))
        return model.logpdf(np.linspace(0.35, 0.7, 22))

    found = [scores(0.1 + 1e-5 * k, 0.05) for k in range(100)]
    assert np.abs(np.diff(found, 3, axis=0)).max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("family", [truncated_normal, lognormal, gamma, uniform])
def test_draws_and_moments_add_those_of_the_delay(family):
    for mean, sd in (0.3, 0.05), (0.15, 0.2):
        (ours, theirs), process = family(mean, sd), fpt.Wald(V, A, T0)
        model = fpt.Delayed(process, ours)
        alone = fpt.Delayed(process, delays.Uniform(0.0, 0.0)).sample(KEY, 4000).time
        added = np.asarray(model.sample(KEY, 4000).time - alone)
        assert kolmogorov(theirs.cdf(added)) < KOLMOGOROV_LIMIT
        assert abs(stats.spearmanr(added, alone).statistic) < 4.5 / np.sqrt(4000)
        assert_allclose(model.mean(), DECISION.mean() + theirs.mean(), rtol=1e-9)
        assert_allclose(model.variance(), DECISION.var() + theirs.var(), rtol=1e-9)


def test_nested_delays_are_drawn_independently():
    ours, theirs = uniform(0.5, 0.2)
    model = fpt.Delayed(fpt.Delayed(fpt.Delayed(fpt.Wald(V, A, T0), ours), ours), ours)
    mean, variance = DECISION.mean() + 3 * theirs.mean(), DECISION.var() + 3 * theirs.var()
    assert np.var(model.sample(KEY, 20_000).time) == pytest.approx(variance, rel=0.05)
    expected = model.expect(lambda time, _: (time - mean) ** 2, KEY, 20_000)
    assert expected == pytest.approx(variance, rel=0.05)


@pytest.mark.slow
def test_a_uniform_delay_is_the_st0_of_a_ddm_whose_responses_differ_in_their_onset():
    found = fpt.Delayed(fpt.DDM(1.0, 1.5, 0.4, 0.1, d=0.06), delays.Uniform(0.05, 0.2))
    expected, choice = fpt.DDM(1.0, 1.5, 0.4, 0.15, st0=0.2, d=0.06), np.array([[0], [1]])
    assert_allclose(found.logpdf(TIME, choice), expected.logpdf(TIME, choice), atol=1e-6)
    assert_allclose(found.logsf(TIME), expected.logsf(TIME), atol=1e-6)


@pytest.mark.slow
def test_a_diffusion_takes_the_delay_into_its_one_solve():
    (ours, theirs), ddm = lognormal(0.25, 0.08), fpt.DDM(1.0, 1.5, t0=T0)
    found = fpt.Delayed(models.leaky(1.0, 1.5, 0.0, t0=T0), ours)
    assert found.count_solves() == 1
    nodes, weights = np.polynomial.legendre.leggauss(200)
    delay = (TIME - T0) * (nodes[:, None] + 1) / 2
    expected = (TIME - T0) / 2 * (weights @ (theirs.pdf(delay) * ddm.pdf(TIME - delay, 0)))
    assert_allclose(found.pdf(TIME, 0), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_accumulators_of_a_race_share_one_delay():
    (ours, theirs), race = gamma(0.2, 0.05), models.lognormal_race([-1.0, -0.5], 0.6, T0)
    rivals = [stats.lognorm(0.6, T0, np.exp(m)) for m in (-1.0, -0.5)]
    expected = [mean_over(theirs, lambda t: rivals[1].pdf(t) * rivals[0].sf(t), x) for x in TIME]
    assert_allclose(fpt.Delayed(race, ours).pdf(TIME, 1), expected, rtol=1e-6)


def with_normal_delay(v, a, mean, sd):
    return fpt.Delayed(fpt.DDM(v, a), delays.TruncatedNormal(mean, sd))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fit_recovers_a_delay_whose_mean_is_above_the_fastest_response():
    truth = [2.0, 1.2, 0.4, 0.06]
    time, choice = map(np.asarray, with_normal_delay(*truth).sample(KEY, 500))
    assert time.min() < 0.4
    trials, params = pd.DataFrame({"rt": time, "choice": choice}), ("v", "a", "mean", "sd")
    table = fpt.fit(trials, dict.fromkeys(params, "1"), with_normal_delay).table
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all()
    assert (table["se"] < 0.15 * np.array(truth)).all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: delays.Gamma(0.3, 0.0), r"sd must be in \(0, inf\), but is 0"),
        (lambda: delays.Uniform(-0.1, 0.2), r"low must be in \[0, inf\)"),
        (lambda: fpt.Delayed(fpt.DDM(1.0, 1.0), stats.norm(0.3, 0.1)), "from jaxfpt.delays"),
        (lambda: fpt.Delayed(fpt.DDM, delays.Gamma(0.3, 0.1)), "process must be one with a dens"),
        (
            lambda: fpt.Delayed(models.lba([1.0, 2.0], 1.0), delays.Gamma([0.2, 0.3], 0.1)),
            "last axis must have length 1",
        ),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
