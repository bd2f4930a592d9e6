"""Recovery with 15% of trials past a deadline: scoring those, and dropping them."""

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

TRUE, SETS, TRIALS = {"v": 0.8, "a": 1.8, "t0": 0.3}, 100, 5000


def run():
    time, choice = map(np.ravel, fpt.DDM(**TRUE).sample(jax.random.key(0), (SETS, TRIALS)))
    table = pd.DataFrame({"set": np.arange(time.size) // TRIALS, "rt": time, "choice": choice})
    deadline = float(np.quantile(time, 0.85))
    scored = fpt.fit(table, by="set", deadline=deadline)
    dropped = fpt.fit(table[time <= deadline], by="set")
    for name, true in TRUE.items():
        ours, plain = (
            x.table.groupby("parameter")["estimate"].get_group(name) for x in (scored, dropped)
        )
        print(f"{name} = {true}: {ours.mean():.4f} scored, {plain.mean():.4f} dropped")
        harness.at_most("    standard score of the bias", abs(ours.mean() - true) / ours.sem(), 4.5)
