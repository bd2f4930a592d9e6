"""The figures of Drugowitsch (2016), as numbers. notebooks/drugowitsch.ipynb draws them."""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

KEY = jax.random.key(0)
PROPOSALS = ("small_drift", "large_drift")

# Boundaries at -1 and 1 with unit noise, as in the paper.
model_at = partial(fpt.DDM, a=2.0)


def envelopes(mu, time, switch=0.62):
    """Fig. 3: the density, the first term of each series, and the two scaled proposals."""
    alpha = (3 + np.sqrt(9 + 4 * mu**2)) / 6
    front = 2 * np.cosh(mu) / np.sqrt(2 * np.pi * time**3)
    short = front * np.exp(-(mu**2) * time / 2 - 1 / (2 * time))
    long = np.pi / 2 * np.cosh(mu) * np.exp(-(4 * mu**2 + np.pi**2) * time / 8)
    early = front * np.exp(-1 / (2 * alpha * time) - mu * np.sqrt((alpha - 1) / alpha))
    density = np.asarray(model_at(mu).pdf(time, 0) + model_at(mu).pdf(time, 1))
    columns = {"density": density, "short series": short, "long series": long}
    columns |= {"small_drift": np.where(time <= switch, early, long), "large_drift": short}
    return pd.DataFrame(columns, index=time)


def proposal_costs(drifts, thresholds, draws=50_000):
    """Fig. 4: proposals and nanoseconds for each draw. A threshold of None is the default one."""
    rows = []
    for proposal in PROPOSALS:
        for threshold in thresholds:
            options = {"proposal": proposal, "time_threshold": threshold}
            for mu in drifts:
                call = partial(model_at(mu).sample_with_cost, KEY, draws, "rejection", **options)
                (timing,) = harness.in_turn(call, rounds=3, units=[draws], ours=0)
                rows.append(
                    (proposal, threshold, mu, float(call()[1].proposals.mean()), 1e9 * timing.wall)
                )
    return pd.DataFrame(rows, columns=["proposal", "threshold", "drift", "proposals", "ns"])


def euler_comparison(drifts, steps, draws=25_000):
    """Fig. 5: Euler's mean time over the true one, and its cost over that of exact draws."""
    rows = []
    for mu in drifts:
        model = model_at(mu)
        exact = [
            partial(model.sample, KEY, harness.LANES, method) for method in ("rejection", "auto")
        ]
        exact = harness.in_turn(*exact, rounds=3)
        for dt in steps:
            call = partial(model.sample, KEY, draws, "euler", dt=dt, correction="none")
            (timing,) = harness.in_turn(call, rounds=1, units=[draws], ours=0)
            time = call().time / model.mean()
            # Siegmund's approximation: the boundaries act as if 0.5826 sqrt(dt) further out.
            theory = fpt.DDM(mu, 2 + 2 * 0.5826 * np.sqrt(dt)).mean() / model.mean()
            figures = time.mean(), time.std() / np.sqrt(draws), theory
            rows.append((mu, dt, *map(float, figures), *(timing.wall / x.wall for x in exact)))
    return pd.DataFrame(rows, columns=["drift", "dt", "ratio", "se", "theory", "rejection", "auto"])


def run():
    time = np.geomspace(0.02, 10, 2000)
    tables = [envelopes(mu, time) for mu in (0.0, 1.0, 5.0)]
    worst = max((table["density"] / table[name]).max() for table in tables for name in PROPOSALS)
    harness.at_most("Fig. 3: largest density over envelope", worst, 1 + 1e-9)

    costs = proposal_costs([0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0], [None])
    print(
        "Fig. 4b:",
        costs.pivot(index="drift", columns="proposal", values=["proposals", "ns"]).round(3),
        sep="\n",
    )

    table = euler_comparison([0.0, 1.0, 2.0, 5.0], [0.05, 0.01, 0.001, 0.0001])
    print("Fig. 5 (the paper: a speed-up of 100 to 1,000 at 1 ms and below):")
    print(table.round(4).to_string(index=False))
    fine = table[table["dt"] <= 0.001]
    harness.at_most(
        "Fig. 5a: largest z against theory, to 1 ms",
        (abs(fine["ratio"] - fine["theory"]) / fine["se"]).max(),
        4.5,
    )
