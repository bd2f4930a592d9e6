import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Normal
from scipy import integrate, stats

import jaxfpt as fpt
from jaxfpt import models

KEY = jax.random.key(0)
TRUTH = {"sigma": 0.05, "tau": 0.08, "stop_mu": 0.18, "stop_sigma": 0.03, "stop_tau": 0.04}


def ex_gaussian(mu, sigma, tau):
    return stats.exponnorm(tau / sigma, mu, sigma)


def withheld(survival, stop, ssd, deadline, kinks):
    """By adaptive quadrature, for a stop runner `(mu, sigma, tau)` with a floor of 0.05."""
    runner, end = ex_gaussian(*stop), min(deadline - ssd, 9)
    cuts = np.unique(np.clip([0.05, *(stop[0] + stop[1] * np.r_[-8:9:4]), *kinks, end], 0.05, end))
    first = sum(
        integrate.quad(lambda s: runner.pdf(s) * survival(s + ssd), *x, epsabs=0, epsrel=1e-9)[0]
        for x in itertools.pairwise(cuts)
    )
    return (first + runner.sf(cuts[-1]) * survival(min(deadline, 99))) / runner.sf(0.05)


def test_the_ex_gaussian_is_scipys_above_its_floor():
    time, reference = np.linspace(0.06, 2, 30), ex_gaussian(0.1, 0.08, 0.05)
    runner = fpt.ExGaussian(0.1, 0.08, 0.05, floor=0.05)
    assert_allclose(runner.logpdf(time), reference.logpdf(time) - reference.logsf(0.05), 1e-10)
    assert_allclose(runner.logsf(time), reference.logsf(time) - reference.logsf(0.05), 1e-9)
    assert_allclose(models.stopping.ssrt(0.1, 0.08, 0.05), 0.1730736908, 1e-9)
    assert_allclose(fpt.ExGaussian(0.18, 0.03, 0.005).logpdf(0.1), -1.3485580806, 1e-8)


@pytest.mark.parametrize("count", [4, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("go", ["ex-Gaussian", "Wald"])
def test_the_chance_of_stopping_agrees_with_quadrature_for_sharp_runners(go, count):
    rng = np.random.default_rng(count)
    stop = np.c_[rng.uniform(0.1, 0.3, count), np.exp(rng.uniform(-6.2, -2, (count, 2)))]
    ssd, deadline = rng.uniform(0, 0.5, count), rng.choice([0.8, np.inf], count)
    if go == "Wald":
        ranges = (0.5, 6), (0.5, 1.5), (0.05, 0.25)
        race, each = fpt.Wald, lambda v, a, t0: stats.invgauss(1 / (a * v), t0, a**2)
    else:
        ranges, race, each = ((0.3, 0.7), (0.01, 0.12), (0.01, 0.2)), fpt.ExGaussian, ex_gaussian
    runners = np.array([rng.uniform(*x, (count, 2)) for x in ranges])
    task = fpt.StopSignal(fpt.Race(race(*runners)), fpt.ExGaussian(*stop.T, 0.05), ssd)
    expected = []
    for i in range(count):
        one, other = (each(*x) for x in runners[:, i].T)
        kinks = [x.ppf(p) - ssd[i] for x in (one, other) for p in (0.001, 0.5)]
        expected.append(
            withheld(
                lambda t, x=one, y=other: x.sf(t) * y.sf(t), stop[i], ssd[i], deadline[i], kinks
            )
            / (one.sf(0) * other.sf(0))
        )
    assert_allclose(task.logsf(deadline), np.log(expected), 0, 1e-6)


@pytest.mark.slow
def test_any_go_process_races_a_sharp_stop_runner():
    go = fpt.DDM(2.0, 1.2, t0=0.2)
    task = fpt.StopSignal(go, fpt.ExGaussian(0.2, 0.002, 0.002, 0.05), 0.2, tf=0.1)
    expected = withheld(lambda t: np.exp(go.logsf(t)), (0.2, 0.002, 0.002), 0.2, np.inf, [0.25])
    assert_allclose(task.logsf(np.inf), np.log(0.9 * expected), 0, 1e-6)


def test_responses_are_thinned_by_failures_and_by_the_stop_runner():
    go = fpt.Race(fpt.Wald([3.5, 0.8], 1.0, 0.15, sa=0.4))
    task = fpt.StopSignal(go, fpt.ExGaussian(0.18, 0.03, 0.05, 0.05), [np.nan, 0.1, 2], 0.1, 0.02)
    runner = ex_gaussian(0.18, 0.03, 0.05)
    spared = 0.98 * np.array([1, 0.1 + 0.9 * runner.sf(1.3) / runner.sf(0.05), 1])
    assert_allclose(task.logpdf(1.4, 0), go.logpdf(1.4, 0) + np.log(spared), 1e-12)


@pytest.fixture(scope="module")
def stopping():
    rng, stimulus = np.random.default_rng(0), np.resize([0, 0, 1], 900)
    ssd = np.where(np.arange(900) % 4, np.nan, rng.choice([0.15, 0.25, 0.35], 900))
    mu = np.where(stimulus[:, None] == [0, 1], 0.42, 0.6)
    time, choice = models.stop_signal(mu, **TRUTH, ssd=ssd, tf=0.1, gf=0.03).sample(KEY)
    responses = pd.DataFrame({"rt": time, "choice": choice}).mask(pd.Series(time == np.inf), axis=0)
    return responses.assign(stimulus=stimulus, ssd=ssd)


def fit(trials, **options):
    return fpt.fit(trials, {"mu": "0 + match"}, models.stop_signal, stimulus="stimulus", **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(ssd=1000 * x["ssd"]), "delays must be in seconds"),
        (lambda x: x[x["ssd"].isna()], "no stop trials"),
        (lambda x: x.fillna({"ssd": 0}), r"seem to be the go trials.*missing=\{'ssd': 0\}"),
        (lambda x: x.fillna({"ssd": 999}), "seem to be the go trials"),
        (lambda x: x.dropna(subset="rt"), "successful stops seem to have been left out"),
        (lambda x: x.drop(columns="ssd"), "reads 'ssd' from a numeric column"),
    ],
)
def test_miscoded_delays_are_refused(stopping, change, message):
    with pytest.raises(ValueError, match=message):
        fit(change(stopping))


def test_a_column_of_delays_that_is_given_as_a_formula_is_refused(stopping):
    trials = stopping.rename(columns={"ssd": "delay"})
    with pytest.raises(ValueError, match=r"give Column\('delay'\)"):
        fpt.fit(trials, {"ssd": "delay"}, models.stop_signal, stimulus="stimulus")


def test_the_stop_runner_cannot_differ_between_responses(stopping):
    with pytest.raises(ValueError, match="stop_mu has one value for the whole trial"):
        fpt.fit(stopping, {"stop_mu": "match"}, models.stop_signal, stimulus="stimulus")


@pytest.mark.slow
def test_a_fit_scores_each_trial_and_runs_through_everything(stopping, tmp_path):
    fit(stopping, lapse=0).save(tmp_path / "fit.json")
    result = fpt.load(tmp_path / "fit.json")
    wrong, right, *rest = result.table["estimate"]
    mu = np.where(stopping[["stimulus"]].to_numpy() == np.arange(2), right, wrong)
    task, is_held = (
        models.stop_signal(mu, *rest[:5], stopping["ssd"], *rest[5:]),
        stopping["rt"].isna(),
    )
    timed = task.logpdf(stopping["rt"].fillna(1), stopping["choice"].fillna(0))
    assert_allclose(np.where(is_held, task.logsf(np.inf), timed).sum(), result.loglik, 1e-9)
    (row,) = fpt.ssrt(result, stopping).itertuples()
    assert row.lower < 0.22 < row.upper
    go, stop = stopping[stopping["ssd"].isna()], stopping.dropna(subset="ssd")
    nth = go["rt"].fillna(9).quantile(stop["rt"].notna().mean())
    assert abs(row.integration - (nth - stop["ssd"].mean())) < 0.002
    assert not fpt.goodness_of_fit(result, stopping).is_rejected

    tracked = result.simulate(KEY, fpt.Staircase(0.25, 0.05))
    assert tracked["ssd"].isna().equals(stopping["ssd"].isna())
    tracked = tracked.dropna(subset="ssd")
    assert_allclose(np.diff(tracked["ssd"]), np.where(tracked["rt"].isna(), 0.05, -0.05)[:-1])
    (points,) = fpt.plots.inhibition(result, stopping, ax=_axes()).containers
    assert_allclose(
        points[0].get_ydata().astype(float), stop["rt"].notna().groupby(stop["ssd"]).mean()
    )
    failed = fpt.plots.failed_stops(result, stopping, ax=_axes()).containers[1][0]
    assert_allclose(failed.get_ydata()[2], stop["rt"].median())


def _axes():
    return pytest.importorskip("matplotlib.figure").Figure().add_subplot()


@pytest.mark.slow
def test_the_reference_fits_of_real_people_are_reached(real_data):
    trials = fpt.read_trials(
        f"{real_data}/stop_signal.csv",
        choice="response",
        choices=["left", "right"],
        where="subject in [2, 4, 11]",
    )
    result = fit(trials, by="subject", lapse=0)
    assert_allclose(result.groups["loglik"], [105.8594, 144.7540, 173.2515], 0, 0.01)


@pytest.mark.slow
def test_people_who_make_no_errors_count_in_a_test_of_the_ssrt(stopping):
    trials = stopping.assign(subject=np.arange(900) // 300)
    is_flawless = (trials["subject"] == 0) & trials["rt"].notna()
    trials["choice"] = trials["choice"].mask(is_flawless, trials["stimulus"])
    with pytest.warns(RuntimeWarning, match="not identified: mu"):
        result = fit(trials, by="subject", lapse=0)
    assert any("the other estimates hold" in x for x in result.notices)
    (row,) = result.contrast("ssrt", across="subject").itertuples()
    assert row.people == 3
    means = fpt.cell_means(result).set_index("parameter")
    assert_allclose(row.estimate, means.loc["ssrt", "estimate"])
    ranked = fpt.compare({"only": result}, across="subject")
    assert ranked[["converged", "bic_weight", "people"]].iloc[0].tolist() == [False, 1, 3]


@pytest.mark.slow
def test_the_default_prior_keeps_the_stop_runners_spreads_between_people_off_zero(stopping):
    trials, params = stopping.assign(subject=np.arange(900) // 300), {"mu": "0 + match"}
    prior = fpt.bayes.prior_predictive(
        trials, params, models.stop_signal, "subject", stimulus="stimulus"
    )["prior"]
    assert_allclose(np.quantile(prior["stop_tau_tau"], [0.1, 0.9]), [0.37, 0.85], 0.15)
    assert_allclose(np.std(prior["stop_tau_mu"]), 0.5, 0.15)
    assert np.quantile(prior["stop_mu_tau"], 0.1) < 0.12


@pytest.mark.slow
def test_a_prior_on_another_scale_than_was_meant_is_refused_or_noticed(stopping, caplog):
    trials = stopping.assign(subject=np.arange(900) // 225, group=np.repeat(["a", "b"], 450))

    def prior(formula, priors):
        params, options = {"mu": "0 + match", "tf": formula}, {"stimulus": "stimulus", "draws": 5}
        fpt.bayes.prior_predictive(
            trials, params, models.stop_signal, "subject", priors=priors, **options
        )

    with pytest.raises(ValueError, match="tf needs its informed priors"):
        prior("group", None)
    prior("0 + group", {"stop_tau_mu": Normal(np.log(50), 0.5)})
    assert "stop_tau_mu is centred on 3.9" in caplog.text
