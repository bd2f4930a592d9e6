"""Integrals of the standard normal density that keep their relative accuracy in both tails."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.special import LOG_SQRT_2PI, log, log1p, magnitude, mills, polynomial

_SQRT_2PI = math.sqrt(2 * math.pi)
# The asymptotic series of z^2 (1 - z mills(z)), in powers of 1 / z^2.
_ASYMPTOTIC = tuple(float((-1) ** k * math.prod(range(1, 2 * k + 2, 2))) for k in range(10))
_SERIES_ORDER = 7


def by_precision(x: Array, in_float64: float, in_float32: float) -> float:
    """The threshold that suits the precision of `x`."""
    return in_float64 if x.dtype == jnp.float64 else in_float32


def log_density(z: Array) -> Array:
    return -z * z / 2 - LOG_SQRT_2PI


def log_below(z: Array) -> Array:
    """The log probability that a standard normal number is under `z`."""
    ratio = mills(magnitude(z))
    return jnp.where(z < 0, log(ratio) + log_density(z), log1p(-ratio * jnp.exp(log_density(z))))


def mills_decline(z: Array, ratio: Array) -> Array:
    """Minus the slope of Mills' ratio, `1 - z * ratio`, which as written cancels for large `z`."""
    far = z > by_precision(z, 15, 7)
    inverse_square = 1 / jnp.where(far, z, 1) ** 2
    return jnp.where(far, inverse_square * polynomial(_ASYMPTOTIC, inverse_square), 1 - z * ratio)


class IntervalMeans(NamedTuple):
    """Means of the density over an interval, under two weights, in units of `exp(log_scale)`.

    The weight of `rising` goes from 0 at the start of the interval to 1 at its end, and that of
    `falling` from 1 to 0. Their sum is the plain mean.
    """

    log_scale: Array
    rising: Array
    falling: Array


def _narrow_window(middle: Array, half: Array) -> tuple[Array, Array]:
    """By the Taylor series about the middle, whose terms are Hermite polynomials."""
    terms = [jnp.ones_like(middle * half), middle * half]
    for n in range(1, _SERIES_ORDER):
        terms.append(terms[1] * terms[n] - n * half**2 * terms[n - 1])
    mean = sum(x / math.factorial(n + 1) for n, x in enumerate(terms) if n % 2 == 0)
    tilt = sum(x / (math.factorial(n) * (n + 2)) for n, x in enumerate(terms) if n % 2)
    return jnp.asarray(mean - tilt) / 2, jnp.asarray(mean + tilt) / 2


def _wide_window(start: Array, width: Array) -> IntervalMeans:
    """In closed form, for an interval whose middle is not negative."""
    end, straddles, size = start + width, start < 0, magnitude(start)
    first, last = mills(size), mills(end)
    at_start = jnp.exp(-(jnp.where(straddles, start, 0) ** 2) / 2)
    at_end = jnp.exp(-jnp.where(straddles, end * end, width * (start + end)) / 2)
    mass = jnp.where(straddles, _SQRT_2PI - at_start * first, first) - at_end * last
    moment = at_start * mills_decline(size, first) + jnp.where(straddles, size * _SQRT_2PI, 0)
    rising = (moment - at_end * (mills_decline(end, last) + width * last)) / width
    log_scale = log_density(jnp.where(straddles, 0, start))
    return IntervalMeans(log_scale, rising / width, (mass - rising) / width)


def window(start: Array, width: Array) -> IntervalMeans:
    """The means over the interval from `start` to `start + width`, for any `width >= 0`."""
    middle = start + width / 2
    narrow = width * jnp.maximum(jnp.abs(middle), 1) < by_precision(middle, 0.1, 0.6)
    series = _narrow_window(middle, jnp.where(narrow, width / 2, 0))
    mirrored = middle < 0
    nearer = jnp.where(mirrored, -(start + width), start)
    wide = _wide_window(jnp.where(narrow, 0, nearer), jnp.where(narrow, 1, width))
    return IntervalMeans(
        jnp.where(narrow, log_density(middle), wide.log_scale),
        jnp.where(narrow, series[0], jnp.where(mirrored, wide.falling, wide.rising)),
        jnp.where(narrow, series[1], jnp.where(mirrored, wide.rising, wide.falling)),
    )
