"""Quantiles of the unit problem, solved for log time against the logit of the probability."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.lanes import lane_shape
from jaxfpt.numerics.roots import find_root, implicit
from jaxfpt.numerics.special import log
from jaxfpt.wiener import law
from jaxfpt.wiener.unit import Unit, side

# The upper tail is below the smallest float64 by this time, whatever the parameters.
_LATEST = 200.0


def logit_of_cdf(log_time: Array, unit: Unit, upper: Array) -> tuple[Array, Array]:
    """The logit of the distribution function given the choice, and its slope in log time."""
    u = jnp.exp(log_time)
    below, above = law.tails(u, unit, upper)
    log_density = law.log_density(u, unit, upper) - law.log_probability(unit, upper)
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


def _compress(x: Array) -> tuple[Array, Array]:
    """asinh and its slope. Both tails of a logit grow exponentially in log time; this undoes it."""
    root = jnp.sqrt(x * x + 4)
    return jnp.sign(x) * log((jnp.abs(x) + root) / 2), 1 / root


def solve(logit: Array, unit: Unit, upper: Array) -> Array:
    """The log time at which the distribution function has this logit, without derivatives."""
    logit, unit = lax.stop_gradient((logit, unit))
    target, _ = _compress(logit)

    def residual(log_time: Array) -> tuple[Array, Array]:
        value, slope = logit_of_cdf(log_time, unit, upper)
        value, stretch = _compress(value)
        return value - target, slope * stretch

    distance = side(unit, upper).distance
    speed = jnp.abs(unit.drift)
    fastest = speed if unit.drift_variance is None else speed + 40 * jnp.sqrt(unit.drift_variance)
    low = 2 * log(distance) - log(4000 + 4 * fastest * distance)
    start = jnp.broadcast_to(_first_guess(logit, speed, distance), lane_shape(logit, unit, upper))
    return find_root(residual, start, low, jnp.full_like(low, math.log(_LATEST)))


def _mismatch(log_time: Array, logit: Array, unit: Unit, upper: Array) -> tuple[Array, Array]:
    value, slope = logit_of_cdf(log_time, unit, upper)
    return value - logit, slope


def quantile(logit: Array, unit: Unit, upper: Array) -> Array:
    """The time at which the distribution function, given the choice, has this logit."""
    return jnp.exp(implicit(_mismatch, solve(logit, unit, upper), logit, unit, upper))
