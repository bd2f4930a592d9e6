"""Everyone's trials in one array, scored under each person's coefficients."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.bayes.population import Pooled
from jaxfpt.design.lapses import LapseTimes
from jaxfpt.design.objectives import OBJECTIVES, Rows, row_model
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.fitting.batches import padded

# Each person has one block, unless that pads the trials by more than this; then blocks are short.
_MOST_PADDING, _SHORT_BLOCK = 1.15, 32


class Blocks(NamedTuple):
    """Arrays `[block, trial]`. The trials of a block are one person's, or weightless padding."""

    person: Array | np.ndarray  # [block]
    rows: Rows  # whose `trial` is the row of the table
    lapse_times: LapseTimes
    # [term, block, trial], or with a last axis of responses. A constant parameter has none.
    designs: Mapping[str, Array | np.ndarray]
    covariates: Mapping[str, Array | np.ndarray]
    missed: tuple[np.ndarray, ...] | None  # the indices of the trials with no response, if any


def blocks_of(study: Study, groups: list[GroupTrials]) -> Blocks:
    """Cut each person's trials into padded blocks of one width."""
    counts = np.array([len(group.members) for group in groups])
    width = counts.max() if counts.max() <= _MOST_PADDING * counts.mean() else _SHORT_BLOCK
    lengths = [min(width, count - first) for count in counts for first in range(0, count, width)]
    rows, real = padded([g.rows._replace(trial=g.members) for g in groups], lengths, width)
    person = np.repeat(np.arange(len(groups)), -(-counts // width))
    designs = {
        p.name: p.design.by_trial(p.design.matrix.T[:, p.design.places(rows.trial)])
        for p in study.specification.estimated
        if not p.design.is_constant
    }
    longest = np.array([group.rt.max() for group in groups])[person, None]
    covariates = {name: x[rows.trial] for name, x in study.specification.covariates.items()}
    missed = np.nonzero(real & rows.limits.missed) if np.any(rows.limits.missed) else None
    lapse_times = LapseTimes.of(study.specification.lapse_range, longest)
    return Blocks(
        person, rows._replace(weight=1.0 * real), lapse_times, designs, covariates, missed
    )


def linear_values(pooled: Pooled, blocks: Blocks, theta: Array) -> Array:
    """A parameter in each trial, on the scale of its link."""
    own = pooled.scale.inverse(theta[:, pooled.place])[blocks.person]
    if pooled.name not in blocks.designs:
        return own
    design = blocks.designs[pooled.name]
    weights = own.T.reshape(*own.T.shape, *(1,) * (design.ndim - 2))
    return reduce(jnp.add, (weights[k] * design[k] for k in range(len(pooled.terms))))


def scores(study: Study, population: list[Pooled], blocks: Blocks, theta: Array) -> Array:
    """The log-likelihood of each trial, from `theta[person, coefficient]` on the pooling scale."""
    values: dict[str, ArrayLike] = {**study.specification.fixed, **blocks.covariates}
    allowed: Array | bool = True
    for pooled in population:
        own = linear_values(pooled, blocks, theta)
        if pooled.name in blocks.designs:
            low, high = pooled.parameter.linked_bounds
            within = (own >= low) & (own <= high)
            allowed &= within.all(2) if within.ndim > 2 else within
        values[pooled.name] = pooled.parameter.link.inverse(own)
    rows, has_lapses = blocks.rows, study.specification.has_lapses
    model = row_model(
        study.specification.model, values, rows, has_lapses, blocks.lapse_times, blocks.missed
    )
    found = OBJECTIVES["likelihood"].scores(model, rows)
    return jnp.where(rows.weight > 0, jnp.where(allowed, found, -jnp.inf), 0)
