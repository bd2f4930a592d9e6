"""The solver's reference: a driftless unit Wiener process from `w`, while it stays in (0, 1).

The terms of each series lie along an axis, which compiles several times faster than writing them
out, and here the lanes are few.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.numerics.quadrature import leading
from jaxfpt.numerics.special import once
from jaxfpt.wiener.density import SLOWEST_DECAY

# At this time, three pairs of images and seven sines each leave a relative error near 1e-12.
_SWITCH = 0.1
_SINES = range(1, 8)


class Density(NamedTuple):
    """A density and its two derivatives in position, each over `exp(exponent)`."""

    value: Array
    slope: Array
    bend: Array
    exponent: Array


def _images(y: Array, w: Array, u: Array) -> Array:
    sign = leading([1, 1, -1], y)
    centre, rate = leading([0, 2, 2], y) + sign * y, 1 / u
    size = jnp.exp((y - centre) * (y + centre - 2 * w) * rate / 2) * jnp.sqrt(rate / (2 * math.pi))
    # An image at centre - w and its opposite at centre + w, which must not cancel as w -> 0.
    gap, outer = -jnp.expm1(-2 * centre * w * rate), (centre + w) * rate
    bend = gap * (outer * outer - rate) - 4 * centre * w * rate * rate
    return jnp.sum(size * jnp.stack([sign * gap, 2 * w * rate - outer * gap, sign * bend]), axis=1)


def _waves(y: Array, w: Array, u: Array) -> Array:
    k = math.pi * leading(_SINES, y)
    size = 2 * jnp.sin(k * w) * jnp.exp((SLOWEST_DECAY - k * k / 2) * u)
    sin, cos = jnp.sin(k * y), jnp.cos(k * y)
    return jnp.sum(size * jnp.stack([sin, k * cos, -k * k * sin]), axis=1)


@jax.jit
def _killed(y: Array | np.ndarray, w: Array, u: Array) -> Density:
    flip, short = w > 0.5, u < _SWITCH
    y, w = jnp.where(flip, 1 - y, y), jnp.where(flip, 1 - w, w)
    value, slope, bend = once(
        jnp.where(short, _images(y, w, jnp.minimum(u, 2 * _SWITCH)), _waves(y, w, u))
    )
    exponent = jnp.where(short, -((y - w) ** 2) / (2 * u), -SLOWEST_DECAY * u)
    return Density(value, jnp.where(flip, -slope, slope), bend, exponent)


def density(y: Array | np.ndarray, w: Array, u: Array, reflects: bool) -> Density:
    """The density at the positions `y`, which must have the rank of the result.

    If the boundary at 1 reflects, this folds the density on an interval that is twice as long.
    """
    if not reflects:
        return _killed(y, w, u)
    both = _killed(jnp.stack([y / 2, 1 - y / 2]), w / 2, u / 4)
    ratio = jnp.exp(both.exponent[1] - both.exponent[0])
    parts = (
        (x[0] + ratio * sign * x[1]) / 2**k
        for k, x, sign in zip((1, 2, 3), both, (1, -1, 1), strict=False)
    )
    return Density(*parts, both.exponent[0])  # type: ignore[call-arg]
