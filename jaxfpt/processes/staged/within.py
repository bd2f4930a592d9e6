"""One stage by itself: where the process goes in it, and how it ends there.

Positions are shares of the distance between the boundaries, and the unit of time is the square of
that distance at the stage's onset. Every result is a logarithm that keeps its relative accuracy.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import once
from jaxfpt.numerics.quadrature import gauss_legendre, log_sum
from jaxfpt.numerics.special import LOG_SQRT_2PI, epsilon, log
from jaxfpt.processes.staged.stages import Lane
from jaxfpt.processes.wiener import density
from jaxfpt.processes.wiener.density import scaled_stay_chance
from jaxfpt.processes.wiener.unit import Unit

# A kernel reaches this many standard deviations.
REACH = 8.0
_TIME_NODES = 64
# An integral over time leaves out what is this many nats under its peak.
_DEPTH = 30.0
# The density falls by more than that over this much time between straightened boundaries.
_LONGEST = 9.0
# A stage with no end is given this length, which nothing outlasts.
_FOREVER = 1e15


class Stage(NamedTuple):
    """A stage in its own units."""

    duration: Array
    drift: Array
    rate: Array  # at which the boundaries close in
    since: Array  # where an integral over time begins
    onset: Array  # in seconds
    unit: Array  # of time, in seconds

    @classmethod
    def of(cls, v: Array, start: Array, end: Array, lane: Lane) -> "Stage":
        """The stage that has this drift between these decision times."""
        left = 1 - lane.rate * start
        width = lane.a * left
        unit = width**2
        duration = jnp.minimum(end - start, _FOREVER * unit) / unit
        since = jnp.where(lane.since > start, jnp.minimum(lane.since - start, _FOREVER), 0) / unit
        return cls(duration, v * lane.gain * width, lane.rate * lane.a * width, since, start, unit)

    def left(self, time: Array) -> Array:
        """The share of their distance that the boundaries keep by this time, or a trace of it."""
        return jnp.maximum(1 - self.rate * time, epsilon(time))

    def straightened(self, time: Array) -> Array:
        """The time in which constant boundaries give the same paths (Appell's transform)."""
        return time / self.left(time)


def passage(stage: Stage, x: Array, y: Array) -> tuple[Array, Array]:
    """The density of going from `x` to `y` in a stage, as `exp(exponent)` times a factor."""
    left = stage.left(stage.duration)
    miss = (y - 0.5) * left - (x - 0.5) - stage.drift * stage.duration
    factor, log_scale = scaled_stay_chance(x, y, once(stage.duration / left))
    height = log(left / jnp.sqrt(stage.duration)) - LOG_SQRT_2PI + log_scale
    return once(height) - miss * miss * once(0.5 / stage.duration), factor


def _straight_density(stage: Stage, x: Array, u: Array) -> Array:
    """The log density of reaching the lower boundary from `x` at the straightened time `u`."""
    unit = Unit(stage.drift + stage.rate * (x - 0.5), x, stage.rate)
    return density.log_density(u, unit, jnp.array(False))


def log_density(stage: Stage, x: Array) -> Array:
    """That of reaching the lower boundary from `x` just as the stage ends, per second."""
    left = stage.left(stage.duration)
    return _straight_density(stage, x, stage.duration / left) - log(left**2 * stage.unit)


def _bulk(stage: Stage, x: Array, low: Array) -> tuple[Array, Array]:
    """The straightened times within the stage outside which the density is negligible.

    But for a power of the time, the density is under `exp(-(x^2 / t + pull^2 t) / 2)`.
    """
    pull = abs(stage.drift - stage.rate / 2) + epsilon(x)
    latest = low + _LONGEST
    end = jnp.minimum(stage.duration, latest / (1 + stage.rate * latest))
    peak = jnp.clip(x / pull, jnp.minimum(stage.since, end), end)
    excess = (x - pull * peak) ** 2 / (2 * peak) + _DEPTH
    far = x * pull + excess + jnp.sqrt(excess * (excess + 2 * x * pull))
    return stage.straightened(x * x / far), jnp.minimum(stage.straightened(far / pull**2), latest)


def log_moment(stage: Stage, x: Array, power: Array) -> Array:
    """The log integral, from `since` to the stage's end, of the decision time to this power times
    the density of reaching the lower boundary from `x`.
    """
    low, high = stage.straightened(stage.since), stage.straightened(stage.duration)
    first, last = _bulk(*lax.stop_gradient((stage, x, low)))
    low, high = jnp.where(low > first, low, first), jnp.where(high < last, high, last)
    is_empty = ~(high > low)
    low, high = jnp.where(is_empty, 1, low), jnp.where(is_empty, math.e, high)
    nodes, weights = gauss_legendre(_TIME_NODES, x)
    length = jnp.log1p((high - low) / low)
    u = once(low * jnp.exp(length * nodes))
    time = stage.onset + stage.unit * u / (1 + stage.rate * u)
    terms = _straight_density(stage, x, u) + length * nodes + power * log(time)
    return jnp.where(is_empty, -jnp.inf, log_sum(terms, weights) + log(length * low))


def log_survival(stage: Stage, x: Array) -> Array:
    """The log probability of outlasting the stage from `x`."""
    sign = jnp.array([[1], [-1]], x.dtype)
    beyond = stage._replace(
        since=stage.duration,
        duration=jnp.full_like(stage.since, _FOREVER),
        drift=sign * stage.drift,
    )
    starts = jnp.stack([x, jnp.minimum(1 - x, 1 - epsilon(x))])
    return log_sum(log_moment(beyond, starts, jnp.zeros((), x.dtype)))
