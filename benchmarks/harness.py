"""Timing side by side, and reporting against targets."""

import importlib
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks import profiling

LANES = 10**6

_UNITS = (1e-9, "ns"), (1e-6, "µs"), (1e-3, "ms"), (1, "s")

missed, writes_tables = [], False

# Set in the environment, so that it reaches the processes that a benchmark starts.
PROFILE = "JAXFPT_PROFILE"


class Unavailable(Exception):
    """A peer or a data set is not here."""


class Timing(NamedTuple):
    """Seconds for each unit of work, but `first` for the whole first call."""

    wall: float
    cpu: float
    first: float


def peer(module):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Unavailable(f'{error}; pip install ".[bench]"') from None


def data_file(name):
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("JAXFPT_DATA", default)) / name
    if not path.exists():
        raise Unavailable(f"set JAXFPT_DATA to a folder that holds {name}")
    return path


def python(*arguments, **environment):
    """What a new Python process prints."""
    command, environment = [sys.executable, *arguments], {**os.environ, **environment}
    return subprocess.run(command, env=environment, check=True, capture_output=True).stdout


def once(call):
    """The result of a call that is too slow to repeat, and its timing."""
    results = []
    wall, cpu = _clock(lambda: results.append(jax.block_until_ready(call())))
    return results[0], Timing(wall, cpu, wall)


def peak_memory():
    """That of this process, in bytes. On Linux, `ru_maxrss` would count its parent's too."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _cpu_time():
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def _clock(call):
    wall, cpu = time.perf_counter(), _cpu_time()
    jax.block_until_ready(call())
    return time.perf_counter() - wall, _cpu_time() - cpu


def profile(*calls):
    """If profiles were asked for, run each call once more to make one."""
    if os.environ.get(PROFILE):
        for call in calls:
            profiling.report(call)


def in_turn(*calls, rounds=9, units=None, ours=1):
    """Median timings of calls that take turns, after a warm-up. The first `ours` are profiled."""
    firsts = [_clock(call)[0] for call in calls]
    runs = [[_clock(call) for call in calls] for _ in range(rounds)]
    profile(*calls[:ours])
    return [
        Timing(*(statistics.median(run[i][k] for run in runs) / count for k in (0, 1)), first)
        for i, (first, count) in enumerate(zip(firsts, units or [LANES] * len(calls), strict=True))
    ]


def duration(seconds):
    size, unit = next(x for x in _UNITS if seconds < 9999 * x[0] or x[1] == "s")
    return f"{seconds / size:.1f} {unit}"


def verdict(name, figure, target, met):
    print(f"{name}: {figure} (target {target}: {'met' if met else 'MISSED'})", flush=True)
    if not met:
        missed.append(f"{name}: {figure}, target {target}")


def at_most(name, value, limit):
    verdict(name, f"{value:.3g}", f"at most {limit:g}", value <= limit)


def at_least(name, value, limit):
    verdict(name, f"{value:.3g}", f"at least {limit:g}", value >= limit)


def sampled(name, fit):
    """Run a hierarchical fit, and give the effective samples a second of its worst mean or sd."""
    tables = peer("jaxfpt.bayes.tables")
    posterior, timing = once(lambda: fit(log_likelihood=False, predictive=0))
    rate, chains = tables.summary(posterior)["ess"].min() / timing.wall, tables.diagnose(posterior)
    verdict(name, chains, "R-hat under 1.01, no divergences", chains.converged)
    figures = f"{timing.wall:.0f} s", f"{rate:.3g}", f"{chains.r_hat:.3f}", chains.divergences
    table("sampled", [[name, *figures]])
    return rate


def two_digits(x):
    return f"{float(f'{x:.2g}'):g}"


def _rounded(seconds):
    size, unit = next(x for x in _UNITS if seconds < 995 * x[0] or x[1] == "s")
    return f"{two_digits(seconds / size)} {unit}"


def speed_up(name, ours, theirs, against, target=None, row=None):
    """Report how many times faster we are. A target of 0.5 means within a factor of two.

    `row` names the work in the manual's table of peers, if it belongs there.
    """
    ratio = theirs.wall / ours.wall
    if row is not None:
        cells = *map(_rounded, (ours.first, ours.wall)), against, _rounded(theirs.wall)
        _write("peers", [[row, *cells, f"{two_digits(ratio)}\N{MULTIPLICATION SIGN}"]])
    if target is None:
        print(f"{name}: {ratio:.2f}x {against}")
    else:
        verdict(name, f"{ratio:.2f}x {against}", f"{target:g}x", ratio >= target)
    print(
        f"    ours {duration(ours.wall)} (CPU {duration(ours.cpu)}, "
        f"first call {ours.first:.1f} s); "
        f"{against} {duration(theirs.wall)} (CPU {duration(theirs.cpu)})",
        flush=True,
    )


def _line(cells):
    return f"| {' | '.join(map(str, cells))} |\n"


def _write(name, rows):
    """With `--write`, put these rows in the manual's table that follows `<!-- name -->`.

    Each replaces the row that has the same first cell, or is added at the end.
    """

    def updated(old):
        lines = [*old[0].splitlines(keepends=True), *map(_line, rows)]
        return "".join({line.split(" | ")[0]: line for line in lines}.values())

    if writes_tables:
        page = Path(__file__).parents[1] / "docs" / "reference" / "performance.md"
        page.write_text(re.sub(rf"(?<=<!-- {name} -->\n\n)(\|.*\n)+", updated, page.read_text()))


def table(name, rows):
    """Print some rows of one of the manual's tables."""
    print("".join(map(_line, rows)))
    _write(name, rows)
