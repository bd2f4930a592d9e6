"""Everyone's trials in one array, scored under each person's coefficients."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.bayes.population import Pooled
from jaxfpt.fitting.batches import padded
from jaxfpt.fitting.coordinates import linked_bounds
from jaxfpt.fitting.objectives import OBJECTIVES, Rows, scene_of
from jaxfpt.fitting.specification import build, take
from jaxfpt.fitting.study import GroupTrials, Study

# Each person has one block, unless that pads the trials by more than this; then blocks are short.
_MOST_PADDING, _SHORT_BLOCK = 1.15, 32


class Blocks(NamedTuple):
    """Arrays `[block, trial]`. The trials of a block are one person's, or weightless padding."""

    person: Any  # [block]
    rows: Rows  # whose `trial` is the row of the table
    longest: Any
    designs: dict[str, Any]  # [term, block, trial]; none for a constant
    covariates: dict[str, Any]
    missed: Any  # the indices of the trials with no response, if there are any


def blocks_of(study: Study, groups: list[GroupTrials]) -> Blocks:
    counts = np.array([len(group.members) for group in groups])
    width = counts.max() if counts.max() <= _MOST_PADDING * counts.mean() else _SHORT_BLOCK
    lengths = [min(width, count - first) for count in counts for first in range(0, count, width)]
    rows, real = padded([g.rows._replace(trial=g.members) for g in groups], lengths, width)
    person = np.repeat(np.arange(len(groups)), -(-counts // width))
    designs = {
        p.name: p.design.matrix.T[:, rows.trial]
        for p in study.specification.estimated
        if not p.design.is_constant
    }
    longest = np.array([group.rt.max() for group in groups])[person, None]
    covariates = take(study.specification.covariates, rows.trial)
    missed = np.nonzero(real & rows.limits.missed) if np.any(rows.limits.missed) else None
    return Blocks(person, rows._replace(weight=1.0 * real), longest, designs, covariates, missed)


def scores(study: Study, population: list[Pooled], blocks: Blocks, theta: Array) -> Array:
    """The log-likelihood of each trial, from `theta[person, coefficient]` on the pooling scale."""
    values: dict[str, Any] = {**study.specification.fixed, **blocks.covariates}
    allowed: Any = True
    for pooled in population:
        own = pooled.scale.inverse(theta[:, pooled.place])[blocks.person]
        if pooled.name in blocks.designs:
            design = blocks.designs[pooled.name]
            own = sum(own[:, k, None] * design[k] for k in range(len(pooled.terms)))
            low, high = linked_bounds(pooled.parameter)
            allowed &= (own >= low) & (own <= high)
        values[pooled.name] = pooled.parameter.link.inverse(own)
    rows, make = blocks.rows, partial(build, study.specification.model)
    lapse = None if study.specification.fixed.get("lapse") == 0 else values["lapse"]
    scene = scene_of(make, values, rows, lapse, blocks.longest, blocks.missed)
    found = OBJECTIVES["likelihood"].scores(scene, rows)
    return jnp.where(rows.weight > 0, jnp.where(allowed, found, -jnp.inf), 0)


class Wall(NamedTuple):
    """Without lapses, `t0` is under each response time, which caps each of its levels."""

    pooled: Pooled
    room: np.ndarray  # [level, block, trial]: the time on the scale of pooling; infinite if unused
    fixed: np.ndarray  # [person, coefficient]: the caps, were the other terms of `t0` zero

    def caps(self, blocks: Blocks, theta: Array) -> Any:
        """`[person, coefficient]`, given the terms of `t0` that are not levels."""
        pooled = self.pooled
        if pooled.levels.all():
            return self.fixed
        first = pooled.place.start + len(self.room)
        others = theta[blocks.person, first : pooled.place.stop]
        taken = jnp.einsum("bk,kbt->bt", others, blocks.designs[pooled.name][len(self.room) :])
        lowest = jax.ops.segment_min((self.room - taken).min(2).T, blocks.person, len(theta))
        return jnp.asarray(self.fixed).at[:, pooled.place.start : first].set(lowest)


def wall_of(study: Study, population: list[Pooled], blocks: Blocks) -> Wall | None:
    pooled = next((p for p in population if p.parameter.field == "t0" and p.levels.any()), None)
    if pooled is None or study.specification.fixed.get("lapse") != 0:
        return None
    rows, parameter = blocks.rows, pooled.parameter
    used = parameter.design.matrix.T[pooled.levels][:, rows.trial] == 1
    used &= rows.rt < parameter.link.domain.high
    if rows.limits.missed is not None:
        used &= ~rows.limits.missed
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(used, pooled.scale.forward(parameter.link.forward(rows.rt)), np.inf)
    fixed = np.full((blocks.person.max() + 1, len(study.specification.terms)), np.inf)
    np.minimum.at(fixed[:, pooled.place][:, : len(room)], blocks.person, room.min(2).T)
    return Wall(pooled, room, fixed)
