"""The joint density of time and choice in the unit problem (see docs/reference/mathematics.md).

Every lane evaluates a fixed number of terms of both the short-time and the long-time series, from
two exponentials, and keeps the one that has converged.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import chain_rule, once
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics.special import expm1, log, sinpi
from jaxfpt.processes.wiener.unit import Side, Unit, side

# At this time, two pairs of images and six sines each leave a relative error under 3e-15.
SERIES_SWITCH = 0.16
_SINES = 6
SLOWEST_DECAY = math.pi**2 / 2


class _Series(NamedTuple):
    """The driftless density h(u, x) = total * its series' first factor, x being the distance."""

    short: Array
    total: Array
    time_slope: Array  # of log h + x^2 / 2u
    distance_slope: Array  # likewise
    decay: Array  # at long times, exp(x^2 / 2u - pi^2 u / 2)


def sines(margin: Array, count: int) -> tuple[list[Array], list[Array]]:
    """sin(k pi margin) and cos(k pi margin) for k = 1 to `count`."""
    sine, cosine = sinpi(margin), sinpi(0.5 - margin)
    sin, cos = [sine, 2 * cosine * sine], [cosine, 2 * cosine * cosine - 1]
    while len(sin) < count:
        sin.append(2 * cosine * sin[-1] - sin[-2])
        cos.append(2 * cosine * cos[-1] - cos[-2])
    return sin, cos


def theta_sum(weights: list[Array], q: Array, near: Array) -> Array:
    """The sum of weights[k - 1] q^(k^2 - 1), with even k negated for the farther boundary."""
    # sin(k pi (1 - x)) is sin(k pi x) times (-1)^(k - 1), which is the parity of k^2 - 1.
    q = jnp.where(near, q, -q)
    total, ratio, power = weights[0], q * q * q, q * q * q
    for weight in weights[1:]:
        total = total + weight * power
        ratio = ratio * (q * q)
        power = power * ratio
    return total


def sine_series(view: Side, q: Array, count: int) -> tuple[Array, Array, Array]:
    """The long-time series and its slopes in time and distance, over pi q: q = exp(-pi^2 u / 2)."""
    sin, cos = sines(view.margin, count)
    waves = theta_sum([k * s for k, s in enumerate(sin, 1)], q, view.near)
    by_time = theta_sum([k**3 * s for k, s in enumerate(sin, 1)], q, view.near)
    by_margin = theta_sum([k**2 * c for k, c in enumerate(cos, 1)], q, view.near)
    return waves, -SLOWEST_DECAY * by_time, jnp.where(view.near, math.pi, -math.pi) * by_margin


def _pair(centre: float, d: Array, decay_less_one: Array) -> tuple[Array, ...]:
    """Sums of r^p exp(-r^2 / 2u) for p = 0 to 3 over the images r = centre - d and -centre - d.

    They are relative to the first image's exponential, and do not cancel as d goes to 0.
    """
    outer = centre + d
    return (
        2 + decay_less_one,
        -2 * d - outer * decay_less_one,
        2 * (centre**2 + d * d) + outer**2 * decay_less_one,
        -2 * d * (3 * centre**2 + d * d) - outer**3 * decay_less_one,
    )


def _series(u: Array, rate: Array, view: Side) -> _Series:
    """Both series at time `u`, with `rate = 1 / u`."""
    x, d, near = view.distance, view.margin, view.near
    short = u < SERIES_SWITCH
    q = once(jnp.exp(jnp.where(short, -2 * (1 - d) * rate, -SLOWEST_DECAY * u)))
    # The long series needs no second exponential, which leaves it free for `decay`.
    less_one = once(expm1(jnp.where(short, -2 * d, -x * x / 2) * rate))
    e = 1 + less_one

    # Images pair up around 2 for the nearer boundary, and around 1 and 3 for the farther one.
    one = _pair(1, d, less_one)
    two = _pair(2, d, less_one * (1 + e))
    three = _pair(3, d, less_one * (1 + e + e * e))
    images = [
        jnp.where(near, d**p + (-1) ** p * q * two[p], one[p] + q * q * e * three[p])
        for p in range(4)
    ]

    waves, waves_u, waves_x = sine_series(view, q, _SINES)
    total = jnp.where(short, images[1], waves)
    inverse = 1 / total
    by_time = jnp.where(short, (images[3] * rate - 3 * images[1]) * rate / 2, waves_u) * inverse
    by_distance = jnp.where(short, images[0] - images[2] * rate, waves_x) * inverse
    return _Series(short, total, by_time - (x * rate) ** 2 / 2, by_distance + x * rate, q / e)


def first_arrival_chance(u: Array, view: Side) -> Array:
    """The chance that a path which first meets this boundary at `u` never met the other one."""
    series = _series(u, 1 / u, view)
    long = math.pi * u * jnp.sqrt(2 * math.pi * u) * series.decay
    return series.total * jnp.where(series.short, 1, long) / view.distance


@jax.jit
def log_density_and_slopes(u: Array, unit: Unit, upper: Array) -> tuple[Array, Array, Unit]:
    """The log density at `u > 0`, its derivative in `u`, and those in the parameters."""
    view = side(unit, upper)
    variance = 0.0 if unit.drift_variance is None else unit.drift_variance
    rate = 1 / u
    shrink = 1.0 if unit.drift_variance is None else 1 / (1 + variance * u)
    series = _series(u, rate, view)
    miss = (view.distance + view.away * u) * shrink

    # One square root and one logarithm serve both series.
    root = jnp.sqrt(jnp.where(series.short, rate / (2 * math.pi), math.pi**2) * shrink)
    factor = series.total * root * jnp.where(series.short, rate, 1)
    # Where the factor overflows, the exponent is so large that its logarithm is lost in rounding.
    factor = jnp.minimum(factor, jnp.finfo(factor.dtype).max)
    exponent = jnp.where(series.short, 0, view.distance**2 * rate / 2 - SLOWEST_DECAY * u)
    exponent -= miss * (view.distance * rate + view.away) / 2

    speed = miss * rate
    by_time = (
        series.time_slope
        + speed * (speed * (0.5 + variance * u) - view.away)
        - variance * shrink / 2
    )
    by_distance = series.distance_slope - speed
    slopes = Unit(
        drift=jnp.where(upper, miss, -miss),
        start=jnp.where(upper, -by_distance, by_distance),
        drift_variance=None if unit.drift_variance is None else (miss * miss - u * shrink) / 2,
    )
    return log(factor) + exponent, by_time, slopes


@custom_jvp
def log_density(u: Array, unit: Unit, upper: Array) -> Array:
    """The log density of reaching the boundary that `upper` names first, at time `u > 0`."""
    return log_density_and_slopes(u, unit, upper)[0]


@partial(log_density.defjvp, symbolic_zeros=True)
def _log_density_jvp(
    primals: tuple[Array, Unit, Array], tangents: tuple[Array, Unit, Array]
) -> tuple[Array, Array]:
    value, by_time, slopes = log_density_and_slopes(*primals)
    return value, chain_rule(value, (by_time, *slopes), (tangents[0], *tangents[1]))


# At this time, three pairs of images and seven sines each leave an error near 1e-12.
_SWITCH = 0.1
_BRIDGE_SINES = 7


def _sines(x: Array) -> list[Array]:
    """sin(k pi x) for x <= 1/2."""
    sine, twice_cosine = once(sinpi(x)), once(2 * sinpi(0.5 - x))
    values = [sine, twice_cosine * sine]
    while len(values) < _BRIDGE_SINES:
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
