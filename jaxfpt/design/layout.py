"""The one layout of trials: rectangular blocks, each of which holds trials of one group."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.design.censoring import Limits
from jaxfpt.design.contaminants import Suspects
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.lapses import LapseTimes
from jaxfpt.design.learning.rule import Course
from jaxfpt.design.merging import kinds_of_misses
from jaxfpt.design.objectives import Rows
from jaxfpt.design.states.forward_backward import Steps
from jaxfpt.design.study import GroupTrials, Study

_Arrays = Mapping[str, Array | np.ndarray]
# Each size of the room for kinds of missed trial compiles. So it holds the kinds that a sample of
# the trials has, missed or not, up to this many; and is doubled as often as needed.
_USUAL_MISSES, _SAMPLE = 32, 256
# From this many terms, looking up the levels of a factor is quicker than adding up its columns.
_MANY_TERMS = 10


class LongRows(NamedTuple):
    """The rows whose series are longer than the usual width."""

    places: Array | np.ndarray
    series: _Arrays


class Misses(NamedTuple):
    """The rows with no response, whose probability is dear, and is the same for many of them."""

    examples: Array | np.ndarray  # the index of one row of each kind
    kinds: Array | np.ndarray  # for each such row, the place of its example

    @classmethod
    def in_any_row(cls, rows: Rows) -> "Misses | None":
        """For a vector of rows, every one of which is to be its own example."""
        every = np.arange(len(rows.rt))
        return None if rows.limits.missed is None else cls(every, every)


class SparseDesign(NamedTuple):
    """A design of many terms, of which each row has few: both arrays are `[block, few, row]`."""

    terms: Array | np.ndarray
    weights: Array | np.ndarray


def sparse_if_shorter(design: np.ndarray) -> np.ndarray | SparseDesign:
    """A design `[block, term, row]`, with only the terms that each row has if that saves much."""
    if design.shape[1] < _MANY_TERMS:
        return design
    few = max(np.count_nonzero(design, axis=1).max(), 1)
    if few * _MANY_TERMS > 2 * design.shape[1]:
        return design
    terms = np.argsort(design == 0, axis=1, kind="stable")[:, :few]
    return SparseDesign(terms.astype(np.int32), np.take_along_axis(design, terms, 1))


class CrossedBlocks(NamedTuple):
    """A further grouping of a hierarchical model, such as the items."""

    level: Array | np.ndarray
    designs: _Arrays  # of its effects, by parameter


class Blocks(NamedTuple):
    """Arrays `[block, row]`, padded with weightless copies; or for one block alone, `[row]`.

    Indices of rows are flat, over all that is scored together. One beyond the end is padding.
    """

    rows: Rows  # whose `trial` is a row of the table
    lapse_times: LapseTimes
    missed: Misses | None = None
    group: Any = None  # [block]; None for a block alone
    covariates: _Arrays = {}  # noqa: RUF012
    # [block, term, row], or with a last axis of states and responses. A constant parameter has
    # none.
    designs: Mapping[str, Array | np.ndarray | SparseDesign] = {}
    long: LongRows | None = None
    # With learning: each group's history, and where each row's values are in it.
    course: Course | None = None
    places: Array | np.ndarray | None = None
    steps: Steps | None = None  # with hidden states, those of each group's chain
    suspects: Suspects | None = None  # needed only if several groups are scored together
    key: Array | None = None  # for the objective "simulation"
    crossed: tuple[CrossedBlocks, ...] = ()
    shifts: _Arrays = {}  # noqa: RUF012  # what the effects of those add to a parameter in each row

    def one(self, block: Array | int) -> "Blocks":
        """One of the blocks that were laid out `apart`."""
        return jax.tree.map(lambda x: x[block], self._replace(group=None))

    def predictor(self, name: str, coefficients: Array) -> Array:
        """A parameter in each row, from `coefficients[group, term]` or one group's `[term]`."""
        weights = coefficients if self.group is None else coefficients[self.group]
        if name not in self.designs:
            return weights[0] if self.group is None else weights
        design, axis = self.designs[name], weights.ndim - 1
        if isinstance(design, SparseDesign):
            assert self.group is None
            return reduce(jnp.add, weights[design.terms] * design.weights)
        weights = weights.reshape(*weights.shape, *(1,) * (design.ndim - weights.ndim))
        pairs = zip(jnp.moveaxis(weights, axis, 0), jnp.moveaxis(design, axis, 0), strict=True)
        return reduce(jnp.add, (weight * column for weight, column in pairs))

    def table_order(self) -> np.ndarray:
        """The flat index of each trial's row, in the order of the study's table."""
        real = np.flatnonzero(self.rows.weight)
        return real[np.argsort(self.rows.trial.ravel()[real])]


def padded(parts: list[Any], lengths: list[int], width: int) -> tuple[Any, np.ndarray]:
    """Concatenate pytrees of vectors, and cut them into rows of these lengths, padded to `width`.

    Also returns a mask of the entries that are not padding.
    """
    real = np.arange(width) < np.array(lengths)[:, None]
    firsts = np.cumsum(lengths) - lengths

    def pad(*vectors: np.ndarray) -> np.ndarray:
        whole = np.concatenate(vectors) if len(vectors) > 1 else vectors[0]
        if whole.size == real.size:
            return whole.reshape(real.shape)
        rows = np.repeat(whole[firsts, None], width, axis=1)
        rows[real] = whole
        return rows

    return jax.tree.map(pad, *parts), real


def in_blocks(design: Design, trials: np.ndarray) -> np.ndarray:
    """A design as `Blocks` hold it, for the rows `trials[block, row]` of the table."""
    return design.by_trial(design.matrix[design.places(trials)].swapaxes(1, 2))


def _indices(marked: np.ndarray, room: int) -> np.ndarray:
    """Where each row of `marked` is true, padded to `room` with distinct indices beyond its end."""
    width = max(marked.shape[-1], room)
    marked = np.pad(marked, [(0, 0)] * (marked.ndim - 1) + [(0, width - marked.shape[-1])])
    return np.sort(np.arange(width) + width * ~marked)[..., :room]


def _shared(limits: Limits) -> Limits:
    """Reduce a limit that is constant in each block to one column, so it is evaluated once."""
    return jax.tree.map(
        lambda x: x[:, :1] if (x == x[:, :1]).all() else x, limits._replace(missed=None)
    )._replace(missed=limits.missed)


def _usual_room(study: Study) -> int:
    some = np.linspace(0, len(study.table) - 1, _SAMPLE).astype(int)
    return min(kinds_of_misses(study, some, 0 * some).max() + 1, _USUAL_MISSES)


def _misses(missed: np.ndarray, numbers: np.ndarray, room: int | None) -> Misses:
    """From the rows that were missed, and `numbers` that are equal for those of one kind.

    Blocks that are scored apart each have at least this much `room` for their own examples.
    """
    first = np.flatnonzero(missed)[np.unique(numbers, return_index=True)[1]]
    is_example, kinds = np.zeros(missed.shape, bool), np.zeros(missed.shape, np.int32)
    is_example.flat[first] = True
    kinds[missed] = (is_example.cumsum(None if room is None else 1) - 1).flat[first[numbers]]
    if room is None:
        return Misses(np.flatnonzero(is_example), kinds)
    room = 1 << int(is_example.sum(1).max(initial=room) - 1).bit_length()
    return Misses(_indices(is_example, min(room, missed.shape[1])), kinds)


def lay_out(
    study: Study,
    groups: list[GroupTrials],
    width: int,
    apart: bool,
    steps: Callable[[int], int] = int,
    has_crossed: bool = False,
) -> Blocks:
    """Cut each group's rows into blocks of this width. The blocks as yet have no designs.

    If they are to be scored `apart`, each must hold a whole group, and other groups of a like size
    will have the same shapes. `steps` rounds up the length of the longest history. With the effects
    of further groupings, no two trials are taken to be alike.
    """
    specification, counts = study.specification, [len(x.rows.rt) for x in groups]
    lengths = [min(width, count - first) for count in counts for first in range(0, count, width)]
    parts = [x.rows._replace(trial=x.members[x.rows.trial]) for x in groups]
    rows, real = padded(parts, lengths, width)
    rows = rows._replace(weight=rows.weight * real, limits=_shared(rows.limits))
    group = np.repeat(np.arange(len(groups)), -(-np.array(counts) // width))
    longest = np.array([x.rt.max() for x in groups])[group, None]
    covariates = {name: x[rows.trial] for name, x in specification.covariates.items()}
    blocks = Blocks(rows, LapseTimes.of(specification.lapse_range, longest), group=group)

    if rows.limits.missed is not None and (apart or rows.limits.missed.any()):
        missed = rows.limits.missed & real
        trials, owners = rows.trial[missed], group[np.nonzero(missed)[0]]
        numbers = np.arange(len(trials)) if has_crossed else kinds_of_misses(study, trials, owners)
        room = _usual_room(study) if apart else None
        blocks = blocks._replace(missed=_misses(missed, numbers, room))
    if (series := specification.series) is not None:
        if study.scores_long_rows_apart and (is_long := series.is_long(rows.trial) & real).any():
            is_long, trials = (x if apart else x.ravel() for x in (is_long, rows.trial))
            # There are two at least, since a single row would be taken for one that all share.
            places = _indices(is_long, max(2, 1 << int(is_long.sum(-1).max() - 1).bit_length()))
            trials = np.take_along_axis(trials, places % trials.shape[-1], -1)
            blocks = blocks._replace(
                long=LongRows(places, series.padded(trials, series.widths[-1]))
            )
        covariates |= series.padded(rows.trial, blocks.long and series.widths[0])
    if (learning := specification.learning) is not None:
        pasts = [x.past for x in groups if x.past is not None]
        course = learning.courses(pasts, steps(max(len(past.rows) for past in pasts)))
        blocks = blocks._replace(
            course=course, places=learning.places(learning.history.scored[rows.trial])
        )
    if (states := specification.states) is not None:
        block, row = np.nonzero(real)
        places = row if apart else block * width + row
        chains = Steps.of(states.timeline, rows.trial[real], group[block], places, steps)
        blocks = blocks._replace(steps=chains)
    if rows.contaminants is not None and not apart:
        blocks = blocks._replace(suspects=Suspects.of(rows.contaminants, real, group))
    keys = [x.key for x in groups if x.key is not None]
    return blocks._replace(covariates=covariates, key=jnp.stack(keys) if keys else None)
