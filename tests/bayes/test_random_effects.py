"""Formulas that choose their random effects."""

import itertools

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from numpyro.distributions import HalfNormal, Normal
from scipy.special import logsumexp, softmax

import jaxfpt as fpt
from jaxfpt import bayes
from jaxfpt.bayes import building, output, prior_draws, random_effects, reparameterisation, tables
from jaxfpt.bayes.mode import ModeFinder
from jaxfpt.design.model_options import ModelOptions

PEOPLE, ITEMS = 6, 8


@pytest.fixture(scope="module")
def crossed():
    """An unbalanced design."""
    rng = np.random.default_rng(0)
    person, item, cond = (rng.integers(n, size=300) for n in (PEOPLE, ITEMS, 2))
    own = rng.normal(0, 0.8, PEOPLE)[person]
    v = 0.5 + own + (0.6 + own) * cond + rng.normal(0, 0.6, ITEMS)[item]
    time, choice = map(np.asarray, fpt.DDM(v, 1.5, t0=0.3).sample(jax.random.key(0)))
    design = {"person": person, "item": item, "cond": np.array(["a", "b"])[cond]}
    more = {"x": rng.normal(size=300), "age": 20 + 3 * person, "lab": "here", "half": item // 4}
    return pd.DataFrame({**design, **more, "rt": time, "choice": choice})


def built(trials, params, by="person", priors=None, correlated=False):
    options = ModelOptions(params=params, by=by, lapse=0.0)
    return building.build(trials, options, priors=priors, correlated=correlated)


@pytest.mark.parametrize(
    ("formula", "fixed", "brackets"),
    [
        ("x + (1 + x | person) + (1|Item)", "x", [("1 + x", ("person",)), ("1", ("item",))]),
        ("(0 + C(half) | person) + x", "x", [("0 + C(half)", ("person",))]),
        ("x + (x | `person`:half) - 1", "x - 1", [("x", ("person", "half"))]),
        ("(1 | item)", "1", [("1", ("item",))]),
        ("I((x > 0) | (x < -1)) + (1 | item)", "I((x > 0) | (x < -1))", [("1", ("item",))]),
        ("I(cond == '(1 | item)')", "I(cond == '(1 | item)')", []),
    ],
)
def test_brackets_are_taken_out_of_a_formula(crossed, formula, fixed, brackets):
    split = random_effects.split_formulas(crossed, {"v": fpt.Free(formula, low=-9)}, 0.0, "person")
    assert split.params == {"v": fpt.Free(fixed, low=-9)}
    assert (split.chosen["v"].brackets if split.chosen else []) == brackets


def test_brackets_that_name_every_term_give_the_model_that_by_gives(crossed):
    typed = {"v": "cond * age + (1 + cond | person)", "a": "(1 | person)", "t0": "(1 | person)"}
    one, other = built(crossed, typed, None).model, built(crossed, {"v": "cond * age"}).model
    assert_allclose(one.layout.loading, other.layout.loading)
    assert [x.scale for x in one.population] == [x.scale for x in other.population]


def test_without_by_the_people_are_found_and_other_parameters_are_shared(crossed):
    model, *_, notices = built(crossed, {"v": "(1 | item) + (1 | person)"}, None)
    assert model.study.by == ["person"]
    assert [x.varies.tolist() for x in model.population] == [[True], [False], [False]]
    assert [x.name for x in model.crossed] == ["item"]
    assert "All of them share 'a' and 't0'" in notices[0]


@pytest.mark.parametrize(
    ("groupings", "people"),
    [
        (["item", "worker"], ["worker"]),
        (["Subj_ID", "Subj_ID:half", "item"], ["Subj_ID"]),
        (["worker:lab", "lab", "item"], ["worker", "lab"]),
        (["rater", "half:rater"], ["rater"]),
        (["rater", "item"], None),
        (["worker", "person"], None),
    ],
)
def test_the_order_of_brackets_does_not_decide_who_the_people_are(crossed, groupings, people):
    table = crossed.assign(**dict.fromkeys(["worker", "Subj_ID", "rater"], crossed["person"]))
    for order in itertools.permutations(groupings):
        params = {"v": " + ".join(f"(1 | {x})" for x in order)}
        if people is None:
            with pytest.raises(ValueError, match=r"could be the people\. Say which with by="):
                random_effects.split_formulas(table, params, 0.0, None)
        else:
            assert random_effects.split_formulas(table, params, 0.0, None).by == people


@pytest.mark.parametrize("name", ["word/picture", "v_term", "v_mu", "a_sd", "correlation_pair"])
def test_a_grouping_that_the_posterior_cannot_name_is_refused_before_sampling(crossed, name):
    formula = f"0 + cond + (0 + cond | person) + (1 | `{name}`)"
    with pytest.raises(ValueError, match="Rename the"):
        built(crossed.assign(**{name: crossed["item"]}), {"v": formula})


def test_draws_are_saved_whatever_the_labels_of_people_items_and_conditions(crossed, tmp_path):
    labels = np.array(["a/b", "a b", "x\0y", "", "é", ".", 7, 2**70], object)
    table = crossed.assign(
        **{"who/where": pd.Series(labels[crossed["person"]], dtype=object)},
        **{"the item": pd.Series(labels[crossed["item"]], dtype=object)},
        cond=crossed["cond"].map({"a": "go/stop", "b": "left/right"}),
    )
    params = {"v": "0 + cond + (0 + cond | `who/where`) + (1 | `the item`)"}
    model, _, _, chosen, _ = built(table, params, "who/where")
    draws = prior_draws._batch(model, PEOPLE, jax.random.key(0))
    posterior = output.inference_data(model, chosen, {x: y[None, :4] for x, y in draws.items()}, {})
    bayes.save(posterior, tmp_path / "draws.nc")
    again = arviz.from_netcdf(tmp_path / "draws.nc")["posterior"]
    assert {"a/b", "é", "7", str(2**70)} < set(again["the item"].values)
    assert len(set(again["the item"].values)) == ITEMS
    assert again["v_term"].values.tolist() == ["cond[go/stop]", "cond[left/right]"]


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("x + (1 | lab)", {}, r"'v ~ x \+ \(1 \| lab\)': the grouping 'lab' has only one level"),
        ("x + (1 | lab)", {"by": None}, "the grouping 'lab' has only one level"),
        ("age + (1 + age | person)", {}, "'age' never varies within a level of 'person'"),
        ("age + (0 + age | person)", {}, "'age' never varies within a level of 'person'"),
        ("(1 + C(half) | item)", {}, "never varies within a level of 'item'"),
        ("x + (1 | person) + (x | person)", {}, "'Intercept' of 'person' repeats those before"),
        ("(1 | word)", {}, "no column 'word'"),
        ("(y | item)", {}, r"^in the formula 'v ~ \(y \| item\)': there is no column 'y'"),
        ("(1 | choice)", {}, "cannot group by 'choice'"),
        ("(1 | person/half)", {}, r"\(1 \| person\) \+ \(1 \| person:block\)"),
        ("(1 + x || person)", {}, "independent, unless you give correlated=True"),
        ("( | person)", {}, "needs terms before it"),
        ("x + (0 | person)", {}, "needs terms before it"),
        ("x + (1 | person", {}, "a bracket is never closed"),
        ("x + 1 | person", {}, "put each random effect in brackets"),
        ("(1 | person)", {"shared": "v"}, "v is shared, but its formula"),
        ("(1 | item)", {"model": fpt.models.leaky}, "needs the solver .* the people only"),
        ("(1 | item)", {"priors": {"v_tau": HalfNormal()}}, "no prior 'v_tau'.* 'v_item_tau'"),
    ],
)
def test_an_effect_that_cannot_be_estimated_is_refused_with_the_cause(
    crossed, formula, more, message
):
    with pytest.raises(ValueError, match=message):
        bayes.fit(crossed, {"v": formula}, **{"by": "person", **more})


def test_a_measurement_that_is_taken_for_a_grouping_gives_a_notice(crossed):
    notices = built(crossed, {"v": "(1 | person) + (1 | x)"}, "person").notices
    assert any("'x' has 300 levels in 300 trials" in line for line in notices)


def test_a_separate_fit_sends_random_effects_to_the_hierarchical_one(crossed):
    with pytest.raises(ValueError, match=r"random effect, which only bayes\.fit takes"):
        fpt.fit(crossed, {"v": "x + (1 | person)"})


@pytest.mark.slow
def test_the_sampler_sees_the_stated_density_with_every_constant(crossed, monkeypatch):
    """`v` has a slope with no mean, and `t0` has cells that a person's one effect moves."""
    monkeypatch.setattr(reparameterisation, "_MOST_ROTATED", 3)
    trials = crossed[crossed["person"] < 3]
    params = {
        "v": "(0 + x | person) + (1 | item) + (1 | half)",
        "a": 1.5,
        "t0": "0 + cond + (1 | person) + (1 | item)",
    }
    priors = {f"{x}_mu": Normal(0.1, 2.0) for x in ("v", "t0")}
    priors |= {f"{x}_tau": HalfNormal(0.4) for x in ("v", "t0", "v_item", "t0_item", "v_half")}
    model, blocks, *_ = built(trials, params, priors=priors, correlated=True)
    laplace = ModeFinder(model).laplace(
        blocks, [np.full(len(trials), x) for x in (1, 0.25)], [1, 0.25]
    )

    def natural(z):
        found = model.drawn(model.place(blocks, laplace, z))
        mu, theta = found.pop("mu"), found.pop("theta")
        found |= {x: jnp.tanh(found[x]) for x in ("partials", "item_partials")}
        found |= {"mu": mu[np.array([0, 2, 3])], "own": (theta - mu)[:, 1:3]}
        return jnp.concatenate([x.ravel() for x in found.values()]), found

    def log_normal(effects, tau, rho):
        matrix = np.outer(tau, tau) * np.where(np.eye(2), 1, rho)
        return scipy.stats.multivariate_normal(cov=matrix).logpdf(effects).sum()

    at = jax.jit(
        lambda z: (jax.jacfwd(natural, has_aux=True)(z), model.potential(blocks, laplace, z))
    )
    person, item, half, x = (trials[name].to_numpy() for name in ("person", "item", "half", "x"))
    for z in 1.5 * np.random.default_rng(0).normal(size=(6, reparameterisation.dimension(laplace))):
        (slopes, own), potential = jax.device_get(at(z))
        mu, items = own["mu"], own["item_effects"]
        v = mu[0] + own["own"][person, 0] * x + items[item, 0] + own["half_effects"][half, 0]
        t0 = np.exp(mu[1 + (trials["cond"] == "b")] + own["own"][person, 1] + items[item, 1])
        assert (t0 < trials["rt"]).all()
        density = fpt.DDM(v, 1.5, t0=t0).logpdf(*trials[["rt", "choice"]].to_numpy().T).sum()
        density += log_normal(own["own"], own["tau"], own["partials"]) + np.log(0.5)
        density += log_normal(items, own["item_tau"], own["item_partials"]) + np.log(0.5)
        density += scipy.stats.norm(0, own["half_tau"]).logpdf(own["half_effects"]).sum()
        taus = np.r_[own["tau"], own["item_tau"], own["half_tau"]]
        density += scipy.stats.halfnorm(0, 0.4).logpdf(taus).sum()
        density += scipy.stats.norm(0.1, 2).logpdf(mu).sum()
        assert density + np.linalg.slogdet(slopes)[1] == pytest.approx(-potential, abs=1e-5)


def by_algebra(trials):
    """The log evidence and the posterior means of the model that the next test fits.

    With `a` and `t0` fixed, the DDM's likelihood is normal in the drift. So the means and the
    effects integrate out exactly, which leaves three spreads and a correlation for quadrature.
    """
    person, item = np.eye(PEOPLE)[trials["person"]], np.eye(ITEMS)[trials["item"]]
    fixed = np.c_[np.ones(len(trials)), trials["cond"] == "b"]
    design = np.c_[fixed, person, person * fixed[:, 1:], item]
    rt, choice = trials[["rt", "choice"]].to_numpy().T
    information, force = design.T * (rt - 0.3) @ design, 1.5 * (choice - 0.5) @ design
    points = scipy.stats.qmc.Sobol(4, seed=0).random(2**13)
    taus, rho = scipy.stats.halfnorm.ppf(points[:, :3]), 2 * points[:, 3] - 1
    variances = np.repeat(np.c_[np.full(len(rho), 4), taus**2], [2, PEOPLE, PEOPLE, ITEMS], axis=1)
    prior, own = variances[..., None] * np.eye(len(force)), 2 + np.arange(PEOPLE)
    shared = (rho * taus[:, 0] * taus[:, 1])[:, None]
    prior[:, own, own + PEOPLE] = prior[:, own + PEOPLE, own] = shared
    widening = np.eye(len(force)) + prior @ information
    means = np.linalg.solve(widening, prior @ force[:, None])[..., 0]
    logs = (means @ force - np.linalg.slogdet(widening)[1]) / 2
    evidence = fpt.DDM(0.0, 1.5, t0=0.3).logpdf(rt, choice).sum() + logsumexp(logs, b=1 / len(logs))
    return evidence, softmax(logs) @ np.c_[means[:, :2], taus[:, :2], rho, taus[:, 2]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*R-hat")
def test_a_crossed_and_correlated_posterior_and_its_evidence_are_those_of_algebra(
    crossed, tmp_path
):
    params = {"v": "cond + (1 + cond | person) + (1 | item)", "a": 1.5, "t0": 0.3}
    priors = {"v_mu": Normal(0.0, 2.0), "v_tau": HalfNormal(1.0), "v_item_tau": HalfNormal(1.0)}
    settings = {"chains": 2, "warmup": 200, "draws": 1000, "predictive": 2}
    posterior = bayes.fit(
        crossed, params, lapse=0, priors=priors, correlated=True, evidence=True, **settings
    )
    (evidence, means), table = by_algebra(crossed), bayes.summary(posterior)
    draws, attrs = posterior["posterior"], posterior["posterior"].attrs
    assert table["quantity"].tolist() == ["mean", "mean", "sd", "sd", "correlation", "item sd"]
    assert (table["ess"] > 500).all()
    assert (np.abs(table["estimate"] - means) < 4 * table["se"] / np.sqrt(table["ess"])).all()
    assert abs(attrs["log_evidence"] - evidence) < 4 * attrs["log_evidence_se"] < 0.15
    assert f"v ~ {params['v']}" in tables.describe(posterior)

    ax = fpt.plots.estimates(table, ("v", "Intercept"), Figure().add_subplot())
    assert {x.get_text() for x in ax.get_yticklabels()} == {"mean", "sd", "item sd"}
    separate = fpt.fit(crossed, {**params, "v": "cond"}, by="person")
    fpt.plots.report(separate, crossed, tmp_path / "fit.html", posterior=posterior)
    page = (tmp_path / "fit.html").read_text()
    assert params["v"] in page
    assert f"log evidence {attrs['log_evidence']:.3f}" in page
    assert "groups converged" not in page
    bayes.save(posterior, tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"opens with arviz\.from_netcdf"):
        fpt.load(tmp_path / "fit.nc")

    own = draws["v"].values[1, 7][crossed["person"]]
    v = (
        own[:, 0]
        + own[:, 1] * (crossed["cond"] == "b")
        + draws["v_item"].values[1, 7][crossed["item"]]
    )
    scores = fpt.DDM(v.to_numpy(), 1.5, t0=0.3).logpdf(*crossed[["rt", "choice"]].to_numpy().T)
    assert_allclose(posterior["log_likelihood"]["rt"][1, 7], scores)
