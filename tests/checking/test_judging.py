import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxfpt as fpt

pytestmark = pytest.mark.optimised

KEY, PARAMS = jax.random.key(0), {"v": "0 + coh", "a": "0 + instruction"}


@pytest.fixture(scope="module")
def result(trials):
    return fpt.fit(trials, PARAMS, pooled=True)


def test_a_profile_needs_the_trials_that_were_fitted(trials, result):
    with pytest.raises(ValueError, match="their responses differ"):
        fpt.profile(result, trials.assign(choice=1 - trials["choice"]))
    with pytest.raises(ValueError, match="in order, but column"):
        fpt.profile(result, trials[::-1])


@pytest.mark.slow
def test_fixing_a_coefficient_at_a_profile_end_costs_the_chi_squared_quantile(trials, result):
    table = fpt.profile(result, trials, level=0.9)
    for end in table.iloc[3][["lower", "upper"]]:
        lost = result.loglik - fpt.fit(trials, {**PARAMS, "t0": end}, pooled=True).loglik
        assert 2 * lost == pytest.approx(scipy.stats.chi2(1).ppf(0.9), abs=0.01)
    assert_allclose(table["upper"] - table["lower"], 2 * 1.645 * table["se"], rtol=0.02)


@pytest.mark.slow
def test_a_profile_interval_ends_at_a_bound_and_leaves_one(trials, result):
    t0, se = result.table.iloc[3][["estimate", "se"]]
    for high in (t0 + se / 2, t0 - se / 2):
        bounded = fpt.fit(trials, {**PARAMS, "t0": fpt.Free(high=high)}, pooled=True)
        ((lower, upper),) = fpt.profile(bounded, trials, "t0")[["lower", "upper"]].to_numpy()
        assert upper == pytest.approx(high)
        lost = bounded.loglik - fpt.fit(trials, {**PARAMS, "t0": lower}, pooled=True).loglik
        assert lost == pytest.approx(1.9207, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("resample", [False, True])
def test_bootstrap_errors_are_near_those_of_the_curvature(trials, resample):
    result = fpt.fit(trials, PARAMS, by="person")
    table = fpt.bootstrap(result, KEY, 300, trials=trials if resample else None)
    regular = table["parameter"] != "t0"
    assert (table["replicas"] == 300).all()
    assert_allclose(table["se"][regular], result.table["se"][regular], rtol=0.2)
    wald = result.table["upper"] - result.table["lower"]
    # An interval is never narrower than Wald's, and with few trials it allows for their skew.
    ratio, has_many = (
        (table["upper"] - table["lower"]) / wald,
        table["person"] == table["person"].iloc[-1],
    )
    assert (ratio[regular] > 1 - 1e-9).all()
    assert (ratio[regular & has_many] < 1.15).all()
    assert (table["bias"].abs() < 0.7 * table["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("resample", [False, True])
def test_bootstrap_intervals_of_t0_cover_with_few_trials(resample):
    time, choice = fpt.DDM(1.2, 1.5, t0=0.3).sample(KEY, 400 * 50)
    table = pd.DataFrame({"person": np.arange(400).repeat(50), "rt": time, "choice": choice})
    result = fpt.fit(table, by="person")
    ends = fpt.bootstrap(result, KEY, 40, trials=table if resample else None)
    covers = ends.query("parameter == 't0'").eval("lower <= 0.3 <= upper")
    assert covers.mean() == pytest.approx(0.95, abs=2.5 * np.sqrt(0.95 * 0.05 / 400))


def test_no_interval_leaves_the_range_of_its_parameter(trials, result):
    a, t0 = result.table["estimate"][[1, 3]]
    bounds = {"a": fpt.Free("instruction", high=a + 0.01), "t0": fpt.Free(low=t0 - 0.001)}
    bounded = fpt.fit(trials, PARAMS | bounds, pooled=True)
    for table in (bounded.table, fpt.bootstrap(bounded, KEY, 20)):
        assert table["upper"][1] == a + 0.01
        assert table["lower"][3] == t0 - 0.001
        # A difference between two conditions is not the parameter, and may be negative.
        assert table["upper"][2] < 0
    assert bounded.contrast("0.3 - 2 * t0")["upper"][0] == pytest.approx(0.302 - 2 * t0)


@pytest.mark.slow
def test_a_recovery_study_has_its_truths_and_nominal_coverage(trials):
    truth = {
        "v": (2, 6),
        "a": {"instruction[care]": 1.8, "instruction[speed]": (1, 1.4)},
        "t0": 0.3,
    }
    study = fpt.recover(trials, truth, KEY, PARAMS, n=200)
    summary, true = study.summary, study.table["true"].to_numpy().reshape(200, 4)
    assert_allclose([true.min(0), true.max(0)], [[2, 1.8, 1, 0.3], [6, 1.8, 1.4, 0.3]], rtol=0.05)
    assert (summary["converged"] == 1).all()
    assert (np.abs(summary["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)).all()
    assert summary["correlation"].isna().tolist() == [False, True, False, True]
    assert summary["correlation"].min() > 0.95
    assert "coverage" in str(study)


@pytest.mark.slow
def test_recovery_simulates_lapses_and_a_deadline():
    truth = {"v": 1.0, "a": 1.5, "t0": 0.3, "lapse": 0.1}
    summary = fpt.recover(1000, truth, KEY, lapse="1", n=20, deadline=1.5).summary
    assert (summary["bias"].abs() < 4 * summary["rmse"] / np.sqrt(20)).all()


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"v": 1, "a": 1}, r"give the truth for t0 \(Intercept\)"),
        ({"v": 1, "a": 1, "t0": 0, "w": 0.5}, "no free parameter 'w'"),
        ({"v": (2, 1), "a": 1, "t0": 0}, r"a number or \(low, high\)"),
        ({"v": {"coh": 1}, "a": 1, "t0": 0}, "no term 'coh'"),
        ({"v": 1, "a": (-2, -1), "t0": 0}, "a must be in"),
    ],
)
def test_a_bad_truth_is_named(truth, message):
    with pytest.raises(ValueError, match=message):
        fpt.recover(100, truth, KEY)


@pytest.mark.slow
def test_predictions_code_new_conditions_as_the_fitted_ones_were(trials):
    table = trials[(trials["person"] == "bo") | (trials["instruction"] == "care")]
    with pytest.warns(RuntimeWarning, match="not identified"):
        result = fpt.fit(table, {**PARAMS, "v": "center(coh)"}, by="person")
    found = result.predict({"coh": [0.8, 0.8], "instruction": ["care", "speed"]}, [0.5])
    assert list(found)[:-1] == [
        "person",
        "coh",
        "instruction",
        "boundary",
        "probability",
        "mean",
        "q0.5",
    ]
    assert found["mean"].isna().tolist() == [False] * 2 + [True] * 2 + [False] * 4
    level, slope, _, a, t0 = result.table["estimate"][5:]
    v, (upper, lower) = level + slope * (0.8 - table["coh"].mean()), found[6:].to_dict("records")
    assert_allclose([upper["probability"], lower["probability"]], 1 / (1 + np.exp([-v * a, v * a])))
    assert_allclose(upper["mean"], t0 + a / 2 / v * np.tanh(v * a / 2))
    assert_allclose(fpt.DDM(v, a, t0=t0).cdf(lower["q0.5"], 0), lower["probability"] / 2)
    one = pd.DataFrame({"person": ["bo"] * 4, "coh": 0.8, "instruction": "speed"})
    assert_allclose(result.predict(one, [0.5])["mean"], upper["mean"])
    assert len(result.predict(quantiles=[])) == 2 * 9
    for change, message in (
        ({"instruction": "other"}, "the fit had no level 'other'"),
        ({"person": "cy"}, "no group has"),
        ({"coh": np.nan}, "missing value"),
    ):
        with pytest.raises(ValueError, match=message):
            result.predict(one.assign(**change))


def test_recover_reads_the_conditions_of_a_lazy_polars_frame():
    design = pl.LazyFrame({"coh": [0.1, 0.5]})
    with pytest.raises(ValueError, match=r"give the truth for v \(coh\)"):
        fpt.recover(design, {}, KEY, {"v": "0 + coh"})


def test_resampled_trials_give_no_interval_on_a_bound(trials):
    bounded = fpt.fit(trials, PARAMS | {"t0": fpt.Free(high=0.2)}, pooled=True)
    table = fpt.bootstrap(bounded, KEY, 20, trials=trials)
    assert table["lower"].isna().tolist() == [False, False, False, True]
