"""1,000 people of 200 trials each, against a loop of `scipy.optimize` over hddm-wfpt."""

from functools import partial

import numpy as np
import scipy.optimize

import jaxfpt as fpt
from benchmarks import harness, study

PEOPLE, TRIALS = 1000, 200


def loop(wfpt, method, trials):
    """From one start, with no standard errors. `t0` is kept under the fastest time."""
    found = []
    for signed in (trials["rt"] * (2 * trials["choice"] - 1)).to_numpy().reshape(PEOPLE, -1).copy():
        fastest = np.abs(signed).min()

        def loss(x, signed=signed):
            return -wfpt.wiener_like(signed, x[0], 0, x[1], 0.5, 0, x[2], 0, 1e-8)

        start, bounds = [1, 1.5, 0.7 * fastest], [(-6, 6), (0.3, 4), (0, 0.97 * fastest)]
        found.append(-scipy.optimize.minimize(loss, start, method=method, bounds=bounds).fun)
    return np.array(found)


def run():
    wfpt, trials = harness.peer("hddm_wfpt").wfpt, study.simulated(PEOPLE, TRIALS)
    ours = partial(fpt.fit, trials, by="person", lapse=0)
    theirs = [partial(loop, wfpt, method, trials) for method in ("Nelder-Mead", "L-BFGS-B")]
    timings = harness.in_turn(ours, *theirs, rounds=3, units=[PEOPLE] * 3)
    best = ours().groups["loglik"].to_numpy()
    for call, timing in zip(theirs, timings[1:], strict=True):
        harness.speed_up(
            "a person",
            timings[0],
            timing,
            f"hddm-wfpt under {call.args[1]}",
            10,
            "A fit of 1,000 people: the first call in all, and later ones for each person"
            if call is theirs[-1]
            else None,
        )
        harness.at_most(
            "    largest difference in log-likelihood", np.abs(best - call()).max(), 0.01
        )
