"""Lapses over a stated range of times, against the mixture written out by hand."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxfpt as fpt

KEY = jax.random.key(0)
LAPSE, LOW, HIGH = 0.1, 0.2, 1.4


def process_of(result):
    return fpt.DDM(**dict(zip(result.table["parameter"], result.table["estimate"], strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "recording",
    [{}, {"deadline": 1.0}, {"window": (0.4, 1.2)}, {"deadline": 1.0, "go_no_go": True}],
    ids=str,
)
def test_the_likelihood_is_that_of_the_mixture(trials, recording):
    table = trials[["rt", "choice"]][:200]
    if recording.get("go_no_go"):
        table = table.mask(table["choice"] == 0)
    result = fpt.fit(table, lapse=LAPSE, lapse_range=(LOW, HIGH), **recording)
    model, uniform = process_of(result), scipy.stats.uniform(LOW, HIGH - LOW)

    def by(time, choice):
        return (1 - LAPSE) * model.cdf(time, choice) + LAPSE * uniform.cdf(time) / 2

    low, high = recording.get("window", (0, np.inf))
    deadline = recording.get("deadline", np.inf)
    rt, choice = table.query(f"{low} <= rt <= {min(high, deadline)}").to_numpy().T
    expected = np.log((1 - LAPSE) * model.pdf(rt, choice) + LAPSE * uniform.pdf(rt) / 2).sum()
    if "deadline" in recording:
        recorded = by(deadline, 1) + (0 if "go_no_go" in recording else by(deadline, 0))
        expected += (200 - len(rt)) * np.log(1 - recorded)
    expected -= len(rt) * np.log(sum(by(high, side) - by(low, side) for side in (0, 1)))
    assert result.loglik == pytest.approx(float(expected), abs=1e-8)


@pytest.mark.slow
def test_a_saved_fit_simulates_lapses_over_its_range(trials, tmp_path):
    fpt.fit(trials, lapse=0.4, lapse_range=(10, 20), pooled=True).save(tmp_path / "fit.json")
    result = fpt.load(tmp_path / "fit.json")
    assert "lapse_range = [10.0, 20.0]" in str(result)
    late = result.simulate(KEY).query("rt > 9")["rt"]
    assert abs(len(late) - 400) < 4 * np.sqrt(240)
    assert scipy.stats.kstest(late, scipy.stats.uniform(10, 10).cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["quantile", "simulation"])
@pytest.mark.optimised
def test_the_other_objectives_use_the_range(objective):
    rng, (rt, choice) = np.random.default_rng(0), fpt.DDM(1.5, 1.2, t0=0.3).sample(KEY, 3000)
    rt = np.r_[rt, rng.uniform(1, 1.5, 1000)]
    table = fpt.read_trials(pd.DataFrame({"rt": rt, "choice": np.r_[choice, np.arange(1000) % 2]}))
    result = fpt.fit(table, lapse=0.25, lapse_range=(1, 1.5), objective=objective)
    errors = (result.table["estimate"] - [1.5, 1.2, 0.3]) / result.table["se"]
    assert errors.abs().max() < 3.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"lapse_range": (0, 3)}, "but none is. Add lapse='1'"),
        ({"lapse": 0.1, "lapse_range": 3}, "must be a pair"),
        ({"lapse": 0.1, "lapse_range": (3, 0)}, "in that order"),
        ({"lapse": 0.1, "lapse_range": (0, np.inf)}, "lapse_range must be in"),
        ({"lapse": 0.1, "lapse_range": (0, 3000)}, "in seconds"),
    ],
)
def test_a_bad_range_is_named(trials, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fpt.fit(trials, **arguments)
