"""A hierarchical attentional DDM of ten of Krajbich and others' people."""

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.learning import sampled


def run():
    source, events = (harness.data_file(f"krajbich_{x}.csv") for x in ("trials", "fixations"))
    trials = fpt.read_trials(source, upper=-1, unit="ms", events=events, duration="fix_time")
    params = {x: fpt.Column(f"item_{x}") for x in ("left", "right")}
    params["looks"] = fpt.Column("fix_item", {1: 1, 2: -1})
    # A draw takes some eighty gradients of every trial, so fewer are drawn than by default.
    length = {"chains": 2, "warmup": 250, "draws": 700}
    model = fpt.models.attentional
    sampled("convergence", trials, params=params, model=model, by="parcode", **length)
