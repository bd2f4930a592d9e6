import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt.checking.ratio_test import p_value

pytestmark = pytest.mark.optimised

KEY, PARAMS = jax.random.key(0), {"v": "0 + coh", "a": "0 + instruction"}


@pytest.fixture(scope="module")
def fit(trials):
    table = trials.assign(is_hard=1.0 * (trials["coh"] < 0.2))
    return lambda changes, **options: fpt.fit(table, PARAMS | changes, pooled=True, **options)


@pytest.fixture(scope="module")
def result(fit):
    return fit({})


def people_with(count, people, **truth):
    time, choice = fpt.DDM(1.2, 1.5, t0=0.3, **truth).sample(KEY, people * count)
    return pd.DataFrame({"person": np.arange(people).repeat(count), "rt": time, "choice": choice})


def test_criteria_and_the_likelihood_ratio_follow_their_formulas(trials, fit):
    free, fixed = fit({}, lapse=0), fit({"t0": 0.305}, lapse=0)
    each = fpt.fit(trials[::-1], PARAMS, by="person", lapse=0)
    table = fpt.compare({"free": free, "fixed": fixed, "each": each}).set_index("model")
    assert table["parameters"].to_dict() == {"free": 4, "fixed": 3, "each": 8}
    assert table["aic"].is_monotonic_increasing
    assert_allclose(table["aic"], 2 * table["parameters"] - 2 * table["loglik"])
    odds = np.exp(free.loglik - fixed.loglik) / np.sqrt(1000)
    assert_allclose(table["bic_weight"]["free"] / table["bic_weight"]["fixed"], odds)
    for simpler, fuller, df in [(fixed, free, 1), (free, each, 4)]:
        statistic = 2 * (fuller.loglik - simpler.loglik)
        expected = statistic, df, stats.chi2(df).sf(statistic)
        assert_allclose(fpt.likelihood_ratio(simpler, fuller), expected)


def test_fits_that_cannot_be_compared_are_refused(trials, result, fit):
    later = fpt.fit(trials.assign(rt=trials["rt"] + 0.01), PARAMS, pooled=True)
    with pytest.raises(ValueError, match="fitted to different trials"):
        fpt.compare({"one": result, "other": later})
    with pytest.raises(ValueError, match="more parameters than simpler"):
        fpt.likelihood_ratio(result, fit({"t0": 0.305}))
    with pytest.raises(ValueError, match="a dict of fits"):
        fpt.compare([result, later])


@pytest.mark.parametrize(
    ("simpler", "fuller", "options", "cause"),
    [
        ({"t0": 0.3}, {"v": "0 + I(is_hard)"}, {}, "cannot give every v"),
        ({"t0": 0.3}, {"t0": fpt.Free(high=0.1)}, {}, "cannot give every t0"),
        ({"t0": 0.3}, {"t0": "0 + coh"}, {}, "cannot give every t0"),
        ({}, {"t0": 0.3}, {"by": "person"}, "simpler estimates 't0'"),
        ({"t0": 0.29}, {"t0": 0.3}, {"by": "person"}, "hold t0 at different values"),
        ({"w": 0.48}, {}, {"by": "person"}, "gives simpler's densities"),
        ({}, {}, {"by": "person", "lapse": 0}, "different contaminants"),
        pytest.param(
            {"a": "coh"},
            {"a": fpt.Free("coh + instruction", link="log")},
            {},
            "cannot give every a",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_models_that_are_not_nested_are_refused(fit, simpler, fuller, options, cause):
    with pytest.raises(ValueError, match=f"not nested: .*{cause}"):
        fpt.likelihood_ratio(fit(simpler), fit(fuller, **options))


def test_groups_that_cut_across_each_other_are_not_nested(fit):
    with pytest.raises(ValueError, match="not nested"):
        fpt.likelihood_ratio(fit({"t0": 0.3}, by="person"), fit({}, by="is_hard"))


def renamed(drift, a, t0, tilt):
    return fpt.DDM(drift, a, 0.5 + tilt, t0)


@pytest.mark.slow
def test_a_special_case_is_recognised_however_it_is_written(trials, fit, result, tmp_path):
    result.save(tmp_path / "fit.json")
    params = {"drift": "0 + coh", "a": "instruction", "t0": "1", "tilt": fpt.Free(init=0.0)}
    for simpler, fuller, df in [
        (fpt.load(tmp_path / "fit.json"), fit({"v": "0 + C(coh)"}), 2),
        (fit({"v": "is_hard"}), fit({"v": "0 + C(coh)"}), 1),
        (result, fit({"a": fpt.Free("instruction + coh", link="log")}), 1),
        (result, fpt.fit(trials, params, renamed, pooled=True), 1),
        (result, fit({}, model=fpt.models.leaky), 1),
    ]:
        statistic = 2 * (fuller.loglik - simpler.loglik)
        expected = statistic, df, stats.chi2(df).sf(statistic)
        assert_allclose(fpt.likelihood_ratio(simpler, fuller), expected)


@pytest.mark.slow
def test_on_a_bound_one_person_with_many_trials_has_about_half_the_chi_squared_tail():
    trials = people_with(2000, 1, sv=0.6)
    test = fpt.likelihood_ratio(*(fpt.fit(trials, x, lapse=0) for x in ({}, {"sv": "1"})))
    assert test.statistic > 1
    assert test.p == pytest.approx(stats.norm.sf(np.sqrt(test.statistic)), rel=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sv", "w"])
def test_a_thousand_small_groups_have_no_effect_that_is_not_there(name):
    trials = people_with(40, 1000).assign(study=lambda table: table["person"] // 500)
    for _, study in trials.groupby("study"):
        test = fpt.likelihood_ratio(*(fpt.fit(study, x, by="person") for x in ({}, {name: "1"})))
        assert 0.005 < test.p < 0.995


@pytest.mark.parametrize(("units", "replicas"), [(1, 300), (30, 10)])
def test_the_tail_that_is_matched_to_replicas_has_its_level(units, replicas):
    rng = np.random.default_rng(0)
    draws = 1.3 * np.maximum(rng.normal(-0.3, 1, (4000, 1 + replicas, units)), 0) ** 2
    p = np.array([p_value(study[0].sum(), study[1:]) for study in draws])
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 4000))


def test_a_fit_that_did_not_converge_has_no_rank_no_test_and_no_interval(trials, result, fit):
    with pytest.warns(RuntimeWarning):
        unfinished = fit({}, by="person", max_steps=2)
    table = fpt.compare({"unfinished": unfinished, "finished": result})
    assert table["model"].tolist() == ["finished", "unfinished"]
    assert_allclose(table[["aic_delta", "bic_weight"]], [[0, 1], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="fuller did not converge in 2 of 2 groups"):
        fpt.likelihood_ratio(result, unfinished)
    for ends in (fpt.bootstrap(unfinished, KEY, 5), fpt.profile(unfinished, trials)):
        assert ends["lower"].isna().all()
        assert not ends["converged"].any()


def test_a_person_who_could_not_be_fitted_is_left_out_of_both_fits(caplog):
    trials = people_with(100, 6)[:503]
    with pytest.warns(RuntimeWarning):
        fuller = fpt.fit(trials, by="person")
    simpler = fpt.fit(trials, {"t0": 0.3, "a": 1.5}, by="person")
    test = fpt.likelihood_ratio(simpler, fuller)
    gain = fuller.groups["loglik"][:5].sum() - simpler.groups["loglik"][:5].sum()
    assert test[:2] == (pytest.approx(2 * gain), 10)
    assert test.p == pytest.approx(stats.chi2(10).sf(2 * gain), abs=0.12)
    assert "leaves 1 of 6 groups out of both fits" in caplog.text
