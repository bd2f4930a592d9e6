from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfpt as fpt
from tests import published

pytestmark = pytest.mark.optimised

PARAMS = {"v": "0 + coh", "a": "0 + instruction"}
TRUTH = [4, 1.8, 1.2, 0.3]
# The two people of `trials` are alike.
fit = partial(fpt.fit, pooled=True)


def assert_recovers(result, truth):
    assert result.converged
    assert (np.abs(result.table["estimate"] - truth) < 4 * result.table["se"]).all()


@pytest.mark.slow
def test_quantile_fit_recovers_the_truth_and_reports_g2(trials, tmp_path):
    result = fit(trials, PARAMS, objective="quantile", lapse=0.001)
    assert_recovers(result, TRUTH)
    assert (result.table["se"] < 0.1 * np.array(TRUTH)).all()
    k, care, speed, t0 = result.table["estimate"]
    g2 = 0
    for (coh, instruction), cell in trials.groupby(["coh", "instruction"]):
        model = fpt.DDM(k * coh, speed if instruction == "speed" else care, t0=t0)
        for choice, times in cell.groupby("choice")["rt"]:
            levels = [0.1, 0.3, 0.5, 0.7, 0.9] if len(times) >= 12 else [0.5] * (len(times) >= 4)
            edges = np.array([0, *times.quantile(levels), np.inf])
            observed = pd.cut(times, edges).value_counts(sort=False).to_numpy()
            lapses = np.minimum(edges / trials["rt"].max(), 1) / 2
            expected = len(cell) * np.diff(0.999 * model.cdf(edges, choice) + 0.001 * lapses)
            g2 += 2 * observed @ np.log(observed / expected)
    assert_allclose(result.groups["g2"], g2, rtol=1e-8)
    result.save(tmp_path / "fit.json")
    assert_frame_equal(fpt.load(tmp_path / "fit.json").groups, result.groups)
    assert f"G2 {g2:.2f}" in str(result)


def test_quantiles_need_repeated_conditions(trials):
    with pytest.warns(RuntimeWarning, match="enough trials for quantiles"):
        fit(trials.assign(coh=np.arange(1000)), PARAMS, objective="quantile")


@pytest.mark.slow
def test_simulation_fit_recovers_the_truth(trials):
    result = fit(trials, PARAMS, objective="simulation", starts=1)
    assert_recovers(result, TRUTH)
    # It cannot be more precise than the likelihood, and is least so for t0.
    ratio = result.table["se"] / fit(trials, PARAMS).table["se"]
    assert ratio.between(1, 6).all()
    assert np.isnan(result.aic)
    assert "mean energy score" in str(result)


SEVEN = {"v": "0 + coh", **dict.fromkeys(["w", "sv", "sw", "st0"], "1")}


def seven_parameter_trials(truth):
    coh = np.resize([0.05, 0.2, 0.5], 4000)
    time, choice = map(np.asarray, fpt.DDM(truth[0] * coh, *truth[1:]).sample(jax.random.key(3)))
    return pd.DataFrame({"coh": coh, "rt": time, "choice": choice})


@pytest.mark.slow
def test_seven_parameters_are_recovered():
    truth = [5.0, 1.2, 0.5, 0.3, 1.2, 0.5, 0.15]
    assert_recovers(fit(seven_parameter_trials(truth), SEVEN, starts=1), truth)


@pytest.mark.slow
def test_a_start_range_can_end_on_the_limit_that_the_start_sets():
    trials = seven_parameter_trials([5.0, 1.2, 0.4, 0.3, 0, 0.79])
    # More fast responses at the lower boundary than any legal range gives.
    trials.loc[:200, ["rt", "choice"]] = np.column_stack(
        [np.full(201, 0.3 + 1e-13), np.zeros(201, int)]
    )
    result = fit(trials, {"v": "0 + coh", "w": "1", "sw": "1", "t0": 0.3}, lapse=0)
    estimates = result.table.set_index("parameter")["estimate"]
    assert result.converged
    assert result.groups["message"][0] == "on a bound: sw"
    assert_allclose(estimates["sw"], 2 * estimates["w"], rtol=1e-8)
    assert np.isfinite(result.simulate(jax.random.key(0))["rt"]).all()


@pytest.mark.slow
def test_seven_parameters_fit_ratcliff_and_rouder_better_than_five(real_data):
    trials = fpt.read_trials(real_data / "rr98.csv", **published.RR98)
    result = fit(
        trials,
        {**published.RR98_PARAMS, "sw": "1", "st0": "1"},
        by="id",
        lapse=0,
        window=(None, None),
        starts=1,
    )
    assert result.converged
    assert (result.groups["loglik"] >= [row[1] for row in published.RR98_FITS]).all()
