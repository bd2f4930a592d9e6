"""Fig. 1 and Tables 1 to 3 of Tuerlinckx, Maris, Ratcliff and De Boeck (2001), beside ours."""

import time as clock

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from tests.checks import kolmogorov
from tests.published import TUERLINCKX_CELLS

KEY = jax.random.key(0)
SAMPLES, DRAWS = 20, 3000

# Our method and options, then the paper's seconds for 3,000 draws, mean steps and mean H. Its time
# for the rejection method is illegible in our copy.
PAPER = [
    ("random_walk", {"dt": 0.01}, 0.0252, 26.655, 0.0759),
    ("random_walk", {"dt": 0.001}, 0.2669, 274.469, 0.0320),
    ("random_walk", {"dt": 0.0001}, 2.5717, 2651.922, 0.0191),
    ("exponential", {}, np.nan, 1.423, 0.0190),
    ("euler", {"dt": 0.01, "correction": "widen"}, 0.1688, 35.727, 0.1926),
    ("euler", {"dt": 0.001, "correction": "widen"}, 1.3905, 293.127, 0.0665),
    ("euler", {"dt": 0.0001, "correction": "widen"}, 12.9905, 2739.748, 0.0301),
    ("inversion", {"grid": 500}, 0.0264, np.nan, 0.0491),
    ("inversion", {"grid": 5000}, 0.2256, np.nan, 0.0205),
    ("inversion", {"grid": 50000}, 2.3164, np.nan, 0.0189),
]
OURS_ONLY = [("euler", {"dt": 0.001, "correction": name}) for name in ("none", "shift", "bridge")]
OURS_ONLY += [("auto", {})]


def acceptance_rates(drifts, separations=(0.08, 0.12, 0.16), draws=100_000):
    """Fig. 1: the measured rate, and 1 / M from the paper's Eq. 12."""
    a, v = (x.ravel() for x in np.meshgrid(separations, drifts))
    _, cost = fpt.from_ratcliff(v, a).sample_with_cost(KEY, (draws, v.size), "exponential")
    mu = v * a / (2 * 0.1**2)
    theory = (np.pi**2 + 4 * mu**2) / (4 * np.pi * np.cosh(mu))
    return pd.DataFrame(
        {"a": a, "drift": v, "rate": 1 / np.mean(np.asarray(cost.proposals), 0), "theory": theory}
    )


def _deviances(model, time, choice):
    """Eq. 23 for each sample: the largest gap in the distribution of upper times."""
    shares = np.asarray(model.cdf(time, 1) / model.probability(1))
    samples = (row[upper] for row, upper in zip(shares, choice == 1, strict=True))
    return [kolmogorov(sample) / np.sqrt(sample.size) for sample in samples]


def _study(method, options, samples):
    """The paper's design: 20 samples of 3,000 draws in each of 30 cells."""
    seconds, steps, gaps = [], [], []
    for i, cell in enumerate(zip(*TUERLINCKX_CELLS, strict=True)):
        model = fpt.from_ratcliff(*cell)
        passages, costs = [], []
        for key in jax.random.split(jax.random.fold_in(KEY, i), samples):
            start = clock.perf_counter()
            passage, cost = jax.block_until_ready(
                model.sample_with_cost(key, DRAWS, method, **options)
            )
            seconds.append(clock.perf_counter() - start)
            passages.append(passage)
            costs.append(cost.steps)
        steps.append(np.ravel(costs))
        gaps += _deviances(model, *map(np.array, zip(*passages, strict=True)))
    error = np.sqrt(np.var(steps, axis=1).mean() / np.size(steps))
    # The first call compiles.
    return np.mean(seconds[1:]), np.mean(steps), error, np.mean(gaps)


def tables(samples=SAMPLES):
    rows = []
    for method, options, *paper in PAPER + [(*row, np.nan, np.nan, np.nan) for row in OURS_ONLY]:
        rows.append(
            (
                " ".join(map(str, [method, *options.values()])),
                *_study(method, options, samples),
                *paper,
            )
        )
    columns = [
        "method",
        "seconds",
        "steps",
        "se",
        "H",
        "paper seconds",
        "paper steps",
        "paper H",
    ]
    return pd.DataFrame(rows, columns=columns).set_index("method")


def run():
    rates = acceptance_rates(np.linspace(0, 0.4, 5))
    harness.at_most(
        "Fig. 1: largest gap from Eq. 12", abs(rates["rate"] - rates["theory"]).max(), 0.005
    )
    table = tables()
    print(table.round(4).to_string(na_rep="-"))
    for name in ("exponential", "euler 0.01 widen", "euler 0.001 widen"):
        row = table.loc[name]
        # The paper's figure has as much sampling error as ours, and is rounded to 0.001.
        score = abs(row["steps"] - row["paper steps"]) / np.sqrt(2 * row["se"] ** 2 + 0.001**2 / 12)
        harness.at_most(
            f"Table 2, {name}: {row['steps']:.3f} for {row['paper steps']}, z", score, 4
        )
