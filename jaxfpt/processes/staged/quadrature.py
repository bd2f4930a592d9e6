"""The careful route: Gauss quadrature over the position at each onset, a lane at a time.

Every term is positive, so nothing cancels, however early the response or strong the drift. Each
onset gets as many nodes as the stages beside it need, which makes easy lanes cheap and hard ones
right. The backward pass gives the answer from each node. The forward pass gives the chance of
being there, and so the derivatives. See docs/reference/mathematics.md.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import once
from jaxfpt.numerics.normal import by_precision
from jaxfpt.numerics.special import epsilon, log_of_positive
from jaxfpt.processes.staged import within
from jaxfpt.processes.staged.stages import Lane, Slopes, StageRange, Stages, entry
from jaxfpt.processes.staged.within import Stage

# Nodes are taken this many at a time, and a rule has one of these numbers of such tiles.
_TILE = 16
_SIZES = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128], np.int32)
# A tile whose terms are this many nats under the largest adds nothing.
_NEGLIGIBLE = 35.0
# How a stage ends is resolved at the boundaries down to this unit time.
_BRIEFEST = 1e-9
# A stage shorter than this gets more nodes, since the slope in its length magnifies any error.
_SHORT = 1e-2


@cache
def _rules() -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the log weights `[tile, node]` of every rule on (0, 1), one after another."""
    from scipy.special import roots_legendre

    nodes, weights = np.concatenate([roots_legendre(_TILE * size) for size in _SIZES], axis=1)
    return (nodes.reshape(-1, _TILE) + 1) / 2, np.log(weights.reshape(-1, _TILE) / 2)


class _OnsetGrid(NamedTuple):
    """The nodes at one onset. At the first they are all at the start, and `length` is 0."""

    first: Array  # the place of the rule's first tile in `_rules`
    tiles: Array
    low: Array
    length: Array

    def nodes(self, tile: Array, w: Array) -> Array:
        x = self.low + self.length * jnp.asarray(_rules()[0], w.dtype)[self.first + tile]
        return jnp.where(self.length > 0, jnp.minimum(x, 1 - epsilon(w)), w)

    def log_weights(self, tile: Array) -> Array:
        logs = jnp.asarray(_rules()[1], self.low.dtype)[self.first + tile]
        return logs + jnp.log(jnp.where(self.length > 0, self.length, 1))


def _highest(stages: Stages, lane: Lane) -> Array:
    """At each onset, the highest position from which the boundary is reached at `lane.time`."""
    rest = Stage.of(abs(stages.v).max(), stages.onsets, lane.time, lane)
    pull = 2 * abs(rest.drift) + rest.rate + rest.unit / rest.onset
    return jnp.minimum(within.REACH * jnp.sqrt(rest.duration) + rest.duration * pull, 1)


def _grids(
    question: str, stage: Stage, highest: Array, count: Array, w: Array
) -> tuple[_OnsetGrid, Array]:
    """The grid at each of `count` onsets, up to `highest`; and whether they are all fine enough."""
    k = np.arange(len(stage.drift))
    before = jax.tree.map(lambda x: jnp.roll(x, 1), stage)
    left = before.left(before.duration)
    arriving, leaving = left**2 / before.duration, 1 / stage.duration
    pull = abs(before.drift) + abs(stage.drift) + before.rate
    sharpness = arriving + jnp.where(k == count - 1, 0, leaving)
    # A short first stage stays near the start.
    reach = (within.REACH * jnp.sqrt(before.duration) + before.duration * (pull + leaving)) / left
    centre = 0.5 + (w - 0.5) / left
    low, high = (jnp.where(k == 1, jnp.clip(centre + x * reach, 0, 1), x > 0) for x in (-1, 1))
    if question != "density":
        # How a stage ends changes quickly only near a boundary, where the nodes are dense.
        briefest = jnp.where(stage.since > 0, jnp.minimum(stage.since, stage.duration), 1 / leaving)
        at_the_edges = 16 / jnp.sqrt(jnp.maximum(briefest, _BRIEFEST))
        sharpest = jnp.minimum(1 / briefest, 4 * (arriving + pull) + at_the_edges)
        leaving = jnp.where(k == count - 1, sharpest, jnp.maximum(leaving, sharpest))
    length = jnp.minimum(high, highest) - low
    more = 0.8 * jnp.maximum(sharpness - 1 / _SHORT, 0)
    needed = 8 + 1.5 * jnp.sqrt(length**2 * (arriving + leaving + more) + 4 * length * pull)
    size = jnp.where(k == 0, 0, (needed[:, None] > _TILE * _SIZES).sum(1))
    is_fine = jnp.all((size < len(_SIZES)) | (k >= count))
    first, tiles = (
        jnp.asarray(x, jnp.int32).at[size].get(mode="clip")
        for x in (np.cumsum(_SIZES) - _SIZES, _SIZES)
    )
    return _OnsetGrid(first, tiles, low, jnp.where(k == 0, 0, length)), is_fine


def _spaced_onsets(
    onsets: Array, last: Array, extent: Array, lane: Lane, with_empty: bool
) -> Array:
    """Onsets far enough apart for grids that cover this share of the way between the boundaries.

    A stage that is too short for any grid is lengthened at the expense of its neighbours. Onsets
    move earlier where there is room, so that what comes just before the response is left as it is.
    A stage of no length stays so, unless `with_empty`. Entries after the `last` stage repeat it.
    """
    width = extent * lane.a * (1 - lane.rate * onsets)
    shortest = jnp.maximum(by_precision(width, 1e-5, 1e-4) * width**2, 8 * epsilon(width) * onsets)
    shortest = jnp.minimum(shortest, lane.time / (2 * last + 2))
    counts = (jnp.arange(len(onsets)) < last) & (with_empty | (jnp.roll(onsets, -1) > onsets))
    needed = jnp.append(0, jnp.cumsum(jnp.where(counts, shortest, 0))[:-1])
    spare = onsets - needed
    kept = jnp.maximum(lax.cummin(spare, reverse=True), 0)
    return jnp.where(kept == spare, onsets, kept + needed)


def _averaged_stages(stages: Stages, onsets: Array, last: Array) -> Stages:
    """The stages that begin at these onsets, as a differentiable function of the given ones.

    Each new stage has the mean of the drift over its time. So a stage of length h that is
    lengthened to H changes an answer by the order of h H, and its slope in h by the order of H.
    """
    k = jnp.arange(len(onsets))
    onsets = jnp.where(onsets == stages.onsets, stages.onsets, onsets)
    start, end, switch = onsets[:, None], jnp.roll(onsets, -1)[:, None], stages.onsets[1:]
    # The share of each new stage that has passed when the drift switches, `[stage, switch]`.
    has_begun = (switch > start) | (k == 0)[:, None]
    is_within = has_begun & (switch <= end) & (end > start)
    passed = jnp.where(
        is_within, (switch - start) / jnp.where(is_within, end - start, 1), has_begun
    )
    change = (((k[1:] > k[:, None]) - passed) * jnp.diff(stages.v)).sum(1)
    return Stages(stages.v + jnp.where(k < last, change, 0), onsets)


class _Sum(NamedTuple):
    """A sum of exponentials for each node of a tile, as the tiles of the other grid are added."""

    tile: Array
    going: Array
    first: Array  # the first tile that mattered, from which the next sum can begin
    peak: Array
    total: Array
    extra: Any


def _log_sum(
    terms: Callable[[Array, Any], tuple[Array, Array, Any]],
    first: Array,
    tiles: Array,
    extra: Any,
    dtype: np.dtype,
) -> tuple[Array, Array, Any]:
    """Sum `factor * exp(exponent)` over the leading axis of the tiles that matter.

    The terms are log-concave, and their peak moves one way from each sum to the next. So a sum
    stops after its peak, and tells the next where to begin.
    """

    def add(state: _Sum) -> _Sum:
        exponent, factor, extra = terms(state.tile, state.extra)
        highest = exponent.max(0)
        peak = lax.stop_gradient(jnp.maximum(state.peak, highest))
        rescaled = state.total * jnp.exp(state.peak - peak)
        total = rescaled + (factor * jnp.exp(exponent - peak)).sum(0)
        going = (state.tile + 1 < tiles) & jnp.any(highest > state.peak - _NEGLIGIBLE)
        first = jnp.where(jnp.all(highest > state.peak + _NEGLIGIBLE), state.tile, state.first)
        return _Sum(state.tile + 1, going, first, peak, total, extra)

    lowest = jnp.full(_TILE, jnp.finfo(dtype).min, dtype)
    start = _Sum(first, first < tiles, first, lowest, jnp.zeros(_TILE, dtype), extra)
    end = loops.while_loop(lambda state: state.going, add, start)
    return end.peak + log_of_positive(end.total), end.first, end.extra


class _QuadraturePasses:
    """The two passes of one lane."""

    def __init__(
        self,
        question: str,
        onsets_move: bool,
        stages: Stages,
        span: StageRange,
        lane: Lane,
        power: Array,
    ) -> None:
        self.question, self.lane, self.power, self.dtype = question, lane, power, lane.a.dtype
        k = jnp.arange(stages.v.shape[1], dtype=jnp.int32)

        def passed_through(row: Stages) -> Stages:
            v = row.v[jnp.where(k < span.last, k, span.final)]
            return Stages(v, row.onsets[jnp.minimum(k, span.last)])

        row = Stages(*(entry(x, span.row, k) for x in stages))
        used, fixed = lax.stop_gradient((passed_through(row), lane))
        highest = _highest(used, fixed) if question == "density" else jnp.ones_like(used.v)
        spaced = _spaced_onsets(used.onsets, span.last, highest, fixed, onsets_move)
        (v, start), self.to_given_stages = jax.vjp(
            lambda row: _averaged_stages(passed_through(row), spaced, span.last), row
        )
        end = jnp.where(k < span.last, jnp.roll(start, -1), lane.time)
        kept = (k == span.last) | (k < span.last) & (end > start)
        self.count = kept.sum(dtype=jnp.int32)
        self.places = jnp.nonzero(kept, size=len(k), fill_value=span.last)[0]
        self.arguments = v[self.places], start[self.places], end[self.places]
        self.stages = Stage.of(*self.arguments, lane)
        self.grids, self.is_fine = _grids(
            question, *lax.stop_gradient((self.stages, highest[self.places], self.count, lane.w))
        )

    def _at(self, k: Array) -> tuple[Stage, _OnsetGrid, _OnsetGrid, Array]:
        """A stage, the grids at its two ends, and the number of tiles to which it leads."""
        stage, here = jax.tree.map(lambda x: x[k], (self.stages, self.grids))
        there = jax.tree.map(lambda x: x[k + 1], self.grids)
        return stage, here, there, jnp.where(k + 1 < self.count, there.tiles, 0)

    def _ends_in(self, k: Array, stage: Stage) -> Array:
        """Whether the answer has a share from the paths that end in this stage."""
        return stage.since < stage.duration if self.question == "moment" else k + 1 == self.count

    def _ending(self, stage: Stage, x: Array) -> Array:
        if self.question == "moment":
            return within.log_moment(stage, x, self.power)
        return (within.log_density if self.question == "density" else within.log_survival)(stage, x)

    def backwards(self, answers: Array) -> tuple[Array, Array]:
        """The log answer; and that from each node times its weight, `[stage, tile, node]`."""
        w, nothing = self.lane.w, jnp.full(_TILE, -jnp.inf, self.dtype)

        def one_stage(i: Array, answers: Array) -> Array:
            k = self.count - 1 - i
            stage, here, there, later = self._at(k)

            def one_tile(tile: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                (answers, first), x = state, here.nodes(tile, w)

                def terms(other: Array, _: None) -> tuple[Array, Array, None]:
                    exponent, factor = within.passage(stage, x, there.nodes(other, w)[:, None])
                    return once(exponent + answers[k + 1, other][:, None]), factor, None

                onwards, first, _ = _log_sum(terms, first, later, None, self.dtype)
                ending = loops.cond(
                    self._ends_in(k, stage), partial(self._ending, stage, x), lambda: nothing
                )
                weighted = jnp.logaddexp(onwards, ending) + here.log_weights(tile)
                return answers.at[k, tile].set(weighted), first

            return loops.fori_loop(0 * k, here.tiles, one_tile, (answers, 0 * k))[0]

        answers = loops.fori_loop(0 * self.count, self.count, one_stage, answers)
        return answers[0, 0, 0] - jnp.asarray(_rules()[1][0, 0], self.dtype), answers

    def forwards(self, value: Array, answers: Array, chances: Array) -> tuple[Slopes, Array]:
        """The slopes of the answer. `chances` is room for the log chance of each node."""
        w = self.lane.w

        def one_stage(k: Array, state: tuple[Slopes, Array]) -> tuple[Slopes, Array]:
            (slopes, chances), (stage, here, there, later) = state, self._at(k)

            def of_ending(tile: Array, total: Any) -> Any:
                ending, pull_back = jax.vjp(
                    lambda s, w: self._ending(s, here.nodes(tile, w)), stage, w
                )
                return jax.tree.map(
                    jnp.add, total, pull_back(jnp.exp(chances[k, tile] + ending - value))
                )

            def of_passage(
                tile: Array, state: tuple[Array, Array, Any]
            ) -> tuple[Array, Array, Any]:
                (chances, first, total), y = state, there.nodes(tile, w)

                def terms(other: Array, total: Any) -> tuple[Array, Array, Any]:
                    (exponent, factor), pull_back = jax.vjp(
                        lambda s, w: within.passage(s, here.nodes(other, w)[:, None], y), stage, w
                    )
                    exponent, factor = once(exponent + chances[k, other][:, None]), once(factor)
                    share = once(jnp.exp(exponent + (answers[k + 1, tile] - value)))
                    tile_slopes = pull_back((share * factor, share))
                    return exponent, factor, jax.tree.map(jnp.add, total, tile_slopes)

                arrived, first, total = _log_sum(terms, first, here.tiles, total, self.dtype)
                return chances.at[k + 1, tile].set(arrived + there.log_weights(tile)), first, total

            total = jax.tree.map(jnp.zeros_like, (stage, w))
            total = loops.fori_loop(0 * k, here.tiles * self._ends_in(k, stage), of_ending, total)
            chances, _, total = loops.fori_loop(0 * k, later, of_passage, (chances, 0 * k, total))
            _, pull_back = jax.vjp(Stage.of, *(x[k] for x in self.arguments), self.lane)
            v, start, end, lane = pull_back(total[0])
            is_last, (by_v, by_onset) = k + 1 == self.count, slopes.stages
            lane = lane._replace(w=total[1], time=jnp.where(is_last, end, 0))
            by_onset = by_onset.at[self.places[k]].add(start)
            by_stage = Stages(
                by_v.at[self.places[k]].add(v),
                by_onset.at[self.places[k] + 1].add(jnp.where(is_last, 0, end)),
            )
            return Slopes(by_stage, jax.tree.map(jnp.add, slopes.lane, lane)), chances

        zeros = jnp.zeros_like(self.arguments[0])
        blank = Slopes(Stages(zeros, zeros), jax.tree.map(jnp.zeros_like, self.lane))
        chances = chances.at[0, 0].set(jnp.asarray(_rules()[1][0], self.dtype))
        count = jnp.where(jnp.isfinite(value), self.count, 0)
        slopes, chances = loops.fori_loop(0 * count, count, one_stage, (blank, chances))
        return Slopes(self.to_given_stages(slopes.stages)[0], slopes.lane), chances


def evaluate(
    question: str,
    onsets_move: bool,
    stages: Stages,
    span: StageRange,
    lane: Lane,
    power: Array,
    wanted: Array,
    value: Array,
    slopes: Slopes | None,
) -> tuple[Array, Slopes | None]:
    """Replace the `value` and any `slopes` of the flat lanes that are `wanted`.

    The question is the log `"density"`, `"survival"` or `"moment"`, as `within` defines them. A
    lane that is too hard for the finest grid gets NaN. The slopes of the onsets around a stage of
    no length are found only if `onsets_move`.
    """
    chosen = jnp.nonzero(wanted, size=len(wanted))[0]

    def one_lane(n: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        (values, slopes, answers, chances), i = state, chosen[n]
        passes = _QuadraturePasses(
            question, onsets_move, stages, *jax.tree.map(lambda x: x[i], (span, lane, power))
        )
        passes.count = jnp.where(passes.is_fine, passes.count, 0)
        value, answers = passes.backwards(answers)
        value = jnp.where(passes.is_fine, value, jnp.nan)
        if slopes is not None:
            lane_slopes, chances = passes.forwards(value, answers, chances)
            slopes = jax.tree.map(lambda whole, part: whole.at[i].set(part), slopes, lane_slopes)
        return values.at[i].set(value), slopes, answers, chances

    room = lax.empty((stages.v.shape[1], _SIZES[-1], _TILE), value.dtype)
    first = value, slopes, room, None if slopes is None else room
    return loops.fori_loop(0, wanted.sum(), one_lane, first)[:2]
