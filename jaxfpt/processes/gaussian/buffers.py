"""Bisection for many lanes, one after another in one buffer.

A draw that outgrows the buffer is run again in a larger one. Its random numbers are addressed by
point, so it retraces the same points and then goes on: the result does not depend on the buffer.
"""

from collections.abc import Iterator
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._xla import loops, threads
from jaxfpt._xla.capture import attach, detach
from jaxfpt._xla.lanes import across_vmap, lane_shape
from jaxfpt._xla.tracing import is_traced
from jaxfpt.numerics.streams import Streams
from jaxfpt.processes.gaussian import bisection, conditioning
from jaxfpt.processes.gaussian.conditioning import Factor
from jaxfpt.processes.gaussian.observables import PathDraw, Query, Reading, blank

# A buffer of n points takes 4 n^2 bytes. All threads together use at most the memory of one buffer
# of this many points.
_POINTS_AT_ONCE = 11_000
_CHUNK = 8

_Tree = TypeVar("_Tree")


class Plan(NamedTuple):
    """The options of bisection."""

    levels: int
    tolerance: float
    buffer: int  # the points that the first buffer holds
    max_points: int  # the points that the largest buffer holds

    @property
    def sizes(self) -> list[int]:
        last = min(self.max_points, 2**self.levels + 1)
        return sorted({min(self.buffer << k, last) for k in range(last.bit_length())})

    def length(self, size: int) -> int:
        return conditioning.room(size + conditioning.FIRST)


def _strips(plan: Plan, query: Query) -> Array:
    drift, tolerance = query.drift and query.mean, jnp.asarray(plan.tolerance, query.horizon.dtype)
    return bisection.strips(query.covariance, drift, tolerance, plan.levels)


def _refine(
    plan: Plan, size: int, query: Query, strips: Array, streams: Streams, factor: Factor
) -> tuple[Reading, bisection.Refined[Factor]]:
    source, drift = conditioning.Gaussian(query.covariance, streams), query.drift and query.mean
    # No level has over half the points, and few have a quarter. Each level scans that many.
    frontier = (size + 1) // (2 if size == plan.sizes[-1] else 4)
    room = plan.length(size), size + conditioning.FIRST, frontier
    return bisection.refine(source, factor, query.observable, drift, strips, *room)


def _flat(tree: _Tree, shape: tuple[int, ...], xp: ModuleType = jnp) -> _Tree:
    """Each leaf as a vector of lanes, or as a scalar if they share it."""
    return jax.tree.map(
        lambda x: xp.reshape(x, ()) if np.size(x) == 1 else xp.broadcast_to(x, shape).ravel(), tree
    )


def _pick(lanes: _Tree, i: Array | np.ndarray) -> _Tree:
    """Select lanes from a tree that `_flat` has made."""
    return jax.tree.map(lambda x: x[i] if x.ndim else x, lanes)


def _each(
    plan: Plan,
    size: int,
    shared: Any,
    lanes: tuple[Query, Streams],
    wanted: Array,
    factor: Factor | None = None,
) -> tuple[Factor | None, PathDraw]:
    """Draw the wanted lanes, in the buffer that is given or in one of their own."""
    dtype = lanes[0].horizon.dtype
    nothing = blank(wanted.shape, dtype)

    def run(buffer: Factor | None) -> tuple[Factor | None, PathDraw]:
        (order,) = jnp.nonzero(wanted, size=len(wanted))
        # Lanes that differ only in what is asked of them, such as a boundary, share their strips.
        is_one_process = not lane_shape(lanes[0].covariance, lanes[0].drift, lanes[0].horizon)
        common = _strips(plan, attach(shared, lanes[0])) if is_one_process else None

        def one(k: Array, state: tuple[Factor, PathDraw]) -> tuple[Factor, PathDraw]:
            i, (factor, outcomes) = order[k], state
            query, streams = _pick(lanes, i)
            query = attach(shared, query)
            strips = _strips(plan, query) if common is None else common
            reading, last = _refine(plan, size, query, strips, streams, factor)
            time, value = (
                jnp.where(last.full | jnp.isnan(reading.time), jnp.nan, x) for x in reading
            )
            points = last.points.known - conditioning.FIRST
            drawn = PathDraw(time, value, points, last.blocks, last.full)
            return last.memory, jax.tree.map(lambda x, y: x.at[i].set(y), outcomes, drawn)

        first = buffer or conditioning.empty(plan.length(size), dtype)
        used, outcomes = loops.fori_loop(0, wanted.sum(), one, (first, nothing))
        return buffer and used, outcomes

    # The branch spares the buffer if no lane needs it, and XLA splits no loop in it over threads.
    return loops.cond(wanted.any(), run, lambda buffer: (buffer, nothing), factor)


def _traced(plan: Plan, shared: Any, query: Query, streams: Streams, wanted: Array) -> PathDraw:
    shape = lane_shape(query, streams, wanted)
    lanes, wanted = _flat((query, streams), shape), jnp.broadcast_to(wanted, shape).ravel()
    draws = blank(wanted.shape, query.horizon.dtype)
    for size in sorted({plan.sizes[0], plan.sizes[-1]}):
        _, new = _each(plan, size, shared, lanes, wanted)
        draws, wanted = jax.tree.map(partial(jnp.where, wanted), new, draws), new.full
    return jax.tree.map(lambda x: x.reshape(shape), draws)


_chunk = jax.jit(_each, static_argnums=(0, 1), donate_argnums=5)


def _concrete(
    plan: Plan, shared: Any, query: Query, streams: Streams, wanted: ArrayLike
) -> PathDraw:
    """Threads take a few lanes at a time. A larger buffer is compiled only once it is needed."""
    shape, dtype = streams.lane.shape, query.horizon.dtype
    lanes = _flat(jax.device_get((query, streams)), shape, np)
    lanes = lanes[0], lanes[1]._replace(lane=np.ravel(lanes[1].lane))
    draws = jax.tree.map(np.array, blank(lanes[1].lane.shape, dtype))
    waiting = np.flatnonzero(np.broadcast_to(wanted, shape))

    def work(size: int, chunks: Iterator[np.ndarray]) -> None:
        factor = None
        for chunk in chunks:
            factor = factor or conditioning.empty(plan.length(size), dtype)
            part, real = _pick(lanes, np.resize(chunk, _CHUNK)), np.arange(_CHUNK) < len(chunk)
            factor, new = _chunk(plan, size, shared, part, real, factor)
            for whole, x in zip(draws, jax.device_get(new), strict=True):
                whole[chunk] = x[real]

    for size in plan.sizes:
        if not waiting.size:
            break
        count = max(1, min(threads.cores(), _POINTS_AT_ONCE**2 // size**2))
        chunks = np.array_split(waiting, max(-(-len(waiting) // _CHUNK), min(count, len(waiting))))
        threads.share_out(partial(work, size), chunks, count)
        waiting = np.flatnonzero(draws.full)
    return jax.tree.map(lambda x: jnp.asarray(x.reshape(shape)), draws)


@partial(jax.jit, static_argnums=0)
def _compiled(plan: Plan, shared: Any, query: Query, streams: Streams, wanted: Array) -> PathDraw:
    return across_vmap(partial(_traced, plan))(shared, query, streams, wanted)


def draw(plan: Plan, query: Query, streams: Streams, wanted: ArrayLike) -> PathDraw:
    """Draw the wanted lanes by bisection. Traced and concrete arguments give the same draws."""
    traced = is_traced(query, streams, wanted)
    return (_compiled if traced else _concrete)(plan, *detach(query), streams, wanted)


@partial(jax.jit, static_argnums=(0, 1))
def _recorded(
    plan: Plan, size: int, query: Query, streams: Streams
) -> tuple[Array, Array, Reading, Array, tuple[Array, ...]]:
    factor = conditioning.empty(plan.length(size), query.horizon.dtype)
    strips = _strips(plan, query)
    reading, last = _refine(plan, size, query, strips, streams, factor)
    t = last.points.place.astype(strips.dtype) * 0.5**plan.levels
    columns = last.points.place, t, last.points.noise + query.mean(t), last.memory.variance
    return last.full, last.points.known, reading, strips, columns


def record(
    plan: Plan, query: Query, streams: Streams
) -> tuple[Reading, np.ndarray, list[np.ndarray]]:
    """One concrete draw's reading and strips, and its points' places, times, values, variances."""
    for size in plan.sizes:
        full, count, reading, strips, columns = jax.device_get(
            _recorded(plan, size, query, streams)
        )
        if not full:
            return reading, strips, [x[conditioning.FIRST : count] for x in columns]
    raise ValueError(f"this draw needs over {plan.max_points} points: raise max_points")
