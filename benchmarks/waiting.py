"""The wait for a first call: whole processes, and how often new sizes compile."""

import os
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
NO_CACHE = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
SCRIPT = """
import jax, jaxfpt as fpt
fpt.enable_cache()
ddm = fpt.DDM(v=1.0, a=2.0, w=0.5, t0=0.3)
ddm.logpdf(*ddm.sample(jax.random.key(0), 1000))
jax.grad(lambda v: fpt.DDM(v, a=2.0).mean())(1.0)
"""
TIMED = f"""
import time, jax, numpy as np, jaxfpt as fpt
{BARE}
seven, collapse = fpt.DDM(1.0, 2.0, 0.5, 0.3, 0.5, 0.1, 0.1), fpt.models.exponential_collapse
rt, start = 0.3 + np.random.default_rng(0).wald(0.7, 1.2, 1000), time.perf_counter()
jax.block_until_ready({{}})
print(time.perf_counter() - start)
"""
FIRST_CALLS = {
    "a seven-parameter cdf": "seven.cdf(rt, 1)",
    "its quantile": "seven.quantile(np.linspace(0.1, 0.9, 5), 1)",
    "a collapsing model's logpdf": "collapse(1.0, 2.0, 1.0).logpdf(rt, 1)",
}

FIT = f"""
import sys, time, jax, numpy as np, pandas as pd, jaxfpt as fpt
{BARE}
fit, rng, n = fpt.fit, np.random.default_rng(0), 10**6
monkey = pd.read_csv(sys.argv[1]).query("monkey == 1 and 0.1 < rt < 1.65")
monkey = monkey[["rt", "coh"]].assign(choice=monkey["correct"])
rt, choice = 0.3 + rng.uniform(0, 0.1, n) + rng.wald(0.7, 1.2, n), rng.random(n) < 0.85
many = pd.DataFrame(dict(rt=rt, choice=1 * choice))
few, rounded = many[:1000], many.round(3).assign(level=pd.Categorical(np.arange(n) % 4))
people = many[:200_000].assign(person=np.arange(200_000) // 200)
for _ in range(8):
    start = time.perf_counter()
    fit({{}}, lapse=0)
    print(time.perf_counter() - start)
"""
# The arguments of each fit; and the most time that its first and later calls may take, over 0.2's.
FITS = {
    "Roitman's monkey 1": ("monkey, dict(v='0 + coh')", 1, 1 / 2.3),
    "A racing diffusion of 1,000 trials": (
        "few, dict(v='accumulator'), fpt.models.racing_diffusion",
        0.5,
        1,
    ),
    "Seven parameters, of 1,000 trials": ("few, dict(w='1', sv='1', sw='1', st0='1')", 0.5, 1),
    "1,000 people with 200 trials": ("people, by='person'", 1, 1),
    "10⁶ trials in four conditions, rounded to 1 ms": ("rounded, dict(v='0 + level')", 1, 1 / 5),
}

WARM = f"""
import time, jax, numpy as np, jaxfpt as fpt
jax.config.update("jax_enable_x64", True)
{BARE}
n, key, rng = {{}}, jax.random.key(0), np.random.default_rng(0)
rt, (v, a, w) = rng.uniform(0.4, 2, n), rng.uniform([-2, 1, 0.3], [2, 3, 0.7], (n, 3)).T.copy()
for _ in range(6):
    start = time.perf_counter()
    jax.block_until_ready({{}})
    print(time.perf_counter() - start)
"""
HEADLINES = {
    "logpdf with sv": "fpt.DDM(1.0, 2.0, 0.4, 0.3, 0.5).logpdf(rt, 1)",
    "draws with shared parameters": "fpt.DDM(1.0, 2.0).sample(key, n)",
    "draws with parameters for each trial": "fpt.DDM(v, a, w).sample(key)",
}


def first_and_later():
    """Plain calls, each in a process of its own."""
    for name, call in HEADLINES.items():
        for count in (1000, harness.LANES):
            printed = harness.python("-c", WARM.format(count, call), **NO_CACHE)
            first, *later = map(float, printed.split())
            print(
                f"{name}, {count}: first {first:.1f} s, then {harness.duration(np.median(later))}"
            )


def script():
    with tempfile.TemporaryDirectory() as folder:
        first, cached, bare = harness.in_turn(
            partial(harness.python, "-c", SCRIPT, **NO_CACHE),
            partial(harness.python, "-c", SCRIPT, XDG_CACHE_HOME=folder),
            partial(harness.python, "-c", BARE),
            rounds=3,
            units=[1, 1, 1],
            ours=0,
        )
    harness.at_most(
        "draws, densities and a gradient, over a bare process", first.wall / bare.wall, 3
    )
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


def first_calls():
    """Each in a process of its own, after its imports."""
    for name, call in FIRST_CALLS.items():
        seconds = float(harness.python("-c", TIMED.format(call), **NO_CACHE))
        print(f"the first call of {name}: {seconds:.1f} s")


def _fit_times(source, call, **environment):
    """The first call's seconds and the later ones', in a process that imports from `source`."""
    path = harness.data_file("roitman_rts.csv")
    printed = harness.python("-P", "-c", FIT.format(call), path, PYTHONPATH=source, **environment)
    first, *later = map(float, printed.split())
    return first, np.median(later)


def fits():
    """Beside version 0.2, if `JAXFPT_RELEASED` names a clone of it."""
    rows, ours = [], str(Path(fpt.__file__).parents[1])
    for name, (call, first_target, later_target) in FITS.items():
        with tempfile.TemporaryDirectory() as folder:
            first, later = _fit_times(ours, call, XDG_CACHE_HOME=folder)
            stored, _ = _fit_times(ours, call, XDG_CACHE_HOME=folder)
        rows.append([name, f"{first:.1f} s", f"{stored:.2f} s", f"{1e3 * later:.0f} ms"])
        if released := os.environ.get("JAXFPT_RELEASED"):
            old_first, old_later = _fit_times(released, call, **NO_CACHE)
            harness.at_most(f"{name}: the first call over 0.2's", first / old_first, first_target)
            harness.at_most("    a later call over 0.2's", later / old_later, later_target)
    harness.table("fits", rows)


def command():
    path = harness.data_file("roitman_rts.csv")
    fit = ["-m", "jaxfpt", "fit", path, "--choice", "correct", "--where", "monkey == 1"]
    fit += ["-p", "v ~ 0 + coh"]
    with tempfile.TemporaryDirectory() as folder:
        first, again, bare = harness.in_turn(
            partial(harness.python, *fit, **NO_CACHE),
            partial(harness.python, *fit, XDG_CACHE_HOME=folder),
            partial(harness.python, "-c", BARE),
            rounds=5,
            units=[1, 1, 1],
            ours=0,
        )
    harness.at_most("jaxfpt fit, over a bare process", first.wall / bare.wall, 2.4)
    harness.at_most("the same again", again.wall / bare.wall, 1.7)
    names = "`jaxfpt fit`, the first time", "`jaxfpt fit` again", "A bare JAX process"
    timings = zip(names, (first, again, bare), strict=True)
    harness.table("command", [[name, f"{x.wall:.2f} s"] for name, x in timings])


def run():
    script()
    first_and_later()
    first_calls()
    fits()
    command()
    sizes()
