"""Posteriors of models that need the solver, against the closed form of the same model."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpyro.distributions import Normal

import jaxfpt as fpt
from jaxfpt import bayes
from jaxfpt.bayes.surrogate import approximation, training

PRIORS = {"v_mu": Normal(0.0, 2.0), "t0_mu": Normal(-1.0, 1.0)}
SETTINGS = {"priors": PRIORS, "chains": 2, "warmup": 200, "draws": 1000}


def solved_ddm(v, t0):
    return fpt.Diffusion(lambda x, t: v, upper=0.75, lower=-0.75, t0=t0)


@pytest.fixture(scope="module")
def few():
    """So few trials that the posterior of `t0` is far from normal."""
    x = np.linspace(-1, 1, 16)
    time, choice = map(np.asarray, fpt.DDM(1.5 * x, 1.5, t0=0.3).sample(jax.random.key(1)))
    return pd.DataFrame({"rt": time, "choice": choice, "x": x})


def fitted(trials, **more):
    params = {"v": fpt.Free("0 + x", init=1.0), "t0": "1"}
    return bayes.fit(trials, params, solved_ddm, lapse=0, **SETTINGS, **more)


def closed_scores(trials, v, t0):
    model = fpt.DDM(v[..., None] * trials["x"].to_numpy(), 1.5, t0=t0[..., None])
    return np.asarray(model.logpdf(trials["rt"].to_numpy(), trials["choice"].to_numpy()))


def assert_is_the_posterior_by_quadrature(posterior, trials):
    log_t0 = np.log(trials["rt"].min()) - np.linspace(1e-4, 3, 600)
    v, log_t0 = np.meshgrid(np.linspace(-3, 6, 100), log_t0)
    logs = closed_scores(trials, v, np.exp(log_t0)).sum(-1)
    weights = np.exp(logs - (v / 2) ** 2 / 2 - (log_t0 + 1) ** 2 / 2)
    for row, x in zip(bayes.summary(posterior).itertuples(), (v, np.exp(log_t0)), strict=True):
        mean = np.average(x, weights=weights)
        assert row.ess > 200
        assert abs(row.estimate - mean) < 4 * row.se / np.sqrt(row.ess)
        assert row.se == pytest.approx(
            np.average((x - mean) ** 2, weights=weights) ** 0.5, rel=0.12
        )
    if posterior["posterior"].attrs["likelihood"] == "stand-in":
        assert not hasattr(posterior, "log_likelihood")
        return
    v, t0 = (np.squeeze(posterior["posterior"][name].values) for name in ("v", "t0"))
    errors = posterior["log_likelihood"]["rt"].values - closed_scores(trials, v, t0)
    assert np.sqrt(np.mean(errors**2)) < 0.01


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("solved") / "checkpoint"


@pytest.fixture(scope="module")
def posterior(few, checkpoint):
    return fitted(few, predictive=500, checkpoint=checkpoint)


@pytest.mark.slow
def test_a_solved_fit_resumes_with_the_same_draws(posterior, few, checkpoint):
    checkpoint.write_bytes((whole := checkpoint.read_bytes())[: len(whole) // 2])
    resumed = fitted(few, predictive=0, checkpoint=checkpoint)
    np.testing.assert_allclose(*(x["posterior"]["v"].values for x in (resumed, posterior)), 0, 1e-5)


@pytest.mark.slow
def test_the_surrogate_gives_the_posterior_of_the_closed_form(posterior, few):
    assert_is_the_posterior_by_quadrature(posterior, few)
    attrs = posterior["posterior"].attrs
    assert attrs["likelihood"] == "stand-in"
    with pytest.raises(ValueError, match=r"stand-in for the likelihood.*exact=True"):
        fpt.compare({"solved": posterior})
    assert any(f"more than {attrs['stand_in_error']:.2g}," in x for x in bayes.notices(posterior))


@pytest.mark.slow
def test_replicas_by_steps_follow_the_law_of_their_draws(posterior, few):
    assert "Euler steps" in bayes.notices(posterior)[-1]
    v, t0 = (
        posterior["posterior"][name].values[:, :500].reshape(2, 500, 1) for name in ("v", "t0")
    )
    model = fpt.DDM(v * few["x"].to_numpy(), 1.5, t0=t0)
    time, choice = (posterior["posterior_predictive"][name].values for name in ("rt", "choice"))
    place = model.cdf(time, choice.astype(int)) + choice * model.probability(0)
    assert scipy.stats.kstest(np.ravel(place), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_a_biased_surrogate_is_noticed_and_its_draws_are_corrected(few, monkeypatch):
    fit = approximation.fit_surrogate

    def tilted(*arguments):
        expansion = fit(*arguments)
        return expansion._replace(linear=expansion.linear + np.array([0.6, 0.0]))

    monkeypatch.setattr(approximation, "fit_surrogate", tilted)
    posterior = fitted(few, predictive=0)
    assert posterior["posterior"].attrs["likelihood"] == "corrected"
    assert posterior["posterior"].attrs["accepted"] < 0.9
    assert "every draw is corrected" in bayes.notices(posterior)[-1]
    assert_is_the_posterior_by_quadrature(posterior, few)


def test_the_error_is_the_total_variation_distance():
    """Tilting a standard normal density by exp(x / 2) moves its mean to 1 / 2."""
    x = scipy.stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    check = training.Check(x[..., None], x[..., None], np.hstack([x / 4 + 7, x / 4]))
    assert check.error == pytest.approx(2 * scipy.stats.norm.cdf(0.25) - 1, abs=1e-3)


def test_the_regression_predicts_a_skewed_function_at_new_points():
    mixing = np.array([[1.0, 0.5, 0.0], [0.0, 3.0, -1.0], [0.2, 0.0, 0.4]])
    known, new = np.random.default_rng(0).normal(size=(2, 80, 3)) * [[[0.4]], [[0.25]]]

    def function(y):
        return np.sum(6 * (y - np.exp(y)), axis=1)

    slopes = 6 * (1 - np.exp(known)) @ mixing.T
    unmixing = np.linalg.inv(mixing)
    expansion = approximation.fit_surrogate(known @ unmixing, function(known), slopes)
    predicted = jax.vmap(approximation._total, (None, 0))(expansion, new @ unmixing)
    assert np.abs(predicted - function(new)).max() < 0.01
