import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.distributions import LKJ, HalfNormal, Normal

import jaxfpt as fpt
from jaxfpt import bayes

PRIORS = {
    "v_mu": Normal(1.0, 0.5),
    "v_tau": HalfNormal(1.0),
    "v_item_tau": HalfNormal(2.0),
    "a_mu": Normal(0.5, 1.0),
    "t0_mu": Normal(-1.2, 0.1),
    "t0_item_tau": HalfNormal(0.5),
    "w_mu": Normal(0.0, 1.0),
    "correlation": LKJ(2, 3.0),
}
PARAMS = {
    "v": "x + (1 + x | person) + (1 | item)",
    "a": "0 + size",
    "t0": "(1 | item)",
    "w": "1",
    "sw": 0.4,
}


@pytest.fixture(scope="module")
def design():
    rng = np.random.default_rng(0)
    columns = {"person": rng.choice(list("abc"), 24), "item": np.resize([7, 3, 5, 1], 24)}
    responses = {"rt": rng.uniform(0.4, 1, 24), "choice": rng.integers(2, size=24)}
    return pd.DataFrame({**columns, "x": rng.normal(size=24), "size": 1.2, **responses})


@pytest.fixture(scope="module")
def prior(design):
    return bayes.prior_predictive(design, PARAMS, priors=PRIORS, correlated=True, draws=400)


def test_draws_follow_the_priors_within_what_the_model_allows(prior):
    draws = {name: x.values[0] for name, x in prior["prior"].data_vars.items()}
    (tau, other), rho = draws["v_tau"].T, draws["correlation"][:, 0, 1]
    first, second = (draws["v"][:, 0] - draws["v_mu"]).T
    # A range of starts of 0.4 keeps w between 0.2 and 0.8.
    expected = [
        (draws["w_mu"], scipy.stats.truncnorm(-np.log(4), np.log(4))),
        (draws["a"][:, 0], scipy.stats.truncnorm(-0.5, np.inf, 0.5)),
        (draws["v_item_tau"], scipy.stats.halfnorm(0, 2)),
        (draws["v_item"][:, 2] / draws["v_item_tau"], scipy.stats.norm()),
        (rho, scipy.stats.beta(3, 3, -1, 2)),
        ((second / other - rho * first / tau) / np.sqrt(1 - rho**2), scipy.stats.norm()),
    ]
    for values, distribution in expected:
        assert scipy.stats.kstest(values, distribution.cdf).pvalue > 0.001
    assert np.abs(draws["w"] - 0.5).max() < 0.3
    assert np.corrcoef(rho, first / tau * second / other)[0, 1] > 0.2


def test_each_simulated_trial_has_the_parameters_of_its_person_and_its_item(prior, design):
    own = prior["prior"].sel(person=design["person"].values, item=design["item"].values)
    own = {name: x.values[0] for name, x in own.data_vars.items()}
    v = own["v"][..., 0] + own["v"][..., 1] * design["x"].values + own["v_item"]
    t0 = np.exp(own["t0_mu"][:, None] + own["t0_item"])
    model = fpt.DDM(v, 1.2 * own["a"], own["w"][:, None], t0=t0, sw=0.4)
    time, choice = (prior["prior_predictive"][name].values[0] for name in ("rt", "choice"))
    assert (time > t0).all()
    place = model.cdf(time, choice.astype(int)) + choice * model.probability(0)
    assert scipy.stats.kstest(np.ravel(place), "uniform").pvalue > 0.001


def test_the_check_puts_the_data_beside_the_simulated_experiments(prior, design):
    table = bayes.predictive_check(prior, by=[]).set_index("statistic")
    times, people = prior["prior_predictive"]["rt"].values[0], design.groupby("person")
    medians = np.mean([np.median(times[:, rows], axis=1) for rows in people.indices.values()], 0)
    real = people["rt"].median().mean()
    expected = [real, *np.quantile(medians, [0.5, 0.025, 0.975]), np.mean(medians < real)]
    assert_allclose(table.loc["rt, 50% quantile"], expected)
    assert_allclose(table.loc["share of choice 1", "observed"], people["choice"].mean().mean())
    assert len(table) == 5
    with pytest.raises(ValueError, match="no simulated trials"):
        bayes.predictive_check(design)


def test_a_prior_that_is_all_but_excluded_is_refused(design, monkeypatch):
    monkeypatch.setattr(bayes.prior_draws, "_MOST_DRAWS", 4096)
    with pytest.raises(ValueError, match=r"only 0 of 4,096 draws .* Give a link"):
        bayes.prior_predictive(
            design, {"a": "0 + size"}, pooled=True, priors={"a_mu": Normal(-9.0, 1.0)}
        )
