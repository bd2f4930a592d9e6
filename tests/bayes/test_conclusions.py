"""From a posterior to cell means, contrasts, checks, comparisons and pictures."""

import warnings

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt import bayes, extend, plots
from jaxfpt.bayes.chains import Sampler
from jaxfpt.cli.main import cli
from jaxfpt.extend import derived_quantities

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the chains did not converge")]

PARAMS = {"v": "0 + cond", "t0": fpt.Free("group", link="log")}
SHORT = {"by": "person", "lapse": 0, "chains": 2, "warmup": 150, "draws": 200}


@pytest.fixture(scope="module")
def study():
    """Patients have a t0 of 0.6 and controls 0.3. Only the condition "odd" has another boundary."""
    rng, person = np.random.default_rng(0), np.repeat(np.arange(10), 150)
    cond, is_patient = np.resize(["easy", "hard", "odd"], 1500), person >= 5
    v = np.where(cond == "easy", 2.0, 1.0) + rng.normal(0, 0.3, 10)[person]
    t0 = np.where(is_patient, 0.6, 0.3) * rng.lognormal(0, 0.05, 10)[person]
    a = np.where(cond == "odd", 2.2, 1.4)
    time, choice = map(np.asarray, fpt.DDM(v, a, t0=t0).sample(jax.random.key(0)))
    group, item = np.where(is_patient, "patient", "control"), rng.integers(0, 12, 1500)
    columns = {"person": person, "group": group, "cond": cond, "item": item}
    return pd.DataFrame({**columns, "rt": time, "choice": choice})


@pytest.fixture(scope="module")
def posterior(study, tmp_path_factory):
    """It has been saved and opened again, by ArviZ alone."""
    bayes.save(bayes.fit(study, PARAMS, **SHORT), path := tmp_path_factory.mktemp("fit") / "p.nc")
    return arviz.from_netcdf(path)


@pytest.fixture(scope="module")
def right(study):
    params = {**PARAMS, "v": "cond + (1 + cond | person) + (1 | item)", "a": "0 + cond"}
    return bayes.fit(study, params, correlated=True, **SHORT)


@pytest.fixture
def declarations(monkeypatch):
    monkeypatch.setattr(derived_quantities, "_DECLARED", {})


def draws_of(posterior, name):
    return np.concatenate(posterior["posterior"][name].values)


def test_cell_means_are_in_seconds_with_the_effects_of_groups(posterior):
    people = fpt.cell_means(posterior, people=True).query("parameter == 't0'")
    assert people["group"].tolist() == ["control"] * 5 + ["patient"] * 5
    assert_allclose(people["estimate"], [0.3] * 5 + [0.6] * 5, rtol=0.2)
    mu, tau = draws_of(posterior, "t0_mu"), draws_of(posterior, "t0_tau")
    lognormal_means = np.exp(mu.cumsum(1) + tau.reshape(-1, 1) ** 2 / 2)
    means = fpt.cell_means(posterior).query("parameter == 't0'")
    assert_allclose(means["estimate"], lognormal_means.mean(0), 1e-9)
    assert_allclose(means["upper"], np.quantile(lognormal_means, 0.975, axis=0), 1e-9)
    assert set(bayes.summary(posterior).query("parameter == 't0'")["link"]) == {"log"}


def test_a_contrast_is_of_cell_means_and_averages_the_factors_that_it_does_not_name(posterior):
    v = draws_of(posterior, "v_mean")
    for text in ("v[easy] - v[hard]", "v[cond=easy] - v[cond[hard]]"):
        row = bayes.contrast(posterior, text).iloc[0]
        assert row["lower"] == pytest.approx(np.quantile(v[:, 0] - v[:, 1], 0.025))
    row = bayes.contrast(posterior, "v - 1.3").iloc[0]
    assert row["probability"] == np.mean(v.mean(1) > 1.3)
    row = bayes.contrast(posterior, "t0[patient] - t0[control]").iloc[0]
    assert row["lower"] < 0.3 < row["upper"]


@pytest.mark.usefixtures("declarations")
def test_a_derived_quantity_is_its_mean_over_correlated_people_and_items(right):
    @extend.derived(of=fpt.DDM)
    def product(v, a):
        return v * a

    mu_v, mu_a = draws_of(right, "v_mu")[:, 0], draws_of(right, "a_mu")[:, 0]
    tau_v, tau_a = draws_of(right, "v_tau")[:, 0], draws_of(right, "a_tau")[:, 0]
    covariance = draws_of(right, "correlation")[:, 0, 3] * tau_v * tau_a
    exact = (mu_v + covariance) * np.exp(mu_a + tau_a**2 / 2)
    assert bayes.contrast(right, "product[easy]")["estimate"][0] == pytest.approx(
        exact.mean(), 2e-4
    )
    assert len(fpt.cell_means(right, people=True).query("parameter == 'product'")) == 30


def test_a_misfit_shows_in_its_condition(posterior, right, study):
    def misfits(fit, **options):
        table = bayes.predictive_check(fit, **options).query("statistic == 'rt, 50% quantile'")
        return table.assign(is_slow=table["observed"] > table["upper"])

    table = misfits(posterior)
    assert table["is_slow"].tolist() == (table["cond"] == "odd").tolist()
    medians = study.groupby(["cond", "group", "person"])["rt"].median().groupby(level=[0, 1]).mean()
    assert_allclose(table["observed"], medians)
    assert not misfits(right, by="cond")["is_slow"].any()
    assert len(misfits(posterior, trials=study.assign(half=study.index % 2), by="half")) == 2
    assert "where cond is odd" in str(fpt.goodness_of_fit(posterior))
    assert fpt.goodness_of_fit(right, study).p > 0.01


def test_loo_agrees_with_arviz_and_most_people_prefer_the_right_model(posterior, right):
    table = fpt.compare({"plain": posterior, "right": right}, across="person")
    assert table["model"].tolist() == ["right", "plain"]
    with warnings.catch_warnings(action="ignore"):
        theirs = arviz.loo(right)
    expected = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert table["elpd_loo"][0] == pytest.approx(expected, abs=0.5)
    assert table["people"][0] >= 9
    assert table["protected_exceedance"][0] > 0.9


def test_a_picture_averages_people_and_has_the_band_of_the_replicas(posterior, study):
    ax = plots.mean_time(posterior, None, "cond", by="group", ax=Figure().subplots())
    controls = study.query("group == 'control'")
    each = controls.groupby(["cond", "person"])["rt"].mean().unstack()
    points, _, (bars,) = ax.containers[0]
    assert_allclose(points.get_ydata().astype(float), each.mean(axis=1))
    assert_allclose(
        [np.ptp(x[:, 1]) for x in bars.get_segments()], 2 * 2.776445 * each.sem(axis=1), 1e-6
    )
    replicas = np.concatenate(posterior["posterior_predictive"]["rt"].values)
    easy = replicas[:, controls.index[controls["cond"] == "easy"]].mean(1)
    corners = ax.collections[1].get_paths()[0].vertices
    band = corners[corners[:, 0] == corners[:, 0].min(), 1]
    assert_allclose([band.min(), band.max()], np.quantile(easy, [0.025, 0.975]))


def test_the_report_is_of_the_posterior_and_has_every_picture(right, study, tmp_path):
    plots.report(right, study, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for heading in (
        "Cell means",
        "Posterior predictive check",
        "Conditional accuracy",
        "Response times",
    ):
        assert f"<h2>{heading}</h2>" in page
    assert "Not drawn" not in page
    assert "AIC" not in page.upper().split("<IMG")[0]
    ax = plots.likelihood_surface(
        right, None, ("a", "cond[odd]"), ("t0", "Intercept"), ax=Figure().subplots()
    )
    assert ax.get_ylabel() == "log(t0): Intercept"
    assert_allclose(ax.lines[0].get_xdata(), draws_of(right, "a_mean")[:, 2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda p, t: bayes.predictive_check(p, t[:-1]),
            "the 1500 that were fitted, but there are",
        ),
        (lambda p, t: plots.accuracy(p, t.assign(cond="easy"), "cond"), "column 'cond' differs"),
        (lambda p, t: bayes.predictive_check(p, by="age"), "there is no column 'age'"),
        (lambda p, t: bayes.contrast(p, "v[patient]"), "no level 'patient'.*cond has 'easy'"),
        (lambda p, t: bayes.contrast(p, "v[group=patient]"), "there is no factor 'group'"),
        (lambda p, t: bayes.contrast(p, "v[easy, hard]"), "two levels of 'cond'"),
        (lambda p, t: bayes.contrast(p, "w - 0.5"), "no free parameter 'w'"),
        (lambda p, t: fpt.compare({"a": p, "b": fpt.fit(t, by="person")}), "give one kind"),
    ],
)
def test_bad_input_gets_its_cause(posterior, study, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(posterior, study)


def test_a_run_that_was_stopped_resumes_with_the_same_draws(
    study, posterior, tmp_path, monkeypatch
):
    trials = study.query("person in (0, 1, 5, 6) and not (cond == 'odd' and group == 'patient')")
    params, strides, run = {"v": "cond * group"}, [], Sampler._side_by_side
    options = {**SHORT, "warmup": 60, "draws": 90, "checkpoint": tmp_path / "checkpoint"}
    monkeypatch.setattr(Sampler, "_side_by_side", lambda *x: strides.append(1) or run(*x))
    whole, unbroken = bayes.fit(trials, params, **options), len(strides)
    # A kill leaves the last stride half written.
    options["checkpoint"].write_bytes(options["checkpoint"].read_bytes()[:-100])
    resumed = bayes.fit(trials, params, **options)
    assert len(strides) == unbroken + 1
    np.testing.assert_array_equal(draws_of(resumed, "v"), draws_of(whole, "v"))
    with pytest.raises(ValueError, match="not a checkpoint of this fit"):
        bayes.fit(trials, params, **options, key=jax.random.key(1))
    with pytest.raises(ValueError, match="has an empty cell"):
        bayes.contrast(whole, "v[patient] - v[control]")
    with pytest.raises(ValueError, match="fitted to different trials"):
        fpt.compare({"all": posterior, "some": whole})


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ("v_mu ~ Normal(1, -2)", "invalid scale"),
        ("v_mu ~ Gauss(1, 2)", "no distribution Gauss"),
        ("v_mu = Normal(1, 2)", "must be like"),
        ("v_mu ~ Normal(len('a'), 2)", "malformed"),
        ("w_mu ~ Normal([1], scale=2)", "there is no prior 'w_mu'"),
    ],
)
def test_the_command_checks_its_priors(study, tmp_path, prior, cause):
    study.to_csv(path := tmp_path / "trials.csv", index=False)
    done = CliRunner().invoke(
        cli, ["fit", str(path), "--by", "person", "--bayes", "--prior", prior]
    )
    assert done.exit_code
    assert cause in done.output


def test_sliders_start_from_a_persons_posterior_means(posterior):
    explorer = plots.explore(posterior, show=False)
    explorer.select({"person": 3})
    expected = posterior["posterior"]["a"].values[:, :, 3].mean()
    assert_allclose(explorer.values["a"], expected)
    assert np.isfinite(explorer.loglik)
