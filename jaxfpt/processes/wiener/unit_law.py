"""The law of the unit problem, by the cheapest route that its parameters allow, and its inverse."""

import math
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import lane_shape
from jaxfpt.numerics.roots import implicit, invert_logit
from jaxfpt.numerics.special import log
from jaxfpt.processes.wiener import density, distribution, varying_all, varying_drift
from jaxfpt.processes.wiener import moments as point_start
from jaxfpt.processes.wiener.distribution import Tails
from jaxfpt.processes.wiener.unit import Unit, or_zero, side


def _route(unit: Unit) -> ModuleType:
    if unit.start_range is not None or unit.delay_range is not None:
        return varying_all
    return distribution if unit.drift_variance is None else varying_drift


def log_density(u: Array, unit: Unit, upper: Array) -> Array:
    """The joint log density of the choice and a finite time `u > 0`."""
    return (varying_all if _route(unit) is varying_all else density).log_density(u, unit, upper)


def log_probability(unit: Unit, upper: Array) -> Array:
    """The log probability of the choice."""
    unit = unit._replace(delay_range=None)
    return _route(unit).log_probability(unit, upper)


def tails(u: Array, unit: Unit, upper: Array) -> Tails:
    """Both tails of the time, given the choice, at a finite `u > 0`."""
    return _route(unit).tails(u, unit, upper)


def tails_and_probability(u: Array, unit: Unit, upper: Array) -> tuple[Tails, Array]:
    """`tails` and `log_probability`."""
    if _route(unit._replace(delay_range=None)) is varying_all:
        return varying_all.tails_and_probability(u, unit, upper)
    return tails(u, unit, upper), log_probability(unit, upper)


def tails_and_density(u: Array, unit: Unit, upper: Array) -> tuple[Tails, Array]:
    """`tails`, and the log density given the choice."""
    if _route(unit) is varying_all:
        return varying_all.tails_and_density(u, unit, upper)
    return tails(u, unit, upper), log_density(u, unit, upper) - log_probability(unit, upper)


def mean(unit: Unit, upper: Array) -> Array:
    """The mean time, given the choice."""
    if unit.start_range is None and unit.delay_range is None:
        return point_start.mean(unit, upper)
    return moments(unit, upper)[0]


def moments(unit: Unit, upper: Array) -> tuple[Array, Array]:
    """Mean and variance of the time, given the choice."""
    delay, unit = unit.delay_range, unit._replace(delay_range=None)
    mean, variance = (point_start if unit.start_range is None else varying_all).moments(unit, upper)
    return (mean, variance) if delay is None else (mean + delay / 2, variance + delay**2 / 12)


# The upper tail is below the smallest float64 by this time, whatever the parameters.
_LATEST = 200.0


def logit_of_cdf(log_time: Array, unit: Unit, upper: Array) -> tuple[Array, Array]:
    """The logit of the distribution function given the choice, and its slope in log time."""
    u = jnp.exp(log_time)
    (below, above), log_density = tails_and_density(u, unit, upper)
    return below - above, jnp.exp(log_time + log_density - below - above)


def _first_guess(logit: Array, speed: Array, distance: Array) -> Array:
    """Roughly the quantile with one boundary, the other one's toll being taken as more drift."""
    speed = jnp.sqrt(speed * speed + math.pi**2)
    pull = speed * distance
    z = jnp.sign(logit) * (jnp.sqrt(2 * jnp.abs(logit) + 2.25) - 1.5) - 0.6 / jnp.sqrt(1 + 2 * pull)
    total = jnp.abs(z) + jnp.sqrt(z * z + 4 * pull)
    guess = 2 * log(jnp.where(z < 0, 2 * distance / total, total / (2 * speed)))
    # Beside the boundary, the upper tail falls as distance / sqrt(u) for a long while.
    return jnp.minimum(guess, 2 * (log(1.5 * distance) + jnp.maximum(logit, 0)))


def solve_quantile(
    logit: Array,
    unit: Unit,
    upper: Array,
    tolerance: Array | None = None,
) -> Array:
    """The log time at which the distribution function has this logit, without derivatives."""
    logit, unit = lax.stop_gradient((logit, unit))
    distance, speed = side(unit, upper).distance, jnp.abs(unit.drift)
    fastest = speed + 40 * jnp.sqrt(or_zero(unit.drift_variance, speed))
    nearest = distance - or_zero(unit.start_range, speed) / 2
    delay = or_zero(unit.delay_range, speed)
    low = 2 * log(nearest) - log(4000 + 4 * fastest * nearest)
    start = _first_guess(logit, speed, distance)
    if unit.delay_range is not None:
        start = log(jnp.exp(start) + delay * jax.nn.sigmoid(logit))
    start = jnp.broadcast_to(start, lane_shape(logit, unit, upper))
    function = partial(logit_of_cdf, unit=unit, upper=upper)
    return invert_logit(function, logit, start, low, log(_LATEST + delay), tolerance)


def _mismatch(log_time: Array, logit: Array, unit: Unit, upper: Array) -> tuple[Array, Array]:
    value, slope = logit_of_cdf(log_time, unit, upper)
    return value - logit, slope


def quantile(logit: Array, unit: Unit, upper: Array) -> Array:
    """The time at which the distribution function, given the choice, has this logit."""
    return jnp.exp(implicit(_mismatch, solve_quantile(logit, unit, upper), logit, unit, upper))
