"""The chance that a Brownian bridge stays within (0, 1)."""

import math

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.special import once, sinpi
from jaxfpt.wiener.density import SLOWEST_DECAY, theta_sum

# At this time, three pairs of images and seven sines each leave an error near 1e-12.
_SWITCH = 0.1
_SINES = 7


def _sines(x: Array) -> list[Array]:
    """sin(k pi x) for x <= 1/2."""
    sine, twice_cosine = once(sinpi(x)), once(2 * sinpi(0.5 - x))
    values = [sine, twice_cosine * sine]
    while len(values) < _SINES:
        values.append(twice_cosine * values[-1] - values[-2])
    return values


def stay_chance(y: Array, w: Array, u: Array) -> Array:
    """For a bridge from `w` to `y` in time `u`. It keeps its relative accuracy as `w` goes to 0."""
    flip, short, rate = w > 0.5, u < _SWITCH, 1 / u
    y, w = jnp.where(flip, 1 - y, y), jnp.where(flip, 1 - w, w)
    # Each image, at centre - w, goes with its opposite at centre + w.
    images = -jnp.expm1(-2 * y * w * rate)
    for sign, centre in ((1, 2 + y), (-1, 2 - y)):
        size = jnp.exp((y - centre) * (y + centre - 2 * w) * rate / 2)
        images -= sign * size * jnp.expm1(-2 * centre * w * rate)
    low = y <= 0.5
    pairs = zip(_sines(jnp.where(low, y, 1 - y)), _sines(w), strict=True)
    waves = theta_sum([a * b for a, b in pairs], once(jnp.exp(-SLOWEST_DECAY * u)), low)
    scale = jnp.sqrt(8 * math.pi * u) * jnp.exp((y - w) ** 2 * rate / 2 - SLOWEST_DECAY * u)
    return once(jnp.where(short, images, waves * scale))
