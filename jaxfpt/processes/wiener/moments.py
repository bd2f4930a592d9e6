"""Mean and variance of the unit problem's time, given the choice."""

import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import lane_shape
from jaxfpt.numerics.quadrature import bulk, log_sum, trapezoid
from jaxfpt.numerics.special import epsilon, log, series
from jaxfpt.processes.wiener.density import log_density
from jaxfpt.processes.wiener.unit import Unit, side
from jaxfpt.processes.wiener.varying_drift import LAST_TIME

_NODES = 256
# From this square of the drift, exp(-2 |drift|) is below rounding.
_FAST = 500.0


def _coth_series(count: int) -> list[Fraction]:
    """Coefficients of s coth(s) in powers of s^2, by dividing cosh(s) by sinh(s) / s."""
    series: list[Fraction] = []
    for n in range(count):
        known = sum(c / math.factorial(2 * (n - k) + 1) for k, c in enumerate(series))
        series.append(Fraction(1, math.factorial(2 * n)) - known)
    return series


# Terms fall by pi^2 each at s = 1, where the closed forms stop cancelling.
_COTH = _coth_series(21)
_MEAN_SERIES = tuple(float(c) for c in _COTH[1:])
_VARIANCE_SERIES = tuple(float(-2 * k * c) for k, c in enumerate(_COTH[2:], 1))


def _in_parts(square: Array) -> tuple[Array, Array, Array]:
    """Where `square = s^2` is small; and s^2 and s coth(s), with stand-ins where it is."""
    small = square < 1
    large = jnp.where(small, 1, square)
    s = jnp.sqrt(large)
    decay = jnp.exp(-2 * s)
    return small, large, s * (1 + decay) / (1 - decay)


def _crossing_mean(width: Array, drift: Array) -> tuple[Array, Array]:
    """The mean time to cross a whole interval without returning to its start, and its slope."""
    square = (width * drift) ** 2
    small, large, s_coth = _in_parts(square)
    ratio = jnp.where(
        small, series(_MEAN_SERIES, jnp.where(small, square, 0)), (s_coth - 1) / large
    )
    slope = 1 - ratio * (1 + square * ratio)
    # That difference cancels at a large drift, where the mean is width / |drift| - 1 / drift^2.
    return width**2 * ratio, width * jnp.where(square < _FAST, slope, s_coth / large)


def _crossing_variance(width: Array, drift: Array) -> tuple[Array, Array]:
    """The variance of that time, and its slope in the width."""

    def variance(width: Array) -> Array:
        square = (width * drift) ** 2
        small, large, s_coth = _in_parts(square)
        decay = jnp.exp(-2 * jnp.sqrt(large))
        closed = (s_coth + 4 * large * decay / (1 - decay) ** 2 - 2) / large / large
        near_zero = series(_VARIANCE_SERIES, jnp.where(small, square, 0))
        return width**4 * jnp.where(small, near_zero, closed)

    return jax.jvp(variance, (width,), (jnp.ones_like(width),))


def _from_start(
    crossing: Callable[[Array, Array], tuple[Array, Array]], unit: Unit, upper: Array
) -> Array:
    """A cumulant of the time at a fixed drift, from that of `crossing` a whole interval."""
    # Crossing the whole interval is reaching the start from the other side, then finishing.
    view = side(unit, upper)
    one = jnp.ones(lane_shape(view), view.other.dtype)
    # The difference cancels for a start beside the boundary: use the slope halfway there.
    beside = view.distance < epsilon(one) ** (1 / 3)
    widths = jnp.stack([one, one * jnp.where(beside, 1 - view.distance / 2, view.other)])
    value, slope = crossing(widths, unit.drift)
    return jnp.where(beside, view.distance * slope[1], value[0] - value[1])


def _varying_drift(unit: Unit, upper: Array) -> tuple[Array, Array]:
    def integrand(log_time: Array) -> Array:
        return log_density(jnp.exp(log_time), unit, upper) + log_time

    view = side(unit, upper)
    x = view.distance
    assert unit.drift_variance is not None
    fastest = jnp.abs(unit.drift) + 10 * jnp.sqrt(lax.stop_gradient(unit.drift_variance))
    earliest = log(lax.stop_gradient(x * x / (200 + 4 * fastest * x)))
    latest = jnp.full_like(earliest, math.log(1.5 * LAST_TIME))
    low, _ = bulk(integrand, earliest, latest)
    _, high = bulk(lambda log_time: integrand(log_time) + 2 * log_time, earliest, latest)
    nodes, _ = trapezoid(low, high, _NODES)
    weights = integrand(nodes)
    weights = jnp.exp(weights - log_sum(weights))
    mean = jnp.sum(weights * jnp.exp(nodes), axis=0)
    return mean, jnp.sum(weights * (jnp.exp(nodes) - mean) ** 2, axis=0)


def mean(unit: Unit, upper: Array) -> Array:
    """The mean alone, whose derivative is far quicker to trace than that of both moments."""
    if unit.drift_variance is None:
        return _from_start(_crossing_mean, unit, upper)
    return _varying_drift(unit, upper)[0]


def moments(unit: Unit, upper: Array) -> tuple[Array, Array]:
    """Mean and variance: closed forms at a fixed drift, and otherwise quadrature over time."""
    if unit.drift_variance is None:
        return mean(unit, upper), _from_start(_crossing_variance, unit, upper)
    return _varying_drift(unit, upper)
