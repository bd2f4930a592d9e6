"""`minimize`: a whole optimisation as one pure JAX function."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.fitting.line_search import PATIENCE, TRIES, Line, judged

_Tree = TypeVar("_Tree")

# L-BFGS remembers this many steps per parameter, up to a limit, since each slows every later step.
_MEMORY_EACH, _MEMORY = 3, 16


class Minimum(NamedTuple):
    """The result of `minimize`.

    Attributes:
        params: The pytree at which the search stopped.
        loss: The loss there.
        gradient: The gradient there, a pytree like `params`.
        steps: How many times the loss was evaluated.
        converged: Whether the loss is finite and the gradient is within the tolerance.
    """

    params: Any
    loss: Array
    gradient: Any
    steps: Array
    converged: Array


class _Point(NamedTuple):
    x: Array
    loss: Array
    gradient: Array


class _Descent(NamedTuple):
    point: _Point
    line: Line
    memory: optax.OptState
    steps: Array
    idle: Array


def minimize(
    loss: Callable[..., Array],
    init: Any,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: ArrayLike = 1000,
    tolerance: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    key: Array | None = None,
) -> Minimum:
    """Minimise a loss over a pytree. It works under `jit` and `vmap`.

    Args:
        loss: A scalar function of the pytree. It may be NaN or infinite outside its domain, and
            L-BFGS then steps back.
        init: The starting pytree.
        optimizer: Any optax transformation; by default L-BFGS with a line search.
        max_steps: The most evaluations of the loss and its gradient.
        tolerance: Converged means that no element of the gradient is larger. By default 1e-7 in
            float64 and 1e-4 in float32.
        noise: How far the loss may stray from what its gradient implies, as that from an adaptive
            solver does. L-BFGS then goes by the gradient over differences this small.
        key: If given, the loss is called as `loss(params, key)`: with a new key at each step of an
            `optimizer`, and with this one throughout for L-BFGS, which needs a fixed function.

    Returns:
        A `Minimum`. Failure raises nothing, so read its `converged`.

    Example:
        >>> found = minimize(lambda p: (p["x"] - 3.0) ** 2, {"x": 0.0})
        >>> print(f"{found.params['x']:.2f}")
        3.00
    """
    start, unravel = ravel_pytree(
        jax.tree.map(lambda x: jnp.asarray(x, _checks.float_type(x)), init)
    )
    if tolerance is None:
        tolerance = 1e-7 if start.dtype == jnp.float64 else 1e-4

    def loss_at(step: Array, params: object) -> Array:
        if key is None:
            return loss(params)
        return loss(params, key if optimizer is None else jax.random.fold_in(key, step))

    def evaluate(step: Array, x: Array) -> _Point:
        value, gradient = jax.value_and_grad(lambda x: loss_at(step, unravel(x)))(x)
        return _Point(x, value.astype(x.dtype), gradient)

    def flat(point: _Point) -> Array:
        return jnp.isfinite(point.loss) & jnp.all(jnp.abs(point.gradient) <= tolerance)

    unseen = _Point(start, jnp.array(jnp.inf, start.dtype), jnp.zeros_like(start))
    if optimizer is None:
        point, steps = _lbfgs(evaluate, unseen, flat, max_steps, noise)
    else:
        point, steps = _follow(optimizer, evaluate, loss_at, unravel, unseen, flat, max_steps)
    return Minimum(unravel(point.x), point.loss, unravel(point.gradient), steps, flat(point))


def _lbfgs(
    evaluate: Callable[[Array, Array], _Point],
    unseen: _Point,
    flat: Callable[[_Point], Array],
    max_steps: ArrayLike,
    noise: ArrayLike,
) -> tuple[_Point, Array]:
    """Run L-BFGS with optax's directions, and with the line search folded into the one loop.

    `optax.lbfgs` holds two copies of the loss and nests its search, which takes longer to compile,
    and makes every lane of a `vmap` wait for the longest search at each step.
    """
    curvature = optax.scale_by_lbfgs(memory_size=min(_MEMORY_EACH * max(len(unseen.x), 1), _MEMORY))
    empty = jax.tree.map(
        lambda x: x.astype(unseen.x.dtype) if x.dtype.kind == "f" else x, curvature.init(unseen.x)
    )
    zero, none = jnp.zeros_like(unseen.loss), jnp.zeros((), jnp.int32)

    def along(direction: Array) -> Line:
        return Line(direction, zero + 1, zero, zero + jnp.inf, none)

    def step(state: _Descent) -> _Descent:
        old, line = state.point, state.line
        new = evaluate(state.steps, old.x + line.length * line.direction)
        trial = judged(old, new, line, noise, jnp)
        # A step without positive curvature would spoil the memory: start it afresh.
        memory = _where(trial.is_curved, state.memory, empty)
        uphill, memory = curvature.update(new.gradient, memory, new.x)
        memory = jax.tree.map(lambda x, like: x.astype(like.dtype), memory, empty)
        idle = jnp.where(trial.gain > 0, 0, state.idle + 1)
        moved = _Descent(new, along(-uphill.astype(zero.dtype)), memory, state.steps + 1, idle)
        stayed = state._replace(line=trial.next_line, steps=state.steps + 1)
        return _where(trial.is_accepted | (state.steps == 0), moved, stayed)

    def going(state: _Descent) -> Array:
        hopeful = (state.line.tries < 3 * TRIES) & (state.idle < PATIENCE)
        return _unfinished(state.point, state.steps, flat, max_steps) & hopeful

    first = _Descent(unseen, along(unseen.gradient), empty, none, none)
    last = lax.while_loop(going, step, first)
    return last.point, last.steps


def _follow(
    optimizer: optax.GradientTransformation,
    evaluate: Callable[[Array, Array], _Point],
    loss_at: Callable[[Array, _Tree], Array],
    unravel: Callable[[Array], _Tree],
    unseen: _Point,
    flat: Callable[[_Point], Array],
    max_steps: ArrayLike,
) -> tuple[_Point, Array]:
    """Apply an optimiser's updates, which see the user's own pytree."""
    update = optax.with_extra_args_support(optimizer).update

    def step(
        state: tuple[_Point, Array, Array, optax.OptState],
    ) -> tuple[_Point, Array, Array, optax.OptState]:
        _, steps, x, memory = state
        point = evaluate(steps, x)
        params, gradient = unravel(x), unravel(point.gradient)
        change, memory = update(
            gradient,
            memory,
            params,
            value=point.loss,
            grad=gradient,
            value_fn=lambda params: loss_at(steps, params),
        )
        return point, steps + 1, x + ravel_pytree(change)[0].astype(x.dtype), memory

    first = (unseen, jnp.zeros((), jnp.int32), unseen.x, optimizer.init(unravel(unseen.x)))
    point, steps, _, _ = lax.while_loop(lambda s: _unfinished(*s[:2], flat, max_steps), step, first)
    return point, steps


def _unfinished(
    point: _Point, steps: Array, flat: Callable[[_Point], Array], max_steps: ArrayLike
) -> Array:
    return (steps == 0) | ((steps < max_steps) & jnp.isfinite(point.loss) & ~flat(point))


def _where(condition: Array, yes: _Tree, no: _Tree) -> _Tree:
    return jax.tree.map(partial(jnp.where, condition), yes, no)
