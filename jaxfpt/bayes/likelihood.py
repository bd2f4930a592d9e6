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
from jaxfpt.extend import BaseProcess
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


def blocks_of(study: Study, groups: list[GroupTrials], one_each: bool = False) -> Blocks:
    """Cut each person's trials into padded blocks of one width, or with `one_each` into one."""
    counts = np.array([len(group.members) for group in groups])
    one_each = one_each or counts.max() <= _MOST_PADDING * counts.mean()
    width = counts.max() if one_each else _SHORT_BLOCK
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


def within_bounds(population: list[Pooled], blocks: Blocks, theta: Array) -> Array | bool:
    """Whether every formula keeps its parameter within its bounds, in each trial."""
    allowed: Array | bool = True
    for pooled in population:
        low, high = pooled.parameter.linked_bounds
        if pooled.name in blocks.designs and np.isfinite([low, high]).any():
            own = linear_values(pooled, blocks, theta)
            within = (own >= low) & (own <= high)
            allowed &= within.all(2) if within.ndim > 2 else within
    return allowed


def arguments(
    study: Study, population: list[Pooled], blocks: Blocks, theta: Array
) -> dict[str, ArrayLike]:
    """The model's arguments and the lapse, in each trial."""
    values: dict[str, ArrayLike] = {**study.specification.fixed, **blocks.covariates}
    for pooled in population:
        values[pooled.name] = pooled.parameter.link.inverse(linear_values(pooled, blocks, theta))
    return values


def scores(
    study: Study,
    population: list[Pooled],
    blocks: Blocks,
    theta: Array,
    effort: tuple[int, ArrayLike] | None = None,
) -> Array:
    """The log-likelihood of each trial, from `theta[person, coefficient]` on the pooling scale.

    `effort` holds a solver to one level of refinement and a slack, as `with_effort` does.
    """

    def make(values: dict[str, ArrayLike]) -> BaseProcess:
        process = study.specification.model(values)
        return process if effort is None else process.with_effort(*effort)

    values, rows = arguments(study, population, blocks, theta), blocks.rows
    has_lapses = study.specification.has_lapses
    model = row_model(make, values, rows, has_lapses, blocks.lapse_times, blocks.missed)
    found = OBJECTIVES["likelihood"].scores(model, rows)
    found = jnp.where(within_bounds(population, blocks, theta), found, -jnp.inf)
    return jnp.where(rows.weight > 0, found, 0)
