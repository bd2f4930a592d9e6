"""DMC for one person against PyDDM, and for everyone in Ulrich and others' two experiments."""

import json
import sys
from functools import partial

import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

PERSON = 2


def _trials(path):
    table = pd.read_csv(path)
    congruence = np.where(table["Cond"] == "comp", 1, -1)
    return table.assign(rt=table["RT"], choice=1 - table["Error"], congruence=congruence)


def _fit(trials):
    return fpt.fit(trials, {"amplitude": "0 + congruence"}, fpt.models.dmc, by="ID", lapse=0)


def _one_person(path):
    return _trials(path).query(f"ID == {PERSON}")


def _score(trials, v, B, amplitude, tau, t0, sd_t0, start_shape):
    signed = amplitude * trials["congruence"].to_numpy()
    model = fpt.models.dmc(v, 2 * B, signed, tau, t0, sd_t0, start_shape)
    return float(model.logpdf(trials["rt"].to_numpy(), trials["choice"].to_numpy()).sum())


def against_pyddm():
    path, pyddm = harness.data_file("flanker.csv"), harness.peer("benchmarks.conflict_pyddm")
    trials, (_, first) = (
        _one_person(path),
        harness.once(partial(harness.python, "-m", __name__, path)),
    )
    # Their process is all but wholly the fit, so it stands for their second call too.
    printed, theirs = harness.once(partial(harness.python, "-m", pyddm.__name__, path, str(PERSON)))
    harness.speed_up("one person, a whole first process", first, theirs, "PyDDM", 20)
    ours = _fit(trials).groups["loglik"].item()
    _, second = harness.once(lambda: _fit(trials).converged)
    harness.speed_up("    a second call", second, theirs, "PyDDM")
    peers = _score(trials, **json.loads(printed))
    harness.verdict(
        "    log-likelihood", f"{ours:.2f} against {peers:.2f}", "no lower", ours >= peers
    )


def everyone():
    for name in "flanker.csv", "simon.csv":
        trials = _trials(harness.data_file(name))
        count, timing = harness.once(lambda trials=trials: _fit(trials).groups["converged"].sum())
        figure = f"{count} people converged, in {timing.wall:.0f} s"
        harness.verdict(name, figure, "16", count == 16)


def run():
    against_pyddm()
    everyone()


if __name__ == "__main__":
    assert _fit(_one_person(sys.argv[1])).converged
