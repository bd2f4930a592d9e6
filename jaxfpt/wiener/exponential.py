"""Exact rejection from an exponential envelope (Tuerlinckx, Maris, Ratcliff and De Boeck 2001).

The envelope is the first term of the long-time series. It accepts (pi^2 + 4 mu^2) / (4 pi cosh mu)
of its proposals, where `mu` is the drift times the half-width of an inscribed interval.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.special import log, once
from jaxfpt.numerics.streams import Streams
from jaxfpt.process import Cost
from jaxfpt.wiener import intervals
from jaxfpt.wiener.intervals import EQUAL_TIME, Proposal
from jaxfpt.wiener.unit import Unit

# The envelope accepts one proposal in ten here, and next to none soon after. Beyond it, the inverse
# Gaussian envelope takes over, which is as exact. The paper's drifts end at 3.2.
LARGEST_DRIFT = 5.0


def _propose(mu: Array, p: Array, angle: Array, pick: Array) -> Proposal:
    time = once(-log(p) / (mu * mu / 2 + math.pi**2 / 8))
    # The paper sums the long-time series at all times; the short one gives the same number sooner.
    short = time < EQUAL_TIME
    own = Proposal(time, short, jnp.where(short, -intervals.long_over_short(time), 0))
    other = intervals.propose_inverse_gaussian(EQUAL_TIME, mu, p, angle, pick)
    return intervals.either(mu <= LARGEST_DRIFT, own, other)


def sample(streams: Streams, unit: Unit, given: Array | None) -> tuple[Array, Cost]:
    """Signed times at a fixed drift and start."""
    return intervals.sample(_propose, (EQUAL_TIME,), streams, unit, given)
