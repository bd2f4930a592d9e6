"""Hierarchical races of Forstmann and others' 19 people, beside the DDM of the same trials."""

from functools import partial

import jaxfpt as fpt
from benchmarks import harness

RACE = {"params": {"v": "match", "a": "0 + E"}, "stimulus": "S"}
MODELS = {
    "DDM": {"params": {"v": "0 + S", "a": "0 + E"}},
    "racing_diffusion": {**RACE, "model": fpt.models.racing_diffusion},
    "lba": {**RACE, "model": fpt.models.lba},
}


def run():
    trials = fpt.read_trials(
        harness.data_file("forstmann.csv"), choice="R", choices=["left", "right"]
    )
    rates = {}
    for name, model in MODELS.items():
        fit = partial(fpt.bayes.fit, trials, by="subjects", **model)
        rates[name] = harness.sampled(f"Forstmann's 19 people, `{name}`", fit)
        if name != "DDM":
            harness.at_least("    over the DDM's", rates[name] / rates["DDM"], 0.2)
