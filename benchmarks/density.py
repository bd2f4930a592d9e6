"""The log density and its gradient, for each of 10^6 trials, against hddm-wfpt."""

from functools import partial

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.harness import LANES

PARAMETERS = {"v": 1.0, "a": 1.5, "w": 0.45, "t0": 0.3, "sv": 1.0}


def logpdf(parameters, time, choice):
    return fpt.DDM(**parameters).logpdf(time, choice)


def run():
    wfpt = harness.peer("hddm_wfpt").wfpt
    time, choice = fpt.DDM(**PARAMETERS).sample(jax.random.key(0), LANES)
    signed = np.where(choice, time, -time)
    v, a, w, t0, sv = PARAMETERS.values()

    def theirs(**tolerance):
        return wfpt.pdf_array(signed, v, sv, a, w, 0, t0, 0, logp=True, **tolerance)

    value = jax.jit(logpdf)
    gradient = jax.jit(jax.value_and_grad(lambda *args: logpdf(*args).sum()))
    ours = (partial(call, PARAMETERS, time, choice) for call in (value, gradient))
    alone, both, peer = harness.in_turn(*ours, theirs, ours=2)
    harness.speed_up("logpdf with sv", alone, peer, "hddm-wfpt", 20, "A log density with `sv`")
    harness.speed_up(
        "its sum with the gradient in five parameters",
        both,
        peer,
        "hddm-wfpt",
        8,
        "The same with its gradient, against the value alone",
    )
    tight = theirs(err=1e-30)
    error = np.abs(value(PARAMETERS, time, choice) - tight).max()
    harness.at_most("largest difference from hddm-wfpt at tolerance 1e-30", error, 1e-10)
    print(f"    hddm-wfpt as timed, at its default tolerance: {np.abs(theirs() - tight).max():.1e}")
