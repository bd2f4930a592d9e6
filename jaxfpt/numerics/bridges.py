"""Points on Brownian bridges."""

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics import loops
from jaxfpt.numerics.special import log
from jaxfpt.numerics.streams import Streams, normal_pair, uniforms

# The node of the bisection tree, the place within its interval, its scale, and the sums so far.
_Descent = tuple[Array, Array, Array, list[Array]]

# Two of n points share one of the last intervals with probability n^2 / 2^(_DEPTH + 1).
_DEPTH = 27


def bessel_step(radius: Array, step: Array, left: Array, normal: Array, uniform: Array) -> Array:
    """The distance from its end of a bridge in three dimensions with time `left`, a `step` on."""
    share = 1 - step / left
    variance = step * share
    return jnp.sqrt(
        (radius * share + jnp.sqrt(variance) * normal) ** 2 - 2 * variance * log(uniform)
    )


def at(streams: Streams, time: Array, dimensions: int) -> list[Array]:
    """The standard bridge that the streams stand for, at a time in (0, 1), in any order of asking.

    Levy's construction, with a position in the stream for each midpoint. Within the last interval
    every point has its right law, but two of them are more alike than they should be.
    """
    width = 2 * -(-dimensions // 2)

    def level(depth: Array, state: _Descent) -> _Descent:
        node, place, size, values = state
        numbers = uniforms(streams, width * node, width, time.dtype)
        normals = [x for i in range(0, width, 2) for x in normal_pair(*numbers[i : i + 2])]
        tent = jnp.minimum(place, 1 - place)
        weight = size * jnp.where(depth < _DEPTH, tent, jnp.sqrt(place * (1 - place)))
        later = place >= 0.5
        values = [value + weight * x for value, x in zip(values, normals, strict=False)]
        return 2 * node + later, 2 * place - later, size * 0.5**0.5, values

    zeros = [jnp.zeros_like(time)] * dimensions
    first = (jnp.ones(time.shape, jnp.int32), time, jnp.ones((), time.dtype), zeros)
    return loops.fori_loop(0, _DEPTH + 1, level, first)[-1]
