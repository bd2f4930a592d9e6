"""JAX's loops and branches, in a form that also works within `jax.shard_map`.

There, the type of an array says along which axes of the mesh it may differ between devices. A loop
must keep the types of its state, and branches must agree on theirs, but ours begin from constants
and go on to values that differ. So these functions first widen the constants' types. Outside
`shard_map` they are JAX's own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.typing import ArrayLike

State = TypeVar("State")
Result = TypeVar("Result")
# For each leaf of a pytree, the axes of the mesh along which it may differ.
_Axes = list[frozenset[str]]


def is_per_device() -> bool:
    """Whether this is within `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes_of(function: Callable[..., object], *arguments: object) -> _Axes:
    """The axes along which each leaf of the function's result may differ."""
    found: _Axes = []

    def record(*arguments: object) -> None:
        found.extend(jax.typeof(x).mat.varying for x in jax.tree.leaves(function(*arguments)))

    jax.make_jaxpr(record)(*arguments)
    return found


def _widened(tree: State, axes: _Axes) -> State:
    leaves, structure = jax.tree.flatten(tree)
    lacking = [own - jax.typeof(x).mat.varying for x, own in zip(leaves, axes, strict=True)]
    widened = [
        lax.pcast(x, tuple(sorted(own)), to="varying") if own else x
        for x, own in zip(leaves, lacking, strict=True)
    ]
    return jax.tree.unflatten(structure, widened)


def alike(arrays: State) -> State:
    """The arrays with one type, as a primitive needs them, where `jax.numpy` would see to that."""
    if not is_per_device():
        return arrays
    axes = [jax.typeof(x).mat.varying for x in jax.tree.leaves(arrays)]
    return _widened(arrays, [frozenset().union(*axes)] * len(axes))


def _settled(
    step: Callable[[State], State], first: State, going: Callable[[State], object] | None = None
) -> tuple[State, _Axes]:
    """The first state with the types that all later ones will have, and the axes of those."""
    axes = [jax.typeof(x).mat.varying for x in jax.tree.leaves(first)]
    while True:
        # If devices may stop at different steps, then all that the loop holds may differ.
        stopping = frozenset().union(*_axes_of(going, first)) if going else frozenset()
        wider = [x | y | stopping for x, y in zip(axes, _axes_of(step, first), strict=True)]
        if wider == axes:
            return first, axes
        first, axes = _widened(first, wider), wider


def while_loop(
    going: Callable[[State], ArrayLike], step: Callable[[State], State], first: State
) -> State:
    """See `jax.lax.while_loop`."""
    if not is_per_device():
        return lax.while_loop(going, step, first)
    first, axes = _settled(step, first, going)
    return lax.while_loop(going, lambda state: _widened(step(state), axes), first)


def fori_loop(low: Any, high: Any, step: Callable[[Any, State], State], first: State) -> State:
    """See `jax.lax.fori_loop`."""
    if not is_per_device():
        return lax.fori_loop(low, high, step, first)
    low, high = alike((low, high))
    first, axes = _settled(lambda state: step(low, state), first, lambda _: high)
    return lax.fori_loop(low, high, lambda i, state: _widened(step(i, state), axes), first)


def scan(
    step: Callable[[State, Any], tuple[State, Result]],
    first: State,
    items: Any = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[State, Result]:
    """See `jax.lax.scan`."""
    if not is_per_device():
        return lax.scan(step, first, items, length, reverse)
    item = jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), items)
    first, axes = _settled(lambda state: step(state, item)[0], first)

    def widened_step(state: State, item: Any) -> tuple[State, Result]:
        state, result = step(state, item)
        return _widened(state, axes), result

    return lax.scan(widened_step, first, items, length, reverse)


def cond(
    condition: Array, if_true: Callable[..., Result], if_false: Callable[..., Result], *given: Any
) -> Result:
    """See `jax.lax.cond`."""
    if not is_per_device():
        return lax.cond(condition, if_true, if_false, *given)
    pairs = zip(_axes_of(if_true, *given), _axes_of(if_false, *given), strict=True)
    axes = [x | y | jax.typeof(condition).mat.varying for x, y in pairs]
    return lax.cond(
        condition,
        lambda *given: _widened(if_true(*given), axes),
        lambda *given: _widened(if_false(*given), axes),
        *given,
    )
