"""Choice probabilities and distribution functions of the unit problem at a fixed drift.

Given the choice, the time depends on the size of the drift and not on its sign. Each tail is
computed directly where it is the smaller one, so both keep their relative accuracy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import once
from jaxfpt.numerics.special import (
    LOG_SQRT_2PI,
    epsilon,
    exprel,
    log,
    log1mexp,
    magnitude,
    mills,
    tiny,
)
from jaxfpt.processes.wiener.density import SLOWEST_DECAY, sines, theta_sum
from jaxfpt.processes.wiener.unit import Side, Unit, side

# At this time, three images and eight sines each leave an error under 1e-15.
TAIL_SWITCH = 0.1
_SINES = 8


class Tails(NamedTuple):
    """Log probabilities that the time is below and above a value, given the choice."""

    below: Array
    above: Array


def _arrival(speed: Array, other: Array) -> Array:
    """The chance of reaching the boundary that the drift points to, `other` from the other one."""
    return other * exprel(2 * speed * other) / exprel(2 * speed)


def log_probability(unit: Unit, upper: Array) -> Array:
    """The log probability of the choice."""
    view = side(unit, upper)
    speed = magnitude(view.away)
    return log(_arrival(speed, view.other)) - (view.away + speed) * view.distance


def _short_time(u: Array, speed: Array, view: Side) -> tuple[Array, Array, Array]:
    """One tail as (factor, exponent, whether it is the lower tail), from three images."""
    # Images cancel in pairs as the start nears a boundary. The result is then linear in the margin
    # but for a term of relative order eps^(2/3), so take it at a safe margin and scale it.
    root = jnp.sqrt(u)
    safe = lax.stop_gradient(epsilon(u) ** (1 / 3) * jnp.where(view.near, root, u))
    moved = view.margin < safe
    margin = jnp.where(moved, safe, view.margin)
    x = jnp.where(view.near, margin, 1 - margin)
    other = jnp.where(view.near, 1 - margin, margin)

    travel, scale = speed * u, 1 / root

    def image(position: Array) -> Array:
        ahead = position - travel
        first = mills(magnitude(ahead) * scale)
        return jnp.where(ahead < 0, -first, first) + mills((position + travel) * scale)

    rate = scale * scale
    second, third = 1 + other, 2 + x
    images = (
        image(x)
        - jnp.exp(-2 * other * rate) * image(second)
        + jnp.exp(-2 * (1 + x) * rate) * image(third)
    )
    exponent = -((x - travel) ** 2) * rate / 2 - LOG_SQRT_2PI
    arrival = _arrival(speed, other)

    # Once the drift has carried past the first image, the upper tail is the whole mass of the
    # images still ahead, a geometric series, less the terms above.
    early = travel <= x
    before_second = travel <= second
    reach = speed * jnp.where(before_second, 2 * other, 2) + exponent
    ahead = jnp.where(before_second, -_arrival(speed, x), arrival)
    ahead = jnp.where(early | (travel > third), 0, ahead * jnp.exp(-jnp.maximum(reach, -2)))
    tail = jnp.where(early, images, ahead - images)

    # Beside the nearer boundary, it is the upper tail that is linear in the margin.
    rescaled = moved & view.near
    lower = jnp.exp(jnp.where(rescaled, exponent, 0)) * tail
    tail = jnp.where(rescaled & early, arrival - lower, tail)
    exponent = jnp.where(rescaled & early, 0, exponent)
    exponent = exponent + jnp.where(rescaled, speed * (view.margin - margin), 0)
    true_arrival = _arrival(speed, view.other)
    factor = tail * jnp.where(rescaled, view.margin / (margin * true_arrival), 1 / arrival)
    return factor, exponent, early & ~rescaled


def _long_time(u: Array, speed: Array, view: Side) -> tuple[Array, Array]:
    """The upper tail as (factor, exponent)."""
    sin, _ = sines(view.margin, _SINES)
    weights = [k * s / (speed * speed + (k * math.pi) ** 2) for k, s in enumerate(sin, 1)]
    waves = theta_sum(weights, once(jnp.exp(-SLOWEST_DECAY * u)), view.near)
    exponent = speed * (view.distance - speed * u / 2) - SLOWEST_DECAY * u
    return 2 * math.pi * waves / _arrival(speed, view.other), exponent


@jax.jit
def tails(u: Array, unit: Unit, upper: Array) -> Tails:
    """Both tails at a finite time `u > 0`."""
    view = side(unit, upper)
    speed = magnitude(unit.drift)
    short = u < TAIL_SWITCH
    factor, exponent, lower = _short_time(jnp.where(short, u, TAIL_SWITCH), speed, view)
    long_factor, long_exponent = _long_time(jnp.where(short, TAIL_SWITCH, u), speed, view)
    # The factor rounds to zero only where the exponent is so large that it would be lost anyway.
    factor = jnp.maximum(jnp.where(short, factor, long_factor), tiny(u))
    direct = log(factor) + jnp.where(short, exponent, long_exponent)
    rest = log1mexp(direct)
    lower = short & lower
    return Tails(jnp.where(lower, direct, rest), jnp.where(lower, rest, direct))
