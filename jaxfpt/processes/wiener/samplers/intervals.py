"""Exact sampling through inscribed symmetric intervals (Tuerlinckx et al. 2001)."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import once
from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics.quadrature import NEGLIGIBLE
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.special import log
from jaxfpt.numerics.streams import Streams, chi_square, inverse_gaussian, uniforms
from jaxfpt.processes.wiener.distribution import log_probability
from jaxfpt.processes.wiener.unit import Unit

# Exact sampling through inscribed symmetric intervals (Tuerlinckx et al. 2001).
# The path leaves the widest interval centred on it that fits between the boundaries, at a time
# drawn by rejection, until it leaves one at a boundary. Within an interval, times are in units of
# the squared half-width and `mu` is the size of the drift times the half-width.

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


def sample_through_intervals(
    propose: Propose, switches: tuple[float, ...], streams: Streams, unit: Unit, given: Array | None
) -> tuple[Array, Cost]:
    """Signed times at a fixed drift and start, for the `given` boundary if there is one."""
    advance = partial(_advance, propose, switches)
    walk, rounds = repeat_until_done(_start, advance, (streams, unit, given), _MAX_ROUNDS)
    signed = jnp.where(rounds > 0, jnp.where(walk.upper, walk.time, -walk.time), jnp.nan)
    return signed, Cost(walk.intervals, rounds, rounds, jnp.zeros_like(rounds))


# Exact rejection from an exponential envelope (Tuerlinckx, Maris, Ratcliff and De Boeck 2001).
# The envelope is the first term of the long-time series. It accepts (pi^2 + 4 mu^2) / (4 pi cosh
# mu) of its proposals, where `mu` is the drift times the half-width of an inscribed interval.

# The envelope accepts one proposal in ten here, and next to none soon after. Beyond it, the inverse
# Gaussian envelope takes over, which is as exact. The paper's drifts end at 3.2.
LARGEST_DRIFT = 5.0


def _propose(mu: Array, p: Array, angle: Array, pick: Array) -> Proposal:
    time = once(-log(p) / (mu * mu / 2 + math.pi**2 / 8))
    # The paper sums the long-time series at all times; the short one gives the same number sooner.
    short = time < EQUAL_TIME
    own = Proposal(time, short, jnp.where(short, -long_over_short(time), 0))
    other = propose_inverse_gaussian(EQUAL_TIME, mu, p, angle, pick)
    return either(mu <= LARGEST_DRIFT, own, other)


def sample_exponential(streams: Streams, unit: Unit, given: Array | None) -> tuple[Array, Cost]:
    """Signed times at a fixed drift and start."""
    return sample_through_intervals(_propose, (EQUAL_TIME,), streams, unit, given)


# Drugowitsch's (2016) series method: exact, with one proposal for small drifts and one for large.
# Not to be confused with `inverse_gaussian`, which needs no inscribed intervals.

PROPOSALS = ("auto", "small_drift", "large_drift")

# Between these times, the partial sums of both series bracket the density.
SWITCH_LIMITS = (math.log(5 / 3) / (2 * math.pi**2), 8 / math.log(5 / 3))

# The paper's threshold is 1. Lanes in step pay for both proposals, so the best is near where their
# acceptance rates cross.
DRIFT_THRESHOLD = 1.8

# The paper's switch for the small-drift proposal falls between these times as the drift grows.
_EARLIEST_SWITCH, _LATEST_SWITCH = 0.12, 0.62


def propose_small_drift(switch: Array | float, mu: Array, p: Array, pick: Array) -> Proposal:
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
    # At drifts so large that both masses underflow, nothing may be accepted.
    log_ratio = jnp.where(short_mass + long_mass > 0, jnp.where(short, log_ratio, 0), -jnp.inf)
    return Proposal(time, short, log_ratio)


def sample_series(
    streams: Streams,
    unit: Unit,
    given: Array | None,
    proposal: str = "auto",
    drift_threshold: float = DRIFT_THRESHOLD,
    time_threshold: float | None = None,
) -> tuple[Array, Cost]:
    """Signed times at a fixed drift and start."""

    def small(mu: Array, p: Array, _: Array, pick: Array) -> Proposal:
        tuned = _EARLIEST_SWITCH + (_LATEST_SWITCH - _EARLIEST_SWITCH) * jnp.exp(-mu / 3)
        return propose_small_drift(time_threshold or tuned, mu, p, pick)

    def large(*numbers: Array) -> Proposal:
        return propose_inverse_gaussian(time_threshold or EQUAL_TIME, *numbers)

    def auto(mu: Array, *numbers: Array) -> Proposal:
        return either(mu < drift_threshold, small(mu, *numbers), large(mu, *numbers))

    switches: tuple[float, ...] = (time_threshold or EQUAL_TIME,)
    if time_threshold is None and proposal != "large_drift":
        switches += (_EARLIEST_SWITCH,)
    proposals: dict[str, Propose] = {
        "auto": auto,
        "small_drift": small,
        "large_drift": large,
    }
    return sample_through_intervals(proposals[proposal], switches, streams, unit, given)
