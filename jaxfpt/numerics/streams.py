"""Random numbers addressed by draw and by round.

A draw's numbers depend on the key, its position in the output and a counter, and on nothing else,
so loops may visit draws in any order and any grouping. The generator is JAX's default,
Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), written as plain arithmetic so
that XLA fuses it into the kernel that uses it.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import once
from jaxfpt.numerics.special import log, sinpi

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)

# `jax.random.split` and `fold_in` count up from 0 in the word where we start from here.
_OWN_COUNTERS = np.uint32(2**31)
_BRANCH_COUNTERS = np.uint32(2**30)


class Streams(NamedTuple):
    """A stream of random numbers for each lane. The fields broadcast."""

    key0: Array
    key1: Array
    lane: Array


def open_streams(key: Array, shape: tuple[int, ...]) -> Streams:
    """Independent streams in an array of this shape, from a JAX key of any kind."""
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    return Streams(words[0], words[1], lax.iota(np.uint32, math.prod(shape)).reshape(shape))


@jax.jit
def wrapper_keys(key: Array) -> tuple[Array, Array]:
    """A key for a wrapped process, and another for what its wrapper draws.

    Wrappers may be nested to any depth, since neither is `key` itself. Nor is either among the keys
    that a user gets from `jax.random.split`, or by folding in a small number.
    """
    return jax.random.fold_in(key, 2**31 - 2), jax.random.fold_in(key, 2**31 - 1)


@jax.jit
def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Two random words for the counter `(x0, x1)`."""
    keys = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    x0, x1 = x0 + key0, x1 + key1
    for i in range(1, 6):
        for rotation in _ROTATIONS[(i - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << rotation) | (x1 >> (32 - rotation))) ^ x0
        x0, x1 = x0 + keys[i % 3], x1 + (keys[(i + 1) % 3] + np.uint32(i))
    return x0, x1


def branch(streams: Streams, number: Array | int) -> Streams:
    """For each stream, a further one with each number, independent of the others and of it."""
    counter = jnp.asarray(number).astype(np.uint32) + _BRANCH_COUNTERS
    key0, key1 = threefry(streams.key0, streams.key1, counter, streams.lane)
    return Streams(key0, key1, streams.lane)


def uniforms(streams: Streams, first: Array | int, count: int, dtype: DTypeLike) -> list[Array]:
    """The `count` numbers from position `first` of each stream, uniform on the open (0, 1).

    Requests whose positions do not overlap are independent.
    """
    info = jnp.finfo(dtype)
    start = jnp.asarray(first).astype(np.uint32) + _OWN_COUNTERS
    mantissas: list[Array] = []
    while len(mantissas) < count:
        counter = start + np.uint32(len(mantissas))
        high, low = threefry(streams.key0, streams.key1, counter, streams.lane)
        if info.bits == 64:
            mantissas.append((high.astype(np.uint64) << 20) | (low >> 12).astype(np.uint64))
        else:
            mantissas += [high >> 9, low >> 9]
    one = np.ones((), dtype).view(mantissas[0].dtype)
    # Midpoints of equal cells: neither 0 nor 1 occurs, and 1 - u is exact.
    offset = 1 - float(info.eps) / 2
    values = [lax.bitcast_convert_type(bits | one, dtype) - offset for bits in mantissas[:count]]
    return [once(value) for value in values]


def normal_pair(radius: Array, angle: Array) -> tuple[Array, Array]:
    """Two independent standard normal numbers from two uniform ones (Box and Muller)."""
    length = once(jnp.sqrt(-2 * log(radius)))
    turn = 2 * angle - 1
    size = jnp.abs(turn)
    return length * sinpi(0.5 - size), length * jnp.sign(turn) * sinpi(jnp.minimum(size, 1 - size))


def chi_square(radius: Array, angle: Array) -> Array:
    """The square of a standard normal number, from two uniform ones."""
    return once(-2 * log(radius) * sinpi(angle / 2) ** 2)


def gamma(streams: Streams, shape: Array) -> Array:
    """A gamma number of unit scale from each stream, by JAX's sampler, which is differentiable."""
    *words, shape = jnp.broadcast_arrays(*branch(streams, 0)[:2], shape)
    keys = jax.random.wrap_key_data(jnp.stack(words, -1).reshape(-1, 2), impl="threefry2x32")
    return jax.vmap(partial(jax.random.gamma, dtype=shape.dtype))(keys, shape.ravel()).reshape(
        shape.shape
    )


def inverse_gaussian_and_rest(
    distance: Array, drift: Array, square: Array, pick: Array
) -> tuple[Array, Array]:
    """The time a unit Wiener process takes to cover `distance`, with `drift >= 0` towards it; and
    what is left of `pick`, which is uniform and independent of that time.

    From a chi-square and a uniform number (Michael, Schucany and Haas 1976), in a form that does
    not cancel, and that is Levy's distribution at zero drift.
    """
    pull = 2 * drift * distance
    total = pull + square + jnp.sqrt(square * (square + 2 * pull))
    level = pick * (total + pull)
    early = level <= total
    time = jnp.where(early, 2 * distance**2, total) / jnp.where(early, total, 2 * drift**2)
    return time, jnp.where(early, level, level - total) / jnp.where(early, total, pull)


def inverse_gaussian(distance: Array, drift: Array, square: Array, pick: Array) -> Array:
    """That time alone."""
    return once(inverse_gaussian_and_rest(distance, drift, square, pick)[0])


def crossing_share(streams: Streams, first: int, before: Array, after: Array) -> Array:
    """How far through a Brownian bridge of unit time its first crossing of a level comes.

    Its ends are these distances from the level. The odds of that share are inverse Gaussian.
    """
    radius, angle, pick = uniforms(streams, first, 3, before.dtype)
    return 1 / (1 + 1 / inverse_gaussian(before, after, chi_square(radius, angle), pick))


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


def bridge_at(streams: Streams, time: Array, dimensions: int) -> list[Array]:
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
