"""Adaptive bisection of one path (Walter and Wiese 2020), a level at a time.

At each level, the bridges that could change the answer are halved and the others are dropped. The
authors go depth first. This order draws a few more points, but draws them in blocks, and a new
bridge is never wider than a known one, which is what keeps its covariances exact.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxfpt._xla import loops
from jaxfpt.processes.gaussian import observables
from jaxfpt.processes.gaussian.conditioning import (
    BLOCK,
    FIRST,
    LAST,
    ROOTS,
    Points,
    gather,
    put,
    take,
)
from jaxfpt.processes.gaussian.covariance import Covariance, probes
from jaxfpt.processes.gaussian.observables import Bridges, Observable, Reading

Drift = Callable[[Array], Array]
Memory = TypeVar("Memory")


class Source(Protocol[Memory]):
    """Draws the points of a path, as `conditioning.Gaussian` does, and has a memory of them."""

    def begin(self, memory: Memory, /) -> tuple[Memory, Array]:
        """Draw the values of the first points."""

    def bisect(
        self, memory: Memory, points: Points, real: Array, half: Array, cell: Array, /
    ) -> tuple[Memory, Array]:
        """Draw the displacements of the block of points that follows the known ones."""


def strips(covariance: Covariance, drift: Drift | None, tolerance: Array, levels: int) -> Array:
    """For each level, how far beyond its ends a bridge may go."""
    t, half = probes(levels, tolerance.dtype)
    widths = -ndtri(tolerance) * lax.cummax(covariance.spread(t, half).max(1), reverse=True)
    if drift is None:
        return widths
    # A curve leaves its chord by at most the sum of its displacements at all finer levels.
    bends = jnp.abs(drift(t) - (drift(jnp.maximum(t - half, 0)) + drift(t + half)) / 2).max(1)
    rounding = 4 * jnp.finfo(t.dtype).eps * jnp.abs(drift(t[-1])).max()
    return widths + lax.cumsum(jnp.maximum(bends - rounding, 0), reverse=True)


def _places_of(flags: Array, size: int) -> Array:
    """Where the first `size` true flags are. Unlike `jnp.nonzero`, it stops at the last of them."""

    def note(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, places = state
        return count + flags[i], put(places, i[None], count)

    end = jnp.where(flags, np.arange(len(flags), dtype=np.int32), -1).max() + 1
    none = jnp.zeros((), np.int32)
    return loops.fori_loop(none, end, note, (none, jnp.zeros(size + 1, np.int32)))[1][:size]


class Refined(NamedTuple, Generic[Memory]):
    """A draw at the end of a level."""

    memory: Memory  # what the source keeps between blocks of points
    points: Points
    left: Array  # the ends of the bridges that are left
    right: Array
    bridges: Array  # the number of bridges that are left
    level: Array
    half: Array  # half the width of a bridge, in cells
    above: Array  # the time in dropped bridges that are above zero
    blocks: Array
    full: Array  # whether it outgrew its buffers


class _Level(NamedTuple, Generic[Memory]):
    """A draw within a level."""

    memory: Memory
    points: Points
    blocks: Array  # drawn at this level
    end: Array  # how many points there will be after it


def refine(
    source: Source[Memory],
    memory: Memory,
    observable: Observable,
    drift: Drift | None,
    strips: Array,
    length: int,
    most: int,
    frontier: int,
) -> tuple[Reading, Refined[Memory]]:
    """Refine with at most `most` points, in arrays of `length`, and `frontier` at any one level.

    The `source` draws each block of midpoints. A value that is NaN makes the time NaN.
    """
    levels, dtype, frontier = len(strips), strips.dtype, -(-frontier // BLOCK) * BLOCK
    whole = np.int32 if dtype == np.float32 else dtype
    cell = jnp.asarray(0.5**levels, dtype)

    def value_at(place: Array, noise: Array) -> Array:
        return noise if drift is None else noise + drift(place.astype(dtype) * cell)

    def view(state: Refined[Memory]) -> Bridges:
        ends = jnp.stack([state.left, state.right])
        places = gather(state.points.place, ends)
        values = value_at(places, gather(state.points.noise, ends))
        real = jnp.arange(2 * frontier, dtype=np.int32) < state.bridges
        start = places[0].astype(dtype) * cell
        return Bridges(start, 0.5 ** state.level.astype(dtype), values[0], values[1], real)

    def broken(bridges: Bridges) -> Array:
        return jnp.any(bridges.real & ~jnp.isfinite(bridges.left + bridges.right))

    def one_level(state: Refined[Memory]) -> Refined[Memory]:
        bridges = view(state)
        critical = observable.critical(bridges, strips[state.level])
        above = jnp.sum(~critical & (bridges.high > 0)) * bridges.width + state.above
        above = jnp.where(broken(bridges), jnp.nan, above)
        count, known = critical.sum(dtype=np.int32), state.points.known
        full = (count > frontier) | (known + count > most)
        count = jnp.where(full | jnp.isnan(above), 0, count)
        chosen = _places_of(critical, frontier)
        left, right = gather(state.left, chosen), gather(state.right, chosen)

        def one_block(level: _Level[Memory]) -> _Level[Memory]:
            memory, points, blocks, end = level
            a, b = (take(x, blocks * BLOCK, BLOCK) for x in (left, right))
            numbers = points.known + np.arange(BLOCK, dtype=np.int32)
            middles = gather(points.place, a) + state.half
            points = points._replace(
                place=put(points.place, middles, points.known),
                left=put(points.left, a, points.known),
                right=put(points.right, b, points.known),
            )
            memory, displacement = source.bisect(memory, points, numbers < end, state.half, cell)
            noise = (gather(points.noise, a) + gather(points.noise, b)) / 2 + displacement
            if isinstance(observable, observables.FirstCrossing):
                # Nothing after a crossing matters. No decision has rested on those points, so they
                # can be forgotten, and their random numbers used again.
                is_beyond = observable.is_beyond(value_at(middles, noise))
                end = jnp.minimum(end, jnp.where(is_beyond, numbers + 1, end).min())
            points = points._replace(
                noise=put(points.noise, noise, points.known),
                known=jnp.minimum(points.known + BLOCK, end),
            )
            return _Level(memory, points, blocks + 1, end)

        memory, points, blocks, _ = loops.while_loop(
            lambda level: level.points.known < level.end,
            one_block,
            _Level(state.memory, state.points, 0 * count, known + count),
        )
        middle = known + np.arange(frontier, dtype=np.int32)
        return Refined(
            memory=memory,
            points=points,
            left=jnp.stack([left, middle], axis=1).ravel(),
            right=jnp.stack([middle, right], axis=1).ravel(),
            bridges=2 * (points.known - known),
            level=state.level + 1,
            half=state.half // 2,
            above=above,
            blocks=state.blocks + blocks,
            full=full,
        )

    memory, roots = source.begin(memory)
    numbers, none = jnp.zeros(length, np.int32), jnp.zeros((), np.int32)
    parents = numbers.at[LAST].set(FIRST)
    place = jnp.zeros(length, whole).at[LAST].set(2**levels)
    points = Points(place, parents, parents, put(jnp.zeros(length, dtype), roots, 0), none + ROOTS)
    left, right = (jnp.full(2 * frontier, end, np.int32) for end in (FIRST, LAST))
    half = jnp.asarray(2 ** (levels - 1), whole)
    first = Refined(
        memory, points, left, right, none + 1, none, half, 0 * strips.sum(), none, none > 0
    )
    last = loops.while_loop(lambda s: (s.level < levels) & (s.bridges > 0), one_level, first)
    bridges = view(last)
    time, value = observable.read(bridges)
    time += last.above if isinstance(observable, observables.TimeAbove) else 0 * last.above
    return Reading(jnp.where(broken(bridges), jnp.nan, time), value), last
