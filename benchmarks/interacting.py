"""Accumulators that interact: the correlated race, and the leaky competing accumulator.

dynConfiR's time, and that of a dense solve in SciPy, are figures that were measured once.
"""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

KEY = jax.random.key(0)
# Seconds for a trial of dynConfiR's PCRM; and for a Galerkin solve in SciPy with 20 polynomials a
# side, which is within about 1e-3 of the peak.
DYNCONFIR, SCIPY = 1.7e-6, 65e-3
RACES = [
    ([2.5, 2.0], 1.5, 1.0, 2.0),
    ([5.0, 4.0], 1.5, 1.0, 1.0),
    ([6.0, -1.0], 2.0, 2.0, 3.0),
    ([4.0, 4.0], 1.0, 6.0, 2.0),
    ([3.0, 3.0], 1.0, 0.0, 10.0),
]


def correlated():
    times, choices = np.random.default_rng(0).uniform(0.1, 2, 10**5), np.arange(10**5) % 2
    for rho in -0.5, -0.7:
        race = fpt.CorrelatedRace([1.5, 0.5], [1.0, 1.3], rho)
        (ours,) = harness.in_turn(partial(race.logpdf, times, choices), units=[len(times)])
        print(f"A correlated race at {rho}: {harness.duration(ours.cpu)} of CPU a trial")
        if rho == -0.5:
            harness.at_least("    dynConfiR's over that", DYNCONFIR / ours.cpu, 5)


def solve():
    race, times = fpt.CompetingAccumulators(*RACES[0]), np.linspace(0.05, 3, 600)
    (ours,) = harness.in_turn(partial(race.logpdf, times, np.array([[0], [1]])), units=[1])
    print(f"A solve: {harness.duration(ours.wall)}, and {harness.duration(ours.cpu)} of CPU")
    harness.at_least("    SciPy's CPU time over that", SCIPY / ours.cpu, 5)


def draws():
    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    theta = {"v0": 2.5, "v1": 2.0, "v2": 1.0, "a": 1.5, "g": 1.0, "b": 2.0, "t": 0.0}
    theirs = partial(simulator, theta, "lca_no_z_3", 10**4, random_state=0)
    race = fpt.CompetingAccumulators([2.5, 2.0, 1.0], 1.5, 1.0, 2.0)
    timings = harness.in_turn(partial(race.sample, KEY, 10**5), theirs, rounds=3, units=[1e5, 1e4])
    harness.speed_up("draws of three competing accumulators", *timings, "ssm-simulators", 5)


def mean_times():
    for arguments in RACES:
        race = fpt.CompetingAccumulators(*arguments)
        error = race.sample(KEY, 2 * 10**6).time.mean() / race.mean() - 1
        harness.at_most(f"{arguments}: the draws' mean time is off by, in %", 100 * abs(error), 0.3)


def recovery():
    design = pd.DataFrame({"target": np.arange(2000) % 2})
    drifts = {"match[False]": (1.2, 2.2), "match[True]": (2.7, 3.7)}
    truth = {
        "v": drifts,
        "a": (1.0, 1.5),
        "t0": (0.2, 0.4),
        "leak": (0.5, 3),
        "inhibition": (0.5, 4),
    }
    for fixed in {"leak": 1.5, "inhibition": 2.0}, {"leak": 1.5}, {}:
        free, params = (
            {x: y for x, y in truth.items() if x not in fixed},
            {"v": "0 + match"} | fixed,
        )
        study = fpt.recover(design, free, KEY, params, fpt.models.lca, 0, n=20, stimulus="target")
        print(f"With {fixed or 'nothing'} fixed:\n{study}", flush=True)


def run():
    for part in (correlated, solve, mean_times, recovery, draws):
        part()
