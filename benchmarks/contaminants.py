"""The default likelihood: its bias, coverage and time, beside those of `lapse=0`."""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced

TRUTH, PEOPLE, TRIALS = pd.Series({"v": 1.2, "a": 1.5, "t0": 0.35}), 1000, 500
# How many of a person's trials are contaminants, and between which times they fall.
KINDS = {
    "clean": (0, 0, 0),
    "one response at 0.08 s": (1, 0.08, 0.08),
    "one at 20 s": (1, 20, 20),
    "5% guesses at 0.1 to 0.3 s": (25, 0.1, 0.3),
    "3% uniform up to 4 s": (15, 0, 4),
}
SKEWED = [
    (fpt.Wald, {"v": 1.0, "a": 1.0, "t0": 0.2}, None),
    (fpt.DDM, {"v": 1.0, "a": 2.0, "t0": 0.3, "sv": 1.5}, {"sv": "1"}),
]
# For each experiment, the arguments of `read_trials`, the formulas and the people.
EXPERIMENTS = {
    "roitman_rts": ({"choice": "correct"}, {"v": "0 + coh"}, "monkey"),
    "rr98": ({"upper": "light"}, {"v": "strength", "a": "0 + instruction"}, "id"),
    "med_dec": ({"upper": "blast"}, {"v": "0 + classification"}, ["group", "id"]),
    "forstmann": ({"choice": "R", "upper": "left"}, {"v": "0 + S", "a": "0 + E"}, "subjects"),
    "flanker": ({"choice": "Error", "upper": 0}, {"v": "0 + Cond"}, "ID"),
    "simon": ({"choice": "Error", "upper": 0}, {"v": "0 + Cond"}, "ID"),
}


def simulated(count, low, high):
    rng, model = np.random.default_rng(0), fpt.DDM(**TRUTH)
    rt, choice = map(np.array, model.sample(jax.random.key(0), (PEOPLE, TRIALS)))
    rt[:, :count] = rng.uniform(low, high, (PEOPLE, count))
    choice[:, :count] = rng.integers(0, 2, (PEOPLE, count))
    person = np.arange(PEOPLE).repeat(TRIALS)
    return pd.DataFrame({"person": person, "rt": rt.ravel(), "choice": choice.ravel()})


def in_percent(table, column="bias"):
    return (100 * table[column]).round(1).to_dict()


def accuracy(trials, lapse, truth=TRUTH, **options):
    """The relative bias of each parameter, and the coverage of its intervals."""
    table = fpt.fit(trials, by="person", lapse=lapse, **options).table
    true = table["parameter"].map(truth)
    each = {"bias": table["estimate"] / true - 1, "cover": true.between(table.lower, table.upper)}
    return pd.DataFrame(each).groupby(table["parameter"], sort=False).mean()


def skewed():
    """Processes with long tails, which slow lapses could take over."""
    person = np.arange(PEOPLE).repeat(TRIALS)
    for model, truth, params in SKEWED:
        rt, choice = model(**truth).sample(jax.random.key(0), len(person))
        trials = pd.DataFrame({"person": person, "rt": rt, "choice": choice})
        default, plain = (
            accuracy(trials, x, truth, model=model, params=params) for x in ("auto", 0)
        )
        print(f"{truth}: bias {in_percent(default)}, and with lapse=0 {in_percent(plain)}")
        print(f"    coverage {in_percent(default, 'cover')}, and {in_percent(plain, 'cover')}")
        harness.at_most("    bias", default["bias"].abs().max(), 0.015)


def time_beside_plain(name, fit):
    default, plain = harness.in_turn(fit, partial(fit, lapse=0), rounds=5, units=[1, 1])
    harness.speed_up(name, default, plain, "lapse=0", 0.5)


def run():
    with unannounced():
        for kind, contaminants in KINDS.items():
            trials = simulated(*contaminants)
            default, plain = (accuracy(trials, lapse) for lapse in ("auto", 0))
            print(f"{kind}: bias {in_percent(default)}, and with lapse=0 {in_percent(plain)}")
            harness.at_most(
                "    bias", default["bias"].abs().max(), 0.015 if kind == "clean" else 0.06
            )
            for name, share in default["cover"].items() if kind == "clean" else ():
                harness.verdict(
                    f"    {name} covered", f"{share:.1%}", "92-97%", 0.92 <= share <= 0.97
                )
        skewed()
        time_beside_plain("1,000 clean people", partial(fpt.fit, simulated(0, 0, 0), by="person"))
        for name, (reading, params, by) in EXPERIMENTS.items():
            trials = fpt.read_trials(harness.data_file(f"{name}.csv"), **reading)
            fit = partial(fpt.fit, trials, params, by=by)
            time_beside_plain(name, fit)
            groups = fit().groups
            harness.at_most("    people who do not converge", (~groups["converged"]).sum(), 0)
            gain = fit(starts=12).groups["loglik"] - groups["loglik"]
            harness.at_most("    log-likelihood that 12 starts gain", gain.max(), 0.01)
