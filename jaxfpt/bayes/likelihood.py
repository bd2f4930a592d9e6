"""Everyone's trials in one array, scored under each person's coefficients."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.bayes.groupings import Grouping
from jaxfpt.bayes.population import Pooled
from jaxfpt.design.contaminants import Suspects, with_best_shares
from jaxfpt.design.formulas import Design
from jaxfpt.design.lapses import LapseTimes
from jaxfpt.design.learning import VALUES, Course, of_choices
from jaxfpt.design.objectives import OBJECTIVES, Rows, row_model, with_long_rows
from jaxfpt.design.series import LongRows
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.extend import BaseProcess
from jaxfpt.fitting.batches import padded
from jaxfpt.fitting.loss import Scores

# Each person has one block, unless that pads the trials by more than this; then blocks are short.
_MOST_PADDING, _SHORT_BLOCK = 1.15, 32


class CrossedBlocks(NamedTuple):
    """A further grouping, laid out as the trials are."""

    level: Array | np.ndarray  # [block, trial]
    designs: Mapping[str, Array | np.ndarray]  # of its effects, by parameter


class Blocks(NamedTuple):
    """Arrays `[block, trial]`. The trials of a block are one person's, or weightless padding."""

    person: Array | np.ndarray  # [block]
    rows: Rows  # whose `trial` is the row of the table
    lapse_times: LapseTimes
    # [term, block, trial], or with a last axis of responses. A constant parameter has none.
    designs: Mapping[str, Array | np.ndarray]
    covariates: Mapping[str, Array | np.ndarray]
    missed: tuple[np.ndarray, ...] | None  # the indices of the trials with no response, if any
    long: LongRows | None = None
    # With learning: each person's history, and where each trial's values are among everyone's.
    course: Course | None = None
    places: Array | np.ndarray | None = None
    crossed: tuple[CrossedBlocks, ...] = ()
    # What their effects add to a parameter in each trial, on the scale of pooling: see `shifted`.
    shifts: Mapping[str, Array] | None = None
    suspects: Suspects | None = None  # needed only for the blocks of several people


def _in_blocks(design: Design, trial: np.ndarray) -> np.ndarray:
    return design.by_trial(design.matrix.T[:, design.places(trial)])


def blocks_of(
    study: Study,
    groups: list[GroupTrials],
    one_each: bool = False,
    crossed: Sequence[Grouping] = (),
) -> Blocks:
    """Cut each person's trials into padded blocks of one width, or with `one_each` into one."""
    counts = np.array([len(group.members) for group in groups])
    one_each = one_each or bool(counts.max() <= _MOST_PADDING * counts.mean())
    width = int(counts.max()) if one_each else _SHORT_BLOCK
    lengths = [min(width, n - first) for n in counts.tolist() for first in range(0, n, width)]
    rows, real = padded([g.rows._replace(trial=g.members) for g in groups], lengths, width)
    person = np.repeat(np.arange(len(groups)), -(-counts // width))
    designs = {
        p.name: _in_blocks(p.design, rows.trial)
        for p in study.specification.estimated
        if not p.design.is_constant
    }
    longest = np.array([group.rt.max() for group in groups])[person, None]
    covariates = {name: x[rows.trial] for name, x in study.specification.covariates.items()}
    missed = np.nonzero(real & rows.limits.missed) if np.any(rows.limits.missed) else None
    lapse_times = LapseTimes.of(study.specification.lapse_range, longest)
    long = course = places = None
    if (series := study.specification.series) is not None:
        if study.scores_long_rows_apart and (is_long := real & series.is_long(rows.trial)).any():
            # There are two at least, since a single row would be taken for one that all share.
            own = tuple(np.resize(x, max(len(x), 2)) for x in np.nonzero(is_long))
            beyond = len(person) * (np.arange(len(own[0])) >= is_long.sum())
            long = LongRows((own[0] + beyond, own[1]), series.padded(rows.trial[own]))
        covariates |= series.padded(rows.trial, long and series.widths[0])
    if (learning := study.specification.learning) is not None:
        pasts = [group.past for group in groups if group.past is not None]
        course = learning.courses(pasts, max(len(past.rows) for past in pasts))
        places = learning.places(learning.history.scored[rows.trial])
    rows = rows._replace(weight=1.0 * real)
    others = tuple(
        CrossedBlocks(
            x.level[rows.trial], {name: _in_blocks(y, rows.trial) for name, y in x.designs.items()}
        )
        for x in crossed
    )
    blocks = Blocks(
        person, rows, lapse_times, designs, covariates, missed, long, course, places, others
    )
    return blocks._replace(
        suspects=rows.contaminants and Suspects.of(rows.contaminants, real, person)
    )


def shifted(
    crossed: Sequence[Grouping], blocks: Blocks, effects: Sequence[Array | np.ndarray]
) -> Blocks:
    """The blocks with each further grouping's `effects[level, effect]` in place.

    Effects may have a first axis of people, so that a gradient tells apart each person's share.
    """
    shifts: dict[str, Array] = {}
    for grouping, (level, designs), own in zip(crossed, blocks.crossed, effects, strict=True):
        index = level if own.ndim == 2 else (blocks.person[:, None], level)
        for name, design in designs.items():
            for k, column in zip(np.r_[grouping.places(name)], design, strict=True):
                value = jnp.asarray(own)[..., k][index]
                value = value if column.ndim == 2 else value[..., None]
                shifts[name] = shifts.get(name, 0) + value * column
    return blocks._replace(shifts=shifts or None)


def linear_values(pooled: Pooled, blocks: Blocks, theta: Array) -> Array:
    """A parameter in each trial, on the scale of its link."""

    def combined(coefficients: Array) -> Array:
        own = coefficients[blocks.person]
        if pooled.name not in blocks.designs:
            return own
        design = blocks.designs[pooled.name]
        weights = own.T.reshape(*own.T.shape, *(1,) * (design.ndim - 2))
        return reduce(jnp.add, (weights[k] * design[k] for k in range(len(pooled.terms))))

    if (shift := (blocks.shifts or {}).get(pooled.name)) is None:
        return combined(pooled.scale.inverse(theta[:, pooled.place]))
    return pooled.scale.inverse(combined(theta[:, pooled.place]) + shift)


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


def _learned(study: Study, population: list[Pooled], blocks: Blocks, theta: Array) -> Array:
    """The values `[block, trial, choice]`, from all the people's histories side by side."""
    learning, course = study.specification.learning, blocks.course
    assert learning is not None
    assert course is not None
    assert blocks.places is not None
    params: dict[str, ArrayLike] = dict(course.given)
    for pooled in (x for x in population if x.name in learning.names):
        own = pooled.scale.inverse(theta[:, pooled.place])
        design = course.designs.get(pooled.name)
        linear = own[:, 0] if design is None else jnp.einsum("pk,pks->ps", own, design)
        params[pooled.name] = pooled.parameter.link.inverse(linear)
    learned = learning.rule.run_side_by_side(course, params, study.specification.fixed)
    return of_choices(learned, blocks.places * len(theta) + blocks.person[:, None, None])


def arguments(
    study: Study, population: list[Pooled], blocks: Blocks, theta: Array
) -> dict[str, ArrayLike]:
    """The model's arguments and the lapse, in each trial."""
    values: dict[str, ArrayLike] = {**study.specification.fixed, **blocks.covariates}
    for pooled in population:
        values[pooled.name] = pooled.parameter.link.inverse(linear_values(pooled, blocks, theta))
    if study.specification.learning is not None:
        values[VALUES] = _learned(study, population, blocks, theta)
    return values


def scores(
    study: Study,
    population: list[Pooled],
    blocks: Blocks,
    theta: Array,
    effort: tuple[int, ArrayLike] | None = None,
) -> Scores:
    """The log-likelihood of each trial, from `theta[person, coefficient]` on the pooling scale.

    Each person's shares of contaminants are at their best for those coefficients.
    `effort` holds a solver to one level of refinement and a slack, as `with_effort` does.
    """

    def make(values: dict[str, ArrayLike]) -> BaseProcess:
        process = study.specification.model(values)
        return process if effort is None else process.with_effort(*effort)

    values, rows = arguments(study, population, blocks, theta), blocks.rows
    has_lapses = study.specification.has_lapses
    model = row_model(make, values, rows, has_lapses, blocks.lapse_times, blocks.missed)
    found = OBJECTIVES["likelihood"].scores(model, rows)
    found = with_long_rows(found, make, values, rows, has_lapses, blocks.lapse_times, blocks.long)
    found, shares = with_best_shares(found, rows.contaminants, rows.weight, blocks.suspects)
    shares = jnp.broadcast_to(shares, (len(theta), shares.shape[1]))
    found = jnp.where(within_bounds(population, blocks, theta), found, -jnp.inf)
    return Scores(jnp.where(rows.weight > 0, found, 0), shares)
