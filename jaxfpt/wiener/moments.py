"""Mean and variance of the unit problem's time, given the choice."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.lanes import lane_shape
from jaxfpt.numerics.quadrature import bulk, log_sum, trapezoid
from jaxfpt.numerics.special import epsilon, log, series
from jaxfpt.wiener.density import log_density
from jaxfpt.wiener.unit import Unit, side
from jaxfpt.wiener.varying_drift import LAST_TIME

_NODES = 256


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


def _crossing(width: Array, drift: Array) -> tuple[Array, Array]:
    """Mean and variance of the time to cross a whole interval without returning to its start."""
    square = (width * drift) ** 2
    small = square < 1
    s = jnp.sqrt(jnp.where(small, 1, square))
    decay = jnp.exp(-2 * s)
    s_coth = s * (1 + decay) / (1 - decay)
    s_csch_squared = 4 * s * s * decay / (1 - decay) ** 2
    x = jnp.where(small, square, 0)
    mean = jnp.where(small, series(_MEAN_SERIES, x), (s_coth - 1) / s**2)
    closed = (s_coth + s_csch_squared - 2) / s**2 / s**2
    return width**2 * mean, width**4 * jnp.where(small, series(_VARIANCE_SERIES, x), closed)


def _fixed_drift(unit: Unit, upper: Array) -> tuple[Array, Array]:
    # Crossing the whole interval is reaching the start from the other side, then finishing.
    view = side(unit, upper)
    one = jnp.ones(lane_shape(view), view.other.dtype)
    # The difference cancels for a start beside the boundary: use the slope halfway there.
    beside = view.distance < epsilon(one) ** (1 / 3)
    widths = jnp.stack([one, one * jnp.where(beside, 1 - view.distance / 2, view.other)])
    values, slopes = jax.jvp(
        lambda x: _crossing(x, unit.drift), (widths,), (jnp.ones_like(widths),)
    )
    mean, variance = (
        jnp.where(beside, view.distance * slope[1], value[0] - value[1])
        for value, slope in zip(values, slopes, strict=True)
    )
    return mean, variance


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


def moments(unit: Unit, upper: Array) -> tuple[Array, Array]:
    """Mean and variance: closed forms at a fixed drift, and otherwise quadrature over time."""
    return (_fixed_drift if unit.drift_variance is None else _varying_drift)(unit, upper)
