"""Roots of increasing functions, lane by lane, and their derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import LARGE_BLOCK, jvp_of_perturbed, threaded_one
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics.adaptive import longest_log_time
from jaxfpt.numerics.special import epsilon, log

# Bisection alone needs about 60 steps from any bracket that we use.
_MAX_STEPS = 100
# Past this logit a tail is too thin for its slope to guide a search.
_THINNEST = 600.0
_APPROXIMATE = (
    "approximate draws, as from steps or a grid, have no derivative. Use an exact method, such as "
    "'auto'"
)


class _Newton(NamedTuple):
    x: Array
    low: Array
    high: Array
    residual: Array
    done: Array
    steps: Array | int


def find_root(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    low: Array,
    high: Array,
    tolerance: Array | None = None,
) -> Array:
    """The root in `[low, high]`, by Newton's method with bisection where that strays.

    `function` gives a residual and its slope. The residual's curvature should be of order 1 on its
    own scale: the last step, from a residual under `tolerance`, then leaves about its square. By
    default that is rounding. A lane that does not converge is NaN.
    """
    eps = epsilon(start)

    def step(search: _Newton) -> _Newton:
        x = search.x
        residual, slope = function(x)
        low = jnp.where(residual < 0, x, search.low)
        high = jnp.where(residual > 0, x, search.high)
        newton = x - residual / slope
        size = jnp.abs(residual)
        close = size < (eps**0.5 if tolerance is None else tolerance)
        trusted = (newton >= low) & (newton <= high) & (size < 0.9 * search.residual)
        new = jnp.where(trusted | close, newton, (low + high) / 2)
        new = jnp.where(jnp.isnan(residual), jnp.nan, new)
        done = close | ~(jnp.abs(new - x) > 2 * eps * jnp.abs(x))
        new = jnp.where(search.done, x, new)
        steps = search.steps + (threaded_one(search.steps) if 2 * x.size > LARGE_BLOCK else 1)
        return _Newton(new, low, high, size, search.done | done, steps)

    start, low, high = jnp.broadcast_arrays(start, low, high)
    first = _Newton(start, low, high, jnp.full_like(start, jnp.inf), jnp.zeros_like(start, bool), 0)
    last = loops.while_loop(lambda s: ~jnp.all(s.done) & (s.steps < _MAX_STEPS), step, first)
    return jnp.where(last.done, last.x, jnp.nan)


def _compress(x: Array) -> tuple[Array, Array]:
    """asinh(x / 2) and its slope."""
    root = jnp.sqrt(x * x + 4)
    return jnp.sign(x) * log((jnp.abs(x) + root) / 2), 1 / root


def invert_logit(
    logit: Callable[[Array], tuple[Array, Array]],
    target: Array,
    start: Array,
    low: Array,
    high: Array,
    tolerance: Array | None = None,
) -> Array:
    """The log time at which a distribution function's logit, given with its slope, is `target`."""
    # Both tails of such a logit grow exponentially in log time; compressing makes them straight.
    goal, _ = _compress(target)

    def residual(log_time: Array) -> tuple[Array, Array]:
        value, slope = logit(log_time)
        value, stretch = _compress(value)
        return value - goal, slope * stretch

    return find_root(residual, start, low, high, tolerance)


@partial(custom_jvp, nondiff_argnums=(0,))
def implicit(function: Callable[..., tuple[Array, Array]], root: Array, *args: object) -> Array:
    """`root`, with the derivatives that keep `function(root, *args)` constant.

    `function` gives a value and its slope in the first argument, elementwise. It is never
    evaluated unless a derivative is taken.
    """
    return root


@partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    function: Callable[..., tuple[Array, Array]],
    primals: tuple[Any, ...],
    tangents: tuple[object, ...],
) -> tuple[Array, Array]:
    root = implicit(function, *primals)
    (_, slope), (change, _) = jvp_of_perturbed(partial(function, root), primals[1:], tangents[1:])
    return root, -change / slope


def log_time_at(
    logit: Callable[..., tuple[Array, Array]], target: Array, start: Array, *args: object
) -> Array:
    """The log time at which `logit(log_time, *args)`, given with its slope, is `target`.

    The search needs no bracket, and the result is differentiable. It is NaN where none is found.
    """

    def guiding(log_time: Array) -> tuple[Array, Array]:
        value, slope = lax.stop_gradient(logit(log_time, *lax.stop_gradient(args)))
        return value, jnp.where((jnp.abs(value) < _THINNEST) & (slope < jnp.inf), slope, jnp.nan)

    def gap(log_time: Array, target: Array, *args: object) -> tuple[Array, Array]:
        value, slope = logit(log_time, *args)
        return value - target, slope

    limit = jnp.full_like(target, longest_log_time(target))
    root = invert_logit(guiding, *lax.stop_gradient((target, start)), -limit, limit)
    converged = ~jnp.isnan(root)
    root = implicit(gap, jnp.where(converged, root, 0), target, *args)
    return jnp.where(converged, root, jnp.nan)


def not_differentiable(draws: Array, parameters: object, reason: str = _APPROXIMATE) -> Array:
    """Return the draws, such that differentiating them in `parameters` raises a `ValueError`."""

    def refuse(*_: object) -> tuple[Array, Array]:
        raise ValueError(reason)

    return implicit(refuse, draws, parameters)
