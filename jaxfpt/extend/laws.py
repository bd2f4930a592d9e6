"""The law of a passage: the joint distribution of its time and its response.

Every process has one. The edges of its support, its complements and its inverse are written here,
once for all of them.
"""

import enum
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.numerics.adaptive import log_integral, longest_log_time
from jaxfpt.numerics.quadrature import leading
from jaxfpt.numerics.roots import log_time_at
from jaxfpt.numerics.special import log, log1p, log_total


class Question(enum.Enum):
    """What can be asked of a law. Each value names the method that answers."""

    DENSITY = "log_density_at"
    CDF = "cdf_at"
    SURVIVAL = "log_survival_at"
    QUANTILE = "quantile_at"
    PROBABILITY = "probability_of"
    MEAN = "mean_given"
    VARIANCE = "variance_given"

    @property
    def if_impossible(self) -> float:
        """The answer for a response that is never made."""
        return {"DENSITY": -np.inf, "CDF": 0.0, "PROBABILITY": 0.0}.get(self.name, np.nan)


class Law:
    """A distribution of times and responses, for parameters that are valid.

    A subclass writes `log_density`, and whichever of `log_tail`, `log_never`, `onset` and
    `decision_quantile` it knows better than the defaults. Those deal in decision times, which are
    positive and finite. The other methods follow from them, and take any response time.
    """

    choices: ClassVar[tuple[int, ...]] = (0, 1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return ()

    def log_density(self, t: Array, choice: Array) -> Array:
        """The joint log density of a decision time `t > 0` and a choice."""
        raise NotImplementedError(f"{type(self).__name__} needs a method log_density(t, choice)")

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """The log probability of this choice by the decision time `t`, or where `later` after it.

        Override it if there is a closed form, which is far faster than quadrature.
        """
        t = jnp.broadcast_to(t, self._lanes(t, choice, later))
        low, high = jnp.where(later, t, 0), jnp.where(later, jnp.inf, t)
        return log_integral(lambda t: self.log_density(t, choice), low, high)

    def log_never(self) -> Array:
        """The log probability that there is never a response. Override it if that may happen."""
        return jnp.array(-jnp.inf)

    def onset(self, choice: Array) -> ArrayLike:
        """The non-decision time of a choice."""
        return 0.0

    def decision_quantile(self, p: Array, choice: Array) -> Array:
        """The decision time by which a share `0 < p < 1` of a choice's trials have ended."""
        p = jnp.broadcast_to(p, self._lanes(p, choice))
        start = self._usual_log_time() + 0 * p
        root = log_time_at(_logit_in_log_time, log(p) - log1p(-p), start, self, choice)
        is_found = ~jnp.isnan(root)
        return jnp.where(is_found, jnp.exp(jnp.where(is_found, root, 0)), jnp.nan)

    def moments_given(self, choice: Array | None) -> tuple[Array, Array]:
        """The mean and the variance of the response time, given a choice or over all trials."""
        if choice is None:
            codes, endless = self._every_choice(), self.log_never() > -jnp.inf
        else:
            codes, endless = jnp.broadcast_to(choice, self._lanes(choice))[None], jnp.array(False)
        low = jnp.zeros((3, *self._lanes(codes)), _checks.float_type(self))
        powers = leading([0, 1, 2], low[0])

        def weighted(t: Array) -> Array:
            return self.log_density(t, codes) + powers * log(t)

        logs = log_integral(weighted, low, low + jnp.inf)
        # A moment is infinite if its integrand has not begun to fall in log time by the very end.
        far = jnp.exp(longest_log_time(low) - leading([5, 0], low)) + low
        before, after = lax.stop_gradient(weighted(far) + log(far))
        heavy = ((after > -jnp.inf) & (after > before - 0.05)).any(1)

        total, onset = log_total(logs[0]), self.onset(codes)
        chance, first, second = jnp.exp(logs - jnp.where(total > -jnp.inf, total, 0))
        mean = (first + chance * onset).sum(0)
        variance = (second + (onset - mean) * (2 * first + chance * (onset - mean))).sum(0)
        exists = (total > -jnp.inf) | endless
        return (
            jnp.where(exists, jnp.where(heavy[1] | endless, jnp.inf, mean), jnp.nan),
            jnp.where(exists, jnp.where(heavy[2] | endless, jnp.inf, variance), jnp.nan),
        )

    def log_density_at(self, time: Array, choice: Array) -> Array:
        """The joint log density at any response time."""
        t = time - self.onset(choice)
        inside = (t > 0) & (t < jnp.inf)
        return jnp.where(inside, self.log_density(jnp.where(inside, t, 1), choice), -jnp.inf)

    def log_tail_at(self, time: Array, choice: Array, later: Array) -> Array:
        """`log_tail` at any response time."""
        t = time - self.onset(choice)
        limit = np.exp(longest_log_time(t)).astype(t.dtype)
        nothing = jnp.where(later, t == jnp.inf, t <= 0)
        inside = jnp.where(nothing, 1, jnp.clip(t, 1 / limit, limit))
        return jnp.where(nothing, -jnp.inf, self.log_tail(inside, choice, later))

    def cdf_at(self, time: Array, choice: Array) -> Array:
        """The probability of this choice by any response time."""
        return jnp.exp(self.log_tail_at(time, choice, jnp.array(False)))

    def log_survival_at(self, time: Array) -> Array:
        """The log probability of no response by any time."""
        ended, pending = self._ended_and_pending(time)
        return log_complement(jnp.exp(ended).sum(0), pending)

    def quantile_at(self, p: Array, choice: Array) -> Array:
        """The response time at any `p` from 0 to 1."""
        t = self.decision_quantile(interior(p), choice)
        return with_ends(p, t, jnp.inf) + self.onset(choice)

    def logit_at(self, time: Array) -> tuple[Array, Array]:
        """The logit of the probability of any response by this time, and its slope in the time.

        An exact draw is differentiated by holding this constant (Figurnov, Mohamed and Mnih 2018).
        """
        ended, after = self._ended_and_pending(time)
        before = log_total(ended)
        density = log_total(self.log_density_at(time, self._every_choice(time)))
        return before - after, jnp.exp(density - before - after)

    def mean_given(self, choice: Array | None = None) -> Array:
        """The first of `moments_given`."""
        return self.moments_given(choice)[0]

    def variance_given(self, choice: Array | None = None) -> Array:
        """The second of `moments_given`."""
        return self.moments_given(choice)[1]

    def _usual_log_time(self) -> Array | float:
        """Where the search for a quantile begins."""
        return -1.0

    def _lanes(self, *arrays: Any) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.batch_shape, *map(jnp.shape, arrays))

    def _every_choice(self, *arrays: Array) -> Array:
        """The codes of the responses, on an axis in front of the lanes."""
        return jnp.array(self.choices, jnp.int32).reshape(-1, *(1,) * len(self._lanes(*arrays)))

    def _ended_and_pending(self, time: Array) -> tuple[Array, Array]:
        """The log probabilities of each choice by this time, on a first axis; and that of none."""
        choice, lanes = self._every_choice(time), self._lanes(time)
        tails = self.log_tail_at(time, choice, _both_tails(choice.ndim))
        ended, pending = jnp.broadcast_to(tails, (2, len(choice), *lanes))
        never = jnp.broadcast_to(self.log_never(), (1, *lanes)).astype(pending.dtype)
        return ended, log_total(jnp.concatenate([pending, never]))


class FactoredLaw(Law):
    """A law that knows the probability of each choice, and the time's distribution given it."""

    def log_probability(self, choice: Array) -> Array:
        """The log probability of ever making this choice."""
        raise NotImplementedError

    def tails_and_probability(self, t: Array, choice: Array) -> tuple[Array, Array, Array]:
        """Given the choice, the log probabilities of ending before `t > 0` and after it; and
        `log_probability`, with which those may share their work.
        """
        raise NotImplementedError

    def tails_at(self, time: Array, choice: Array) -> tuple[Array, Array, Array]:
        """`tails_and_probability` at any response time."""
        t = time - self.onset(choice)
        started, inside = t > 0, (t > 0) & (t < jnp.inf)
        below, above, chance = self.tails_and_probability(jnp.where(inside, t, 1), choice)
        below = jnp.where(inside, below, jnp.where(started, 0, -jnp.inf))
        return below, jnp.where(inside, above, jnp.where(started, -jnp.inf, 0)), chance

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        below, above, chance = self.tails_and_probability(t, choice)
        return chance + jnp.where(later, above, below)

    def log_tail_at(self, time: Array, choice: Array, later: Array) -> Array:
        below, above, chance = self.tails_at(time, choice)
        return chance + jnp.where(later, above, below)

    def cdf_at(self, time: Array, choice: Array) -> Array:
        below, above, chance = self.tails_at(time, choice)
        # Going through the smaller tail keeps the result monotone as it levels off.
        return jnp.exp(chance) * jnp.where(below < above, jnp.exp(below), 1 - jnp.exp(above))

    def probability_of(self, choice: Array) -> Array:
        return jnp.exp(self.log_probability(choice))


def log_complement(ended: Array, log_pending: Array) -> Array:
    """The log survival, from whichever of the two tails keeps its relative accuracy."""
    return jnp.where(ended < 0.5, log1p(-jnp.where(ended < 0.5, ended, 0)), log_pending)


def interior(p: Array) -> Array:
    """The probabilities, with a harmless one for any that is not strictly between 0 and 1."""
    return jnp.where((p > 0) & (p < 1), p, 0.5)


def with_ends(p: Array, quantile: Array, longest: ArrayLike) -> Array:
    """The quantiles of `interior(p)`, completed at 0 and 1. They are NaN beyond those."""
    ends = jnp.where(p == 0, 0, jnp.where(p == 1, longest, jnp.nan))
    return jnp.where(((p > 0) & (p < 1)) | jnp.isnan(quantile), quantile, ends)


def _both_tails(rank: int) -> Array:
    """`later` for the lower and the upper tail, on a new axis in front of `rank` others."""
    return jnp.array([False, True]).reshape(2, *(1,) * rank)


def _logit_in_log_time(log_time: Array, law: Law, choice: Array) -> tuple[Array, Array]:
    """The logit of a decision time's place among those of its choice, and its slope."""
    t = jnp.exp(log_time)
    below, above = jnp.broadcast_to(law.log_tail(t, choice, _both_tails(t.ndim)), (2, *t.shape))
    rate = log_time + law.log_density(t, choice)
    return below - above, jnp.exp(rate - below) + jnp.exp(rate - above)
