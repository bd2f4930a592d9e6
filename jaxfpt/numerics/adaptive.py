"""Adaptive quadrature of a positive function of time, lane by lane and in logarithms.

Nothing is known of the function's scale. A survey finds its peak in log time. Panels are laid out
evenly in the inverse hyperbolic sine of the distance from there, and the worst of them is halved
until all are good. The sum over those panels can then be differentiated like any other.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt.numerics.normal import by_precision
from jaxfpt.numerics.quadrature import leading
from jaxfpt.numerics.special import log, log_of_positive, log_total

_NODES = 16
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(_NODES)
# A panel's last two Legendre coefficients bound its error, which is usually near their square.
_LAST_TWO = np.polynomial.legendre.legvander(_POINTS, _NODES - 1)[:, -2:].T * _WEIGHTS * _NODES / 2
_SURVEYS, _FIRST_PANELS, _MOST_PANELS = 4, 4, 48
# The survey looks within this of log time 0, and panels crowd within the second of its peak.
_SURVEYED, _CROWDED = 12.0, 0.05
# A function may overflow at absurd times. Beyond this log time, NaN is taken for nothing.
_ABSURD = 25.0
# A sum whose bound on the error stays above this is NaN, unless its exponential is 0 anyway.
_WORST_ERROR, _UNDERFLOW = 1e-3, -700.0


def longest_log_time(like: Array) -> float:
    """Integrals run between the exponentials of this and of its negative."""
    return by_precision(like, 80.0, 35.0)


class _Subdivision(NamedTuple):
    """Where each lane's panels are, as fractions of its interval."""

    turn: Array
    peak: Array  # in log time
    reach: Array  # how far around the peak the next survey looks
    starts: Array  # [panel, lane...]
    widths: Array
    sums: Array  # logarithms, as are the errors
    errors: Array


def _log_times(peak: Array, ends: Array, starts: Array, widths: Array) -> tuple[Array, Array]:
    """The nodes `[node, panel, lane...]` of some panels, and the log of each one's spacing."""
    low, high = jnp.arcsinh((ends - peak) / _CROWDED)
    x = low + (high - low) * (starts + widths * leading((_POINTS + 1) / 2, starts))
    rising, falling = jnp.exp(x) * _CROWDED / 2, jnp.exp(-x) * _CROWDED / 2
    return peak + rising - falling, log_of_positive((rising + falling) * (high - low) * widths)


def _refined(integrand: Callable[[Array], Array], ends: Array, tolerance: float) -> _Subdivision:
    lanes = ends[0]
    slots = leading(np.arange(_MOST_PANELS), lanes)
    spread = leading(np.linspace(-1, 1, 2 * _NODES), lanes).reshape(_NODES, 2, *(1,) * lanes.ndim)

    def step(old: _Subdivision) -> _Subdivision:
        worst = slots == old.errors.argmax(0)
        start, half = (jnp.where(worst, x, 0).sum(0) for x in (old.starts, old.widths / 2))
        nodes, spacing = _log_times(old.peak, ends, jnp.stack([start, start + half]), half)
        surveyed = jnp.clip(old.peak + old.reach * spread, *ends)
        # The survey and the panels share this one call, which is most of what there is to compile.
        values = lax.stop_gradient(integrand(jnp.where(old.turn < _SURVEYS, surveyed, nodes)))

        def zoomed() -> _Subdivision:
            top = values.max((0, 1))
            peak = jnp.where(values == top, surveyed, jnp.inf).min((0, 1))
            peak = jnp.where(jnp.isfinite(top), peak, old.peak)
            return old._replace(peak=peak, reach=old.reach / (_NODES - 1))

        def halved() -> _Subdivision:
            terms = values + spacing
            sums = log_total(terms, leading(_WEIGHTS / 2, terms[0]))
            shares = jnp.exp(terms - jnp.where(sums > -jnp.inf, sums, 0))
            odd, even = (jnp.abs((leading(x, terms[0]) * shares).sum(0)) for x in _LAST_TWO[::-1])
            fresh = slots == old.turn - _SURVEYS + _FIRST_PANELS
            # For each field, its values in the two halves of the panel.
            halves: list[Any] = [(start, start + half), (half, half), sums, sums + log(odd + even)]
            changed = (
                jnp.where(worst, pair[0], jnp.where(fresh, pair[1], x))
                for x, pair in zip(old[3:], halves, strict=True)
            )
            return _Subdivision(*old[:3], *changed)

        return loops.cond(old.turn < _SURVEYS, zoomed, halved)._replace(turn=old.turn + 1)

    def going(panels: _Subdivision) -> Array:
        rough = panels.errors.max(0) > log_total(panels.sums) + math.log(tolerance)
        return rough.any() & (panels.turn < _SURVEYS + _MOST_PANELS - _FIRST_PANELS)

    first = jnp.broadcast_to(slots < _FIRST_PANELS, (_MOST_PANELS, *lanes.shape))
    nothing = jnp.full(first.shape, -jnp.inf, lanes.dtype)
    low, high = jnp.clip(jnp.array(-_SURVEYED), *ends), jnp.clip(jnp.array(_SURVEYED), *ends)
    outset = _Subdivision(
        turn=jnp.zeros((), jnp.int32),
        peak=(low + high) / 2,
        reach=(high - low) / 2,
        starts=first * slots / _FIRST_PANELS,
        widths=first.astype(lanes.dtype) / _FIRST_PANELS,
        sums=nothing,
        errors=jnp.where(first, jnp.inf, nothing),
    )
    return loops.while_loop(going, step, outset)


def log_integral(
    log_function: Callable[[Array], Array], low: Array, high: Array, tolerance: float = 0.0
) -> Array:
    """The logarithm of the integral of `exp(log_function(t))` from `low >= 0` to `high <= inf`.

    The limits have the whole shape of the lanes, and the function gets times with two more axes
    in front. The result is NaN if the panels cannot follow the function. A `tolerance` loosens
    the bound on each panel's relative error, for a function that is itself approximate.
    """
    tolerance = min(max(tolerance, by_precision(low, 1e-6, 1e-4)), _WORST_ERROR)
    limit = np.exp(longest_log_time(low)).astype(low.dtype)
    ends = log(jnp.clip(jnp.stack([low, high]), 1 / limit, limit))
    empty = ends[0] >= ends[1]
    ends = jnp.where(empty, leading([0, 1], low), ends)

    def integrand(log_time: Array) -> Array:
        value = log_function(jnp.exp(log_time)) + log_time
        return jnp.where((jnp.abs(log_time) > _ABSURD) & ~(value < jnp.inf), -jnp.inf, value)

    panels = lax.stop_gradient(_refined(integrand, lax.stop_gradient(ends), tolerance))

    @jax.checkpoint
    def two_panels(part: tuple[Array, Array]) -> Array:
        def total() -> Array:
            nodes, spacing = _log_times(panels.peak, ends, *part)
            return log_total(integrand(nodes) + spacing, leading(_WEIGHTS / 2, nodes[0]))

        return loops.cond(jnp.any(part[1] > 0), total, lambda: jnp.full_like(part[1], -jnp.inf))

    pairs = tuple(x.reshape(-1, 2, *low.shape) for x in (panels.starts, panels.widths))
    total = log_total(lax.map(two_panels, pairs).reshape(panels.sums.shape))
    failed = (panels.errors.max(0) > total + np.log(_WORST_ERROR)) & (total > _UNDERFLOW)
    return jnp.where(empty, -jnp.inf, jnp.where(failed, jnp.nan, total))
