"""How often 95% intervals hold the truth, over simulated data sets of 1,000 trials."""

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

SETS, TRIALS, ROUNDS = 500, 1000, 20
PARAMS = {"v": "0 + coh", "w": "1"}
TRUTH = {"v": 5.0, "a": 1.5, "w": 0.45, "t0": 0.3}


def _coverage(result):
    table = result.table
    truth = table["parameter"].map(TRUTH)
    return (
        truth.between(table["lower"], table["upper"]).groupby(table["parameter"], sort=False).mean()
    )


def _trials(seed):
    coh = np.resize([0.05, 0.1, 0.25, 0.5], SETS * TRIALS)
    time, choice = fpt.DDM(**{**TRUTH, "v": TRUTH["v"] * coh}).sample(jax.random.key(seed))
    trials = pd.DataFrame({"set": np.arange(coh.size) // TRIALS, "coh": coh})
    return trials.assign(rt=np.asarray(time), choice=np.asarray(choice))


def run():
    results = [fpt.fit(_trials(seed), PARAMS, by="set", lapse=0) for seed in range(ROUNDS)]
    failed = sum((~result.groups["converged"]).sum() for result in results)
    harness.at_most("fits that did not converge", failed, 0)
    # The first band is two standard errors either way, so chance can miss it. The second is 4.5.
    for rounds, low, high in ((1, 0.93, 0.97), (ROUNDS, 0.94, 0.96)):
        for name, share in (sum(map(_coverage, results[:rounds])) / rounds).items():
            label, band = f"coverage of {name} in {rounds * SETS} sets", f"{low:.0%} to {high:.0%}"
            harness.verdict(label, f"{share:.1%}", band, low <= share <= high)
    trials = _trials(0)
    for objective, sets in (("quantile", SETS), ("simulation", 100)):
        result = fpt.fit(trials[: sets * TRIALS], PARAMS, by="set", objective=objective, starts=1)
        shares = ", ".join(f"{name} {share:.1%}" for name, share in _coverage(result).items())
        print(f"{objective}, {result.groups['converged'].sum()} of {sets} converged: {shares}")
