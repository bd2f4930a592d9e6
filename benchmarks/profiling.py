"""Where a call spends its time: in which of XLA's loops, and outside them."""

import math
import re
import tempfile
import threading
import time
from collections import Counter
from itertools import chain, pairwise
from pathlib import Path

import jax

# A long call runs millions of loops, so it is watched for moments, with pauses between.
_MOMENT, _PAUSE = 0.25, 1.0
# These contain other operations, unless XLA has compiled them whole.
_CONTROL = re.compile(r"(while|cond|conditional|call|closed_call|switch)\b")


def _loops(path):
    """The name and the seconds of each operation that contains no other."""
    events = sorted(
        (event.start_ns, event.duration_ns, event.name)
        for plane in jax.profiler.ProfileData.from_file(str(path)).planes
        for line in plane.lines
        for event in line.events
        if "hlo_op" in dict(event.stats)
    )
    for (start, length, name), (following, *_) in pairwise([*events, (math.inf,)]):
        if not (_CONTROL.match(name) and following < start + length):
            yield name, length * 1e-9


def operations(call):
    """The seconds in each operation, how often each ran, and the seconds watched."""
    options, watched = jax.profiler.ProfileOptions(), []
    options.python_tracer_level = 0
    started, ended = threading.Event(), threading.Event()

    def watch(folder):
        while not ended.is_set():
            with jax.profiler.trace(f"{folder}/{len(watched)}", profiler_options=options):
                since = time.perf_counter()
                started.set()
                ended.wait(_MOMENT)
                watched.append(time.perf_counter() - since)
            ended.wait(_PAUSE)

    seconds, runs = Counter(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        watcher = threading.Thread(target=watch, args=(folder,))
        watcher.start()
        try:
            started.wait(10)
            jax.block_until_ready(call())
        finally:
            ended.set()
            watcher.join()
        for name, duration in chain(*map(_loops, Path(folder).rglob("*.xplane.pb"))):
            seconds[name] += duration
            runs[name] += 1
    return seconds, runs, sum(watched)


def report(call, longest=4):
    seconds, runs, watched = operations(call)
    if not (total := seconds.total()):
        return
    if total < watched / 20:
        print("  [profile] the time is outside XLA, or in a loop that outlasts each moment watched")
        return
    top = ", ".join(f"{name} {x / total:.0%}" for name, x in seconds.most_common(longest))
    print(
        f"  [profile] {len(runs)} loops keep {total / watched:.2f} cores busy, "
        f"for {total / runs.total() * 1e6:.1f} us at a time: {top}",
        flush=True,
    )
