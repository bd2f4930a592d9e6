"""Races: densities against rtdists and HSSM, and draws against ssm-simulators.

It needs R with rtdists, and a Python that has hssm, which brings ssm-simulators.
"""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.harness import LANES

KEY = jax.random.key(0)
R_LANES, SSM_LANES, EXPERIMENT = 10**5, 10**5, 10**4
_R_PROGRAM = """
library(rtdists)
file <- commandArgs(TRUE)
trials <- read.csv(file)
density <- function() dLBA(trials$rt, trials$choice + 1, A = 0.5, b = 1, t0 = 0.2,
                           mean_v = c(2.5, 1.5, 1), sd_v = c(1, 1, 1), silent = TRUE)
writeLines(format(log(density()), digits = 17), file)
cat(median(replicate(5, system.time(density())[["elapsed"]])))
"""


def against_rtdists():
    if not shutil.which("Rscript"):
        raise harness.Unavailable("R is not installed")
    race = fpt.models.lba(jnp.array([2.5, 1.5, 1.0]), 0.5, 0.2, sa=0.5)
    time, choice = race.sample(KEY, LANES)
    (ours,) = harness.in_turn(partial(race.logpdf, time, choice))
    with tempfile.TemporaryDirectory() as folder:
        rows, path = np.c_[time, choice][:R_LANES], Path(folder) / "trials.csv"
        np.savetxt(path, rows, "%.17g", ",", header="rt,choice", comments="")
        done = subprocess.run(["Rscript", "-e", _R_PROGRAM, path], capture_output=True, text=True)
        if done.returncode:
            raise harness.Unavailable(f"R could not run rtdists: {done.stderr.splitlines()[0]}")
        difference = np.abs(np.loadtxt(path) - race.logpdf(time, choice)[:R_LANES])
    each = float(done.stdout) / R_LANES
    theirs = harness.Timing(each, each, np.nan)
    harness.speed_up("LBA logpdf, three accumulators", ours, theirs, "rtdists", 50)
    print(f"    difference: median {np.median(difference):.1e}, largest {difference.max():.1e}")


def _racing_diffusion(v, a, sa, t0):
    return fpt.models.racing_diffusion(jnp.stack(v, -1), a, t0, sa=sa)


def _lba(v, a, sa):
    # HSSM's has rates of either sign, whose spread is 0.1, and no non-decision time.
    return fpt.Race(fpt.Ballistic(jnp.stack(v, -1), a, sv=0.1, sa=sa, positive=False))


def _with_gradient(name, race, likelihood, parameters, lanes):
    time, choice = race(*parameters).sample(KEY, lanes)

    def ours(parameters, time, choice):
        return race(*parameters).logpdf(time, choice).sum()

    def theirs(parameters, data):
        v, a, sa, *t0 = parameters
        return likelihood(data, sa, a + sa, *v, *t0).sum()

    calls = (
        partial(jax.jit(jax.value_and_grad(ours)), parameters, time, choice),
        partial(jax.jit(jax.value_and_grad(theirs)), parameters, jnp.c_[time, choice]),
    )
    timings = harness.in_turn(*calls, rounds=9 if lanes == LANES else 99, units=[lanes] * 2)
    harness.speed_up(f"{name} with its gradient, {lanes} trials", *timings, "HSSM", 2)
    print(f"    the mean log densities differ by {(calls[0]()[0] - calls[1]()[0]) / lanes:.1e}")


def against_hssm():
    harness.peer("hssm").set_floatX("float64")
    peer = harness.peer("hssm.likelihoods.analytical")
    for lanes in (EXPERIMENT, LANES):
        parameters = jax.tree.map(jnp.asarray, ([2.5, 1.5, 1.0], 1.0, 0.5, 0.2))
        _with_gradient("racing diffusion", _racing_diffusion, peer.logp_rdm3, parameters, lanes)
        parameters = jax.tree.map(jnp.asarray, ([0.5, 0.45, 0.4, 0.35], 0.2, 0.15))
        _with_gradient("LBA of four", _lba, peer.logp_lba4, parameters, lanes)


def against_ssm_simulators():
    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    race, theta = _racing_diffusion([2.5, 1.5, 1.0], 1.0, 0.5, 0.2), [2.5, 1.5, 1.0, 0.5, 1.5, 0.2]
    theirs = partial(simulator, theta, "racing_diffusion_3", SSM_LANES, random_state=0)
    ours = partial(race.sample, KEY, LANES)
    timings = harness.in_turn(ours, theirs, rounds=5, units=[LANES, SSM_LANES])
    harness.speed_up("racing diffusion draws", *timings, "ssm-simulators", 50)
    errors = (x / race.mean() - 1 for x in (ours().time.mean(), theirs()["rts"].mean()))
    print("    mean time off by {:+.2%}; theirs by {:+.2%}".format(*map(float, errors)))


def run():
    for comparison in (against_rtdists, against_hssm, against_ssm_simulators):
        try:
            comparison()
        except harness.Unavailable as reason:
            print(f"NOT RUN: {reason}")
