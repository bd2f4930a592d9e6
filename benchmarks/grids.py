"""A `Diffusion` under `jit` and `vmap`, over wide grids of 1,000 sets of parameters."""

import dataclasses
from functools import partial

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness

SETS, CHECKED = 1000, 40
TIME, BOTH = np.linspace(0.02, 0.7, 35)[:, None], np.array([0, 1])
GRIDS = {
    fpt.models.leaky: ((-3, 3), (0.6, 4), (-3, 8), (0.2, 0.8)),
    fpt.models.weibull_collapse: ((-3, 3), (0.6, 4), (0.3, 4), (0.5, 5)),
}


def over_grid(model, ranges):
    def density(parameters, **settings):
        return dataclasses.replace(model(*parameters), **settings).pdf(TIME, BOTH)

    name = model.__name__
    sets = np.random.default_rng(0).uniform(*np.transpose(ranges), (SETS, len(ranges)))
    refined = jax.jit(jax.vmap(density))
    unrefined = jax.jit(jax.vmap(partial(density, refinements=0)))
    found, first = harness.once(partial(refined, sets))
    _, again = harness.once(partial(refined, sets))
    harness.at_most(f"{name}: sets that are NaN", np.isnan(found).any((1, 2)).sum(), 0)
    print(f"    {harness.duration(again.wall / SETS)} a set; first call {first.wall:.1f} s")

    single = jax.jit(partial(density, refinements=0))
    together, alone = harness.in_turn(
        partial(unrefined, sets),
        lambda: [single(x).block_until_ready() for x in sets[::4]],
        rounds=3,
        units=[SETS, SETS // 4],
    )
    harness.speed_up("    an unrefined set in the grid", together, alone, "one alone", 3)
    is_hard = np.isnan(unrefined(sets)).any((1, 2))
    print(f"    {is_hard.sum()} sets were refined")

    # The reference has four times the first nodes, and its own check is held to the same accuracy.
    checked = np.r_[
        np.flatnonzero(is_hard)[: CHECKED // 2], np.flatnonzero(~is_hard)[: CHECKED // 2]
    ]
    true = np.stack([density(x.tolist(), nodes=64) for x in sets[checked]])
    gaps = np.asarray(found)[checked] - true
    errors = np.abs(gaps.cumsum(1)).max() * (TIME[1, 0] - TIME[0, 0])
    harness.at_most(f"    error in the probability by any time, of {CHECKED} sets", errors, 1e-4)


def run():
    for model, ranges in GRIDS.items():
        over_grid(model, ranges)
