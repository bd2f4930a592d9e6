"""The times at which the drift or the noise jumps. Steps of the solver end there.

Automatic differentiation takes a comparison to be constant, so it misses that a jump moves. The
time at which a comparison such as `t > onset` switches is solved for, and joins the declared jumps.
A derivative that would move any other jump is refused.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfpt import _checks
from jaxfpt._checks import Real
from jaxfpt._xla import forms, loops
from jaxfpt._xla.capture import Function, attach, detach
from jaxfpt._xla.lanes import lane_shape
from jaxfpt._xla.settings import custom_jvp
from jaxfpt._xla.tracing import has_values, is_traced
from jaxfpt.numerics.special import epsilon
from jaxfpt.processes.diffusion.model import Model

# Functions are evaluated this many roundings clear of a jump, so that `<` and `<=` give the same.
_CLEARANCE = 16
# A step that would end this near to a jump is stretched to it, so that no sliver is left.
_STRETCH = 1.05
# A jump at infinity never comes.
_TIMES = _checks.Range(includes_high=True)
_UNDECLARED = (
    "this derivative or fit moves a jump in the drift, the noise or a boundary, which the solver "
    "cannot follow unless it knows the time. List that time in jumps=, computed from the same "
    "parameters. If the function jumps with position, smooth the jump, as with jnp.tanh"
)
# Jumps are sought between this many times, evenly spaced in their logarithm, in so many lanes.
_EARLIEST, _LATEST, _PROBES, _LANES = 1e-4, 1e3, 4096, 8
_HALVINGS = 16
# The relative change in a function that counts as a jump, and that in a leaf which is to move it.
_SMALLEST_JUMP, _NUDGE = 1e-4, 1e-3


@jax.tree_util.register_pytree_node_class
class Jumps(tuple[Real, ...]):
    """Times, each a number or an array that broadcasts like any other parameter."""

    @classmethod
    def checked(cls, value: object) -> "Jumps":
        """From a sequence of times, or a single one."""
        if not isinstance(value, list | tuple):
            numbers = _checks.as_numbers("jumps", value)
            value = list(cast(np.ndarray, numbers)) if np.ndim(numbers) else [numbers]
        times = {f"jumps[{i}]": _checks.checked("jumps", x, _TIMES) for i, x in enumerate(value)}
        _checks.common_shape(**times)
        return cls(map(_checks.owned, times.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the times broadcast to."""
        return np.broadcast_shapes(*set(map(np.shape, self)))

    def tree_flatten(self) -> tuple[tuple[Real, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, times: Iterable[Real]) -> "Jumps":
        return cls(times)


def _around(jumps: tuple[Array, ...], start: Array) -> tuple[Array, Array]:
    """The last jump that a step from `start` has passed, or 0; and the next, or infinity."""
    times = jnp.stack(jumps)
    ahead = times > start * (1 + 2 * _CLEARANCE * epsilon(start))
    # With argmin, equal times do not each take a share of the derivative.
    following = jnp.where(ahead, times, jnp.inf)
    return jnp.where(ahead, 0, times).max(initial=0), following[following.argmin()]


def sides(jump: Array) -> tuple[Array, Array]:
    """The times just before and just after a jump."""
    margin = _CLEARANCE * epsilon(jump)
    return jump * (1 - margin), jump * (1 + margin)


def step_until_next(jumps: tuple[Array, ...], start: Array, step: Array) -> Array:
    """The step from `start`. If it would reach a jump it ends there, with the jump's derivative."""
    if not jumps:
        return step
    room = _around(jumps, start)[1] - start
    return jnp.where(_STRETCH * step >= room, room, step)


def between(jumps: tuple[Array, ...], start: Array, times: Array) -> Array:
    """The times of a step from `start`, kept on its own side of the jumps at either end."""
    if not jumps:
        return times
    last, following = _around(*lax.stop_gradient((jumps, start)))
    inside = jnp.clip(lax.stop_gradient(times), sides(last)[1], sides(following)[0])
    return inside + (times - lax.stop_gradient(times))


def is_at_jump(jumps: tuple[Array, ...], start: Array) -> Array | bool:
    """Whether a step from `start` begins at a jump."""
    if not jumps:
        return False
    return _around(jumps, start)[0] >= start * (1 - 2 * _CLEARANCE * epsilon(start))


@jax.jit
def _switching_time(comparison: Function) -> Array:
    """The time at which a comparison that is linear in time switches; infinity if it never does."""

    def at(function: Function, t: Array) -> Array:
        return function(*[t] * len(function.uses))

    zero = jnp.zeros((), comparison.recipe.dtype)
    value, slope = jax.jvp(partial(at, forms.between_sides(comparison)), (zero,), (zero + 1,))
    exists = jnp.isfinite(value) & jnp.isfinite(slope) & (slope != 0)
    root = -jnp.where(exists, value, 0) / jnp.where(exists, slope, 1)
    # Rounding can move the switch further than the solver keeps clear of a jump, so find it.
    fixed, rough = lax.stop_gradient((comparison, root))
    width = 2**_HALVINGS * epsilon(rough) * abs(rough)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, half = bracket
        return jnp.where(at(fixed, start + half) == at(fixed, start), start + half, start), half / 2

    exact, _ = loops.fori_loop(0, _HALVINGS + 1, halve, (rough - width, width))
    return jnp.where(exists, exact + (root - rough), jnp.inf)


def with_switches(model: Model) -> Model:
    """The model, whose jumps include the times at which comparisons that are linear in time switch.

    Of equal times the first takes the derivative, so those that are traced come first.
    """
    comparisons = [x for function in model.functions for x in forms.switches(function)[0]]
    times = [(is_traced(x), _switching_time(x).astype(model.dtype)) for x in comparisons]
    times += [(is_traced(time), time) for time in model.jumps]
    in_order = sorted(times, key=lambda pair: not pair[0])
    return dataclasses.replace(model, jumps=tuple(time for _, time in in_order))


class _Brackets(NamedTuple):
    """Places along a path through time and position, from 0 to 1, and a function's values there."""

    before: Array
    after: Array
    value_before: Array
    value_after: Array


def _along(model: Model, place: Array) -> tuple[Array, Array]:
    """The position and the time of a path that sweeps to and fro between the boundaries."""
    near = model.near()
    far = near + 6 * (model.start - near) if model.is_open else model.far()
    x = near + (far - near) * jnp.sin(16 * math.pi * place) ** 2
    return model.mirror(x), _EARLIEST * (_LATEST / _EARLIEST) ** place


def _moves_undeclared(model: Model, which: int, leaves: tuple[int, ...], declared: Array) -> Array:
    """Whether any of these leaves of a function moves a jump, and none at the `declared` times."""
    function = model.functions[which]

    def at(function: Function, place: Array) -> Array:
        return function(*_along(model, place)[-len(function.uses) :])

    def halve(_: Array, brackets: _Brackets) -> _Brackets:
        before, after, value_before, value_after = brackets
        value = at(function, middle := (before + after) / 2)
        first, second = (before, middle, value_before, value), (middle, after, value, value_after)
        is_first = abs(value - value_before) > abs(value_after - value)
        return _Brackets._make(jnp.where(is_first, *x) for x in zip(first, second, strict=True))

    values = at(function, places := jnp.linspace(0, 1, _PROBES, dtype=model.dtype))
    widest = _Brackets(places[:-1], places[1:], values[:-1], values[1:])
    before, after, value_before, value_after = loops.fori_loop(0, _HALVINGS, halve, widest)
    size = abs(value_after - value_before)
    early, late = _along(model, jnp.stack([before, after]))[1]
    # A smooth change shrinks with its bracket, down to rounding, and a jump does not.
    is_jump = size > abs(jnp.diff(values)) / 20 + _SMALLEST_JUMP * abs(value_before)
    is_jump &= early < model.horizon

    def holds(times: Array) -> Array:
        return ((times[:, None] > early * (1 - 1e-5)) & (times[:, None] < late * (1 + 1e-5))).any(0)

    is_declared = holds(declared)
    is_solved_for = holds(jnp.array([_switching_time(x) for x in forms.switches(function)[0]]))
    arrays, structure = jax.tree.flatten(function)
    missed = jnp.array(False)
    for leaf in leaves:
        moves = jnp.array(False)
        for sign in (1, -1):
            nudged = [*arrays]
            nudged[leaf] = arrays[leaf] + sign * _NUDGE * (abs(arrays[leaf]) + 0.1)
            change = at(jax.tree.unflatten(structure, nudged), before) - value_before
            moves |= is_jump & (abs(change - (value_after - value_before)) < size / 2)
        missed |= (moves & ~is_solved_for).any() & ~(moves & is_declared).any()
    return missed


@partial(jax.jit, static_argnums=(1, 2))
def _is_missed(model: Model, which: int, leaves: tuple[int, ...], declared: list[Array]) -> Array:
    """`_moves_undeclared`, in a few lanes that are spread irregularly over them all."""
    shared, model = detach(model)
    shape = lane_shape(model)
    count = math.prod(shape)
    chosen = np.arange(count) if count <= _LANES else np.arange(_LANES) * 0.6180339887 % 1 * count
    lanes = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape).ravel()[chosen.astype(int)], (model, declared)
    )

    def in_lane(model: Model, declared: list[Array]) -> Array:
        return _moves_undeclared(attach(shared, model), which, leaves, jnp.array(declared))

    return jax.vmap(in_lane)(*lanes).any()


@custom_jvp
def _watched(model: Model) -> Array:
    return jnp.zeros((), model.dtype)


@partial(_watched.defjvp, symbolic_zeros=True)
def _watched_jvp(primals: tuple[Model], tangents: tuple[Any]) -> tuple[Array, Array]:
    (model,), (changes,) = lax.stop_gradient(primals), tangents
    pairs = zip(model.jumps, changes.jumps, strict=True)
    declared = [time for time, change in pairs if not isinstance(change, SymbolicZero)]
    slope = zero = jnp.zeros((), model.dtype)
    for which, pair in enumerate(zip(model.functions, changes.functions, strict=True)):
        if not (moving := dict(_moving_leaves(*pair))):
            continue
        missed = _is_missed(model, which, tuple(moving), declared)
        if _checks.can_refuse() and has_values(missed) and missed:
            raise ValueError(_UNDECLARED)
        total = sum(change.sum() for change in moving.values())
        slope += (jnp.where(missed, jnp.nan, 0) * total).astype(model.dtype)
    return zero, slope


def _moving_leaves(function: Function, changes: Function) -> Iterator[tuple[int, Array]]:
    """The number and the tangent of each leaf that is differentiated, and may move a jump."""
    suspects = forms.switches(function)[1]
    for leaf, change in enumerate((*changes.own, *changes.shared)):
        is_constant = isinstance(change, SymbolicZero) or jnp.result_type(change) == jax.float0
        if leaf in suspects and not is_constant:
            yield leaf, jnp.asarray(change)


def guard(model: Model) -> Array | None:
    """A zero to add to answers, which refuses a derivative that moves an undeclared jump.

    Under `jit` or `vmap`, that derivative is NaN. There is no guard if none is possible.
    """
    if any(forms.switches(x)[1] for x in model.functions):
        return _watched(model)
    return None
