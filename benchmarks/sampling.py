"""Time for each of 10^6 draws, against polyagamma and ssm-simulators, and under `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.harness import LANES

KEY = jax.random.key(0)

# ssm-simulators pays in Python for each parameter set. To time its C, it draws 1,000 times from
# each of the first 100 sets.
SSM_SETS, SSM_LANES = 100, 100_000


@partial(jax.jit, static_argnums=(2, 3))
def draw(key, model, shape=LANES, method="auto"):
    return model.sample(key, shape, method)


def against_polyagamma():
    polyagamma = harness.peer("polyagamma").random_polyagamma
    rng = np.random.default_rng(0)
    cases = [(f"A draw with a shared drift of {v:g}", v, 4) for v in (1.0, 0.0, 0.5, 2.0, 5.0)]
    for name, v, target in [
        *cases,
        ("A draw with a drift for each trial", rng.normal(1, 1, LANES), 3),
    ]:
        model = fpt.DDM(jnp.asarray(v), 2.0)
        calls = [partial(draw, KEY, model, LANES, method) for method in ("auto", "rejection")]
        calls.append(partial(polyagamma, 1, 2 * v, size=LANES, method="devroye", random_state=rng))
        auto, rejection, theirs = harness.in_turn(*calls)
        is_shown = np.ndim(v) or v == 1
        harness.speed_up(name, auto, theirs, "polyagamma", target, name if is_shown else None)
        if np.ndim(v):
            timings = harness.in_turn(partial(model.sample, KEY), calls[-1])
            harness.speed_up(
                "    a plain call", *timings, "polyagamma", target, "The same as a plain call"
            )
        error = float(calls[0]().time.mean() / model.mean().mean() - 1)
        print(f"    mean time off by {error:+.2%}; rejection {harness.duration(rejection.wall)}")


def against_ssm_simulators():
    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    v, a, w = np.random.default_rng(0).uniform([-2, 1, 0.3], [2, 3, 0.7], (LANES, 3)).T
    model = fpt.DDM(*map(jnp.asarray, (v, a, w)))
    # Its boundaries are at plus and minus its `a`.
    theta = np.column_stack([v, a / 2, w, np.zeros(LANES)])[:SSM_SETS]
    theirs = partial(simulator, theta, model="ddm", n_samples=SSM_LANES // SSM_SETS, random_state=0)
    ours = partial(draw, KEY, model)
    timings = harness.in_turn(ours, theirs, rounds=5, units=[LANES, SSM_LANES])
    harness.speed_up(
        "v, a and w for each trial",
        *timings,
        "ssm-simulators",
        80,
        "A draw with `v`, `a` and `w` for each trial",
    )
    exact = model.mean()
    errors = ours().time.mean() / exact.mean(), theirs()["rts"].mean() / exact[:SSM_SETS].mean()
    print("    mean time off by {:+.2%}; theirs by {:+.2%}".format(*(float(x) - 1 for x in errors)))


def under_vmap():
    model, drifts = fpt.DDM(1.0, 2.0), jnp.linspace(-3, 3, 1000)
    for count in (1000, LANES):
        keys = jax.random.split(KEY, count)
        shape = (LANES // count,) if count < LANES else ()
        for method in ("auto", "table"):
            mapped = jax.jit(jax.vmap(partial(draw, shape=shape, method=method), (0, None)))
            timings = harness.in_turn(partial(mapped, keys, model), partial(draw, KEY, model))
            harness.speed_up(f"vmap over {count} keys, {method}", *timings, "broadcasting", 0.5)

    for each in (1, 20, 200):
        keys, own = jax.random.split(KEY, LANES // each), jnp.linspace(-3, 3, LANES // each)
        mapped = jax.jit(jax.vmap(lambda key, v, n=each: draw(key, fpt.DDM(v, 2.0), n)))
        broadcast = partial(draw, KEY, fpt.DDM(own[:, None], 2.0), (len(own), each))
        timings = harness.in_turn(partial(mapped, keys, own), broadcast)
        name = f"vmap over keys and drifts, {each} draws each"
        harness.speed_up(name, *timings, "broadcasting", 1 / 1.5)

    keys, grid = jax.random.split(KEY, 1000), fpt.DDM(drifts[:, None], 2.0)
    mapped = jax.jit(jax.vmap(lambda key, v: draw(key, fpt.DDM(v, 2.0), 1000)))
    timings = harness.in_turn(partial(mapped, keys, drifts), partial(draw, KEY, grid, (1000, 1000)))
    harness.speed_up("sample, vmap over a grid of 1000", *timings, "broadcasting", 0.5)

    passage = model.sample(KEY, 1000)
    score = jax.jit(lambda v, passage: fpt.DDM(v, 2 + v / 3).logpdf(*passage))
    mapped = jax.jit(jax.vmap(score, (0, None)))
    timings = harness.in_turn(
        partial(mapped, drifts, passage), partial(score, drifts[:, None], passage)
    )
    harness.speed_up("logpdf, vmap over a grid of 1000", *timings, "broadcasting", 0.5)


def run():
    under_vmap()
    against_polyagamma()
    against_ssm_simulators()
