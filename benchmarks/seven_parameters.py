"""The model with `sv`, `sw` and `st0`, against hddm-wfpt and ssm-simulators."""

from functools import partial

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.harness import LANES
from benchmarks.sampling import KEY, SSM_LANES, draw
from tests import reference

MODEL = fpt.DDM(v=1.0, a=1.5, w=0.45, t0=0.3, sv=1.0, sw=0.2, st0=0.15)

# hddm-wfpt takes over ten seconds for 10^6 trials.
TRIALS = 100_000


def accuracy():
    time, choice, parameters = reference.seven_parameter_cases(3000, seed=1)
    cases = zip(time, choice, *parameters.values(), strict=True)
    pdf, cdf = np.transpose([reference.seven_parameter(*case) for case in cases])
    model, seen = fpt.DDM(**parameters), pdf > 1e-9
    harness.at_most("pdf against brute force", np.abs(model.pdf(time, choice) - pdf).max(), 1e-6)
    error = np.abs(model.logpdf(time, choice)[seen] - np.log(pdf[seen])).max()
    harness.at_most("logpdf, where the density is over 1e-9", error, 1e-6)
    harness.at_most("cdf against brute force", np.abs(model.cdf(time, choice) - cdf).max(), 1e-6)


def density():
    wfpt = harness.peer("hddm_wfpt").wfpt
    time, choice = MODEL.sample(KEY, TRIALS)
    # HDDM's non-decision time is the middle of its range.
    theirs = partial(
        wfpt.pdf_array, np.where(choice, time, -time), 1, 1, 1.5, 0.45, 0.2, 0.375, 0.15, logp=True
    )
    ours = partial(jax.jit(fpt.DDM.logpdf), MODEL, time, choice)
    gradient = jax.jit(jax.value_and_grad(lambda model, *data: model.logpdf(*data).sum()))
    value, both, peer = harness.in_turn(
        ours, partial(gradient, MODEL, time, choice), theirs, units=[TRIALS] * 3
    )
    harness.speed_up("logpdf", value, peer, "hddm-wfpt", 10, "A log density with seven parameters")
    print(f"    hddm-wfpt at its defaults is off by up to {np.abs(theirs() - ours()).max():.1e}")
    harness.speed_up("its sum with the gradient", both, peer, "hddm-wfpt")


def sampling():
    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    # Its `a`, `sz` and `st` are half-widths, and `sz` is in the units of `a`.
    theta = {"v": 1.0, "a": 0.75, "z": 0.45, "t": 0.375, "sz": 0.15, "sv": 1.0, "st": 0.075}
    theirs = partial(simulator, theta, model="full_ddm", n_samples=SSM_LANES, random_state=0)
    ours = partial(draw, KEY, MODEL)
    timings = harness.in_turn(ours, theirs, rounds=5, units=[LANES, SSM_LANES])
    harness.speed_up("sample", *timings, "ssm-simulators", 30, "A draw with seven parameters")
    errors = (float(x.mean() / MODEL.mean()) - 1 for x in (ours().time, theirs()["rts"]))
    print("    mean time off by {:+.2%}; theirs by {:+.2%}".format(*errors))


def run():
    accuracy()
    density()
    sampling()
