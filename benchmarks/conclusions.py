"""Cell means and contrasts of a group by condition design: their coverage, time and memory.

Patients have a lower drift in the easy condition, wider boundaries and a longer non-decision time.
"""

import tempfile
from pathlib import Path

import jax
import matplotlib.figure
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced

STUDIES = 40
PARAMS = {"v": "group * condition", "a": fpt.Free("group", link="log"), "t0": "0 + group"}
DRIFTS = {"control": {"easy": 2.2, "hard": 1.0}, "patient": {"easy": 1.7, "hard": 1.0}}
# The medians of `a` and `t0`, which are lognormal over people, with these spreads.
MEDIANS = {"a": {"control": 1.4, "patient": 1.7}, "t0": {"control": 0.3, "patient": 0.4}}
SPREADS = {"a": 0.2, "t0": 0.12}
MEANS = {
    **{f"v[{g}, {c}]": x for g, cells in DRIFTS.items() for c, x in cells.items()},
    **{
        f"{name}[{g}]": x * np.exp(SPREADS[name] ** 2 / 2)
        for name, cells in MEDIANS.items()
        for g, x in cells.items()
    },
}
CONTRASTS = {
    "a[patient] - a[control]": MEANS["a[patient]"] - MEANS["a[control]"],
    "t0[patient] - t0[control]": MEANS["t0[patient]"] - MEANS["t0[control]"],
    "v[easy] - v[hard]": 0.95,
    "v[patient, easy] - v[patient, hard] - v[control, easy] + v[control, hard]": -0.5,
}


def simulated(seed, people, trials):
    rng, person = np.random.default_rng(seed), np.arange(people).repeat(trials)
    group = np.where(person % 2, "patient", "control")
    condition = np.resize(["easy", "hard"], len(person))
    effects = rng.normal(size=(4, people))[:, person]
    v = np.array([DRIFTS[g][c] for g, c in zip(group, condition, strict=True)])
    v += 0.4 * effects[0] + 0.25 * effects[1] * (condition == "hard")
    a, t0 = (
        pd.Series(group).map(MEDIANS[name]).to_numpy() * np.exp(SPREADS[name] * effect)
        for name, effect in zip(MEDIANS, effects[2:], strict=True)
    )
    rt, choice = map(np.asarray, fpt.DDM(v, a, t0=t0).sample(jax.random.key(seed)))
    columns = {"subject": person, "group": group, "condition": condition}
    return pd.DataFrame({**columns, "rt": rt, "choice": choice})


def _covered(fitted):
    table = fpt.cell_means(fitted)
    for row in table.itertuples():
        cell = row.group if pd.isna(row.condition) else f"{row.group}, {row.condition}"
        yield row.lower < MEANS[f"{row.parameter}[{cell}]"] < row.upper


def coverage():
    covered = {"Cell means of a posterior": [], "Its contrasts": [], "Those of separate fits": []}
    means, contrasts, separate = covered.values()
    sampling = {"chains": 2, "warmup": 200, "draws": 500, "log_likelihood": False, "predictive": 0}
    for seed in range(STUDIES):
        trials = simulated(seed, 24, 80)
        with unannounced():
            posterior = fpt.bayes.fit(trials, PARAMS, by="subject", **sampling)
            result = fpt.fit(trials, {"v": "0 + condition"}, by=["group", "subject"])
            means += _covered(posterior)
            separate += _covered(result)
        for text, truth in CONTRASTS.items():
            (row,) = fpt.bayes.contrast(posterior, text).itertuples()
            contrasts.append(row.lower < truth < row.upper)
    for name, each in covered.items():
        share = 100 * np.mean(each)
        harness.verdict(name, f"{share:.1f}% of {len(each)}", "92 to 97", 92 <= share <= 97)


def cost():
    trials = simulated(0, 100, 500)
    posterior, sampling = harness.once(lambda: fpt.bayes.fit(trials, PARAMS, by="subject"))
    print(f"100 people with 500 trials are sampled in {sampling.wall:.0f} s")

    def axes():
        return matplotlib.figure.Figure().add_subplot()

    calls = {
        "cell_means": lambda: fpt.cell_means(posterior, people=True),
        "contrast": lambda: fpt.bayes.contrast(posterior, "v[easy] - v[hard]"),
        "predictive_check": lambda: fpt.bayes.predictive_check(posterior),
        "compare": lambda: fpt.compare({"one": posterior, "same": posterior}, across="subject"),
        "goodness_of_fit": lambda: fpt.goodness_of_fit(posterior, trials),
        "quantile_probability": lambda: fpt.plots.quantile_probability(
            posterior, trials, ax=axes()
        ),
        "time_distributions": lambda: fpt.plots.time_distributions(posterior, trials, ax=axes()),
    }
    for name, call in calls.items():
        share = harness.once(call)[1].wall / sampling.wall
        harness.at_most(f"    {name}, over the sampling", share, 0.1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        timing = harness.once(lambda: fpt.plots.report(posterior, trials, path))[1]
    print(f"    the whole report takes {timing.wall:.0f} s")
    harness.at_most("Peak memory, in GB", harness.peak_memory() / 1e9, 3)


def run():
    harness.peer("jaxfpt.bayes")
    cost()
    coverage()
