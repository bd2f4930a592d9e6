"""Roitman and Shadlen's monkey 1 with a leak and collapsing boundaries, against PyDDM."""

import dataclasses
import json
import sys
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxfpt as fpt
from benchmarks import harness

WHERE = "monkey == 1 and 0.1 < rt < 1.65"


def model(k, leak, B, rate, t0, coh):
    def upper(t):
        return B * jnp.exp(-rate * t)

    return fpt.Diffusion(
        lambda x, t: k * coh - leak * x, upper=upper, lower=lambda t: -upper(t), t0=t0
    )


def _trials(path):
    return fpt.read_trials(path, choice="correct", where=WHERE)


def ready_made(path):
    params = {"v": "0 + coh", "leak": "1"}
    return fpt.fit(
        _trials(path), params, fpt.models.exponential_collapse, lapse=0.02, window=(None, None)
    )


def written_out(path):
    """With no bounds and no starting values."""
    params = dict.fromkeys(("k", "leak", "B", "rate", "t0"), "1")
    return fpt.fit(_trials(path), params, model, lapse=0.02, window=(None, None))


def _score(trials, values):
    """By a fine solver, with the lapses spread as each tool spreads them."""
    rt, choice, coh = (trials[name].to_numpy() for name in ("rt", "choice", "coh"))
    density = dataclasses.replace(model(*values, coh), accuracy=1e-7).pdf(rt, choice)
    return np.log(0.98 * density + 0.01 / np.array([[rt.max()], [2]])).sum(1)


def run():
    path = harness.data_file("roitman_rts.csv")
    pyddm = harness.peer("benchmarks.roitman_pyddm")
    # Their process is all but wholly the fit, so it stands for their second call too.
    printed, theirs = harness.once(
        partial(harness.python, "-m", pyddm.__name__, "leak_and_collapse", path)
    )
    for fit in (ready_made, written_out):
        name = fit.__name__.replace("_", " ")
        process = partial(harness.python, "-m", __name__, fit.__name__, path)
        memory = float(process())
        (first,) = harness.in_turn(process, rounds=3, units=[1], ours=0)
        (second,) = harness.in_turn(partial(fit, path), rounds=3, units=[1])
        harness.speed_up(f"{name}, a whole first process", first, theirs, "PyDDM", 10)
        harness.speed_up(f"{name}, a second call", second, theirs, "PyDDM", 40)
        harness.at_most("    peak memory in GB", memory, 1.5)
    ours = _score(_trials(path), written_out(path).table["estimate"])
    peers = _score(_trials(path), json.loads(printed).values())
    for lapses, a, b in zip(("the longest time", "2 s"), ours, peers, strict=True):
        figure = f"{a:.3f} against {b:.3f}"
        harness.verdict(f"log-likelihood, lapses over {lapses}", figure, "no lower", a >= b)


if __name__ == "__main__":
    assert globals()[sys.argv[1]](sys.argv[2]).converged
    print(harness.peak_memory() / 1e9)
