import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxfpt as fpt

pytestmark = pytest.mark.optimised

PARAMS = {"v": "0 + coh", "a": "0 + instruction"}


@pytest.fixture(scope="module")
def result(trials):
    return fpt.fit(trials, PARAMS, by="person", lapse=0)


@pytest.fixture(scope="module")
def sessions(experiment):
    table = experiment.assign(day=np.resize(["pre", "pre", "pre", "then", "then"], len(experiment)))
    return fpt.fit(table, {"v": "0 + coh"}, by=["day", "subject"])


def drifts(result):
    """Each day's drifts without their bias."""
    table = result.table.assign(bias=result._biases.ravel()).query("parameter == 'v'")
    return [own.eval("estimate - bias").to_numpy() for _, own in table.groupby("day")]


def test_the_covariance_is_the_inverse_of_the_likelihood_s_curvature(trials, result):
    own = trials[trials["person"] == "al"]
    coh, is_care, rt, choice = (
        x.to_numpy() for x in (own["coh"], own["instruction"] == "care", own["rt"], own["choice"])
    )

    def loglik(x):
        model = fpt.DDM(x[0] * coh, x[1] * is_care + x[2] * ~is_care, t0=x[3])
        return model.logpdf(rt, choice).sum()

    hessian = jax.jit(jax.hessian(loglik))(result.table["estimate"][:4].to_numpy())
    found = result.covariance.loc["al"]
    assert found.index.equals(found.columns)
    assert_allclose(found, np.linalg.inv(-hessian), rtol=1e-4)


def test_a_difference_of_cells_is_the_effect_in_the_other_coding(trials, result):
    effects = fpt.fit(trials, {**PARAMS, "a": "instruction"}, by="person", lapse=0)
    right = effects.table[effects.table["term"] == "instruction[T.speed]"]
    names = ["estimate", "se", "lower", "upper"]
    for fitted, contrast in [
        (result, "a[speed] - a[instruction[care]]"),
        (result, "-(2 * a[Care] - a[speed] * 2) / 2"),
        (result, {("a", "instruction[speed]"): 1, ("a", "care"): -1}),
        (effects, "a[speed]"),
    ]:
        found = fitted.contrast(contrast)
        assert_allclose(found[names], right[names], rtol=1e-4)
        assert_allclose(found["p"], 2 * stats.norm.sf(-right["estimate"] / right["se"]), rtol=0.1)
    found = result.contrast("1e-1 - t0 + a[speed] / 2")
    assert found["contrast"][0] == "0.5 * a[instruction[speed]] - t0 + 0.1"
    assert found["person"].tolist() == ["al", "bo"]


def test_a_number_is_compared_with_a_linked_parameter_only_on_a_scale_that_is_written(trials):
    fitted = fpt.fit(
        trials, {"v": "0 + coh", "a": fpt.Free("0 + instruction", link="log")}, pooled=True
    )
    care, speed = fitted.table["estimate"][1:3]
    with pytest.raises(ValueError, match=r"Write log\(a\) in place of a"):
        fitted.contrast("a[speed] - 1")
    with pytest.raises(ValueError, match="must be a sum of coefficients"):
        fitted.contrast("log(a[speed] - a[care])")
    for text in ("log(a)[speed] - 1", "log( a[instruction[speed]] ) - 1"):
        (row,) = fitted.contrast(text).iloc
        assert row["contrast"] == "log(a)[instruction[speed]] - 1"
        assert row["estimate"] == pytest.approx(speed - 1)
    assert fitted.contrast("a[care] - a[speed]")["estimate"][0] == pytest.approx(care - speed)


def agrees(row, test):
    expected = [test.statistic, test.df, test.pvalue, *test.confidence_interval(0.9)]
    assert_allclose(row[["t", "df", "p", "lower", "upper"]].astype(float), expected)


def test_across_people_it_is_scipy_s_t_test(sessions):
    before, after = drifts(sessions)
    found = sessions.contrast("v - 4", "subject", level=0.9).set_index("day")
    agrees(found.loc["then"], stats.ttest_1samp(after - 4, 0))
    for paired, test in [
        (True, stats.ttest_rel(after, before)),
        (False, stats.ttest_ind(after, before, equal_var=False)),
    ]:
        (row,) = sessions.contrast("v", "subject", between="day", paired=paired, level=0.9).iloc
        agrees(row, test)
        assert (row["day"], row["people"]) == ("then - pre", 6 if paired else 12)


def test_what_has_no_standard_error_has_no_covariance_and_no_test(trials, caplog):
    table = trials.assign(person=np.where(trials.index < 3, "few", trials["person"]))
    with pytest.warns(RuntimeWarning):
        fitted = fpt.fit(table, {**PARAMS, "t0": fpt.Free(high=0.2)}, by="person")
    assert fitted.covariance.loc["al"].isna().sum().tolist() == [1, 1, 1, 4]
    assert fitted.contrast("t0")["p"].isna().all()
    assert fitted.contrast("v")["p"].notna().tolist() == [True, True, False]
    assert fitted.contrast("v", "person")["people"][0] == 2
    assert "leaves out 1 of 3 groups" in caplog.text
    assert fitted.contrast("v")["converged"].tolist() == [True, True, False]
    with pytest.raises(ValueError, match=r"on a bound in 2 of 2 groups.*likelihood_ratio"):
        fitted.contrast("t0 - a[speed]", "person")


def test_a_parameter_is_not_tested_against_its_own_bound(trials, result):
    fitted = fpt.fit(trials, {**PARAMS, "v": fpt.Free("0 + coh", low=0)}, by="person")
    with pytest.raises(ValueError, match=r"both sides of 0.*likelihood_ratio"):
        fitted.contrast("v", "person")
    assert fitted.contrast("v")["p"].isna().all()
    assert fitted.contrast("v - 4")["p"].notna().all()
    assert result.contrast("t0", "person")["estimate"][0] == pytest.approx(0.3, abs=0.015)


@pytest.mark.slow
def test_few_trials_make_no_effect_across_people():
    people = np.repeat(np.arange(600), [40] * 300 + [160] * 300)
    time, choice = fpt.DDM(1.5, 1.5, t0=0.3).sample(jax.random.key(0), len(people))
    table = pd.DataFrame({"many": people >= 300, "person": people, "rt": time, "choice": choice})
    fitted = fpt.fit(table, by=["many", "person"])
    plain = fitted.table.query("parameter == 't0' and not many")["estimate"]
    assert stats.ttest_1samp(plain, 0.3).statistic > 4
    for name, truth in {"v": 1.5, "a": 1.5, "t0": 0.3}.items():
        assert abs(fitted.contrast(name, "person", between="many")["t"][0]) < 3
        assert (fitted.contrast(f"{name} - {truth}", "person")["t"].abs() < 3).all()


def test_a_column_of_groups_is_not_taken_for_the_people(trials):
    fitted = fpt.fit(trials.assign(ill=trials["person"] == "al"), PARAMS, by=["ill", "person"])
    with pytest.raises(ValueError, match="across='person', between='ill'"):
        fitted.contrast("v", "ill")
    assert fitted.covariance.loc[(True, "al")].shape == (4, 4)


def test_a_saved_result_keeps_its_covariance_or_says_that_it_has_none(result, tmp_path):
    result.save(path := tmp_path / "fit.json")
    assert_frame_equal(fpt.load(path).covariance, result.covariance)
    document = json.loads(path.read_text())
    del document["covariance"]
    path.write_text(json.dumps(document))
    assert_frame_equal(fpt.load(path).contrast("v", "person"), result.contrast("v", "person"))
    with pytest.raises(ValueError, match="saved without its covariance"):
        fpt.load(path).contrast("v")


@pytest.mark.parametrize(
    ("contrast", "options", "message"),
    [
        ("w - 0.5", {}, "no free parameter 'w'"),
        ("a", {}, r"Name one, as in a\[instruction\[speed\]\]"),
        ("a[fast]", {}, "a has no term 'fast'. Its terms are"),
        ("a[speed", {}, "never closed"),
        ("a[speed] / a[care]", {}, "must be a sum of coefficients"),
        ("v * t0", {}, "must be a sum of coefficients"),
        ("v > 0", {}, "must be a sum of coefficients"),
        ("v - v", {}, "no coefficient any weight"),
        ({"v": "one"}, {}, "the weight of 'v'"),
        ([1, -1], {}, "a contrast is text"),
        ("v", {"across": "subject"}, "across must name one of the fit's by columns"),
        ("v", {"between": "person"}, "needs their column"),
        ("v", {"level": 95}, "level"),
    ],
)
def test_bad_input_names_its_cause(result, contrast, options, message):
    with pytest.raises(ValueError, match=message):
        result.contrast(contrast, **options)


def test_people_with_the_same_labels_at_two_levels_are_not_assumed_to_be_paired(sessions):
    with pytest.raises(ValueError, match="subject 0 is at several levels of 'day'"):
        sessions.contrast("v", "subject", between="day")
