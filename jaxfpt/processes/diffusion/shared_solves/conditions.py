"""Work that is done once for each distinct set of parameters, however many lanes repeat it."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import Layout, across_vmap
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics.special import epsilon
from jaxfpt.processes.diffusion.shared_solves import interpolation
from jaxfpt.processes.diffusion.shared_solves.interpolation import NODES, Smoothness, Track

# Lanes are answered this many at a time.
CHUNK = 256
_ODD = np.uint32(0x9E3779B1)
# Pieces that prove inaccurate may waste this many nodes, and one more for every few sets done.
_FIRST_WASTE, _SETS_PER_WASTE = 6 * NODES, 4
# The widest piece that is tried grows by this factor, except after such a failure.
_WIDENING = 1.25

T = TypeVar("T")
Result = TypeVar("Result")
# All that these take and return, but for the extent, are pytrees of the caller's choice.
Prepare = Callable[[Any, Any, Array], tuple[Any, Array]]
Answer = Callable[[Any, Any], Result]
# A `Prepare` that has been given what all the conditions share.
_PrepareOne = Callable[[object, Array], tuple[object, Array]]


def _words(leaves: list[Array]) -> Array:
    """The bits of some parameters, as `[set, word]`."""
    words = [
        lax.bitcast_convert_type(x if x.itemsize >= 4 else x.astype(np.uint32), np.uint32)
        for x in leaves
    ]
    return jnp.concatenate([x.reshape(len(x), -1) for x in words], axis=1)


def _digest(words: Array) -> Array:
    digest = jnp.zeros(len(words), np.uint32)
    for column in words.T:
        digest = (digest ^ (digest >> 15)) * _ODD + column
    return digest


def _changes(words: Array) -> Array:
    return jnp.append(True, jnp.any(words[1:] != words[:-1], axis=1))


def _runs(leaves: list[Array]) -> tuple[Array, Array]:
    """An order that brings equal sets together, and where in it a new one begins."""
    words = _words(leaves)
    # Sets that differ and share a digest may interleave, which only repeats some work.
    order = jnp.argsort(_digest(words), stable=False)
    return order, _changes(words[order])


def _along_lines(gentle: list[Array], others: list[Array]) -> tuple[Array, Array, Track]:
    """As `_runs`. If many sets are distinct, the order lays out each family of them by place."""
    (order, begins), columns = _runs(gentle + others), jnp.concatenate(gentle, axis=1)
    none = jnp.zeros(len(order), np.int32)
    unused = order, begins, Track(none, jnp.zeros_like(columns[:, 0]), columns, none)
    return loops.cond(begins.sum() > NODES, lambda: _by_family(columns, others), lambda: unused)


def _by_family(columns: Array, others: list[Array]) -> tuple[Array, Array, Track]:
    is_varied, leader = interpolation.most_varied(columns)
    # A set with a parameter that is not finite is kept apart. Zeros of either sign are alike.
    common = jnp.where((is_varied & jnp.isfinite(columns)) | (columns == 0), 0, columns)
    words, shared = _words([columns, *others]), _words([common, *others])
    keys = _digest(shared), columns[:, leader], _digest(words), jnp.arange(len(words))
    _, place, _, order = lax.sort(keys, num_keys=3, is_stable=False)
    begins = _changes(words[order])
    family, rank = (jnp.cumsum(x, dtype=np.int32) for x in (_changes(shared[order]), begins))
    return order, begins, Track(family, place, columns[order], rank)


class _Progress(NamedTuple):
    """The state of the loop, in one attempt."""

    first: Array  # the next set to be done
    failing: Array  # for each set, whether it needs this attempt or the next
    results: Any
    width: Array  # the widest piece to try
    wasted: Array  # nodes, in pieces that were not accurate


class _Loop:
    """The sets in order, each with its lanes' extent and queries, and the work on them."""

    def __init__(
        self,
        answer: Answer[Any],
        smoothness: Smoothness | None,
        layout: Layout,
        conditions: object,
        extent: Array,
        queries: object,
    ) -> None:
        self.answer, self.smoothness = answer, smoothness
        self.sets, self.each, self.index = layout.sets, layout.each, jnp.arange(layout.sets)
        self.chunk, self.conditions = min(self.sets * self.each, CHUNK), layout.by_set(conditions)
        leaves, gentle, others = jax.tree.leaves(self.conditions), list[Array](), list[Array]()
        marks = smoothness.gentle(self.conditions) if smoothness else [False] * len(leaves)
        for leaf, is_gentle in zip(leaves, marks, strict=True):
            if leaf.ndim:
                (gentle if is_gentle and interpolation.is_float(leaf) else others).append(leaf)
        # The most sets in a piece.
        self.window = min(self.sets, interpolation.MOST_LANES // self.each)
        self.track: Track | None = None
        if gentle and self.window > NODES:
            self.order, self.begins, track = _along_lines(gentle, others)
            self.track = jax.tree.map(partial(_padded, self.window), track)
            self.rounding = max(map(epsilon, gentle))
        elif self.sets > 1:
            self.order, self.begins = _runs(gentle + others)
        else:
            self.order, self.begins = jnp.zeros(1, int), jnp.ones(1, bool)
        # The most lanes that are written at once.
        self.spill = max(self.chunk, 0 if self.track is None else self.window * self.each)
        extent, flat = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (self.sets, self.each))[self.order],
            layout.by_lane((extent, queries)),
        )
        self.extent = extent.max(1)
        self.queries = jax.tree.map(lambda x: _padded(self.chunk, x.ravel()), flat)

    def first_of(self, flags: Array) -> Array:
        return jnp.where(flags, self.index, self.sets).min()

    def _condition(self, i: Array) -> object:
        return jax.tree.map(lambda x: x[self.order[i], 0] if x.ndim else x, self.conditions)

    def _store(self, results: T, new: T, at: Array, last: Array | None) -> T:
        """Write answers from the lane `at`. With `last`, those of later sets are kept."""

        def store(whole: Array, part: Array) -> Array:
            if last is not None:
                is_in_sets = at + jnp.arange(len(part)) < last * self.each
                old = lax.dynamic_slice_in_dim(whole, at, len(part))
                part = jnp.where(is_in_sets, part.T, old.T).T
            return lax.dynamic_update_slice_in_dim(whole, part, at, 0)

        return jax.tree.map(store, results, new)

    def _answer_sets(
        self,
        prepare: _PrepareOne,
        condition: object,
        first: Array,
        last: Array,
        store: Callable[[T, Any, Array], T],
        kept: T,
    ) -> tuple[T, Array]:
        """Prepare a condition for these sets, and `store` each chunk's answers and first lane."""
        is_in_sets = (self.index >= first) & (self.index < last)
        prepared, failed = prepare(condition, jnp.where(is_in_sets, self.extent, 0).max())

        def one_chunk(i: Array, kept: T) -> T:
            at = first * self.each + i * self.chunk
            cut = partial(lax.dynamic_slice_in_dim, start_index=at, slice_size=self.chunk)
            return store(kept, self.answer(prepared, jax.tree.map(cut, self.queries)), at)

        chunks = -((first - last) * self.each // self.chunk)
        return loops.fori_loop(0, chunks, one_chunk, kept), failed

    def step(
        self, prepare: _PrepareOne, is_first: bool, is_last: bool, state: _Progress
    ) -> _Progress:
        """Do the next distinct set, or a piece that begins with it, in one of the attempts."""
        first = state.first
        last = self.first_of(self.begins & (self.index > first))
        # A chunk may spill into the lanes of later sets. In the first attempt those are yet to be
        # written, but afterwards they must be kept.
        if self.track is None:
            store = partial(self._store, last=None if is_first else last)
            condition = self._condition(first)
            results, failed = self._answer_sets(
                prepare, condition, first, last, store, state.results
            )
            state = state._replace(results=results)
        else:
            state, last, failed = self._set_or_piece(prepare, is_first, is_last, state, last)
        if is_first and is_last:
            return state._replace(first=last)
        failing = jnp.where((self.index >= first) & (self.index < last), failed, state.failing)
        return state._replace(first=self.first_of(failing & (self.index >= last)), failing=failing)

    def _set_or_piece(
        self, prepare: _PrepareOne, is_first: bool, is_last: bool, state: _Progress, next_set: Array
    ) -> tuple[_Progress, Array, Array]:
        """The new state, the end of the sets that are done, and whether they need another attempt.

        A single set goes through the same loop as a piece's nodes, so that it is compiled once.
        """
        assert self.track is not None
        assert self.smoothness is not None
        first, lanes = state.first, self.window * self.each
        cut = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=self.window)
        ahead, wanted = jax.tree.map(cut, (self.track, _padded(self.window, state.failing)))
        is_new = self.track.family[jnp.maximum(first - 1, 0)] != ahead.family[0]
        width = jnp.where(is_new & (state.width > 0), jnp.inf, jnp.abs(state.width))
        piece = interpolation.piece(ahead, wanted, width, self.each, self.rounding)
        pays = piece.pays & (state.wasted <= _FIRST_WASTE + ahead.rank[0] // _SETS_PER_WASTE)
        last = jnp.where(pays, first + piece.length, next_set)
        ends = self._condition(first), self._condition(last - 1)
        guard = None if is_first else last

        def one_node(node: Array, both: tuple[tuple[Any, Any], Array]) -> tuple[Any, Array]:
            def store(kept: tuple[Any, Any], new: object, at: Array) -> tuple[Any, Any]:
                def beside(whole: Array, part: Array) -> Array:
                    corner = (node, at - first * self.each, *[0] * (part.ndim - 1))
                    return lax.dynamic_update_slice(whole, part[None], jnp.array(corner))

                return self._store(kept[0], new, at, guard), jax.tree.map(beside, kept[1], new)

            condition = interpolation.at_node(*ends, node)
            kept, failed = self._answer_sets(prepare, condition, first, last, store, both[0])
            return kept, failed | both[1]

        (results, answers), failed = loops.fori_loop(
            0, jnp.where(pays, NODES, 1), one_node, (state.results, jnp.array(False))
        )

        def interpolated(results: T) -> tuple[T, Array]:
            assert self.smoothness is not None
            new, is_settled = interpolation.combine(
                jax.tree.map(lambda x: x[:, :lanes], answers),
                jnp.repeat(piece.shares, self.each),
                jnp.arange(lanes) < piece.length * self.each,
                self.smoothness,
                ends[0],
            )
            return self._store(results, new, first * self.each, last), is_settled

        results, is_done = loops.cond(pays, interpolated, lambda x: (x, jnp.array(True)), results)
        is_done |= failed & (not is_last)
        # A negative width says that the same sets are to be tried again.
        state = state._replace(
            results=(results, answers),
            width=jnp.where(is_done, width * _WIDENING, -piece.span / 2),
            wasted=state.wasted + NODES * ~is_done,
        )
        return state, jnp.where(is_done, last, first), failed


def _padded(more: int, x: Array) -> Array:
    return jnp.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1))


def _run_loop(
    attempts: Sequence[Prepare],
    answer: Answer[Result],
    smoothness: Smoothness | None,
    shared: object,
    conditions: object,
    extent: Array,
    queries: object,
) -> Result:
    """`by_condition`, without its rules for derivatives and `vmap`."""
    layout = Layout.of(conditions, (extent, queries))
    sets, each = layout.sets, layout.each

    def example(tree: T, shape: tuple[int, ...]) -> T:
        return jax.tree.map(lambda x: jnp.zeros(shape, x.dtype), tree)

    # Each is traced once, though it is first needed for its shapes alone.
    attempts, answer = [jax.jit(prepare) for prepare in attempts], jax.jit(answer)
    prepared, _ = jax.eval_shape(attempts[0], shared, example(conditions, ()), example(extent, ()))
    kinds = jax.eval_shape(answer, prepared, example(queries, (min(sets * each, CHUNK),)))

    def blank(*lanes: int) -> Result:
        return jax.tree.map(lambda x: jnp.zeros((*lanes, *x.shape[1:]), x.dtype), kinds)

    if not sets * each:
        return blank(*layout.shape)
    loop = _Loop(answer, smoothness, layout, conditions, extent, queries)
    results: Any = blank(sets * each + loop.spill)
    width = jnp.array(jnp.inf, float if loop.track is None else loop.track.place.dtype)
    if loop.track is not None:
        results = results, blank(NODES, loop.spill + loop.chunk)
    failing = jnp.ones(sets, bool)
    for number, prepare in enumerate(attempts, 1):
        step = partial(loop.step, partial(prepare, shared), number == 1, number == len(attempts))
        state = _Progress(loop.first_of(failing), failing, results, width, jnp.int32(0))
        _, failing, results, *_ = loops.while_loop(lambda state: state.first < sets, step, state)
    back = jnp.zeros_like(loop.order).at[loop.order].set(loop.index)
    return jax.tree.map(
        lambda x: layout.restore(x[: sets * each].reshape(sets, each, *x.shape[1:])[back]),
        results if loop.track is None else results[0],
    )


def _floats(tree: object) -> dict[int, Array]:
    return {i: x for i, x in enumerate(jax.tree.leaves(tree)) if interpolation.is_float(x)}


def _moving(tangents: object) -> dict[int, Array]:
    return {i: x for i, x in _floats(tangents).items() if not isinstance(x, SymbolicZero)}


def _pick(tree: object, which: Container[int]) -> dict[int, Array]:
    return {i: x for i, x in enumerate(jax.tree.leaves(tree)) if i in which}


def _replace(tree: T, new: dict[int, Array]) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])


def _along(function: Callable[[T], Result], x: T, directions: T) -> tuple[Result, dict[int, Array]]:
    """The function's value, and the derivatives of its float leaves in each of the `directions`.

    The directions are stacked on a leading axis, and so are the derivatives.
    """

    def one(direction: T) -> tuple[Result, dict[int, Array]]:
        _, slopes, value = jax.jvp(
            lambda x: (_floats(y := function(x)), y), (x,), (direction,), has_aux=True
        )
        return value, slopes

    return jax.vmap(one, out_axes=(None, 0))(directions)


def _jvp(
    attempts: Sequence[Prepare],
    answer: Answer[Result],
    smoothness: Smoothness | None,
    primals: tuple[Any, ...],
    tangents: tuple[object, ...],
) -> tuple[Result, Result]:
    """Each lane's slopes in its own parameters: lanes equal in value need not move together."""
    moving, moving_queries = _moving(tangents[:2]), _moving(tangents[3])
    which, asked = tuple(moving), tuple(moving_queries)

    def prepare_slopes(
        prepare: Prepare, shared: object, condition: object, extent: Array
    ) -> tuple[tuple[object, dict[int, Array]], Array]:
        both = (shared, condition)
        if not which:
            prepared, failed = prepare(*both, extent)
            return (prepared, {}), failed
        flat, unravel = ravel_pytree(_pick(both, which))
        (prepared, failed), slopes = _along(
            lambda x: prepare(*_replace(both, unravel(x)), extent),
            flat,
            jnp.eye(len(flat), dtype=flat.dtype),
        )
        padding = [(0, len(asked))]
        slopes = jax.tree.map(lambda x: jnp.pad(x, padding + [(0, 0)] * (x.ndim - 1)), slopes)
        return (prepared, slopes), failed

    def answer_slopes(
        both: tuple[object, dict[int, Array]], queries: object
    ) -> tuple[Result, dict[int, Array]]:
        prepared, slopes = both
        count = len(next(iter(slopes.values()))) if slopes else len(asked)
        picked = _pick(queries, asked)
        units = {
            i: jnp.outer(np.arange(count) == count - len(asked) + k, jnp.ones_like(picked[i]))
            for k, i in enumerate(asked)
        }
        value, slopes = _along(
            lambda x: answer(_replace(prepared, x[0]), _replace(queries, x[1])),
            (_pick(prepared, slopes), picked),
            (slopes, units),
        )
        return value, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), slopes)

    with_slopes = [partial(prepare_slopes, prepare) for prepare in attempts]
    smoothness = smoothness and smoothness._replace(orders=smoothness.orders + 1)
    value, slopes = by_condition(with_slopes, answer_slopes, *primals, smoothness=smoothness)
    whole = len(jax.tree.leaves(primals[0]))
    changes = [x.ravel() if i < whole else x[..., None] for i, x in moving.items()]
    changes += [x[..., None] for x in moving_queries.values()]
    ends = np.cumsum([x.shape[-1] for x in changes])[:-1]
    rank = jax.tree.leaves(value)[0].ndim

    def tangent(slope: Array) -> Array:
        # A slope of a slope has further axes between the lanes and the directions.
        inner = tuple(range(-2, rank - slope.ndim - 1, -1))
        pairs = zip(jnp.split(slope, ends, axis=-1), changes, strict=True)
        total = sum((part * jnp.expand_dims(x, inner)).sum(-1) for part, x in pairs)
        return jnp.asarray(total, slope.dtype)

    none = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), value)
    return value, _replace(none, jax.tree.map(tangent, slopes))


def by_condition(
    attempts: Sequence[Prepare],
    answer: Answer[Result],
    shared: object,
    conditions: object,
    extent: Array,
    queries: object,
    *,
    smoothness: Smoothness | None = None,
) -> Result:
    """Prepare each distinct condition, and answer the queries of its lanes; differentiable.

    The leaves of `conditions`, `extent` and `queries` broadcast. An attempt gets `shared`, one
    distinct condition, and the largest `extent >= 0` among its lanes. It returns what it prepared
    and whether it failed, in which case that condition alone goes on to the next attempt. `answer`
    gets what was prepared and a vector of the lanes' queries, and the first leaf of its result is
    a vector too. No function may close over a traced value.

    With `smoothness`, many conditions along a line are interpolated between a few, wherever that
    is accurate. So are the derivatives.
    """
    call = custom_jvp(across_vmap(partial(_run_loop, attempts, answer, smoothness)))
    call.defjvp(partial(_jvp, attempts, answer, smoothness), symbolic_zeros=True)
    arguments = shared, conditions, lax.stop_gradient(extent), queries
    return call(*jax.tree.map(jnp.asarray, arguments))
