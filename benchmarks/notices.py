"""How often a fit's notices are false alarms or find a contaminant, and what they cost."""

import contextlib
import importlib
import statistics
import sys
import warnings
from functools import partial
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced

SETS, SIZES = 1000, (30, 100, 300, 1000)
PARAMS = {"v": "0 + coh"}
CONTAMINANTS = {"a guess at 0.05 s": 0.05, "a response after 30 s": 30.0}


def _trials(sets, size):
    """People who differ as those of real experiments do, with no contaminant."""
    rng, person = np.random.default_rng(size), np.arange(sets * size) // size
    ranges = ((1, 8), (0.8, 2.4), (0.15, 0.5))
    k, a, t0 = (rng.uniform(low, high, sets)[person] for low, high in ranges)
    coh = np.resize([0.05, 0.1, 0.25, 0.5], len(person))
    time, choice = map(np.array, fpt.DDM(k * coh, a, t0=t0).sample(jax.random.key(size)))
    return pd.DataFrame({"set": person, "coh": coh, "rt": time.round(3), "choice": choice})


def _share_with_influential_trials(trials):
    with warnings.catch_warnings(action="ignore"):
        result = fpt.fit(trials, PARAMS, by="set")
    return sum(" the fit for set" in notice for notice in result.notices) / len(result.groups)


def _rates():
    for size in SIZES:
        clean = _trials(SETS, size)
        share = _share_with_influential_trials(clean)
        name = f"false alarms in {SETS} clean sets of {size} trials"
        harness.verdict(name, f"{share:.1%}", "under 2%", share < 0.02)
        for kind, time in CONTAMINANTS.items():
            spoilt = clean.assign(rt=clean["rt"].where(clean.index % size > 0, time))
            print(f"    with {kind}: {_share_with_influential_trials(spoilt):.1%}")


@contextlib.contextmanager
def _without_checks():
    fitting = importlib.import_module("jaxfpt.fitting.fit")
    search = partial(fitting.estimate_and_check, check=False)
    with (
        mock.patch.multiple(fitting, before_fitting=lambda *_: [], after_fitting=lambda *_: []),
        mock.patch.object(fitting, "estimate_and_check", search),
        mock.patch("jaxfpt.design.copies.find", return_value=()),
    ):
        yield


def _fit(trials, by, checked):
    with contextlib.nullcontext() if checked else _without_checks():
        fpt.fit(trials, PARAMS, by=by)


def _monkey():
    path = harness.data_file("roitman_rts.csv")
    return fpt.read_trials(path, choice="correct", where="monkey == 1")


def _added(name, checked, unchecked):
    label = f"share of time added to {name}, which takes {harness.duration(unchecked)}"
    harness.at_most(label, checked / unchecked - 1, 0.2)


def _costs():
    for name, trials, by in (
        ("a clean fit", _trials(1, 2600), None),
        ("a fit with influential trials", _monkey(), None),
        ("a fit of 1,000 people", _trials(SETS, 200), "set"),
    ):
        calls = [partial(_fit, trials, by, checked) for checked in (True, False)]
        timings = harness.in_turn(*calls, rounds=15, units=[1, 1])
        _added(name, *(timing.wall for timing in timings))
    firsts = [
        [float(harness.python("-m", __name__, checked)) for checked in ("True", "False")]
        for _ in range(5)
    ]
    _added("a first call", *map(statistics.median, zip(*firsts, strict=True)))


def run():
    with unannounced():
        _rates()
        _costs()


if __name__ == "__main__":
    print(harness.once(partial(_fit, _monkey(), None, sys.argv[1] == "True"))[1].wall)
