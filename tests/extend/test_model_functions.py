"""A model function means what it meant when it was fitted, for one trial at a time."""

import copy
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from benchmarks.notices import check
from jaxfpt import extend

FREE = dict.fromkeys(["k", "a", "t0"], "1")
# The two people of `trials` are alike.
fit = partial(fpt.fit, pooled=True)


def scaled_by(table):
    gain = jax.jit(lambda coh: jnp.interp(coh, np.array([0.0, 1.0]), table))
    return lambda k, a, t0, coh: fpt.DDM(k * gain(coh), a, t0=t0)


@pytest.mark.slow
def test_a_table_within_a_jitted_helper_tells_two_models_apart(trials):
    first, second = (fit(trials, FREE, scaled_by(np.array([0, x]))) for x in (1.0, 2.0))
    assert second.table["estimate"][0] == pytest.approx(first.table["estimate"][0] / 2)


def test_a_result_keeps_its_meaning_and_can_be_pickled(trials, tmp_path):
    settings = {"power": 1.0}
    model = lambda k, a, t0, coh: fpt.DDM(k * coh ** settings["power"], a, t0=t0)  # noqa: E731
    result = fit(trials, FREE, model)
    settings["power"] = 3.0
    k, a, _ = result.table["estimate"]
    for same in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        found = same.predict({"coh": [0.5]}, [])["probability"][0]
        assert found == pytest.approx(1 / (1 + np.exp(-k * 0.5 * a)))
    result.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="does not give the densities that it gave"):
        fpt.load(tmp_path / "fit.json", model).predict({"coh": [0.5]}, [])
    settings["power"] = 1.0
    assert (
        fpt.load(tmp_path / "fit.json", model).predict({"coh": [0.5]}, [])["probability"][0]
        == found
    )


@pytest.mark.parametrize(
    "mixed",
    [
        lambda coh: coh - coh.mean(),
        lambda coh: coh / jnp.max(coh),
        lambda coh: coh - coh[0],
        lambda coh: coh / coh.size,
        lambda coh: jnp.cumsum(coh),
    ],
)
def test_a_function_that_mixes_rows_is_refused(trials, mixed):
    with pytest.raises(ValueError, match=r"mixes the rows.*trials\.assign"):
        fit(trials, FREE, lambda k, a, t0, coh: fpt.DDM(k * mixed(coh), a, t0=t0))


@pytest.mark.parametrize("length", [1, 6, 7])
def test_mixed_rows_are_found_whatever_the_length_of_a_series(trials, length):
    def mixing(k, a, t0, coh, pulses):
        return fpt.DDM(k * coh / coh.max() + pulses.sum(), a, t0=t0)

    def sound(k, a, t0, coh, pulses):
        return fpt.DDM(k * (coh * pulses).sum(), a, t0=t0)

    table = trials.drop(columns="person").assign(
        pulses=list(np.random.default_rng(0).random((len(trials), length)))
    )
    with pytest.raises(ValueError, match="mixes the rows"):
        check(table, FREE, mixing)
    assert check(table, FREE, sound) == []


def test_a_whole_column_that_is_closed_over_is_refused(trials):
    with pytest.raises(ValueError, match="make its name an argument"):
        fit(trials, FREE, lambda k, a, t0: fpt.DDM(k * trials["coh"].to_numpy(), a, t0=t0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "same",
    [
        lambda coh: jnp.array([coh / 2, 1.5 * coh]).mean(),
        lambda coh: (coh[:, None] * np.array([0.25, 0.75])).sum(1),
        lambda coh: jax.lax.cond(coh > 0, lambda: coh, lambda: -coh),
    ],
    ids=["within a trial", "for columns", "for scalars"],
)
def test_other_ways_to_write_a_function_give_the_fit_of_the_formula(trials, same):
    found = fit(trials, FREE, lambda k, a, t0, coh: fpt.DDM(k * same(coh), a, t0=t0))
    assert_allclose(found.table["estimate"], fit(trials, {"v": "0 + coh"}).table["estimate"], 1e-5)


SURVIVAL = {"factor": 1.0}


@extend.process
class Waiting(extend.BaseProcess):
    """An exponential time whose survival, and no other method, reads a global."""

    rate: float = extend.parameter(extend.POSITIVE, guess=1.0)
    choices = (1,)

    def log_density(self, t, choice):
        return jnp.log(self.rate) - self.rate * t

    def logsf(self, time):
        return -SURVIVAL["factor"] * self.rate * time


@pytest.mark.slow
def test_a_change_in_any_method_makes_a_new_fit_and_stops_an_old_result(trials, monkeypatch):
    times, results = trials[["rt"]], []
    for factor in (1.0, 3.0):
        monkeypatch.setitem(SURVIVAL, "factor", factor)
        results.append(fit(times, {"rate": "1"}, Waiting, lapse=0, deadline=0.8))
        early = times["rt"][times["rt"] <= 0.8]
        rate = len(early) / (early.sum() + factor * 0.8 * (len(times) - len(early)))
        assert results[-1].table["estimate"][0] == pytest.approx(rate)
    with pytest.raises(ValueError, match="has changed since it was fitted"):
        results[0].predict()
