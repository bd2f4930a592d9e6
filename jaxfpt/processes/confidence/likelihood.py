"""The joint density of a time, a choice and an interval of confidence.

Given the passage, the trial's drift is normal, and so is the confidence. The density is therefore
the decision's own times a normal probability. With a range of starts or of non-decision times,
that product is averaged over them by Gauss quadrature.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import lane_shape, once
from jaxfpt.numerics import normal
from jaxfpt.numerics.quadrature import gauss_legendre
from jaxfpt.numerics.special import log, log1p, log_of_positive, log_total, magnitude, mills
from jaxfpt.processes.wiener.law import Parameters, law_of

# The numbers of nodes in the time and in the start.
_TIMES, _STARTS = 16, 12
# A range is cut where the density's leading edge has fallen by this many nats.
_NEGLIGIBLE = 24.0


class Judgement(NamedTuple):
    """The parameters of `Confidence` that turn evidence into confidence."""

    tau: Array
    weight: Array
    power: Array
    sv_seen: Array
    sigma_seen: Array

    def moments(
        self, t: Array, evidence: Array, variance: Array, strength: Array
    ) -> tuple[Array, Array]:
        """The mean and the variance of the weighted sum of the evidence and the visibility."""
        total, rest = t + self.tau, 1 - self.weight
        seen = (self.sigma_seen**2 + self.sv_seen**2 * total) * total
        mean = self.weight * evidence + rest * strength * total
        return mean, self.weight**2 * variance + rest**2 * seen

    def divisor(self, t: Array) -> Array:
        """What that sum is divided by, to give the confidence."""
        return jnp.exp(self.power * log(t + self.tau))


def _log_between(low: Array, high: Array, has_low: Array, has_high: Array) -> Array:
    """The log probability of an interval of a standard normal, either end of which may be open."""
    # Reflected so that the interval's middle is not under 0, its far end has the smaller tail.
    flip = ~has_low | (has_high & (low + high < 0))
    near, far = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    outside, is_closed = near > 0, has_low & has_high
    scale = jnp.where(outside, near * near, 0)
    near_tail = mills(magnitude(near)) * jnp.exp((scale - near * near) / 2)
    far = jnp.where(is_closed, far, magnitude(near))
    far_tail = jnp.where(is_closed, mills(magnitude(far)) * jnp.exp((scale - far * far) / 2), 0)

    mass = jnp.where(outside, near_tail, math.sqrt(2 * math.pi) - near_tail) - far_tail
    return log_of_positive(mass) + normal.log_density(jnp.where(outside, near, 0))


def _at_one_start(
    decision: Parameters, judgement: Judgement, t: Array, choice: Array, ends: tuple[Array, Array]
) -> Array:
    """The log density at a decision time, for a decision whose only variability is `sv`."""
    v, a, w, _, sv, _, _, sigma, _ = decision
    towards, distance = jnp.where(choice == 1, v, -v), a * jnp.where(choice == 1, 1 - w, w)
    drift_variance = 0.0 if sv is None else sv**2 / (1 + (sv / sigma) ** 2 * t)
    drift = towards + drift_variance * (distance - towards * t) / sigma**2
    variance = judgement.tau * (sigma**2 + judgement.tau * drift_variance)
    mean, variance = judgement.moments(t, distance + judgement.tau * drift, variance, magnitude(v))
    scale, divisor = once(lax.rsqrt(variance)), once(judgement.divisor(t))
    low, high = ((jnp.where(jnp.isinf(x), 0, x) * divisor - mean) * scale for x in ends)
    rated = _log_between(low, high, ends[0] > -jnp.inf, ends[1] < jnp.inf)
    return law_of(decision).log_density(t, choice) + rated


def _over_delays(
    decision: Parameters, judgement: Judgement, t: Array, choice: Array, ends: tuple[Array, Array]
) -> Array:
    """`_at_one_start`, averaged over any range of non-decision times by nodes in log time."""
    plain, st0 = decision._replace(st0=None), decision.st0
    if st0 is None:
        return _at_one_start(plain, judgement, t, choice, ends)
    distance = decision.a / decision.sigma * jnp.where(choice == 1, 1 - decision.w, decision.w)
    earliest = lax.stop_gradient(1 / (1 / t + 2 * _NEGLIGIBLE / distance**2))
    is_cut = t - st0 < earliest
    back = once(jnp.where(is_cut, t - earliest, st0) / t)
    # The window's length in log time, over `back`, tends to 1 as `st0` goes to 0.
    is_short = back < 1e-4
    stretch = -log1p(-jnp.where(is_short, 0.5, back)) / jnp.where(is_short, 0.5, back)
    stretch = once(jnp.where(is_short, 1 + back / 2 + back**2 / 3, stretch))
    covered = jnp.where(is_cut, back * t / jnp.where(is_cut, st0, 1), 1)
    nodes, weights = gauss_legendre(_TIMES, back)
    log_shrink = -back * stretch * nodes
    terms = _at_one_start(plain, judgement, once(t * jnp.exp(log_shrink)), choice, ends)
    return log_total(once(terms + log_shrink), weights) + log(covered * stretch)


def log_density(
    decision: Parameters, judgement: Judgement, t: Array, choice: Array, ends: tuple[Array, Array]
) -> Array:
    """The log density at `t > 0` after the onset, of a confidence between the two `ends`."""
    t, sw = jnp.broadcast_to(t, lane_shape(decision, judgement, t, choice, ends)), decision.sw
    if sw is None:
        return _over_delays(decision, judgement, t, choice, ends)
    # Distances are from the start to the chosen boundary, as fractions of `a`.
    least = jnp.where(choice == 1, 1 - decision.w, decision.w) - sw / 2
    reach = 2 * _NEGLIGIBLE * (decision.sigma / decision.a) ** 2 * t
    useful = lax.stop_gradient(jnp.sqrt(least**2 + reach) - least)
    share = jnp.where(useful < sw, useful / jnp.where(useful < sw, sw, 1), 1)

    def at(_: None, node: Array) -> tuple[None, Array]:
        distance = least + sw * share * node
        start = decision._replace(sw=None, w=jnp.where(choice == 1, 1 - distance, distance))
        return None, _over_delays(start, judgement, t, choice, ends)

    nodes, weights = gauss_legendre(_STARTS, t)
    return log_total(loops.scan(at, None, nodes.ravel())[1], weights) + log(share)
