"""How often 95% intervals hold the truth, over 500 simulated data sets of 1,000 trials."""

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

SETS, TRIALS = 500, 1000
TRUTH = {"v": 5.0, "a": 1.5, "w": 0.45, "t0": 0.3}


def _coverage(result):
    table = result.table
    truth = table["parameter"].map(TRUTH)
    return (
        truth.between(table["lower"], table["upper"]).groupby(table["parameter"], sort=False).mean()
    )


def run():
    coh = np.resize([0.05, 0.1, 0.25, 0.5], SETS * TRIALS)
    time, choice = fpt.DDM(**{**TRUTH, "v": TRUTH["v"] * coh}).sample(jax.random.key(0))
    trials = pd.DataFrame({"set": np.arange(coh.size) // TRIALS, "coh": coh})
    trials = trials.assign(rt=np.asarray(time), choice=np.asarray(choice))
    params = {"v": "0 + coh", "w": "1"}
    result = fpt.fit(trials, params, by="set")
    harness.at_most("fits that did not converge", (~result.groups["converged"]).sum(), 0)
    for name, share in _coverage(result).items():
        harness.verdict(f"coverage of {name}", f"{share:.1%}", "93% to 97%", 0.93 <= share <= 0.97)
    for objective, sets in (("quantile", SETS), ("simulation", 100)):
        result = fpt.fit(trials[: sets * TRIALS], params, by="set", objective=objective, starts=1)
        shares = ", ".join(f"{name} {share:.1%}" for name, share in _coverage(result).items())
        print(f"{objective}, {result.groups['converged'].sum()} of {sets} converged: {shares}")
