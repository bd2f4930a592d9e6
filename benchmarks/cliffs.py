"""Every ready-made model on every real person that it suits, and other work that might be slow.

Each model runs in a process of its own, with no compiled code on disk. `JAXFPT_MODELS` may list
some of them, with commas between.
"""

import json
import os
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness, tasks
from benchmarks.contaminants import EXPERIMENTS
from benchmarks.learning import RULE
from jaxfpt._notices import unannounced

SEVEN = dict.fromkeys(["w", "sv", "sw", "st0"], "1")
COLLAPSING = ("linear_collapse", "exponential_collapse", "weibull_collapse")
RACES = {"racing_diffusion": "v", "lba": "v", "lognormal_race": "m"}
RACES |= dict.fromkeys(["correlated_race", "feedforward_inhibition", "lca"], "v")


def read(name, **options):
    return fpt.read_trials(harness.data_file(f"{name}.csv"), **options)


def two_choices(model):
    for name, (reading, params, by) in EXPERIMENTS.items():
        yield read(name, **reading), by, {"params": params | SEVEN if model == "seven" else params}


def races(model):
    options = {"params": {RACES[model]: "match"}}
    forstmann = read("forstmann", choice="R", choices=["left", "right"])
    yield forstmann, "subjects", {**options, "stimulus": "S"}
    cells = read("med_dec", choice="response", choices=["blast", "non-blast"])
    yield cells, ["group", "id"], {**options, "stimulus": "classification"}


def conflicts(model):
    for name in ("flanker", "simon") if model == "dmc" else ("flanker",):
        trials = read(name, choice="Error", upper=0)
        trials["congruence"] = np.where(trials["Cond"] == "comp", 1, -1)
        yield trials, "ID", {"params": {"amplitude": "0 + congruence"}} if model == "dmc" else {}


def gazes(_):
    events = harness.data_file("krajbich_fixations.csv")
    trials = read("krajbich_trials", upper=-1, unit="ms", events=events, duration="fix_time")
    params = {x: fpt.Column(f"item_{x}") for x in ("left", "right")}
    yield trials, "parcode", {"params": params | {"looks": fpt.Column("fix_item", {1: 1, 2: -1})}}


def learners(_):
    yield read("fontanesi", choice="accuracy"), "participant", {"learning": RULE}


def angles(_):
    trials = read("kvam", choice="deviation", angles="radians", wrap=180)
    yield trials, "Participant", {"params": {"v": "0 + C(jitter)", "a": "0 + C(isSpeed)"}}


def stops(model):
    yield tasks.stopping(), "subject", {"params": tasks.RACES[model], "stimulus": "stimulus"}


def ratings(_):
    yield tasks.rated(), "participant", {"params": tasks.RATED, "stimulus": "stimulus"}


STUDIES = {
    **dict.fromkeys(["DDM", "seven", "leaky", *COLLAPSING, "urgency"], two_choices),
    **dict.fromkeys(RACES, races),
    **dict.fromkeys(["dmc", "shrinking_spotlight"], conflicts),
    "attentional": gazes,
    **dict.fromkeys(["learned_ddm", "learned_race"], learners),
    "Circular": angles,
    **dict.fromkeys(tasks.RACES, stops),
    **dict.fromkeys(["two_stage", "dynavite"], ratings),
}


def fit_everyone(name):
    """The seconds that each person takes, how many do not converge, and the peak memory."""
    model = getattr(fpt.models, name, None) or getattr(fpt, name, fpt.DDM)
    firsts, seconds, failures, shortfall = [], [], 0, 0.0
    for trials, by, options in STUDIES[name](name):
        for i, (_, person) in enumerate(trials.groupby(by, observed=True)):
            result, timing = harness.once(partial(fpt.fit, person, model=model, **options))
            firsts += [timing.wall] * (i == 0)
            seconds.append(timing.wall)
            failures += not result.converged
            if name in COLLAPSING:
                shortfall = max(shortfall, fpt.fit(person, **options).loglik - result.loglik)
    return firsts, seconds, failures, shortfall, harness.peak_memory()


def real_people():
    rows = []
    for name in os.environ.get("JAXFPT_MODELS", ",".join(STUDIES)).split(","):
        printed = harness.python("-m", __name__, name, JAX_ENABLE_COMPILATION_CACHE="false")
        firsts, seconds, failures, shortfall, memory = json.loads(printed)
        first = np.median(firsts)
        harness.at_most(f"{name}: the slowest person, over a first call", max(seconds) / first, 3)
        harness.at_most("    peak memory in GB", memory / 1e9, 2)
        if name in COLLAPSING:
            harness.at_most("    log-likelihood under that of constant boundaries", shortfall, 0.01)
        times = (f"{harness.two_digits(x)} s" for x in (first, np.median(seconds), max(seconds)))
        label = "`DDM` with seven parameters" if name == "seven" else f"`{name}`"
        rows.append([label, len(seconds), *times, f"{memory / 1e9:.1f} GB", failures])
    harness.table("cliffs", rows)


def hard_lanes(count=16_384):
    rng = np.random.default_rng(0)
    rt, choice = 0.25 + rng.gamma(3, 0.08, count), rng.integers(0, 2, count)
    easy = rng.uniform(1, 4, (count, 2))
    hard = np.where(np.arange(count)[:, None] % 1000 == 0, 1e-3, easy)

    @jax.jit
    @jax.grad
    def gradient(v):
        return fpt.Race(fpt.Wald(v, 0.9, 0.2, sa=0.5)).logpdf(rt, choice).sum()

    slow, quick = harness.in_turn(partial(gradient, hard), partial(gradient, easy), rounds=49)
    harness.at_most("a race's gradient with one hard lane in 1,000", slow.wall / quick.wall, 2)


def many_levels():
    rng, fits = np.random.default_rng(0), []
    for levels in (20, 200):
        count = 40 * levels
        responses = {"rt": 0.3 + rng.wald(0.5, 1.5, count), "choice": rng.random(count) < 0.75}
        trials = pd.DataFrame(responses).assign(item=[f"i{i % levels}" for i in range(count)])
        fits.append(partial(fpt.fit, trials, {"v": "0 + item"}))
    few, many = harness.in_turn(*fits, rounds=5, units=[1, 1])
    harness.at_most("ten times the levels and trials of a factor", many.wall / few.wall, 15)


def run():
    with unannounced():
        hard_lanes()
        many_levels()
    real_people()


if __name__ == "__main__":
    with unannounced(), warnings.catch_warnings(action="ignore"):
        print(json.dumps(fit_everyone(sys.argv[1])))
