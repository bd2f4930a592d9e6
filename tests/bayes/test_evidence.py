import copy
import json

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpyro.distributions import Normal
from scipy.special import gammaln, logsumexp

import jaxfpt as fpt
from jaxfpt import bayes
from jaxfpt.bayes import building, evidence, prior_summary, tables
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.population import population
from jaxfpt.bayes.priors import priors_of
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare
from jaxfpt.fitting import starts

# A third of the prior of `a` is below 0, where the model excludes it.
PRIORS = {"v_mu": Normal(0.0, 2.0), "a_mu": Normal(0.5, 1.2), "t0_mu": Normal(-1.0, 0.7)}


def test_the_bridge_finds_a_skewed_integral_and_knows_its_error():
    """The logs of 30 gamma variables, in chains that stay put for four draws at a time."""
    rng, scores = np.random.default_rng(0), []

    def log_density(x):
        return np.sum(2 * x - np.exp(x), axis=-1)

    for _ in range(60):
        draws = np.repeat(np.log(rng.gamma(2.0, size=(2, 250, 30))), 4, axis=1)
        value, se = evidence.log_integral(log_density, draws, log_density(draws), rng)
        scores.append((value - 30 * gammaln(2)) / se)
        assert se < 0.1
    assert abs(np.mean(scores)) < 0.5
    assert 0.7 < np.std(scores) < 1.35


@pytest.fixture(scope="module")
def few():
    x = np.linspace(0.8, 1.2, 20)
    time, choice = map(np.asarray, fpt.DDM(1.0, 1.5 * x, t0=0.3).sample(jax.random.key(2)))
    return pd.DataFrame({"rt": time, "choice": choice, "x": x})


@pytest.fixture(scope="module")
def posterior(few):
    settings = {"chains": 2, "warmup": 200, "log_likelihood": False, "predictive": 0}
    return bayes.fit(few, {"a": "0 + x"}, priors=PRIORS, evidence=True, **settings)


def log_series(time, upper, v, a):
    """The DDM's log density from the middle, by the method of images (Feller 1968)."""
    images = a[..., None] * (0.5 + 2 * np.arange(-8, 9))
    terms = images * np.exp(-(images**2 - (a[..., None] / 2) ** 2) / (2 * time[..., None]))
    undrifted = np.log(np.maximum(terms.sum(-1), 1e-300)) - a**2 / (8 * time)
    return undrifted - np.log(2 * np.pi * time**3) / 2 + v * a * (upper - 0.5) - v**2 * time / 2


@pytest.mark.slow
def test_the_evidence_of_three_parameters_with_a_truncated_prior_is_that_of_quadrature(
    posterior, few
):
    middles = (np.arange(70) + 0.5) / 70
    v, a, t0 = np.ix_(-2 + 6 * middles, 0.5 + 3 * middles, few["rt"].min() * middles)
    logs = scipy.stats.norm(0, 2).logpdf(v) + scipy.stats.lognorm(0.7, scale=np.exp(-1)).logpdf(t0)
    logs = logs + scipy.stats.truncnorm(-0.5 / 1.2, np.inf, 0.5, 1.2).logpdf(a)
    logs += sum(log_series(x.rt - t0, x.choice, v, a * x.x) for x in few.itertuples())
    exact = logsumexp(logs) + np.log(6 * 3 * few["rt"].min() / 70**3)
    attrs = posterior["posterior"].attrs
    assert abs(attrs["log_evidence"] - exact) < min(0.05, 4 * attrs["log_evidence_se"])
    assert any("of the stated prior" in line for line in bayes.notices(posterior))
    assert f"log evidence {attrs['log_evidence']:.3f}" in tables.describe(posterior)


def altered(posterior, **attrs):
    other = copy.deepcopy(posterior)
    other["posterior"].attrs.update(attrs)
    return other


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the chains of")
def test_a_bayes_factor_is_a_ratio_of_evidences_of_the_same_trials(posterior, few, tmp_path):
    one = altered(posterior, log_evidence=-10.0, log_evidence_se=0.03)
    bayes.save(altered(one, log_evidence=-12.0, log_evidence_se=0.04), tmp_path / "other.nc")
    found = bayes.bayes_factor(one, arviz.from_netcdf(tmp_path / "other.nc"))
    assert found == pytest.approx((np.exp(2), 2, 0.05))
    with pytest.raises(ValueError, match="of b rests on the default priors of 'v_mu'"):
        bayes.bayes_factor(one, altered(one, priors_from_data='["v_mu"]'))
    logged = one["posterior"].attrs["priors"].replace("identity", "log")
    with pytest.raises(ValueError, match="on the identity scale in a, and on the log scale in b"):
        bayes.bayes_factor(one, altered(one, priors=logged))
    with pytest.raises(ValueError, match=r"of a are too short .* standard error is 0\.8"):
        bayes.bayes_factor(altered(one, log_evidence_se=0.8), one)
    apart = altered(one)
    apart["posterior"]["v_mu"].values[0] += 1
    with pytest.raises(ValueError, match=r"of b are too short .*\(of v_mu\)"):
        bayes.bayes_factor(one, apart)

    def of(trials, **more):
        prior = bayes.prior_predictive(trials, priors=PRIORS, draws=1, **more)["prior"]
        return altered(one, **{x: prior.attrs[x] for x in ("trials", "specification")})

    assert bayes.bayes_factor(one, of(few[::-1])).factor == 1
    with pytest.raises(ValueError, match=r"different trials \(20 and 20\).* choices coded"):
        bayes.bayes_factor(one, of(few.assign(choice=1 - few["choice"])))
    windowed = {**tables.stored(one, "specification"), "window": [0.1, 9]}
    with pytest.raises(ValueError, match="differ in deadline, window"):
        bayes.bayes_factor(one, altered(one, specification=json.dumps(windowed)))
    del one["posterior"].attrs["log_evidence"]
    with pytest.raises(ValueError, match="b has no evidence: fit it with evidence=True"):
        bayes.bayes_factor(posterior, one)


def test_the_priors_that_follow_the_responses_are_named(trials):
    options = ModelOptions(params={"w": "1"}, by="person", lapse="1")
    model = building.build(trials, options, priors={"a_mu": Normal()}).model
    found = prior_summary.taken_from_data(model)
    assert found == ["v_mu", "v_tau", "t0_mu"]


def test_an_evidence_from_priors_that_follow_the_responses_is_refused(few):
    with pytest.raises(ValueError, match=r"default priors of 'a_mu' and 't0_mu'.* priors="):
        bayes.fit(few, priors={"v_mu": Normal()}, evidence=True)


@pytest.mark.parametrize("model", [fpt.DDM, fpt.models.lognormal_race, fpt.models.lba])
def test_every_default_that_is_not_named_is_the_same_for_other_responses(trials, model):
    def defaults(table):
        study = prepare(table, ModelOptions(params={}, model=model, by="person", lapse=0.0))
        people, guesses = population(study, ()), starts.typical(study.specification, table["rt"])
        priors = priors_of(people, [guesses[x.name] for x in people], None)
        hierarchy = Hierarchy(study, people, priors, None)
        return prior_summary.stated(hierarchy), prior_summary.taken_from_data(hierarchy)

    (one, named), (other, _) = defaults(trials), defaults(trials.assign(rt=trials["rt"] ** 0.5))
    assert {name for name in one if one[name] != other[name]} == set(named)


def test_an_improper_prior_is_refused(few, monkeypatch):
    def separate_fits(*_):
        return [], [1.0, 1.5, 0.3], []

    monkeypatch.setattr(bayes.hierarchical, "separate_fits", separate_fits)
    with pytest.raises(ValueError, match="the prior of v_mu is improper"):
        bayes.fit(few, priors=PRIORS | {"v_mu": Normal().mask(False)}, evidence=True)


def test_a_model_that_needs_the_solver_has_no_evidence(few):
    with pytest.raises(ValueError, match="evidence=True needs a density in closed form"):
        bayes.fit(few, model=fpt.models.leaky, evidence=True)
