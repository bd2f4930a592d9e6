"""The chance that a Brownian bridge stays within (0, 1)."""

import math

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics import loops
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


def _images(y: Array, w: Array, rate: Array) -> Array:
    """The chance at the short time `1 / rate`, for `w <= 1/2`."""
    # Each image, at centre - w, goes with its opposite at centre + w.
    images = -jnp.expm1(-2 * y * w * rate)
    for sign, centre in ((1, 2 + y), (-1, 2 - y)):
        size = jnp.exp((y - centre) * (y + centre - 2 * w) * rate / 2)
        images -= sign * size * jnp.expm1(-2 * centre * w * rate)
    return images


def _waves(y: Array, w: Array, u: Array) -> Array:
    """The sum of the long-time series, over the decay of its first term."""
    pairs = zip(*(_sines(jnp.where(x <= 0.5, x, 1 - x)) for x in (y, w)), strict=True)
    decay = once(jnp.exp(-SLOWEST_DECAY * u))
    return theta_sum([a * b for a, b in pairs], decay, (y <= 0.5) == (w <= 0.5))


def _from_the_nearer_end(y: Array, w: Array) -> tuple[Array, Array]:
    return jnp.where(w > 0.5, 1 - y, y), jnp.where(w > 0.5, 1 - w, w)


def stay_chance(y: Array, w: Array, u: Array) -> Array:
    """For a bridge from `w` to `y` in time `u`. It keeps its relative accuracy as `w` goes to 0."""
    (y, w), rate = _from_the_nearer_end(y, w), 1 / u
    scale = jnp.sqrt(8 * math.pi * u) * jnp.exp((y - w) ** 2 * rate / 2 - SLOWEST_DECAY * u)
    return once(jnp.where(u < _SWITCH, _images(y, w, rate), _waves(y, w, u) * scale))


def scaled_stay_chance(y: Array, w: Array, u: Array) -> tuple[Array, Array]:
    """That chance at one time `u`, as a factor and the log of a scale. Neither underflows."""

    def short() -> tuple[Array, Array]:
        return _images(*_from_the_nearer_end(y, w), 1 / u), jnp.zeros_like(u)

    def long() -> tuple[Array, Array]:
        factor = _waves(y, w, u) * jnp.exp((y - w) ** 2 / (2 * u))
        return factor, jnp.log(8 * math.pi * u) / 2 - SLOWEST_DECAY * u

    return loops.cond(u < _SWITCH, short, long)
