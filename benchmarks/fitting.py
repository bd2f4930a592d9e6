"""Roitman and Shadlen's monkey 1 with a 2% lapse and standard errors, against PyDDM."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import jaxfpt as fpt
from benchmarks import harness

WHERE = "monkey == 1 and 0.1 < rt < 1.65"


def _process(*arguments, **environment):
    environment = {**os.environ, **environment}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)


def run():
    path = harness.data_file("roitman_rts.csv")
    pyddm = harness.peer("benchmarks.roitman_pyddm")

    def ours():
        trials = fpt.read_trials(path, choice="correct", where=WHERE)
        return fpt.fit(trials, {"v": "0 + coh"}, lapse=0.02)

    timings = harness.in_turn(ours, partial(pyddm.fit, path), rounds=5, units=[1, 1])
    harness.speed_up("second call", *timings, "PyDDM", 50)
    harness.at_most("log-likelihood against the reference fit", abs(ours().loglik + 196.5709), 0.01)

    command = ["-m", "jaxfpt", "fit", path, "--choice", "correct", "--where", WHERE]
    command += ["-p", "v ~ 0 + coh", "--lapse", "0.02"]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm, theirs = harness.in_turn(
            partial(_process, *command, JAX_ENABLE_COMPILATION_CACHE="false"),
            partial(_process, *command, JAX_COMPILATION_CACHE_DIR=cache),
            partial(_process, "-m", pyddm.__name__, path),
            rounds=3,
            units=[1, 1, 1],
        )
    harness.speed_up("whole first process", cold, theirs, "PyDDM", 1)
    harness.speed_up("whole process with its compilation cached", warm, theirs, "PyDDM")
