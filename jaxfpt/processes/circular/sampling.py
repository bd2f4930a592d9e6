"""Exact draws of the time and the angle of leaving the unit disc, by rejection.

Given a trial's drift the two are independent. Each round proposes both, and accepts them together.
Derivatives are those that keep each draw at its quantile (implicit reparameterisation).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.quadrature import NEGLIGIBLE, gauss_legendre
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import log, sinpi, tiny
from jaxfpt.numerics.streams import Streams, branch, normal_pair, uniforms
from jaxfpt.processes.circular import unit

# The time is proposed through a score that is nearly standard normal at every drift. The proposal
# is logistic with this scale, and the true density is nowhere above `_ENVELOPE` times its own.
_SCALE, _ENVELOPE = 0.7, 1.4
# Over 45% of the rounds succeed, so no draw will ever need this many.
_MOST_ROUNDS = 200
_ANGLE_NODES = 32

# A time, and the tangent of half an angle.
_Draw = tuple[Array, Array]


class _Trial(NamedTuple):
    streams: Streams
    drift: Array
    log_bessel: Array  # the log of `unit.scaled_bessel(drift)`, which all its rounds share


def propose_time(p: Array, drift: Array, log_bessel: Array) -> tuple[Array, Array]:
    """The proposal's time at the quantile `p`, and the log of the chance of accepting it."""
    # The score of a time u is (pace u - 1) / sqrt(u), as for an inverse Gaussian distribution.
    pace = jnp.sqrt(drift**2 + 2 * unit.SLOWEST_RATE)
    score = _SCALE * log(p / (1 - p))
    total = jnp.abs(score) + jnp.sqrt(score**2 + 4 * pace)
    root = jnp.where(score < 0, 2 / total, total / (2 * pace))
    u = root**2
    exponent = unit.SLOWEST_RATE * (u - 2 / (drift + pace)) - score**2 / 2
    slope = 2 * u * root / (1 + pace * u) * _SCALE / (p * (1 - p))  # of u in p
    return u, log_bessel + exponent + unit.log_driftless_factor(u) + log(slope / _ENVELOPE)


def _propose_angle(p: Array, drift: Array) -> tuple[Array, Array]:
    """The tangent of half a wrapped Cauchy angle, and the log of the chance of accepting it.

    This is Best and Fisher's (1979) envelope of the von Mises density, in a form that does not
    cancel at any concentration. Every positive `offset` is exact, and this one is near the best.
    """
    offset = (1 + drift) / (1 + 2 * drift)
    half = p - 0.5
    tangent = jnp.sqrt(offset / (2 * drift + offset)) * sinpi(half) / sinpi(0.5 - jnp.abs(half))
    level = offset + 2 * drift * tangent**2 / (1 + tangent**2)
    return tangent, log(level) + 1 - level


def _round(trial: _Trial, _: _Draw, number: Array) -> tuple[_Draw, Array]:
    for_time, for_angle, luck = uniforms(trial.streams, 3 * number, 3, trial.drift.dtype)
    u, time_chance = propose_time(for_time, trial.drift, trial.log_bessel)
    tangent, angle_chance = _propose_angle(for_angle, trial.drift)
    return (u, tangent), luck < jnp.exp(time_chance + angle_chance)


def _place_of_time(u: Array, drift: Array) -> tuple[Array, Array]:
    """A function that is constant at each quantile of the time, and its slope in the time."""
    none = jnp.zeros((), u.dtype)
    outer, is_later = unit.outer_tail(u, drift, none)
    hazard = jnp.exp(unit.log_time_density(u, drift, none) - outer)
    return outer, jnp.where(is_later, -hazard, hazard)


def _place_of_angle(deviation: Array, drift: Array) -> tuple[Array, Array]:
    """The same for a von Mises angle: the mass beyond it, in units of its present density."""
    size, fixed = jnp.abs(deviation), lax.stop_gradient(drift)
    level = unit.haversine(size)
    far = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(level + NEGLIGIBLE / (2 * fixed), 1)))
    places, weights = gauss_legendre(_ANGLE_NODES, size)
    fall = 2 * (drift * unit.haversine(size + (far - size) * places) - fixed * level)
    mass = (far - size) * (weights * jnp.exp(-fall)).sum(0)
    scale = unit.scaled_bessel(fixed) / unit.scaled_bessel(drift)
    return mass * scale, jnp.where(deviation < 0, 1, -1).astype(mass.dtype)


def _trial_drift(streams: Streams, drift: Array, spread: Array) -> tuple[Array, Array]:
    """The length of a trial's own drift, and its angle from the mean drift."""
    along, across = normal_pair(*uniforms(streams, 0, 2, drift.dtype))
    x, y = drift + spread * along, spread * across
    square = x * x + y * y
    # A drift of nothing has no direction, and the derivatives of one would be NaN.
    is_none = square < math.sqrt(tiny(square))
    length = jnp.where(is_none, drift, jnp.sqrt(jnp.where(is_none, 1, square)))
    return length, jnp.arctan2(y, jnp.where(is_none, 1, x))


def sample(streams: Streams, drift: Array, spread: Array) -> tuple[Array, Array]:
    """A time for each stream, and an angle from the direction of the mean drift."""
    drift, direction = _trial_drift(branch(streams, 0), drift, spread)
    trials = _Trial(streams, drift, log(unit.scaled_bessel(drift)))
    (u, tangent), rounds = repeat_until_done(
        lambda trial: (trial.drift, trial.drift), _round, trials, _MOST_ROUNDS
    )
    u = implicit(_place_of_time, jnp.where(rounds > 0, u, jnp.nan), drift)
    return u, direction + implicit(_place_of_angle, 2 * jnp.arctan(tangent), drift)
