"""Exact sampling through inscribed symmetric intervals (Tuerlinckx et al. 2001).

The path leaves the widest interval centred on it that fits between the boundaries, at a time drawn
by rejection, until it leaves one at a boundary. Within an interval, times are in units of the
squared half-width and `mu` is the size of the drift times the half-width.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.quadrature import NEGLIGIBLE
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.special import log, once
from jaxfpt.numerics.streams import Streams, chi_square, inverse_gaussian, uniforms
from jaxfpt.process import Cost
from jaxfpt.wiener.distribution import log_probability
from jaxfpt.wiener.unit import Unit

# The two series converge equally fast at this time.
EQUAL_TIME = 2 / math.pi

# A start 1e-300 from a boundary needs about 1,000 intervals.
_MAX_ROUNDS = 10_000


class Proposal(NamedTuple):
    """A candidate time."""

    time: Array
    short: Array  # whether the short-time series decides
    log_ratio: Array  # of the first term of that series to the envelope


# From `mu` and three uniform numbers.
Propose = Callable[[Array, Array, Array, Array], Proposal]


class _Walk(NamedTuple):
    time: Array
    margin: Array  # distance to the nearer boundary, and so the half-width of the next interval
    upper: Array  # whether that boundary is the upper one
    intervals: Array


_Inputs = tuple[Streams, Unit, Array | None]


def long_over_short(time: Array) -> Array:
    """The log ratio of the first terms of the long-time and the short-time series."""
    factor = math.pi / 4 * time * jnp.sqrt(2 * math.pi * time)
    return log(factor) + 1 / (2 * time) - math.pi**2 / 8 * time


def propose_inverse_gaussian(
    switch: float, mu: Array, p: Array, angle: Array, pick: Array
) -> Proposal:
    """The envelope that is the first term of the short-time series: best at large drift."""
    time = inverse_gaussian(jnp.ones_like(mu), mu, chi_square(p, angle), pick)
    short = time <= switch
    return Proposal(time, short, jnp.where(short, 0, long_over_short(time)))


def either(condition: Array, yes: Proposal, no: Proposal) -> Proposal:
    """One proposal or the other, lane by lane."""
    return jax.tree.map(partial(jnp.where, condition), yes, no)


def acceptance(proposal: Proposal, switches: tuple[float, ...]) -> Array:
    """The density over the envelope, given the range of times at which the series may switch.

    Lanes in step gain nothing from stopping at the first partial sum that decides, so the
    alternating series is summed until its next term is below rounding. The decision is the same.
    """
    time = proposal.time
    slowest = min(4 / max(switches), math.pi**2 * min(switches))
    q = once(jnp.exp(jnp.where(proposal.short, -4 / time, -(math.pi**2) * time)))
    total, ratio, power = jnp.ones_like(q), q, q
    k = 1
    while k * (k + 1) / 2 * slowest < NEGLIGIBLE:
        total = total + (-1) ** k * (2 * k + 1) * power
        ratio = ratio * q
        power = power * ratio
        k += 1
    return once(total * jnp.exp(proposal.log_ratio))


def _start(inputs: _Inputs) -> _Walk:
    w = inputs[1].start
    return _Walk(jnp.zeros_like(w), jnp.minimum(w, 1 - w), w > 0.5, jnp.zeros_like(w, jnp.int32))


def _advance(
    propose: Propose, switches: tuple[float, ...], inputs: _Inputs, walk: _Walk, round_: Array
) -> tuple[_Walk, Array]:
    streams, unit, given = inputs
    *numbers, level, side = uniforms(streams, 5 * round_, 5, walk.time.dtype)
    toward = jnp.where(walk.upper, unit.drift, -unit.drift)
    proposal = propose(jnp.abs(toward) * walk.margin, *numbers)
    accepted = level < acceptance(proposal, switches)

    # The time to leave an interval is independent of the side, so a given choice only tilts that.
    log_chance = jax.nn.log_sigmoid(2 * toward * walk.margin)
    if given is not None:
        eventually = log_probability(Unit(-toward, walk.margin), jnp.array(False))
        log_chance = jnp.where(given == walk.upper, log_chance - eventually, -jnp.inf)
    nearer = side < jnp.exp(log_chance)
    centred = walk.margin == 0.5
    if given is not None:
        nearer = jnp.where(centred, given == walk.upper, nearer)
    # Doubling the margin and reflecting it about 1/2 are both exact in floating point.
    crosses = walk.margin > 0.25
    moved = _Walk(
        time=walk.time + proposal.time * walk.margin**2,
        margin=jnp.where(crosses, 1 - 2 * walk.margin, 2 * walk.margin),
        upper=walk.upper != (crosses & ~nearer),
        intervals=walk.intervals + 1,
    )
    return jax.tree.map(partial(jnp.where, accepted), moved, walk), accepted & (nearer | centred)


def sample(
    propose: Propose, switches: tuple[float, ...], streams: Streams, unit: Unit, given: Array | None
) -> tuple[Array, Cost]:
    """Signed times at a fixed drift and start, for the `given` boundary if there is one."""
    advance = partial(_advance, propose, switches)
    walk, rounds = repeat_until_done(_start, advance, (streams, unit, given), _MAX_ROUNDS)
    signed = jnp.where(rounds > 0, jnp.where(walk.upper, walk.time, -walk.time), jnp.nan)
    return signed, Cost(walk.intervals, rounds, rounds, jnp.zeros_like(rounds))
