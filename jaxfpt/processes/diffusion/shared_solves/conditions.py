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

from jaxfpt._xla.lanes import across_vmap
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.processes.diffusion.shared_solves import condition_loop
from jaxfpt.processes.diffusion.shared_solves.condition_loop import Answer, Prepare
from jaxfpt.processes.diffusion.shared_solves.interpolation import Smoothness, is_float

T = TypeVar("T")
Result = TypeVar("Result")


def _floats(tree: object) -> dict[int, Array]:
    return {i: x for i, x in enumerate(jax.tree.leaves(tree)) if is_float(x)}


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
    call = custom_jvp(across_vmap(partial(condition_loop.run, attempts, answer, smoothness)))
    call.defjvp(partial(_jvp, attempts, answer, smoothness), symbolic_zeros=True)
    return call(
        *jax.tree.map(jnp.asarray, (shared, conditions, lax.stop_gradient(extent), queries))
    )
