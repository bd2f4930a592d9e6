"""Groups of a like size, stacked so that they are fitted together and share one compilation."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfpt.design.layout import Blocks, lay_out, padded, sparse_if_shorter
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
# Each round of a search costs Python the same time, so very many groups get batches this much
# larger.
_LARGE_BATCH = 4
# An anchor of a factor with up to this many levels has about the curvature of an intercept.
_FEW_LEVELS = 2


class Batch(NamedTuple):
    """Arrays with a group on each row. Trials are padded with copies of the first."""

    rt: np.ndarray
    choice: np.ndarray
    real: np.ndarray
    anchors: list[Anchors]
    # On the device, a block for each group, repeated up to the capacity. Designs are by anchor.
    blocks: Blocks

    @property
    def counts(self) -> np.ndarray:
        return self.real.sum(1)

    @property
    def active(self) -> np.ndarray:
        return np.concatenate([own.active for own in self.anchors], axis=1)

    @property
    def reach(self) -> np.ndarray:
        """`[group, anchor]`: its share of the trials, beside that of one of a few levels."""
        shares = np.concatenate([own.share for own in self.anchors], axis=1)
        return np.where(self.active, np.minimum(shares * _FEW_LEVELS, 1), 1)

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


class Size(NamedTuple):
    """The shape that a batch is padded to, and so compiled for."""

    groups: int
    rows: int


def _capacity(specification: Specification, bucket: int, count: int) -> int:
    # A solver is refined for each group alone.
    if specification.solved:
        return 1
    usual = min(max(_MOST_ROWS // bucket, 1), _MOST_GROUPS)
    return usual * _LARGE_BATCH if usual > 1 and count >= 2 * _LARGE_BATCH * usual else usual


def _has_cheap_rows(study: Study) -> bool:
    """Whether each row is scored in closed form, so that padding adds little to a fit's time."""
    specification, traits = study.specification, study.specification.model.traits
    present = {p.name for p in specification.estimated} | set(specification.covariates)
    present |= {name for name, value in specification.fixed.items() if value}
    roles = {own.role for name, own in traits.declared.items() if name in present}
    integrates = (roles | traits.hidden_roles) & {"start_range", "non_decision_range"}
    is_simple = not (integrates or specification.solved or traits.is_race or traits.is_users)
    is_simple &= specification.series is None and specification.timeline is None
    return is_simple and study.objective == "likelihood"


def plan(study: Study, groups: list[GroupTrials]) -> list[tuple[Size, np.ndarray]]:
    """The size and the groups of each batch."""
    specification, cheap = study.specification, _has_cheap_rows(study)
    sizes, batches = np.array(buckets([len(group.rows.rt) for group in groups], cheap)), []
    for bucket in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == bucket)
        most = _capacity(specification, bucket, len(alike))
        batches += [(Size(most, bucket), alike[i : i + most]) for i in range(0, len(alike), most)]
    return batches


def stack(study: Study, groups: list[GroupTrials], size: Size) -> Batch:
    """The batch of these groups."""
    specification, (capacity, bucket) = study.specification, size
    counts = [len(group.members) for group in groups]
    (members, rt, choice), real = padded([group[:3] for group in groups], counts, max(counts))
    blocks = lay_out(study, groups, bucket, apart=True, steps=lambda count: buckets([count])[0])
    trials, _ = padded([g.rows.trial for g in groups], [len(g.rows.rt) for g in groups], bucket)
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
        parameter.name: sparse_if_shorter(
            parameter.design.by_trial(
                np.take_along_axis(own.basis, parameter.design.places(trials)[:, None], 2)
            )
        )
        for parameter, own in zip(specification.estimated, anchors, strict=True)
        if not parameter.design.is_constant
    }
    fixed = {name: np.full(len(groups), x) for name, x in specification.fixed.items() if x}
    if (course := blocks.course) is not None:
        pairs = zip(specification.estimated, anchors, strict=True)
        by_anchor = {
            p.name: x.to_terms.mT @ course.designs[p.name]
            for p, x in pairs
            if p.name in course.designs
        }
        course = course._replace(designs=by_anchor)
    rows, covariates = blocks.rows._replace(trial=None), {**fixed, **blocks.covariates}
    blocks = blocks._replace(
        rows=rows, group=None, covariates=covariates, designs=bases, course=course
    )
    if capacity > len(groups):
        blocks = jax.tree.map(lambda x: x[np.arange(capacity) % len(groups)], blocks)
    return Batch(rt, choice, real, anchors, jax.device_put(blocks))
