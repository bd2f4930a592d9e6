"""Work that is done once for each distinct set of parameters, however many lanes repeat it."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxfpt.numerics import loops
from jaxfpt.numerics.sets import Layout, across_vmap

# Lanes are answered this many at a time.
CHUNK = 256
_ODD = np.uint32(0x9E3779B1)

T = TypeVar("T")
Result = TypeVar("Result")
# All that these take and return, but for the extent, are pytrees of the caller's choice.
_Prepare = Callable[[Any, Any, Array], tuple[Any, Array]]
_Answer = Callable[[Any, Any], Result]


def _runs(conditions: object, sets: int) -> tuple[Array, Array]:
    """An order that brings equal sets together, and where in it a new one begins."""
    words = [
        lax.bitcast_convert_type(x if x.itemsize >= 4 else x.astype(np.uint32), np.uint32)
        for x in jax.tree.leaves(conditions)
        if x.ndim
    ]
    columns = jnp.concatenate([x.reshape(sets, -1) for x in words], axis=1)
    digest = jnp.zeros(sets, np.uint32)
    for column in columns.T:
        digest = (digest ^ (digest >> 15)) * _ODD + column
    # Sets that differ and share a digest may interleave, which only repeats some work.
    order = jnp.argsort(digest, stable=False)
    columns = columns[order]
    return order, jnp.append(True, jnp.any(columns[1:] != columns[:-1], axis=1))


def _run(
    attempts: Sequence[_Prepare],
    answer: _Answer[Result],
    shared: object,
    conditions: object,
    extent: Array,
    queries: object,
) -> Result:
    layout = Layout.of(conditions, (extent, queries))
    sets, each = layout.sets, layout.each
    chunk = min(sets * each, CHUNK)

    def example(tree: T, shape: tuple[int, ...]) -> T:
        return jax.tree.map(lambda x: jnp.zeros(shape, x.dtype), tree)

    def blank(prepared: object, length: int) -> Result:
        kinds = jax.eval_shape(answer, prepared, example(queries, (chunk,)))
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), kinds)

    # Each is traced once, though it is first needed for its shapes alone.
    attempts, answer = [jax.jit(prepare) for prepare in attempts], jax.jit(answer)
    prepared, _ = jax.eval_shape(attempts[0], shared, example(conditions, ()), example(extent, ()))
    results = blank(prepared, sets * each + chunk)
    if not chunk:
        return jax.tree.map(lambda x: x.reshape(*layout.shape, *x.shape[1:]), results)

    conditions = layout.by_set(conditions)
    order, begins = _runs(conditions, sets) if sets > 1 else (jnp.zeros(1, int), jnp.ones(1, bool))
    extent, flat = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (sets, each))[order], layout.by_lane((extent, queries))
    )
    extent, flat = extent.max(1), jax.tree.map(lambda x: jnp.pad(x.ravel(), (0, chunk)), flat)
    index = jnp.arange(sets)

    def one_condition(
        prepare: _Prepare, state: tuple[Array, Array, Result]
    ) -> tuple[Array, Array, Result]:
        first, failing, results = state
        last = jnp.where(begins & (index > first), index, sets).min()
        furthest = jnp.where((index >= first) & (index < last), extent, 0).max()
        condition = jax.tree.map(lambda x: x[order[first], 0] if x.ndim else x, conditions)
        prepared, failed = prepare(shared, condition, furthest)

        def one_chunk(i: Array, results: Result) -> Result:
            at = first * each + i * chunk
            cut = partial(lax.dynamic_slice_in_dim, start_index=at, slice_size=chunk)
            found = answer(prepared, jax.tree.map(cut, flat))
            # A chunk may spill into the lanes of later conditions. In the first attempt those are
            # yet to be written, but afterwards they must be kept.
            if prepare is not attempts[0]:
                is_own = at + jnp.arange(chunk) < last * each
                found = jax.tree.map(
                    lambda x, y: jnp.where(is_own, x.T, cut(y).T).T, found, results
                )
            store = partial(lax.dynamic_update_slice_in_dim, start_index=at, axis=0)
            return jax.tree.map(store, results, found)

        results = loops.fori_loop(0, -((first - last) * each // chunk), one_chunk, results)
        if len(attempts) == 1:
            return last, failing, results
        return next_of(failing & (index >= last)), failing.at[first].set(failed), results

    def next_of(failing: Array) -> Array:
        return jnp.where(failing, index, sets).min()

    failing = begins
    for prepare in attempts:
        state = next_of(failing), failing, results
        _, failing, results = loops.while_loop(
            lambda state: state[0] < sets, partial(one_condition, prepare), state
        )
    back = jnp.zeros_like(order).at[order].set(index)
    return jax.tree.map(
        lambda x: layout.restore(x[: sets * each].reshape(sets, each, *x.shape[1:])[back]), results
    )


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _floats(tree: object) -> dict[int, Array]:
    return {i: x for i, x in enumerate(jax.tree.leaves(tree)) if _is_float(x)}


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
    attempts: Sequence[_Prepare],
    answer: _Answer[Result],
    primals: tuple[Any, ...],
    tangents: tuple[object, ...],
) -> tuple[Result, Result]:
    """Each lane's slopes in its own parameters: lanes equal in value need not move together."""
    moving, moving_queries = _moving(tangents[:2]), _moving(tangents[3])
    which, asked = tuple(moving), tuple(moving_queries)

    def prepare_slopes(
        prepare: _Prepare, shared: object, condition: object, extent: Array
    ) -> tuple[tuple[object, dict[int, Array]], Array]:
        both = (shared, condition)
        if not which:
            prepared, failed = prepare(*both, extent)
            return (prepared, {}), failed
        flat, unravel = ravel_pytree(_pick(both, which))
        (prepared, failed), slopes = _along(
            lambda x: prepare(*(*_replace(both, unravel(x)), extent)),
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
        own = _pick(queries, asked)
        units = {
            i: jnp.outer(np.arange(count) == count - len(asked) + k, jnp.ones_like(own[i]))
            for k, i in enumerate(asked)
        }
        value, slopes = _along(
            lambda x: answer(_replace(prepared, x[0]), _replace(queries, x[1])),
            (_pick(prepared, slopes), own),
            (slopes, units),
        )
        return value, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), slopes)

    with_slopes = [partial(prepare_slopes, prepare) for prepare in attempts]
    value, slopes = by_condition(with_slopes, answer_slopes, *primals)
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
    attempts: Sequence[_Prepare],
    answer: _Answer[Result],
    shared: object,
    conditions: object,
    extent: Array,
    queries: object,
) -> Result:
    """Prepare each distinct condition, and answer the queries of its lanes; differentiable.

    The leaves of `conditions`, `extent` and `queries` broadcast. An attempt gets `shared`, one
    distinct condition, and the largest `extent >= 0` among its lanes. It returns what it prepared
    and whether it failed, in which case that condition alone goes on to the next attempt. `answer`
    gets what was prepared and a vector of the lanes' queries, and the first leaf of its result is
    a vector too. No function may close over a traced value.
    """
    call = jax.custom_jvp(across_vmap(partial(_run, attempts, answer)))
    call.defjvp(partial(_jvp, attempts, answer), symbolic_zeros=True)
    return call(
        *jax.tree.map(jnp.asarray, (shared, conditions, lax.stop_gradient(extent), queries))
    )
