"""The wait for a first call: whole processes, and how often new sizes compile."""

import re
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

KEY = jax.random.key(0)
BARE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"


def readme():
    page = (Path(__file__).parents[1] / "README.md").read_text()
    block = re.search(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1]
    with tempfile.TemporaryDirectory() as folder:
        first, cached, bare = harness.in_turn(
            partial(harness.python, "-c", block, JAX_ENABLE_COMPILATION_CACHE="false"),
            partial(harness.python, "-c", block, XDG_CACHE_HOME=folder),
            partial(harness.python, "-c", BARE),
            rounds=3,
            units=[1, 1, 1],
            ours=0,
        )
    harness.at_most("the README's example, over a bare process", first.wall / bare.wall, 3)
    harness.at_most("the same with its cache", cached.wall / bare.wall, 1.8)
    print(f"    {first.wall:.1f} s; {cached.wall:.1f} s; bare {bare.wall:.1f} s")


def _count_compilations(name, calls, limit):
    events = []

    def listener(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(seconds)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listener)
    _, timing = harness.once(lambda: [call() for call in calls])
    jax.monitoring.unregister_event_duration_listener(listener)
    # A fit also asks XLA which options it has, by compiling a constant.
    harness.at_most(f"compilations of {name}", sum(x > 0.1 for x in events), limit)
    print(f"    {timing.wall:.1f} s in all, with {len(events)} programs of any size")


def sizes():
    ddm, counts = fpt.DDM(1.0, 2.0, 0.4, 0.3), np.geomspace(1, 10**6, 30).round().astype(int)
    _count_compilations("sample at 30 sizes", [partial(ddm.sample, KEY, n) for n in counts], 3)
    time, choice = map(np.asarray, ddm.sample(KEY, counts[-1]))
    for method in (ddm.logpdf, ddm.cdf):
        calls = [partial(method, time[:n], choice[:n]) for n in counts]
        _count_compilations(f"{method.__name__} at 30 sizes", calls, 3)
    trials = pd.DataFrame({"rt": time, "choice": choice})
    fits = [partial(fpt.fit, trials[:n]) for n in (100, 300, 1000, 3000)]
    _count_compilations("fits of four sizes", fits, 2)


def run():
    readme()
    sizes()
