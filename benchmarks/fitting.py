"""Roitman and Shadlen's monkey 1, with standard errors, against fddm and PyDDM."""

import shutil
import subprocess
import tempfile
from functools import partial

import numpy as np

import jaxfpt as fpt
from benchmarks import harness

WHERE = "monkey == 1 and 0.1 < rt < 1.65"
# It prints the seconds and the log-likelihood of each of a number of fits.
_R_PROGRAM = """
library(fddm)
trials <- subset(read.csv(commandArgs(TRUE)[1]), monkey == 1 & rt > 0.1 & rt < 1.65)
trials$response <- factor(trials$correct, c(0, 1), c("lower", "upper"))
for (i in seq_len(as.integer(commandArgs(TRUE)[2]))) {
  start <- Sys.time()
  fit <- ddm(rt + response ~ 0 + coh, data = trials)
  covariance <- vcov(fit)
  cat("fit", Sys.time() - start, format(logLik(fit), digits = 10), "\\n")
}
"""


def _fddm(path, count):
    if not shutil.which("Rscript"):
        raise harness.Unavailable("R is not installed")
    command = ["Rscript", "-e", _R_PROGRAM, path, str(count)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise harness.Unavailable(f"R could not run fddm: {done.stderr.splitlines()[0]}")
    return np.array([x.split()[1:] for x in done.stdout.splitlines() if x[:4] == "fit "], float)


def _processes(path, lapse, theirs, peer, targets):
    command = ["-m", "jaxfpt", "fit", path, "--choice", "correct", "--where", WHERE]
    command += ["-p", "v ~ 0 + coh", "--lapse", str(lapse), "--window", "none", "none"]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm, timing = harness.in_turn(
            partial(harness.python, *command, JAX_ENABLE_COMPILATION_CACHE="false"),
            partial(harness.python, *command, XDG_CACHE_HOME=cache),
            theirs,
            rounds=3,
            units=[1, 1, 1],
            ours=0,
        )
    harness.speed_up("whole first process", cold, timing, peer, targets[0])
    row = f"That as a whole process, with the lapse {lapse}"
    harness.speed_up(
        "the same again", warm._replace(first=cold.wall), timing, peer, targets[1], row
    )


def _fit(path, lapse):
    trials = fpt.read_trials(path, choice="correct", where=WHERE)
    return partial(fpt.fit, trials, {"v": "0 + coh"}, lapse=lapse, window=(None, None))


def against_fddm(path):
    ours, row = _fit(path, 0), "A fit of Roitman's monkey 1, with no lapse"
    (timing,) = harness.in_turn(ours, rounds=41, units=[1])
    seconds, loglik = np.median(_fddm(path, 41), 0)
    harness.speed_up("a later call", timing, harness.Timing(*[seconds] * 3), "fddm", 2, row)
    harness.at_most("difference in the log-likelihood", abs(ours().loglik - loglik), 0.01)
    _processes(path, 0, partial(_fddm, path, 1), "fddm", (None, None))


def against_pyddm(path):
    pyddm, ours = harness.peer("benchmarks.roitman_pyddm"), _fit(path, 0.02)
    timings = harness.in_turn(ours, partial(pyddm.plain, path), rounds=3, units=[1, 1])
    harness.speed_up("a later call", *timings, "PyDDM", 50, "The same fit with a lapse of 0.02")
    harness.at_most("log-likelihood against the reference fit", abs(ours().loglik + 196.5709), 0.01)
    theirs = partial(harness.python, "-m", pyddm.__name__, "plain", path)
    _processes(path, 0.02, theirs, "PyDDM", (2, 3))


def run():
    path = harness.data_file("roitman_rts.csv")
    for comparison in (against_fddm, against_pyddm):
        try:
            comparison(path)
        except harness.Unavailable as reason:
            print(f"NOT RUN: {reason}")
