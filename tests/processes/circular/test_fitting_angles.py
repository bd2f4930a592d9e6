"""Angles from the file to the conclusions."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxfpt as fpt
from benchmarks.notices import check
from jaxfpt.cli.main import cli

KEY, TARGET = jax.random.key(0), {"angle": fpt.Column("target")}


def turn(angles):
    return np.angle(np.exp(1j * np.asarray(angles)))


@pytest.fixture(scope="module")
def raw():
    """Reports of a colour, in degrees from 0 to 360."""
    target = np.random.default_rng(0).uniform(0, 360, 600)
    time, angle = map(np.asarray, fpt.Circular(2.5, np.radians(target), 1.4, 0.3).sample(KEY))
    return pd.DataFrame({"rt": time, "report": np.degrees(angle) % 360, "target": target})


@pytest.fixture(scope="module")
def table(raw):
    return fpt.read_trials(raw, choice="report", angles="degrees", angle_columns="target")


@pytest.fixture(scope="module")
def result(table):
    return fpt.fit(table, TARGET, fpt.Circular, lapse=0)


@pytest.mark.parametrize(
    ("angles", "wrap", "whole"),
    [("degrees", None, 360), ("degrees", 180, 180), ("radians", 180, np.pi)],
)
def test_an_error_is_read_the_short_way_round(angles, wrap, whole):
    shares = {"report": [0.02, 0.95, 0.5], "target": [0.98, 0.05, 0.25]}
    given = (pd.DataFrame(shares) * whole).assign(rt=0.7)
    read = fpt.read_trials(given, choice="report - target", angles=angles, wrap=wrap)
    assert_allclose(read["choice"], 2 * np.pi * np.array([0.04, -0.1, 0.25]))
    assert_allclose(fpt.read_trials(read)["choice"], read["choice"])


@pytest.mark.parametrize(
    ("factor", "arguments", "advice"),
    [
        (1, {}, "angles='degrees'"),
        (1, {"angles": "radians"}, "too large for an angle in radians.*angles='degrees'"),
        (np.pi / 180, {"angles": "degrees"}, "looks like radians"),
        (0.5, {"angles": "degrees"}, "half of the circle.*wrap=180"),
        (1, {"angles": "degrees", "wrap": 90}, "wrap must be 180"),
        (1, {"wrap": 180}, "need the unit of the angles"),
        (1, {"angles": "degrees", "upper": 1}, "for discrete choices"),
        (1, {"angles": "degrees", "angle_columns": "cue"}, "no column 'cue'"),
    ],
)
def test_angles_that_are_not_what_they_are_said_to_be_are_refused(raw, factor, arguments, advice):
    with pytest.raises(ValueError, match=advice):
        fpt.read_trials(raw.assign(report=factor * raw["report"]), choice="report", **arguments)


def test_a_difference_with_no_unit_is_sent_to_angles(raw):
    with pytest.raises(ValueError, match=r"only angles can be.*angles='degrees'"):
        fpt.read_trials(raw, choice="report - target")


@pytest.mark.parametrize(
    ("span", "wrap", "doubt"),
    [(170, 180, "doubled already"), (40, 360, ""), (40, 180, "")],
)
def test_a_range_that_belies_the_wrap_gives_a_notice(span, wrap, doubt, caplog):
    errors = pd.DataFrame({"rt": 0.7, "choice": np.linspace(-span, span, 100)})
    fpt.read_trials(errors, angles="degrees", wrap=wrap)
    assert doubt in caplog.text
    assert ("run from" in caplog.text) == bool(doubt)


def test_errors_within_half_of_the_circle_need_their_wrap():
    errors = pd.DataFrame({"rt": 0.7, "choice": np.random.default_rng(0).normal(0, 15, 100)})
    with pytest.raises(ValueError, match=r"within half of the circle.*wrap=180.*wrap=360"):
        fpt.read_trials(errors, angles="degrees")


def test_angles_that_are_mismeasured_are_refused(raw, table):
    errors = turn(table["choice"] - table["target"])
    unread = pd.DataFrame({"rt": table["rt"], "choice": table["choice"] / 2})
    for trials, params, cause in [
        (table.assign(choice=np.abs(errors)), None, "as absolute errors do"),
        (table.assign(choice=errors), TARGET, "If they are errors"),
        (table.assign(target=-table["target"]), TARGET, "its mirror image"),
        (table.assign(target=table["target"] / 2), TARGET, "twice that column"),
        (table.assign(target=raw["target"]), None, "follow the column 'target'"),
        (unread, None, "half of the circle.*wrap=180"),
    ]:
        with pytest.raises(ValueError, match=cause):
            check(trials, params, fpt.Circular)
    (notice,) = check(table.drop(columns="target").assign(report=raw["report"]), None, fpt.Circular)
    assert "spread almost evenly" in notice


def test_doubled_angles_are_labelled(table, tmp_path):
    halved = pd.DataFrame({"rt": table["rt"], "choice": turn(table.eval("choice - target")) / 2})
    fitted = fpt.fit(fpt.read_trials(halved, angles="radians", wrap=180), model=fpt.Circular)
    fitted.save(tmp_path / "fit.json")
    assert "radians of the doubled orientation" in repr(fpt.load(tmp_path / "fit.json"))


def test_what_needs_choices_or_radians_says_so(raw, table, trials):
    unconverted = fpt.read_trials(raw, choice="report", angles="degrees")
    for arguments, options, cause in [
        ((table,), {}, "makes discrete choices"),
        ((trials, None, fpt.Circular, "person"), {}, "is an angle in radians, but the choices are"),
        ((unconverted, TARGET, fpt.Circular), {}, "must be in radians.*angle_columns"),
        ((table, {"angle": 45.0}, fpt.Circular), {}, "must be in radians, but reaches 45"),
        ((table, TARGET, fpt.Circular), {"objective": "quantile"}, "these responses are angles"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fpt.fit(*arguments, **options)


def test_a_fit_recovers_the_truth_and_solves_the_equation_of_its_drift(result, table):
    found = result.table.set_index("parameter")
    assert (np.abs(found["estimate"] - [2.5, 1.4, 0.3]) < 3.5 * found["se"]).all()
    # At a maximum, the drift is the distance covered along it over the time taken.
    v, a, t0 = found["estimate"]
    along = a * np.cos(table["choice"] - table["target"]).sum()
    assert v == pytest.approx(along / (table["rt"] - t0).sum(), rel=1e-4)
    assert not result.notices


def test_a_saved_fit_predicts_and_simulates_von_mises_angles(result, tmp_path):
    result.save(tmp_path / "fit.json")
    loaded, (v, a, t0) = fpt.load(tmp_path / "fit.json"), result.table["estimate"]
    length = special.i1(a * v) / special.i0(a * v)
    predicted = loaded.predict({"target": [3.0]}, quantiles=())
    expected = [3, length, t0 + a * length / v]
    assert_allclose(predicted[["mean_angle", "resultant", "mean"]].iloc[0], expected, rtol=1e-6)
    again = loaded.simulate(KEY)
    errors = turn(again["choice"] - again["target"])
    assert stats.kstest(errors, stats.vonmises(a * v).cdf).pvalue > 1e-3


def test_the_residual_of_an_angle_is_its_place_in_the_von_mises_distribution(result, table):
    test, (v, a, _) = fpt.goodness_of_fit(result, table), result.table["estimate"]
    expected = stats.vonmises(a * v).cdf(turn(table["choice"] - table["target"]))
    assert_allclose(stats.norm.cdf(test.residuals["choice"]), expected, atol=1e-8)
    assert not test.is_rejected


def test_slow_errors_are_found_and_named(table):
    model = fpt.Circular(2.5, table["target"].to_numpy(), 1.4, 0.3, sv=1.5)
    time, angle = map(np.asarray, model.sample(KEY))
    varied = table.assign(rt=time, choice=angle)
    test = fpt.goodness_of_fit(fpt.fit(varied, TARGET, fpt.Circular), varied)
    assert "large errors are slower than the model predicts" in test.groups["finding"][0]


@pytest.mark.slow
def test_a_slope_on_the_target_is_found_among_its_false_peaks(table):
    shifted = table.assign(choice=turn(table["choice"] + 3.1))
    found = fpt.fit(shifted, {"angle": "target"}, fpt.Circular).table.query("parameter == 'angle'")
    assert (np.abs(turn(found["estimate"] - [3.1, 1])) < 3.5 * found["se"]).all()
    assert found["estimate"].iloc[1] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_lapses_are_uniform_round_the_circle_and_misses_score_the_survival(table):
    found = fpt.fit(table, TARGET, fpt.Circular, lapse=0.1, lapse_range=(0, 4), deadline=1.2)
    (v, a, t0), seen = found.table["estimate"], table[table["rt"] <= 1.2]
    model = fpt.Circular(v, 0.0, a, t0)
    density = model.pdf(seen["rt"].to_numpy(), (seen["choice"] - seen["target"]).to_numpy())
    missed = (len(table) - len(seen)) * np.log(0.9 * (1 - model.cdf(1.2)) + 0.1 * 0.7)
    assert found.loglik == pytest.approx(np.log(0.9 * density + 0.1 / (8 * np.pi)).sum() + missed)


@pytest.mark.slow
def test_the_picture_and_the_report_have_the_density_per_degree(result, table, tmp_path):
    v, a, _ = result.table["estimate"]
    x, y = fpt.plots.angles(result, table, ax=Figure().add_subplot()).lines[0].get_data()
    assert_allclose(y, np.radians(stats.vonmises(a * v).pdf(np.radians(x))), rtol=0.01)
    with pytest.raises(ValueError, match=r"Use plots\.angles"):
        fpt.plots.accuracy(result, table, "target")
    fpt.plots.report(result, table, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "no clear misfit" in page
    assert "Time against error" in page


@pytest.mark.slow
def test_the_command_gives_the_fit_of_python(raw, result, tmp_path):
    raw.to_csv(tmp_path / "colours.csv", index=False)
    flags = (
        "--model circular --choice report --angles degrees --angle-columns target --lapse 0 --json"
    )
    command = ["fit", str(tmp_path / "colours.csv"), *flags.split(), "--column", "angle=target"]
    found = json.loads(CliRunner().invoke(cli, command, catch_exceptions=False).stdout)
    assert_allclose([x["estimate"] for x in found["table"]], result.table["estimate"], rtol=1e-6)


@pytest.fixture(scope="module")
def kvam(real_data):
    return fpt.read_trials(real_data / "kvam.csv", choice="deviation", angles="radians", wrap=180)


def test_the_log_likelihood_of_kvam_s_first_person_is_that_of_mpmath(kvam):
    own = kvam[kvam["Participant"] == 100]
    v = own["jitter"].map({15: 3.598301, 30: 2.766793, 45: 1.545444}).to_numpy()
    model = fpt.Circular(v, -0.015729, np.where(own["isSpeed"], 0.866768, 1.509377), 0.35)
    found = model.logpdf(own["rt"].to_numpy(), own["choice"].to_numpy()).sum()
    assert found == pytest.approx(-484.48125, abs=1e-4)


@pytest.mark.slow
def test_all_twelve_of_kvam_s_people_are_fitted(kvam):
    params = {"v": "0 + C(jitter)", "a": "0 + C(isSpeed)"}
    groups = fpt.fit(kvam, params, fpt.Circular, by="Participant").groups
    assert groups["converged"].tolist() == [True] * 12
    assert groups["loglik"][0] > -484.48125
