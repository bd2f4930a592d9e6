"""Roitman and Shadlen's monkey 1 with a 2% lapse and standard errors, against PyDDM."""

import tempfile
from functools import partial

import jaxfpt as fpt
from benchmarks import harness


def run():
    path = harness.data_file("roitman_rts.csv")
    pyddm = harness.peer("benchmarks.roitman_pyddm")

    def ours():
        trials = fpt.read_trials(path, choice="correct", where=pyddm.WHERE)
        return fpt.fit(trials, {"v": "0 + coh"}, lapse=0.02, window=(None, None))

    timings = harness.in_turn(ours, partial(pyddm.plain, path), rounds=5, units=[1, 1])
    harness.speed_up("second call", *timings, "PyDDM", 50)
    harness.at_most("log-likelihood against the reference fit", abs(ours().loglik + 196.5709), 0.01)

    command = ["-m", "jaxfpt", "fit", path, "--choice", "correct", "--where", pyddm.WHERE]
    command += ["-p", "v ~ 0 + coh", "--lapse", "0.02", "--window", "none", "none"]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm, theirs = harness.in_turn(
            partial(harness.python, *command, JAX_ENABLE_COMPILATION_CACHE="false"),
            partial(harness.python, *command, JAX_COMPILATION_CACHE_DIR=cache),
            partial(harness.python, "-m", pyddm.__name__, "plain", path),
            rounds=3,
            units=[1, 1, 1],
            ours=0,
        )
    harness.speed_up("whole first process", cold, theirs, "PyDDM", 2)
    harness.speed_up("whole process with its compilation cached", warm, theirs, "PyDDM", 3)
