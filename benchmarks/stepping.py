"""Euler steps of 1 ms, against ssm-simulators and against exact draws."""

from functools import partial

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.harness import LANES
from benchmarks.sampling import KEY, SSM_LANES, draw


@partial(jax.jit, static_argnums=2)
def euler(key, model, correction):
    return model.sample(key, SSM_LANES, "euler", dt=0.001, correction=correction)


def against_exact_draws():
    for v in (0.0, 0.5, 1.0, 2.0):
        model = fpt.DDM(v, 2.0)
        calls = [
            partial(euler, KEY, model, correction) for correction in ("bridge", "shift", "none")
        ]
        exact, *stepped = harness.in_turn(
            partial(draw, KEY, model), *calls, rounds=5, units=[LANES] + [SSM_LANES] * 3
        )
        harness.speed_up(f"drift {v}, sample", exact, min(stepped), "our fastest Euler", 100)
        print(f"    {stepped[0].wall / exact.wall:.0f}x the default, with the bridge correction")


def against_ssm_simulators():
    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    theirs = partial(
        simulator, [1.0, 1.0, 0.5, 0.0], model="ddm", n_samples=SSM_LANES, random_state=0
    )
    with jax.enable_x64(False):
        model = fpt.DDM(1.0, 2.0)
        ours = partial(euler, KEY, model, "none")
        timings = harness.in_turn(ours, theirs, rounds=5, units=[SSM_LANES] * 2)
        harness.speed_up("uncorrected, float32", *timings, "ssm-simulators", 1)
        errors = (float(x.mean() / model.mean()) - 1 for x in (ours().time, theirs()["rts"]))
        print("    mean time off by {:+.2%}; theirs by {:+.2%}".format(*errors))


def finished_lanes():
    """One lane in a thousand takes twenty times as long: a loop over all would cost that."""
    mixed = fpt.DDM(0.0, np.where(np.random.default_rng(0).random(SSM_LANES) < 0.001, 4.5, 1.0))
    even = fpt.DDM(0.0, np.ones(SSM_LANES))
    calls = (partial(euler, KEY, model, "none") for model in (mixed, even))
    timings = harness.in_turn(*calls, rounds=5, units=[SSM_LANES] * 2)
    harness.speed_up("with a few slow lanes", *timings, "none slow", 0.5)


def run():
    against_exact_draws()
    finished_lanes()
    against_ssm_simulators()
