"""Hidden states on Dutilh's 11 people, beside the plain DDM's fit."""

from functools import partial

import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

BY_STATE = {"v": "0 + state", "a": "0 + state"}


def run():
    trials = fpt.read_trials(harness.data_file("dutilh.csv"), choice="correct")
    longer = pd.concat([trials] * 10, ignore_index=True)
    fit = partial(fpt.fit, params=BY_STATE, by="subject", states=fpt.HiddenStates(2))
    # Ten copies of the longest time would be taken for time-outs, but for the open window.
    calls = (
        partial(fit, trials),
        partial(fpt.fit, trials, by="subject"),
        partial(fit, longer, window=(None, None)),
    )
    ours, plain, tenfold = harness.in_turn(*calls, rounds=3, units=[1, 1, 1])
    print(f"two states: {ours.first:.1f} s at first, and then {ours.wall:.2f} s")
    harness.at_most("a later call, over the plain DDM's", ours.wall / plain.wall, 10)
    harness.at_most("ten times the trials, over that", tenfold.wall / ours.wall, 10)
