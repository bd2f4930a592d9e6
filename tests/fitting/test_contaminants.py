"""The default likelihood, against a mixture that is written by hand and maximised by SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfpt as fpt

KEY, COUNT, TRUTH = jax.random.key(0), 500, np.array([1.2, 1.5, 0.35])
SHARES = ["fast_guesses", "slow_lapses", "no_response"]


def drawn(count=COUNT, model=None):
    rt, choice = (model or fpt.DDM(1.2, 1.5, t0=0.35)).sample(KEY, count)
    return pd.DataFrame({"rt": np.array(rt), "choice": np.array(choice, float)})


def errors(result):
    """How far each estimate is from the truth, in standard errors."""
    return (np.abs(result.table["estimate"] - TRUTH) / result.table["se"]).to_numpy()


@pytest.fixture(scope="module")
def dirty():
    """Twenty fast guesses, and five slow lapses."""
    table, rng = drawn(), np.random.default_rng(0)
    table.loc[:24, "rt"] = np.r_[rng.uniform(0.08, 0.3, 20), rng.uniform(5, 9, 5)]
    table.loc[:24, "choice"] = rng.integers(0, 2, 25)
    return table


@pytest.fixture(scope="module")
def result(dirty):
    return fpt.fit(dirty)


def mixture(table, v, a, t0, fast, slow):
    """Each trial's density as the process, and as any contaminant, by the manual's formula."""
    rt, choice = table["rt"].to_numpy(), table["choice"].to_numpy(int)
    lower, median, upper = np.quantile(rt, [0.25, 0.5, 0.75])
    first = median * min(0.5, (lower / median) ** 2)
    last = 4 * median * max(1, upper / median / 1.35) ** 8
    guesses = fast * stats.uniform(0, first).pdf(rt)
    guesses += slow * stats.uniform(last, max(1.5 * last, rt.max()) - last + 1e-12).pdf(rt)
    early, late = np.quantile(rt[(first < rt) & (rt < last)], [0.1, 0.95])
    background, rest = 0.001 / rt.max(), 1 - fast - slow
    guesses += rest * background * ((rt <= early) + (rt >= late) + 1e-6)
    share = rest * (1 - background * (early + rt.max() - late))
    return share * np.asarray(fpt.DDM(v, a, t0=t0).pdf(rt, choice)), guesses / 2


def test_the_estimates_and_the_shares_maximise_the_mixture(dirty, result):
    best = optimize.minimize(
        lambda x: -np.log(sum(mixture(dirty, *x))).sum(),
        [*TRUTH, 0.04, 0.01],
        method="Nelder-Mead",
        bounds=[(0.001, 3)] * 5,
        tol=1e-7,
    )
    assert_allclose(result.table["estimate"], best.x[:3], rtol=1e-4)
    assert_allclose(result.groups[SHARES[:2]].iloc[0], best.x[3:], rtol=1e-3)
    assert_allclose([result.loglik, result.aic], [-best.fun, 2 * best.fun + 10], atol=1e-6)
    assert errors(result).max() < 3
    assert errors(fpt.fit(dirty, lapse=0)).min() > 5


def test_each_trial_has_its_probability_of_being_a_contaminant(dirty, result):
    fitted = *result.table["estimate"], *result.groups[SHARES[:2]].iloc[0]
    process, other = mixture(dirty, *fitted)
    found = result.contaminants(dirty)
    assert_allclose(found, other / (process + other), atol=1e-9)
    assert found[:25].min() > 0.99
    assert found[25:].mean() < 0.01


def test_a_saved_fit_keeps_its_contaminants_and_simulates_them(dirty, result, tmp_path):
    result.save(tmp_path / "fit.json")
    again = fpt.load(tmp_path / "fit.json")
    assert_allclose(again.contaminants(dirty), result.contaminants(dirty))
    times = np.concatenate([again.simulate(key)["rt"] for key in jax.random.split(KEY, 20)])
    assert np.mean(times < 0.35) == pytest.approx(0.04, abs=0.01)
    assert np.mean(times > 4.5) == pytest.approx(0.01, abs=0.005)


@pytest.mark.parametrize("time", [0.08, 20.0])
def test_one_stray_response_moves_nothing(time):
    clean = drawn()
    stray = clean.assign(rt=clean["rt"].mask(clean.index == 0, time))
    assert_allclose(*(fpt.fit(x).table["estimate"] for x in (stray, clean)), rtol=0.01)


def test_the_tail_of_a_skewed_process_is_not_taken_for_lapses():
    table = drawn(100 * COUNT, fpt.Wald(1.0, 1.0, t0=0.2)).assign(cell=np.arange(100).repeat(COUNT))
    default, plain = (
        fpt.fit(table, model=fpt.Wald, by="cell", lapse=x).table.groupby("parameter")["estimate"]
        for x in ("auto", 0)
    )
    assert_allclose(default.mean(), plain.mean(), rtol=0.015)


def test_a_stated_lapse_that_takes_over_the_errors_is_told_and_the_default_does_not():
    table = drawn(model=fpt.DDM(3.5, 1.0, t0=0.3))
    default, plain, stated = (fpt.fit(table, lapse=x) for x in ("auto", 0, 0.05))
    assert_allclose(default.table["estimate"], plain.table["estimate"], rtol=0.02)
    assert not default.notices
    assert "The lapse alone would make most of the errors" in stated.notices[0]


def test_the_errors_of_real_accurate_people_stay_with_the_process(real_data):
    read = {"choice": "Error", "upper": 0, "where": "Cond == 'comp' and ID in [1, 2, 8]"}
    table = fpt.read_trials(real_data / "flanker.csv", **read)
    default, plain = (fpt.fit(table, by="ID", lapse=x).table for x in ("auto", 0))
    assert_allclose(*(x.query("parameter == 'a'")["estimate"] for x in (default, plain)), rtol=0.25)


def test_a_large_share_is_told():
    table = drawn()
    table.loc[:79, "rt"] = np.linspace(0.05, 0.25, 80)
    assert "16% of the trials are taken for fast guesses" in fpt.fit(table).notices[0]


def test_cuts_of_the_times_become_the_window():
    table = drawn(5000)
    cut = fpt.read_trials(table, where="0.5 < rt < 1.2")
    found, ignored = fpt.fit(cut), fpt.fit(cut, window=(None, None))
    assert found.specification["window"] == [0.5, 1.2]
    assert_allclose(found.loglik, fpt.fit(table, window=(0.5, 1.2)).loglik)
    assert errors(found).max() < 3
    assert errors(ignored).max() > 10
    assert "window" not in fpt.fit(fpt.read_trials(table, where="0.1 < rt < 30")).specification
    flagged = table.assign(outlier=~table["rt"].between(0.45, 1.6))
    marked = fpt.fit(fpt.read_trials(flagged, where="not outlier"))
    assert_allclose(marked.specification["window"], [0.45, 1.6], rtol=0.01)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("rt < rt.mean() + 2 * rt.std()", "by their times"),
        ("rt < 2 or side == 1", "by their times"),
        ("abs(z) < 2.5", "by their times"),
        ("not outlier", "by their times"),
        ("correct == 1", "selects trials by their response"),
    ],
)
def test_a_cut_that_is_no_window_is_refused_unless_it_is_to_be_ignored(where, cause):
    table = drawn().assign(side=np.resize([0, 1], COUNT))
    table["z"] = table.groupby("side")["rt"].transform(stats.zscore) + table["side"] / 2
    table["outlier"] = table["rt"] > 1.5 + table["side"]
    cut = fpt.read_trials(table.assign(correct=table.pop("choice")), where=where)
    with pytest.raises(ValueError, match=rf"{cause}.*window=\(None, None\)"):
        fpt.fit(cut)
    assert fpt.fit(cut, window=(None, None)).groups["n"].sum() == len(cut)


def test_time_outs_that_were_saved_as_responses_are_missed_trials():
    table = drawn(5000)
    late = table["rt"] >= 1.3
    saved = fpt.fit(table.assign(rt=table["rt"].clip(upper=1.3), choice=table["choice"] * ~late))
    assert_allclose(saved.loglik, fpt.fit(table.mask(late), deadline=1.3).loglik)
    assert errors(saved).max() < 3
    assert f"{late.sum()} times pile up at 1.3 s" in saved.notices[0]
    jittered = table["rt"].mask(late, 1.3 + table["rt"] % 0.017).round(3)
    assert fpt.fit(table.assign(rt=jittered)).specification["deadline"] == pytest.approx(
        1.3, abs=0.002
    )


def test_deadlines_that_differ_between_conditions_are_not_taken_for_one():
    table = drawn(1000).assign(limit=np.resize([1.0, 2.0], 1000), cue=np.resize(["a", "b"], 1000))
    table.loc[table["rt"] > table["limit"], ["rt", "choice"]] = np.nan
    with pytest.raises(ValueError, match=r"several deadlines.* where cue is a"):
        fpt.fit(table, {"v": "0 + cue"})


@pytest.mark.parametrize("where", ["prev_correct == 1", "not outlier_subject"])
def test_a_selection_by_other_trials_or_of_whole_people_is_no_cut(where):
    table = drawn().assign(subject=np.arange(COUNT) // 250)
    table = table.assign(prev_correct=table["choice"].shift(), outlier_subject=table["subject"] > 0)
    found = fpt.fit(fpt.read_trials(table, where=where), by="subject")
    assert "window" not in found.specification


def test_lapses_with_no_response_do_not_slow_the_process():
    table = drawn(5000)
    table.loc[:399] = np.nan
    found = fpt.fit(table, deadline=2.5)
    assert found.groups["no_response"][0] == pytest.approx(0.08, abs=0.005)
    assert errors(found).max() < 3
    assert errors(fpt.fit(table, lapse=0, deadline=2.5)).max() > 10


def test_several_people_are_fitted_as_one_only_on_request(trials):
    with pytest.raises(ValueError, match=r"'person' has 2 people.*by='person'.*pooled=True"):
        fpt.fit(trials)
    with pytest.raises(ValueError, match=r"by=\['instruction', 'person'\]"):
        fpt.fit(trials, by="instruction")
    with pytest.raises(ValueError, match=r"by=\['group', 'ID'\]"):
        fpt.fit(
            drawn().assign(ID=np.arange(COUNT) // 50, group=np.arange(COUNT) // 250), by="group"
        )
    assert fpt.fit(trials, pooled=True).loglik == fpt.fit(trials.drop(columns="person")).loglik
    assert fpt.fit(trials, {"v": "0 + person"}).converged


@pytest.mark.slow
def test_the_default_search_finds_the_highest_of_the_peaks_along_t0():
    rng, table = np.random.default_rng(1), drawn(40 * 200).assign(cell=np.arange(40).repeat(200))
    early = rng.random(len(table)) < 0.03
    table.loc[early, "rt"] = rng.uniform(0.33, 0.42, early.sum())
    held = [fpt.fit(table, {"t0": t0}, by="cell").groups for t0 in np.arange(0.25, 0.42, 0.01)]
    highest = np.max([groups["loglik"] for groups in held], axis=0)
    assert (fpt.fit(table, by="cell").groups["loglik"] > highest - 0.01).all()


@pytest.mark.slow
def test_the_default_search_finds_a_peak_that_is_one_standard_error_away(real_data):
    trials = fpt.read_trials(real_data / "flanker.csv", choice="Error", upper=0)
    usual, thorough = (fpt.fit(trials, {"v": "0 + Cond"}, by="ID", starts=x) for x in (None, 12))
    assert (usual.groups["loglik"] > thorough.groups["loglik"] - 0.01).all()
