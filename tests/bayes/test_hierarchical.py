import json

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from click.testing import CliRunner
from numpy.testing import assert_allclose
from numpyro.distributions import HalfNormal, Normal, Uniform

import jaxfpt as fpt
from jaxfpt import bayes
from jaxfpt.bayes import reparameterisation, tables
from jaxfpt.bayes.mode import ModeFinder
from jaxfpt.bayes.model import Hierarchy, blocks_of
from jaxfpt.bayes.population import Scale, population
from jaxfpt.bayes.priors import priors_of
from jaxfpt.bayes.t0_bound import t0_bound_of
from jaxfpt.cli.main import cli
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare

pytestmark = pytest.mark.optimised

MEANS, SPREADS = {"v": 1.2, "a": 1.5, "t0": 0.3}, {"v": 0.4, "a": 0.2, "t0": 0.04}


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    own = {name: rng.normal(mean, SPREADS[name], 20) for name, mean in MEANS.items()}
    person = rng.permutation(np.repeat(np.arange(20), 200))
    time, choice = fpt.DDM(**{name: x[person] for name, x in own.items()}).sample(jax.random.key(0))
    return pd.DataFrame(
        {"person": person, "rt": np.asarray(time), "choice": np.asarray(choice)}
    ), own


@pytest.fixture(scope="module")
def posterior(study):
    return bayes.fit(study[0], by="person")


@pytest.mark.slow
def test_a_study_recovers_its_means_and_converges_at_the_defaults(study, posterior):
    diagnosis = tables.diagnose(posterior)
    assert diagnosis.r_hat < 1.01
    assert diagnosis.divergences == 0
    table = bayes.summary(posterior).set_index(["quantity", "parameter"])
    people = bayes.summary(posterior, people=True)
    for name, own in study[1].items():
        mean, sd = table.loc[("mean", name)], table.loc[("sd", name)]
        assert mean["lower"] < MEANS[name] < mean["upper"]
        assert abs(mean["estimate"] - own.mean()) < mean["se"]
        assert sd["lower"] < own.std(ddof=1) < sd["upper"]
        rows = people[people["parameter"] == name]
        assert rows["person"].tolist() == list(range(20))
        assert (np.abs(rows["estimate"] - own) < 4 * rows["se"]).all()


@pytest.mark.slow
def test_each_trial_has_its_log_likelihood_and_its_replicas(study, posterior):
    trials, draw = study[0], {"chain": 1, "draw": 7}
    own = {name: posterior["posterior"][name][draw].values[trials["person"]] for name in MEANS}
    expected = fpt.DDM(**own).logpdf(trials["rt"].to_numpy(), trials["choice"].to_numpy())
    # The trials are clean, so only the few at either end have any chance of being contaminants.
    assert np.quantile(np.abs(posterior["log_likelihood"]["rt"][draw] - expected), 0.8) < 0.002
    loo = arviz.loo(posterior)
    assert 40 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 70
    again = posterior["posterior_predictive"]["rt"].values.mean((0, 1))
    means = trials.assign(again=again).groupby("person").mean()
    assert_allclose(means["again"], means["rt"], rtol=0.08)


@pytest.mark.slow
def test_a_saved_posterior_gives_the_same_tables(posterior, tmp_path):
    bayes.save(posterior, tmp_path / "posterior.nc")
    again = arviz.from_netcdf(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(bayes.summary(again), bayes.summary(posterior))
    assert tables.stored(again, "priors")["a_tau"] == "HalfNormal(scale=0.5)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "shared"),
    [({"v": "coh", "t0": "instruction"}, "a"), ({"t0": "0 + instruction"}, "t0")],
)
def test_the_sampler_sees_the_stated_density_and_no_illegal_delay(trials, params, shared):
    trials = trials[:150]
    study = prepare(trials, ModelOptions(params=params, by="person", lapse=0.0))
    people, blocks = population(study, [shared]), blocks_of(study, study.groups())
    stated = {f"{p.name}_mu": Normal(0.1, 2.0) for p in people}
    stated |= {f"{p.name}_tau": HalfNormal(0.4) for p in people if p.name != shared}
    typical, t0_bound = [1.0, 1.5, 0.25], t0_bound_of(study, people, blocks)
    model = Hierarchy(study, people, priors_of(people, typical, stated), t0_bound)
    laplace = ModeFinder(model).laplace(blocks, [np.full(150, x) for x in typical], typical)
    laplace = model.straightened(laplace)
    person, varies = (trials["person"] == "bo").to_numpy(int), model.layout.loading.any(1)

    def natural(z):
        at = model.place(blocks, laplace, z)
        return jnp.concatenate([at.mu, at.spread.tau, at.theta[:, varies].ravel()])

    @jax.jit
    def at(z):
        slopes = jnp.linalg.slogdet(jax.jacfwd(natural)(z))[1]
        return model.place(blocks, laplace, z), slopes, model.potential(blocks, laplace, z)

    gaps, rounding = [], []
    for z in 3 * np.random.default_rng(0).normal(size=(8, reparameterisation.dimension(laplace))):
        (mu, (tau, *_), theta, *_), log_jacobian, potential = jax.device_get(at(z))
        values = {
            p.name: (p.parameter.design.matrix * p.scale.inverse(theta[person, p.place])).sum(1)
            for p in people
        }
        assert (values["t0"] < trials["rt"]).all()
        density = fpt.DDM(**values).logpdf(*trials[["rt", "choice"]].to_numpy().T).sum()
        density += scipy.stats.norm(mu[varies], tau).logpdf(theta[:, varies]).sum()
        density += scipy.stats.norm(0.1, 2).logpdf(mu).sum()
        density += scipy.stats.halfnorm(0, 0.4).logpdf(tau).sum()
        gaps.append(density + log_jacobian + potential)
        # Just under a response time, the last bit of t0 shows in the density.
        rounding.append(abs(density) * 2e-16 / (trials["rt"] - values["t0"]).min())
    assert np.sum(np.less(rounding, 1e-7)) >= 3
    assert np.all(np.abs(np.subtract(gaps, gaps[np.argmin(rounding)])) < np.add(1e-6, rounding))


@pytest.mark.slow
def test_one_persons_posterior_is_that_of_quadrature_and_the_command_prints_it(trials, tmp_path):
    trials = trials[:12]
    trials.to_csv(tmp_path / "trials.csv", index=False)
    flags = [
        "-p",
        "a=1.5",
        "--lapse",
        "0",
        "--pooled",
        "--bayes",
        "--json",
        "--table",
        str(tmp_path / "table.csv"),
    ]
    done = CliRunner().invoke(
        cli, ["fit", str(tmp_path / "trials.csv"), *flags], catch_exceptions=False
    )
    document = json.loads(done.stdout)
    table = pd.DataFrame(document["table"])
    assert_allclose(pd.read_csv(tmp_path / "table.csv")["estimate"], table["estimate"])

    def prior(name):
        parts = document["priors"][name].removeprefix("Normal(").split(")")[0].split(", ")
        return scipy.stats.norm(*(float(x.split("=")[1]) for x in parts))

    v, log_t0 = np.meshgrid(
        np.linspace(-3, 6, 200), np.log(trials["rt"].min()) - np.linspace(0, 3, 900)
    )
    process = fpt.DDM(v[..., None], 1.5, t0=np.exp(log_t0)[..., None])
    logs = process.logpdf(*trials[["rt", "choice"]].to_numpy().T).sum(-1)
    weights = np.exp(logs + prior("v_mu").logpdf(v) + prior("t0_mu").logpdf(log_t0))
    for row, x in zip(table.itertuples(), (v, np.exp(log_t0)), strict=True):
        mean = np.average(x, weights=weights)
        assert abs(row.estimate - mean) < 4 * row.se / np.sqrt(row.ess)
        assert row.se == pytest.approx(np.average((x - mean) ** 2, weights=weights) ** 0.5, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(R-hat|diverge)")
def test_a_posterior_allows_for_fast_guesses_and_keeps_its_notices(trials, tmp_path, caplog):
    spoilt = trials[:300].copy()
    spoilt.loc[:60:5, "rt"] = np.linspace(0.05, 0.2, 13)
    posterior = bayes.fit(spoilt, by="person", chains=2, warmup=50, draws=50)
    assert_allclose(posterior["posterior"]["t0"].mean(["chain", "draw"]), 0.3, atol=0.04)
    assert_allclose(posterior["constant_data"]["fast_guesses"], [13 / 60, 0], atol=0.005)
    assert np.mean(posterior["posterior_predictive"]["rt"].values < 0.25) == pytest.approx(
        13 / 300, rel=0.2
    )
    notice = bayes.notices(posterior)[-1]
    assert "22% of the trials are taken for fast guesses for person = al" in notice
    assert notice in caplog.messages
    bayes.save(posterior, tmp_path / "posterior.nc")
    assert bayes.notices(arviz.from_netcdf(tmp_path / "posterior.nc")) == bayes.notices(posterior)


@pytest.mark.slow
def test_a_missed_trial_scores_its_own_chance_of_no_response(trials):
    study = prepare(
        trials[:99], ModelOptions(params={"v": "0 + coh"}, by="person", lapse=0.0, deadline=0.9)
    )
    blocks, theta = blocks_of(study, study.groups()), np.log([[9, 2, 0.2], [20, 1, 0.3]])
    found = jax.jit(Hierarchy(study, population(study, ()), [], None).scores)(blocks, theta).rows
    v, log_a, log_t0 = theta[(trials["person"][:99] == "bo").to_numpy(int)].T
    rt, choice, coh = trials[["rt", "choice", "coh"]][:99].to_numpy().T
    model, real = fpt.DDM(v * coh, np.exp(log_a), t0=np.exp(log_t0)), blocks.rows.weight > 0
    expected = np.where(rt > 0.9, model.logsf(0.9), model.logpdf(rt, choice))
    assert 5 < np.sum(rt > 0.9) < 50
    assert_allclose(found[real], expected[blocks.rows.trial[real]])
    assert found.sum() == pytest.approx(expected.sum())


@pytest.mark.slow
def test_the_experts_who_classified_cells_converge_at_the_defaults(real_data):
    trials = fpt.read_trials(real_data / "med_dec.csv", upper="blast", where="group != 'novice'")
    extras = {"log_likelihood": False, "predictive": 0}
    posterior = bayes.fit(trials, {"v": "0 + classification"}, by=["group", "id"], **extras)
    diagnosis = tables.diagnose(posterior)
    print(diagnosis)
    assert posterior["posterior"].sizes["person"] == 18
    assert diagnosis.r_hat < 1.01
    assert diagnosis.divergences == 0


def test_terms_that_only_tell_people_apart_have_no_spread(trials):
    table = trials.assign(age=np.where(trials["person"] == "al", 20.0, 60.0))
    study = prepare(
        table, ModelOptions(params={"v": "coh * age", "a": "0 + person"}, by="person", lapse=0.0)
    )
    v, a, t0 = population(study, ["t0"])
    assert dict(zip(v.terms, v.varies, strict=True)) == {
        "Intercept": True, "coh": True, "age": False, "coh:age": False,
    }  # fmt: skip
    assert (a.varies.all(), a.scale.name, t0.varies.any()) == (True, "log", False)


def test_moments_in_own_units_are_those_of_a_lognormal():
    found = Scale(low=1.0).moments(np.array([0.3]), np.array([0.8]))
    exact = scipy.stats.lognorm(0.8, 1, np.exp(0.3))
    assert_allclose(np.ravel(found), [exact.mean(), exact.std()])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"v": Normal()}}, "no prior 'v'. The priors are 'v_mu'"),
        ({"priors": {"v_mu": Uniform()}}, "must cover all numbers"),
        ({"priors": {"a_tau": Normal()}}, "must cover the positive"),
        ({"priors": {"a_mu": Normal(np.zeros(3))}}, "has shape"),
        ({"priors": {"a_mu": 1.0}}, "must be a NumPyro distribution"),
        ({"shared": "sv"}, "no free parameter 'sv'"),
        ({"chains": 1}, "chains must be"),
        ({"target_accept": 1}, "target_accept must be"),
    ],
)
def test_bad_arguments_are_named_before_any_work(trials, arguments, message):
    with pytest.raises(ValueError, match=message):
        bayes.fit(trials, by="person", **arguments)


@pytest.mark.slow
def test_chains_that_disagree_or_diverge_are_reported(posterior):
    assert not tables.diagnose(posterior)._replace(divergences=1).converged
    spoilt = posterior.copy()
    spoilt["posterior"]["v_mu"].values[0] += 0.2
    assert "! did not converge" in tables.describe(spoilt)
    assert "(of v_mu)" in tables.describe(spoilt)
    spoilt["posterior"]["a"].values[0, :, 7] += 1
    spoilt["posterior"]["v_mu"].values[0] -= 0.2
    assert "(of a[7])" in tables.describe(spoilt)
