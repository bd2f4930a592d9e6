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

_Tree = TypeVar("_Tree")
_Extra = TypeVar("_Extra")

# The usual constants of the Wolfe conditions (Nocedal and Wright 2006, section 3.1).
_DECREASE, _CURVATURE = 1e-4, 0.9
_OVERSHOOT = 10
# L-BFGS remembers this many steps per parameter, up to a limit, since each slows every later step.
_MEMORY_EACH, _MEMORY = 3, 16
# After this many trial steps a line search accepts any decrease, and after thrice as many it fails.
_TRIES = 12
# The search stops after this many steps in a row that gain nothing beyond rounding error.
_PATIENCE = 8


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


class _Line(NamedTuple):
    """The state of a line search along `direction`, with the step bracketed in `[short, long]`."""

    direction: Array
    length: Array
    short: Array
    long: Array
    tries: Array


class _Descent(NamedTuple):
    point: _Point
    line: _Line
    memory: optax.OptState
    steps: Array
    idle: Array
    extra: Any  # what the loss gave besides its value, at the last evaluation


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
    with_nothing = partial(_with_nothing_more, loss)
    return minimize_with_extra(
        with_nothing, init, None, optimizer, max_steps, tolerance, noise, key
    )[0]


def _with_nothing_more(loss: Callable[..., Array], *arguments: object) -> tuple[Array, None]:
    return loss(*arguments), None


def minimize_with_extra(
    loss: Callable[..., tuple[Array, _Extra]],
    init: Any,
    extra: _Extra,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: ArrayLike = 1000,
    tolerance: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    key: Array | None = None,
) -> tuple[Minimum, _Extra]:
    """Minimise as `minimize` does a loss that returns its value and auxiliary data like `extra`.

    L-BFGS hands back the auxiliary data of its last evaluation, so that no second copy of the loss
    need be compiled to get them. With `max_steps=1`, they are the data at `init`.
    """
    start, unravel = ravel_pytree(
        jax.tree.map(lambda x: jnp.asarray(x, _checks.float_type(x)), init)
    )
    if tolerance is None:
        tolerance = 1e-7 if start.dtype == jnp.float64 else 1e-4

    def loss_at(step: Array, params: object) -> tuple[Array, _Extra]:
        if key is None:
            return loss(params)
        return loss(params, key if optimizer is None else jax.random.fold_in(key, step))

    def evaluate(step: Array, x: Array) -> tuple[_Point, _Extra]:
        both = jax.value_and_grad(lambda x: loss_at(step, unravel(x)), has_aux=True)
        (value, more), gradient = both(x)
        return _Point(x, value.astype(x.dtype), gradient), more

    def flat(point: _Point) -> Array:
        return jnp.isfinite(point.loss) & jnp.all(jnp.abs(point.gradient) <= tolerance)

    unseen = _Point(start, jnp.array(jnp.inf, start.dtype), jnp.zeros_like(start))
    if optimizer is None:
        point, steps, extra = _lbfgs(evaluate, unseen, extra, flat, max_steps, noise)
    else:
        point, steps = _follow(optimizer, evaluate, loss_at, unravel, unseen, flat, max_steps)
    return Minimum(unravel(point.x), point.loss, unravel(point.gradient), steps, flat(point)), extra


def _lbfgs(
    evaluate: Callable[[Array, Array], tuple[_Point, _Extra]],
    unseen: _Point,
    extra: _Extra,
    flat: Callable[[_Point], Array],
    max_steps: ArrayLike,
    noise: ArrayLike,
) -> tuple[_Point, Array, _Extra]:
    """Run L-BFGS with optax's directions, and with the line search folded into the one loop.

    `optax.lbfgs` holds two copies of the loss and nests its search, which takes longer to compile,
    and makes every lane of a `vmap` wait for the longest search at each step.
    """
    curvature = optax.scale_by_lbfgs(memory_size=min(_MEMORY_EACH * max(len(unseen.x), 1), _MEMORY))
    empty = jax.tree.map(
        lambda x: x.astype(unseen.x.dtype) if x.dtype.kind == "f" else x, curvature.init(unseen.x)
    )
    zero, none = jnp.zeros_like(unseen.loss), jnp.zeros((), jnp.int32)

    def along(direction: Array) -> _Line:
        return _Line(direction, zero + 1, zero, zero + jnp.inf, none)

    def step(state: _Descent) -> _Descent:
        old, line = state.point, state.line
        new, extra = evaluate(state.steps, old.x + line.length * line.direction)
        slope, new_slope = old.gradient @ line.direction, new.gradient @ line.direction
        rounding = 8 * jnp.finfo(zero.dtype).eps * jnp.abs(new.loss)
        lower = new.loss <= old.loss + _DECREASE * line.length * slope + rounding
        # The same test for a parabola with these two slopes (Hager and Zhang 2005).
        lower |= (new.loss < old.loss + noise) & (new_slope <= -0.8 * slope)
        lower = lower & jnp.isfinite(new.loss + new_slope)
        # Reject a step that overshoots far up a steep barrier, even if the loss is lower there.
        lower = lower & ((new_slope < -_OVERSHOOT * slope) | (line.tries >= _TRIES))
        curved = new_slope >= _CURVATURE * slope
        accept = (lower & (curved | (line.tries >= _TRIES))) | (state.steps == 0)

        # A step without positive curvature would spoil the memory: start it afresh.
        memory = _where(curved, state.memory, empty)
        uphill, memory = curvature.update(new.gradient, memory, new.x)
        memory = jax.tree.map(lambda x, like: x.astype(like.dtype), memory, empty)
        gain = jnp.where(
            jnp.greater(noise, 0), -line.length * (slope + new_slope) / 2, old.loss - new.loss
        )
        idle = jnp.where(gain > rounding, 0, state.idle + 1)
        moved = _Descent(
            new, along(-uphill.astype(zero.dtype)), memory, state.steps + 1, idle, None
        )

        short = jnp.where(lower, line.length, line.short)
        long = jnp.where(lower, line.long, line.length)
        parabola = -slope * line.length / (2 * (new.loss - old.loss - slope * line.length))
        share = jnp.where(short > 0, 0.5, jnp.clip(jnp.nan_to_num(parabola), 0.2, 0.5))
        length = jnp.where(long < jnp.inf, short + share * (long - short), 4 * short)
        line = _Line(line.direction, length, short, long, line.tries + 1)
        stayed = state._replace(line=line, steps=state.steps + 1, extra=None)
        return _where(accept, moved, stayed)._replace(extra=extra)

    def going(state: _Descent) -> Array:
        hopeful = (state.line.tries < 3 * _TRIES) & (state.idle < _PATIENCE)
        return _unfinished(state.point, state.steps, flat, max_steps) & hopeful

    first = _Descent(unseen, along(unseen.gradient), empty, none, none, extra)
    last = lax.while_loop(going, step, first)
    return last.point, last.steps, last.extra


def _follow(
    optimizer: optax.GradientTransformation,
    evaluate: Callable[[Array, Array], tuple[_Point, object]],
    loss_at: Callable[[Array, _Tree], tuple[Array, object]],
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
        point, _ = evaluate(steps, x)
        params, gradient = unravel(x), unravel(point.gradient)
        change, memory = update(
            gradient,
            memory,
            params,
            value=point.loss,
            grad=gradient,
            value_fn=lambda params: loss_at(steps, params)[0],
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
