"""Groups of a like size, stacked so that they are fitted together and share one compilation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfpt.design.censoring import Limits
from jaxfpt.design.lapses import LapseTimes
from jaxfpt.design.learning import Course
from jaxfpt.design.objectives import Rows
from jaxfpt.design.series import LongRows, Series
from jaxfpt.design.specification import Specification
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.fitting import coordinates
from jaxfpt.fitting.coordinates import Anchors

_SMALLEST_BUCKET = 64
# Compiling once more costs about as much as fitting this many padding trials.
_TRIALS_PER_COMPILATION = 200_000
# Where a row is cheap, small fits are padded to one of these sizes, so that most share a program.
_ROUND_SIZES = (384, 3072)
_FEW_GROUPS = 32
# With this many rows in all, a close fit saves more than a round size that another fit may share.
_MANY_ROWS = 100_000
# A batch has at most this many groups, and unless it has one, at most this many rows.
_MOST_GROUPS, _MOST_ROWS = 64, 2**14
# Room for the trials with no response is this share of a bucket, or all of it: each size compiles.
_MISSED_SHARE = 4


class Group(NamedTuple):
    """One group's arrays, padded to a bucket with weightless copies of its first row."""

    rows: Rows
    lapse_times: LapseTimes
    key: jax.Array | None
    # [anchor, row] or [anchor, row, response], for each parameter that is not a constant
    bases: Mapping[str, jax.Array | np.ndarray]
    given: Mapping[str, jax.Array | np.ndarray]  # fixed parameters and covariates
    missed: jax.Array | np.ndarray | None  # the indices of the rows with no response, if scored
    long: LongRows | None = None
    # With learning: the history, whose designs are by anchor; and where each row's values are.
    course: Course | None = None
    places: jax.Array | np.ndarray | None = None


class Batch(NamedTuple):
    """Arrays with a group on each row. Trials are padded with copies of the first."""

    rt: np.ndarray
    choice: np.ndarray
    real: np.ndarray
    anchors: list[Anchors]
    groups: Group  # on the device, repeated up to the capacity

    @property
    def counts(self) -> np.ndarray:
        return self.real.sum(1)

    @property
    def active(self) -> np.ndarray:
        return np.concatenate([own.active for own in self.anchors], axis=1)

    @property
    def to_terms(self) -> np.ndarray:
        """`[group, term, anchor]`, over all parameters."""
        matrix, end = np.zeros(self.active.shape + self.active.shape[1:]), 0
        for own in self.anchors:
            part = slice(end, end := end + own.active.shape[1])
            matrix[:, part, part] = own.to_terms
        return matrix


def buckets(sizes: list[int], cheap: bool = False) -> list[int]:
    """A padded size for each group: as few distinct ones as is worth while.

    If rows are `cheap` to score, a few small groups are all padded to one of two round sizes. That
    wastes milliseconds, and saves fits of other sizes the seconds of compiling again.
    """
    if cheap and len(sizes) <= _FEW_GROUPS and max(sizes, default=0) <= _ROUND_SIZES[-1]:
        return [min(size for size in _ROUND_SIZES if size >= max(sizes)) for _ in sizes]
    found, current = [0] * len(sizes), None
    order, many = sorted(range(len(sizes)), key=lambda i: -sizes[i]), sum(sizes) > _MANY_ROWS
    for rank, i in enumerate(order):
        step = 8 if many else max(_SMALLEST_BUCKET, 2 ** (sizes[i].bit_length() - 2))
        needed = -(-sizes[i] // step) * step
        if current is None or (current - needed) * (len(sizes) - rank) > _TRIALS_PER_COMPILATION:
            current = needed
        found[i] = current
    return found


def _capacity(specification: Specification, bucket: int) -> int:
    # A solver is refined for each group alone.
    return 1 if specification.solved else min(max(_MOST_ROWS // bucket, 1), _MOST_GROUPS)


def _has_cheap_rows(study: Study) -> bool:
    """Whether each row is scored in closed form, so that padding adds little to a fit's time."""
    specification, traits = study.specification, study.specification.model.traits
    present = {p.name for p in specification.estimated} | set(specification.covariates)
    present |= {name for name, value in specification.fixed.items() if value}
    roles = {own.role for name, own in traits.declared.items() if name in present}
    integrates = (roles | traits.hidden_roles) & {"start_range", "non_decision_range"}
    is_simple = not (integrates or traits.is_solved or traits.is_race or traits.is_users)
    is_simple &= specification.series is None and specification.learning is None
    return is_simple and study.objective == "likelihood"


def plan(study: Study, groups: list[GroupTrials]) -> list[tuple[int, np.ndarray]]:
    """The bucket and the groups of each batch."""
    specification, cheap = study.specification, _has_cheap_rows(study)
    sizes, batches = np.array(buckets([len(group.rows.rt) for group in groups], cheap)), []
    for bucket in np.unique(sizes).tolist():
        alike, most = np.flatnonzero(sizes == bucket), _capacity(specification, bucket)
        batches += [(bucket, alike[i : i + most]) for i in range(0, len(alike), most)]
    return batches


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


def _indices(missed: np.ndarray) -> np.ndarray:
    """Where each row of `missed` is true, padded with distinct indices beyond its end."""
    bucket = missed.shape[1]
    room = bucket // _MISSED_SHARE if missed.sum(1).max() <= bucket // _MISSED_SHARE else bucket
    return np.sort(np.arange(bucket) + bucket * ~missed)[:, :room]


def _shared(limits: Limits) -> Limits:
    """Reduce a limit that is constant in each group to one column, so it is evaluated once."""
    return jax.tree.map(
        lambda x: x[:, :1] if (x == x[:, :1]).all() else x, limits._replace(missed=None)
    )._replace(missed=limits.missed)


def _long_rows(series: Series, trials: np.ndarray, scored: np.ndarray) -> LongRows:
    """Those of each group, whose `[group, row]` are these trials of the table."""
    is_long, bucket = series.is_long(trials) & scored, trials.shape[1]
    room = max(2, 1 << int(is_long.sum(1).max() - 1).bit_length())
    places = np.sort(np.arange(bucket) + bucket * ~is_long)[:, :room]
    own = np.take_along_axis(trials, places % bucket, 1)
    return LongRows((places,), series.padded(own, series.widths[-1]))


def _course(
    specification: Specification, groups: list[GroupTrials], anchors: list[Anchors]
) -> Course:
    assert specification.learning is not None
    pasts = [group.past for group in groups if group.past is not None]
    (steps,) = buckets([max(len(past.rows) for past in pasts)])
    course = specification.learning.courses(pasts, steps)
    pairs = zip(specification.estimated, anchors, strict=True)
    designs = {
        p.name: x.to_terms.mT @ course.designs[p.name] for p, x in pairs if p.name in course.designs
    }
    return course._replace(designs=designs)


def stack(study: Study, groups: list[GroupTrials], bucket: int) -> Batch:
    """The batch of these groups."""
    specification = study.specification
    counts = [len(group.members) for group in groups]
    (members, rt, choice), real = padded([group[:3] for group in groups], counts, max(counts))
    rows, scored = padded([g.rows for g in groups], [len(g.rows.rt) for g in groups], bucket)
    anchors = [
        coordinates.constant(real)
        if p.design.is_constant
        else coordinates.anchors(
            p.design.matrix[p.design.places(members)]
            * np.repeat(real, p.design.width, 1)[..., None]
        )
        for p in specification.estimated
    ]
    bases = {
        parameter.name: parameter.design.by_trial(
            np.take_along_axis(own.basis, parameter.design.places(rows.trial)[:, None], 2)
        )
        for parameter, own in zip(specification.estimated, anchors, strict=True)
        if not parameter.design.is_constant
    }
    given = {name: np.full(len(groups), x) for name, x in specification.fixed.items() if x}
    trials, long, course, places = np.take_along_axis(members, rows.trial, 1), None, None, None
    given |= {name: column[trials] for name, column in specification.covariates.items()}
    if (series := specification.series) is not None:
        if study.scores_long_rows_apart and series.is_long(trials).any():
            long = _long_rows(series, trials, scored)
        given |= series.padded(trials, long and series.widths[0])
    if (learning := specification.learning) is not None:
        course = _course(specification, groups, anchors)
        places = learning.places(learning.history.scored[trials])
    keys = None if groups[0].key is None else jnp.stack([group.key for group in groups])  # type: ignore[misc]
    rows = rows._replace(trial=None, weight=rows.weight * scored, limits=_shared(rows.limits))
    missed = None if rows.limits.missed is None else _indices(rows.limits.missed & scored)
    lapse_times = LapseTimes.of(specification.lapse_range, rt.max(1))
    stacked = Group(rows, lapse_times, keys, bases, given, missed, long, course, places)
    if (capacity := _capacity(specification, bucket)) > len(groups):
        stacked = jax.tree.map(lambda x: x[np.arange(capacity) % len(groups)], stacked)
    return Batch(rt, choice, real, anchors, jax.device_put(stacked))
