"""Drugowitsch's (2016) series method: exact rejection sampling between symmetric boundaries.

An off-centre start walks through inscribed symmetric intervals until it leaves one at a boundary.
Not to be confused with `inverse_gaussian`, which needs no intervals.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.quadrature import NEGLIGIBLE
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.special import log, once
from jaxfpt.numerics.streams import Streams, chi_square, inverse_gaussian, uniforms
from jaxfpt.wiener.unit import Unit

# Below this drift, in units of the half-width, the small-drift proposal accepts more often.
DRIFT_THRESHOLD = 1.0

# The two series converge equally fast at this time.
_EQUAL_TIME = 2 / math.pi
_EARLIEST_SWITCH = 0.12

# A start 1e-300 from a boundary needs about 1,000 intervals.
_MAX_ROUNDS = 10_000


class _Walk(NamedTuple):
    time: Array
    margin: Array  # distance to the nearer boundary, and so the half-width of the next interval
    upper: Array  # whether that boundary is the upper one


class _Proposal(NamedTuple):
    time: Array
    short: Array  # whether the short-time series decides
    log_ratio: Array  # of the first term of that series to the envelope


def _small_drift(mu: Array, switch: Array, pick: Array, p: Array) -> _Proposal:
    """A reciprocal squared normal before `switch`, and an exponential after it."""
    alpha = (3 + jnp.sqrt(9 + 4 * mu * mu)) / 6
    r = mu * jnp.sqrt((alpha - 1) / alpha)
    rate = (4 * mu * mu + math.pi**2) / 8
    before = lax.erfc(1 / jnp.sqrt(2 * alpha * switch))
    short_mass = jnp.sqrt(alpha) * jnp.exp(-r) * before
    long_mass = math.pi / (4 * rate) * jnp.exp(-rate * switch)
    short = pick * (short_mass + long_mass) < short_mass
    early = 1 / (2 * alpha * lax.erf_inv(1 - p * before) ** 2)
    time = once(jnp.where(short, early, switch - log(p) / rate))
    log_ratio = (1 / alpha - 1) / (2 * time) + r - mu * mu * time / 2
    return _Proposal(time, short, jnp.where(short, log_ratio, 0))


def _large_drift(mu: Array, switch: float, square: Array, pick: Array) -> _Proposal:
    """The inverse Gaussian, which is the first term of the short-time series."""
    time = inverse_gaussian(jnp.ones_like(mu), mu, square, pick)
    short = time <= switch
    factor = math.pi / 4 * time * jnp.sqrt(2 * math.pi * time)
    log_ratio = log(factor) + 1 / (2 * time) - math.pi**2 / 8 * time
    return _Proposal(time, short, jnp.where(short, 0, log_ratio))


def _acceptance(proposal: _Proposal, smallest_exponent: float) -> Array:
    """The density over the envelope.

    Lanes in step gain nothing from stopping at the first partial sum that decides, so the
    alternating series is summed until its next term is below rounding. The decision is the same.
    """
    time = proposal.time
    q = once(jnp.exp(jnp.where(proposal.short, -4 / time, -(math.pi**2) * time)))
    total, ratio, power = jnp.ones_like(q), q, q
    k = 1
    while 4 * k * (k + 1) * smallest_exponent < NEGLIGIBLE:
        total = total + (-1) ** k * (2 * k + 1) * power
        ratio = ratio * q
        power = power * ratio
        k += 1
    return once(total * jnp.exp(proposal.log_ratio))


def _start(inputs: tuple[Streams, Unit]) -> _Walk:
    w = inputs[1].start
    return _Walk(jnp.zeros_like(w), jnp.minimum(w, 1 - w), w > 0.5)


def _advance(inputs: tuple[Streams, Unit], walk: _Walk, round_: Array) -> tuple[_Walk, Array]:
    streams, unit = inputs
    p, angle, pick, level, side = uniforms(streams, 5 * round_, 5, walk.time.dtype)
    drift = unit.drift * walk.margin
    mu = jnp.abs(drift)
    proposal = jax.tree.map(
        partial(jnp.where, mu < DRIFT_THRESHOLD),
        _small_drift(mu, _EARLIEST_SWITCH + 0.5 * jnp.exp(-mu / 3), pick, p),
        _large_drift(mu, _EQUAL_TIME, chi_square(p, angle), pick),
    )
    accepted = level < _acceptance(proposal, math.pi**2 / 8 * _EARLIEST_SWITCH)

    rises = side < jax.nn.sigmoid(2 * drift)
    done = (rises == walk.upper) | (walk.margin == 0.5)
    # Doubling the margin and reflecting it about 1/2 are both exact in floating point.
    crosses = walk.margin > 0.25
    moved = _Walk(
        time=walk.time + proposal.time * walk.margin**2,
        margin=jnp.where(crosses, 1 - 2 * walk.margin, 2 * walk.margin),
        upper=jnp.where(done, rises, walk.upper != crosses),
    )
    return jax.tree.map(partial(jnp.where, accepted), moved, walk), accepted & done


def sample(streams: Streams, unit: Unit) -> Array:
    """Signed times at a fixed drift."""
    walk, rounds = repeat_until_done(_start, _advance, (streams, unit), _MAX_ROUNDS)
    return jnp.where(rounds > 0, jnp.where(walk.upper, walk.time, -walk.time), jnp.nan)
