"""Means over a random delay, in logarithms, and the law of a decision time plus that delay.

Times count from the earliest delay, and have the whole shape of the lanes. A function of the
decision time is called with positive times, which have two more axes in front.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla.lanes import lane_shape, once
from jaxfpt.delays.distributions import Delay
from jaxfpt.extend.laws import Law
from jaxfpt.numerics.adaptive import log_integral
from jaxfpt.numerics.special import epsilon, log, log1p, log_total

# A decision time is at least this many rounding errors of the response time.
_ROUNDINGS = 8
# The search for a quantile begins at this decision time, after the mean delay.
_USUAL_DECISION = 0.3


def _between(
    log_function: Callable[[Array], Array], low: Array, high: Array, tolerance: float
) -> Array:
    """The log integral from `low` to `high`, in the variable `(x - low) / (high - x)`.

    The panels can then crowd towards either end, where a density may rise very steeply.
    """
    is_empty = high <= low
    low, span = jnp.where(is_empty, 0, low), jnp.where(is_empty, 1, high - low)

    def of_odds(odds: Array) -> Array:
        return log_function(low + span * (odds / (1 + odds))) - 2 * log1p(odds)

    zero = jnp.zeros_like(span)
    total = log_integral(of_odds, zero, zero + jnp.inf, tolerance) + log(span)
    return jnp.where(is_empty, -jnp.inf, total)


def _place(delay: Delay, t: Array) -> Array:
    """The standardised delay that lasts until `t`, which may be any time."""
    support, is_inside = delay._support(), (t > 0) & (t < jnp.inf)
    z = jnp.minimum(delay._place(jnp.where(is_inside, t, 1)), support.highest)
    return jnp.where(is_inside, z, jnp.where(t > 0, support.highest, -jnp.inf))


def log_mean(
    log_function: Callable[[Array], Array],
    delay: Delay,
    t: Array,
    tolerance: float = 0.0,
    longest: Array | None = None,
) -> Array:
    """The mean of a function of the decision time, `t` less the delay; it is 0 before time 0.

    If the function breaks off after some `longest` decision time, giving that saves finding it.
    """
    support, high = delay._support(), _place(delay, t)
    low = jnp.maximum(support.lowest, jnp.minimum(high, 0) - support.reach)
    if longest is not None:
        low = jnp.maximum(low, _place(delay, jnp.where(t > longest, t - longest, 0)))

    def weighted(z: Array) -> Array:
        # Near the end this difference is all rounding. Were it computed afresh in each of XLA's
        # loops, the factors of one density could see times on both sides of 0.
        left = jnp.maximum(t - delay._time(z), _ROUNDINGS * epsilon(t) * t)
        return log_function(once(jnp.where(t > 0, left, 1))) + delay._log_density(z)

    return _between(weighted, low, high, tolerance)


def log_pending(
    log_function: Callable[[Array], Array],
    before: Array | float,
    delay: Delay,
    t: Array,
    tolerance: float = 0.0,
) -> Array:
    """As `log_mean`, for a survival function or an upper tail, whose log is `before` up to 0."""
    support = delay._support()
    low = jnp.maximum(_place(delay, t), jnp.maximum(support.lowest, -support.reach))
    outlasts = jnp.where(t > 0, _between(delay._log_density, low, support.highest + 0 * low, 0), 0)
    return log_total(jnp.stack([log_mean(log_function, delay, t, tolerance), before + outlasts]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DelayedLaw(Law):
    """A law whose onset is 0, with a delay added to its times."""

    law: Law
    delay: Delay
    longest: Array  # the decision time after which its density breaks off
    tolerance: float = dataclasses.field(metadata={"static": True})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.law.batch_shape, lane_shape(self.delay, self.longest))

    def _in_every_lane(self, time: Array, *others: Array) -> Array:
        return jnp.broadcast_to(time, self._lanes(time, *others))

    def _decision_tail(self, choice: Array, later: Array) -> Callable[[Array], Array]:
        return lambda t: self.law.log_tail_at(t, choice, later)

    def log_density(self, t: Array, choice: Array) -> Array:
        def density(decision_time: Array) -> Array:
            return self.law.log_density_at(decision_time, choice)

        t = self._in_every_lane(t, choice)
        return log_mean(density, self.delay, t, self.tolerance, self.longest)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        chance = self.law.log_tail_at(jnp.full_like(t, jnp.inf), choice, jnp.array(False))
        tail = self._decision_tail(choice, later)
        before, t = jnp.where(later, chance, -jnp.inf), self._in_every_lane(t, choice, later)
        return log_pending(tail, before, self.delay, t, self.tolerance)

    def cdf_at(self, time: Array, choice: Array) -> Array:
        below = self._decision_tail(choice, jnp.array(False))
        return jnp.exp(
            log_mean(below, self.delay, self._in_every_lane(time, choice), self.tolerance)
        )

    def log_survival_at(self, time: Array) -> Array:
        time = self._in_every_lane(time)
        return log_pending(self.law.log_survival_at, 0.0, self.delay, time, self.tolerance)

    def _usual_log_time(self) -> Array:
        return log(self.delay.moments_of_excess()[0] + _USUAL_DECISION)
