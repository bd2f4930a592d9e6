"""The search: the work that it spares, where it stops, and how it is stopped."""

import gc
import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt._xla import threads
from jaxfpt.design import layout, merging
from jaxfpt.fitting import batches, descent, search


def ordinary(count, seed=0):
    random = np.random.default_rng(seed)
    rt, choice = 0.3 + random.wald(0.5, 1.5, count), random.random(count) < 0.75
    return pd.DataFrame({"rt": rt, "choice": 1 * choice})


def assert_same_fit(one, other):
    assert one.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert_allclose(one.table[["estimate", "se"]], other.table[["estimate", "se"]], 1e-4, 1e-6)


def test_merging_equal_rows_changes_no_result(monkeypatch):
    trials = ordinary(3000).round(2).assign(level=np.arange(3000) % 2)
    trials.loc[:29, "rt"] = 0.05
    trials.loc[trials["rt"] > 2, ["rt", "choice"]] = np.nan
    rows, plan = [], batches.plan
    monkeypatch.setattr(batches, "plan", lambda x, y: rows.append(len(y[0].rows.rt)) or plan(x, y))
    merged = fpt.fit(trials, {"v": "level"}, deadline=2.001)
    monkeypatch.setattr(merging, "_FEWEST_TRIALS", np.inf)
    whole = fpt.fit(trials, {"v": "level"}, deadline=2.001)
    assert rows[0] < 700 < rows[1]
    assert_same_fit(merged, whole)
    assert merged.groups["fast_guesses"][0] == pytest.approx(whole.groups["fast_guesses"][0])
    assert merged.groups["fast_guesses"][0] > 0.009


def test_rows_that_differ_by_less_than_the_rounding_of_their_sum_are_not_merged():
    columns = [np.full(4, 1e20), np.array([1.0, 1.0, 2.0, 2.0])]
    assert merging.distinct_rows(columns, 4) is None
    examples, kinds = merging.distinct_rows(columns[1:], 4)
    assert (examples.tolist(), kinds.tolist()) == ([0, 2], [0, 0, 1, 1])


def test_looking_up_the_levels_of_a_factor_changes_no_result(monkeypatch):
    trials = ordinary(900).assign(item=np.arange(900) % 30, x=np.linspace(-1, 1, 900))
    fit = lambda: fpt.fit(trials, {"v": "C(item) + x"}, lapse=0)  # noqa: E731
    design = np.eye(30)[None, :, np.arange(900) % 30]
    assert layout.sparse_if_shorter(design).terms.shape == (1, 1, 900)
    sparse = fit()
    monkeypatch.setattr(layout, "_MANY_TERMS", np.inf)
    assert_same_fit(sparse, fit())


def test_a_level_for_every_trial_is_refused():
    with pytest.raises(ValueError, match="1,200 coefficients, and a fit takes at most 1,000"):
        fpt.fit(ordinary(1200).assign(trial=range(1200)), {"v": "0 + C(trial)"})


def test_a_search_that_gains_next_to_nothing_stops_on_its_ridge():
    """This loss falls for ever along the first coordinate."""
    calls = []

    def evaluate(_, x):
        calls.append(x)
        loss, gradient = 1 / x[:, 0] + x[:, 1] ** 2, np.c_[-1 / x[:, 0] ** 2, 2 * x[:, 1]]
        return descent.SearchResult(x, loss, gradient, x.copy(), 0 * x, np.zeros(len(x), bool))

    point = evaluate(None, np.array([[1.0, 1.0]]))
    descent.descend(evaluate, point, np.eye(2)[None], descent.Stop(1000, 0, 0, 1e-3))
    assert point.on_ridge[0]
    assert point.loss[0] < 1e-3
    assert len(calls) < 100


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*fit as well")
def test_weibull_boundaries_never_end_below_constant_ones():
    for seed in range(3):
        draws = fpt.DDM(1.0, 1.5, t0=0.3, sv=1.0).sample(jax.random.key(seed), 200)
        trials = pd.DataFrame({"rt": draws.time, "choice": draws.choice})
        weibull = fpt.fit(trials, model=fpt.models.weibull_collapse, lapse=0)
        assert weibull.loglik > fpt.fit(trials, lapse=0).loglik - 0.01
        assert weibull.converged or "fit as well" in weibull.groups["message"][0]


def test_ctrl_c_stops_the_searches_of_every_thread(monkeypatch):
    monkeypatch.setattr(batches, "_MOST_GROUPS", 1)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    trials = ordinary(400).assign(person=np.arange(400) % 4)
    rounds = []
    monkeypatch.setattr(search, "count_step", lambda: rounds.append(0))
    fpt.fit(trials[trials["person"] == 0], lapse=0)
    first = len(rounds)

    caller, interrupted = threading.get_ident(), []

    def interrupt():
        rounds.append(0)
        time.sleep(0.01)
        if len(rounds) >= 2 * first + 6 and threading.get_ident() == caller:
            interrupted.append(len(rounds))
            raise KeyboardInterrupt

    monkeypatch.setattr(search, "count_step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fpt.fit(trials, by="person", lapse=0)
    assert len(rounds) <= interrupted[0] + 2


def test_the_garbage_collector_stays_on_during_a_search(monkeypatch):
    seen = []
    monkeypatch.setattr(search, "count_step", lambda: seen.append(gc.isenabled()))
    fpt.fit(ordinary(100), lapse=0)
    assert set(seen) == {True}
