"""Work larger than memory, and fits at ten times the usual size, each in a process of its own."""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness, study
from jaxfpt.cli.main import cli


def simulate(count):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.csv"
        flags = ["simulate", "-p", "v=1", "-p", "a=1.5", "-n", count, "-o", path]
        _, timing = harness.once(partial(cli, list(map(str, flags)), standalone_mode=False))
        with path.open("rb") as file:
            blocks = iter(partial(file.read, 2**20), b"")
            assert sum(block.count(b"\n") for block in blocks) == count + 1
    return timing


def grid(count):
    passage, drifts = fpt.DDM(1.0, 1.5).sample(jax.random.key(0), count), np.linspace(0, 2, count)
    scores, timing = harness.once(
        lambda: fpt.Cluster().map(lambda v: fpt.DDM(v, 1.5).logpdf(*passage).sum(), drifts)
    )
    best = 0.75 * (2 * passage.choice - 1).sum() / passage.time.sum()
    assert abs(drifts[scores.argmax()] - best) < drifts[1]
    return timing


def _fit(trials):
    """After compiling, which would flatter the larger size."""

    def call():
        assert fpt.fit(trials, by="person").converged

    return harness.in_turn(call, rounds=3 if len(trials) > 5e6 else 5, units=[1], ours=0)[0]


def trials(count):
    return _fit(study.simulated(1, count))


def groups(count):
    return _fit(study.simulated(count, 200))


def _measured(work, count):
    seconds, memory = json.loads(harness.python("-m", __name__, work.__name__, str(count)))
    print(f"{work.__name__}, {count:,}: {seconds:.1f} s, {memory:.2f} GB", flush=True)
    return seconds, memory


def run():
    # At small sizes, and in this process, since a profile takes memory.
    harness.profile(partial(grid, 10**4), partial(simulate, 10**7))
    for work, count in ((grid, 10**4), (simulate, 10**8)):
        harness.at_most("    peak memory in GB", _measured(work, count)[1], 1.5)
    for work, count in ((groups, 10**3), (trials, 10**6)):
        usual = _measured(work, count)
        seconds, memory = np.divide(_measured(work, 10 * count), usual)
        harness.at_most("    growth in time", seconds, 10)
        harness.at_most("    growth in memory", memory, 10)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    wall = globals()[sys.argv[1]](int(sys.argv[2])).wall
    print(json.dumps([wall, harness.peak_memory() / 1e9]))
