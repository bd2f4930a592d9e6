"""The accumulator of the linear ballistic model, in the units of `numerics.start_range`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import ABSENT
from jaxfpt._xla.lanes import patch
from jaxfpt.extend import parameter
from jaxfpt.extend.protocol import DRAWN_STEPS, Drawing, drawing_below
from jaxfpt.numerics import normal
from jaxfpt.numerics.special import log, log_total, magnitude, mills, tiny
from jaxfpt.numerics.streams import open_streams, uniforms
from jaxfpt.processes.wiener import parameters, start_range
from jaxfpt.processes.wiener.start_range import Keep, Quick, Slopes

# With a mean rate this many standard deviations below 0, a draw is made in logarithms.
_FAR_BELOW = -8.0


def _log_sum(*parts: tuple[Array, Array | float]) -> Array:
    """The logarithm of a sum of terms, each a log scale and a size in that scale."""
    arrays = jnp.broadcast_arrays(*(x for part in parts for x in part))
    return log_total(jnp.stack(arrays[::2]), jnp.stack(arrays[1::2]))


def _log_ended(near: Array, width: Array, covered: Array) -> Array:
    """The log probability that the rate has been enough."""
    mean = normal.window(near - covered, width)
    furthest = normal.log_below(covered - near - width)
    return _log_sum((furthest, 1.0), (mean.log_scale, width * mean.rising))


def _log_pending(near: Array, width: Array, covered: Array) -> Array:
    """The log probability that the rate is positive, but has not been enough."""
    slow, mean = normal.window(-covered, near), normal.window(near - covered, width)
    nearest = slow.log_scale, near * (slow.rising + slow.falling)
    return _log_sum(nearest, (mean.log_scale, width * mean.falling))


def _careful_score(positive: bool, near: Array, width: Array, covered: Array, wins: Array) -> Array:
    survival = _log_pending(near, width, covered)
    if not positive:
        survival = _log_sum((survival, 1.0), (normal.log_below(-covered), 1.0))
    value = jnp.where(wins, start_range.log_density(near, width, covered), survival)
    return value - normal.log_below(covered) if positive else value


def _quick_score(
    positive: bool, near: Array, width: Array, covered: Array, wins: Array, keep: Keep
) -> tuple[Array, Slopes, Array]:
    wide, width = start_range.usable_width(width)
    ends = start_range.ends(near, width, covered, keep)
    survival, per_forward, hazard = ends.short, 1.0, 0.0
    if positive:
        density = keep(jnp.exp(normal.log_density(covered)))
        tail = keep(density * mills(magnitude(covered)))
        backward = jnp.where(covered < 0, 1 - tail, tail)
        wide &= covered > _FAR_BELOW
        per_forward = keep(1 / jnp.where(wide & (covered < 0), tail, 1 - wide * tail))  # type: ignore[assignment]
        hazard, (by_near, by_width, by_covered) = density * per_forward, survival.slopes  # type: ignore[assignment]
        slopes = by_near, by_width, by_covered + density
        survival = Quick(survival.value - backward, slopes, survival.terms + backward)
    quick = survival.unless(wins, ends.density)
    value, trusted = start_range.if_trusted(quick, wide, keep)
    per_value = 1 / value
    by_near, by_width, by_covered = (x * per_value for x in quick.slopes)
    return log(value * per_forward), (by_near, by_width, by_covered - hazard), trusted


_SCORES = {
    positive: start_range.quick_or_careful(
        partial(_quick_score, positive), partial(_careful_score, positive)
    )
    for positive in (True, False)
}


def _positive_rate(mean: Array, share: Array) -> Array:
    """A normal number with unit spread, given that it is positive, from a uniform one."""
    far = mean < _FAR_BELOW
    usual = ndtri(share * jnp.exp(normal.log_below(jnp.where(far, 0, mean))))

    def by_newton() -> Array:
        low = jnp.where(far, mean, _FAR_BELOW)
        z, goal = -jnp.sqrt(low**2 - 2 * log(share)), log(share) + normal.log_below(low)
        for _ in range(3):
            z -= (normal.log_below(z) - goal) * mills(-z)
        return z

    return jnp.maximum(mean - patch(far, by_newton, usual), tiny(mean))


def _spread(times: extend.TimeSummary) -> float:
    return times.fixed.get("sv", 1.0)


def _rate(times: extend.TimeSummary) -> float:
    return 2.5 * _spread(times)


def _distance(times: extend.TimeSummary) -> np.ndarray:
    return 0.8 * _rate(times) * times.decision_time


def _distance_range(times: extend.TimeSummary) -> np.ndarray:
    return 0.6 * _distance(times)


@extend.model(free=("v", "a", "t0"))
@extend.process
class Ballistic(extend.Accumulator):
    """An accumulator that rises in a straight line, at a rate that is normal across trials.

    It is that of the linear ballistic accumulator model (Brown and Heathcote 2008), whose
    threshold `b` is `a + sa`, and whose start range `A` is `sa`. Rates near 0 give it so heavy a
    tail that it has no mean time, though a race of two has.

    Attributes:
        v: Mean of the rate.
        a: Least distance from the start to the threshold.
        t0: Non-decision time.
        sv: Standard deviation of the rate.
        sa: Range of the distance across trials, which is uniform from `a` to `a + sa`.
        positive: Whether the rate is drawn given that it is positive, as by rtdists' `posdrift`.
            Otherwise a trial with a negative rate never ends.

    Example:
        >>> print(f"{Ballistic(v=1.0, a=1.0, positive=False).probability():.3f}")
        0.841
    """

    v: ArrayLike = parameter(extend.REAL, role="drift", guess=_rate, in_evidence_units=True)
    a: ArrayLike = parameter(extend.POSITIVE, guess=_distance, in_evidence_units=True)
    t0: ArrayLike = parameter(parameters.T0, 0.0)
    sv: ArrayLike = parameter(extend.POSITIVE, 1.0, guess=_spread, in_evidence_units=True)
    sa: ArrayLike = parameter(parameters.SA, ABSENT, guess=_distance_range)
    positive: bool = extend.setting(True, keyword_only=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["positive"] = _checks.flag("positive", self.positive)

    def _standardised(self, t: Array) -> tuple[Array, Array, Array]:
        """The least distance, its range and the mean distance covered, over the spread at `t`."""
        v, a, sv = map(jnp.asarray, (self.v, self.a, self.sv))
        per_spread = 1 / (sv * t)
        return a * per_spread, jnp.asarray(self.sa * per_spread), v / sv

    def _log_counted(self) -> Array | float:
        """The log probability of the rates that are drawn at all."""
        return normal.log_below(jnp.asarray(self.v) / self.sv) if self.positive else 0.0

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return start_range.log_density(*self._standardised(t)) - log(t) - self._log_counted()

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`."""
        numbers = self._standardised(t)
        return jnp.where(later, _log_pending(*numbers), _log_ended(*numbers)) - self._log_counted()

    def log_never(self) -> Array:
        """See `BaseProcess.log_never`."""
        if self.positive:
            return jnp.array(-jnp.inf)
        return normal.log_below(-jnp.asarray(self.v) / self.sv)

    def log_score(self, t: Array, wins: Array) -> Array:
        """See `Accumulator.log_score`."""
        if self.sa is ABSENT:
            value = _careful_score(self.positive, *self._standardised(t), wins)
        else:
            value = _SCORES[self.positive](*self._standardised(t), wins)
        return value - jnp.where(wins, log(t), 0)

    _spares_a_number = True

    def draw_time(self, key: Array, shape: tuple[int, ...]) -> Array:
        """See `Accumulator.draw_time`."""
        v, a = jnp.asarray(self.v), jnp.asarray(self.a)
        share, start = uniforms(open_streams(key, shape), 0, 2, v.dtype)
        return (a + self.sa * start) / (self.sv * _positive_rate(v / self.sv, share))

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """For `plots.paths`: `n` paths over this much decision time."""
        time, (share, start) = (
            np.linspace(0, horizon, DRAWN_STEPS),
            jax.random.uniform(key, (2, n, 1)),
        )
        mean = jnp.asarray(self.v / self.sv, share.dtype)
        rate = self.sv * (_positive_rate(mean, share) if self.positive else mean + ndtri(share))
        return drawing_below(self.t0 + time, self.sa * start + rate * time, self.a + self.sa)
