"""A person's levels of one parameter are related by default."""

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpyro.distributions import HalfNormal, Normal
from scipy.special import logsumexp, softmax

import jaxfpt as fpt
from jaxfpt import bayes
from jaxfpt.bayes import building, output, prior_draws, prior_summary
from jaxfpt.design.model_options import ModelOptions

PEOPLE, LEVELS = 8, 3


@pytest.fixture(scope="module")
def table():
    """People differ much, and the effect of the condition hardly differs between them."""
    rng, size = np.random.default_rng(0), PEOPLE * LEVELS * 30
    person, cond = np.divmod(np.arange(size) // 30, LEVELS)
    v = 1 + rng.normal(0, 0.8, PEOPLE)[person] + 0.3 * cond
    time, choice = map(np.asarray, fpt.DDM(v, 1.5, t0=0.3).sample(jax.random.key(0)))
    design = {"person": person, "cond": np.array(["a", "b", "c"])[cond], "x": rng.normal(size=size)}
    more = {"group": np.where(person < 4, "old", "young"), "item": rng.integers(5, size=size)}
    return pd.DataFrame({**design, **more, "rt": time, "choice": choice})


def hierarchy(table, params, model=fpt.DDM):
    options = ModelOptions(params=params, model=model, by="person", lapse=0.0)
    return building.build(table, options).model


@pytest.mark.parametrize(
    ("params", "sets"),
    [
        ({"v": "0 + cond", "a": "0 + cond"}, [[0, 1, 2], [3, 4, 5]]),
        ({"v": "0 + x + cond + group"}, [[1, 2, 3]]),
        ({"v": "cond + (0 + cond | person)"}, [[0, 1, 2]]),
        ({"v": "0 + cond + (1 | person) + (0 + cond | item)"}, [[0, 1, 2]]),
        ({"v": "0 + cond + cond:x"}, [[0, 1, 2], [3, 4, 5]]),
        ({"v": "0 + cond:group"}, [[0, 1, 2], [3, 4, 5]]),
        ({"v": "0 + group", "a": "cond", "t0": "x"}, []),
        ({"v": "C(cond, contr.sum)"}, []),
    ],
    ids=str,
)
def test_only_levels_that_one_person_has_together_are_related(table, params, sets):
    families = hierarchy(table, params).families
    assert [block.places.tolist() for x in families for block in x.correlations.blocks] == sets


def test_the_levels_of_a_solved_model_are_related_too(table):
    assert "v_correlation" in prior_summary.stated(
        hierarchy(table, {"v": "0 + cond"}, fpt.models.leaky)
    )


def test_related_levels_keep_their_spreads_and_have_the_stated_correlation(table):
    model = hierarchy(table, {"v": "x", "a": "0 + cond"})
    draws = prior_draws._batch(model, PEOPLE, jax.random.key(0))
    prior = output.inference_data(model, {}, {x: y[None] for x, y in draws.items()}, {})[
        "posterior"
    ]
    a, mu, tau, rho = (prior[x].values[0] for x in ("a", "a_mu", "a_tau", "a_correlation"))
    first, _, last = ((np.log(a[:, 0]) - mu) / tau).T
    residual = (last - rho[:, 1] * first) / np.sqrt(1 - rho[:, 1] ** 2)
    for values in (first, last, residual):
        assert scipy.stats.kstest(values, "norm").pvalue > 0.001
    # Under LKJ(1), each correlation among three has a beta distribution with both shapes 1.5.
    rng = np.random.default_rng(0)
    common, rest = rng.uniform(size=20_000), 2 * rng.beta(1.5, 1.5, 20_000) - 1
    assert scipy.stats.ks_2samp(rho[:, 2], common + (1 - common) * rest).pvalue > 0.001


def by_algebra(table):
    """The log evidence, and the posterior mean and spread of the last level less the first.

    With `a` and `t0` fixed the likelihood is normal in the drifts, which integrate out exactly.
    The covariance is averaged over draws from its prior.
    """
    rng, count = np.random.default_rng(0), 50_000
    cells = table.assign(time=table["rt"] - 0.3, gain=1.5 * (table["choice"] - 0.5))
    sums = cells.groupby(["person", "cond"])[["time", "gain"]].sum().to_numpy()
    time, gain = sums.T.reshape(2, PEOPLE, LEVELS)
    # The correlations of a Wishart matrix with one more degree of freedom than rows are LKJ(1).
    rows = rng.normal(size=(count, LEVELS, LEVELS + 1))
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    common, tau = rng.uniform(size=(count, 1, 1)), np.abs(rng.normal(size=(count, LEVELS, 1)))
    between = tau * (common + (1 - common) * rows @ rows.mT) * tau.mT
    precision, force, logs = np.eye(LEVELS) / 4, 0, 0
    for times, gains in zip(time, gain, strict=True):
        inverse, drifts = np.linalg.inv(between + np.diag(1 / times)), gains / times
        precision, force = precision + inverse, force + inverse @ drifts
        logs += np.linalg.slogdet(inverse / times)[1] - inverse @ drifts @ drifts + gains @ drifts
    covariance = np.linalg.inv(precision)
    means = (covariance @ force[..., None])[..., 0]
    logs = (logs + np.sum(means * force, axis=1) - np.linalg.slogdet(4 * precision)[1]) / 2
    undrifted = fpt.DDM(0.0, 1.5, t0=0.3).logpdf(*table[["rt", "choice"]].to_numpy().T).sum()
    weights, contrast = softmax(logs), np.array([-1, 0, 1])
    mean = weights @ means @ contrast
    variance = weights @ (covariance @ contrast @ contrast + (means @ contrast - mean) ** 2)
    return undrifted + logsumexp(logs, b=1 / count), mean, variance**0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*R-hat")
def test_the_effect_and_the_evidence_of_three_related_levels_are_those_of_algebra(table, tmp_path):
    params = {"v": "0 + cond", "a": 1.5, "t0": 0.3}
    priors = {"v_mu": Normal(0.0, 2.0), "v_tau": HalfNormal(1.0)}
    settings = {"chains": 2, "warmup": 200, "draws": 800, "predictive": 0, "log_likelihood": False}
    posterior = bayes.fit(table, params, by="person", priors=priors, evidence=True, **settings)
    bayes.save(posterior, tmp_path / "posterior.nc")
    draws = arviz.from_netcdf(tmp_path / "posterior.nc")["posterior"]
    (evidence, mean, sd), effect = by_algebra(table), draws["v_mean"].values @ [-1, 0, 1]
    assert abs(effect.mean() - mean) < 4 * sd / float(arviz.ess(effect)) ** 0.5
    assert effect.std() == pytest.approx(sd, rel=0.1)
    attrs = draws.attrs
    assert abs(attrs["log_evidence"] - evidence) < 4 * attrs["log_evidence_se"] < 0.3
    assert bayes.summary(posterior)["quantity"].tolist() == ["mean"] * 3 + ["sd"] * 3
