"""From each person's coefficients, and the effects of further groupings, to the likelihood."""

import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.bayes.population import Pooled
from jaxfpt.bayes.random_effects import Grouping
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.layout import Blocks, CrossedBlocks, in_blocks, lay_out
from jaxfpt.design.likelihood import Likelihood, Scores, Values, within_bounds
from jaxfpt.design.study import GroupTrials, Study

# Each person has one block, unless that pads the trials by more than this; then blocks are short.
_MOST_PADDING, _SHORT_BLOCK = 1.15, 32


def blocks_of(
    study: Study, groups: list[GroupTrials], apart: bool = False, crossed: Sequence[Grouping] = ()
) -> Blocks:
    """Everyone's trials with their designs. If they are scored `apart`, each has one block."""
    counts = np.array([len(group.members) for group in groups])
    is_even = apart or counts.max() <= _MOST_PADDING * counts.mean()
    blocks = lay_out(study, groups, int(counts.max()) if is_even else _SHORT_BLOCK, apart)

    def laid_out(designs: Mapping[str, Design]) -> dict[str, np.ndarray]:
        return {name: in_blocks(x, blocks.rows.trial) for name, x in designs.items()}

    designs = {p.name: p.design for p in study.specification.estimated if not p.design.is_constant}
    others = [CrossedBlocks(x.level[blocks.rows.trial], laid_out(x.designs)) for x in crossed]
    return blocks._replace(designs=laid_out(designs), crossed=tuple(others))


def shifted(
    crossed: Sequence[Grouping], blocks: Blocks, effects: Sequence[Array | np.ndarray]
) -> Blocks:
    """The blocks with each further grouping's `effects[level, effect]` in place.

    Effects may have a first axis of people, so that a gradient tells apart each person's share.
    """
    shifts: dict[str, Array] = {}
    for grouping, (level, designs), own in zip(crossed, blocks.crossed, effects, strict=True):
        index = level if own.ndim == 2 else (blocks.group[:, None], level)
        for name, design in designs.items():
            for k, column in zip(np.r_[grouping.places(name)], design.swapaxes(0, 1), strict=True):
                value = jnp.asarray(own)[..., k][index]
                value = value if column.ndim == 2 else value[..., None]
                shifts[name] = shifts.get(name, 0) + value * column
    return blocks._replace(shifts=shifts)


def predictor(pooled: Pooled, blocks: Blocks, theta: Array) -> Array:
    """A parameter in each trial, on the scale of its link."""
    if (shift := blocks.shifts.get(pooled.name)) is None:
        return blocks.predictor(pooled.name, pooled.scale.inverse(theta[..., pooled.place]))
    return pooled.scale.inverse(blocks.predictor(pooled.name, theta[..., pooled.place]) + shift)


def is_allowed(population: list[Pooled], blocks: Blocks, theta: Array) -> Array | bool:
    """Whether every formula keeps its parameter within its bounds, in each trial."""
    allowed: Array | bool = True
    for pooled in population:
        low, high = pooled.parameter.linked_bounds
        if pooled.name in blocks.designs and np.isfinite([low, high]).any():
            allowed &= within_bounds(predictor(pooled, blocks, theta), low, high, blocks.rows)
    return allowed


def arguments(study: Study, population: list[Pooled], blocks: Blocks, theta: Array) -> Values:
    """The model's arguments and the lapse, in each trial."""
    coefficients = {x.name: x.scale.inverse(theta[..., x.place]) for x in population}
    predictors = {x.name: predictor(x, blocks, theta) for x in population}
    return Likelihood.of(study.specification).arguments(blocks, coefficients, predictors)


def scores(
    study: Study,
    population: list[Pooled],
    blocks: Blocks,
    theta: Array,
    level: int | None = None,
    slack: ArrayLike = 1.0,
) -> Scores:
    """The log-likelihood of each trial, from `theta[person, coefficient]` on the pooling scale."""
    likelihood = Likelihood.of(study.specification).at_level(level)
    rows, shares = likelihood.scores(blocks, arguments(study, population, blocks, theta), slack)
    rows = jnp.where(is_allowed(population, blocks, theta), rows, -jnp.inf)
    shares = jnp.broadcast_to(shares, (math.prod(theta.shape[:-1]), shares.shape[1]))
    return Scores(jnp.where(blocks.rows.weight > 0, rows, 0), shares)
