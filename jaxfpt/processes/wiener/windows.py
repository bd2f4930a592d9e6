"""Integrals of the unit problem's density over a window of decision time.

The density rises from zero more steeply than any power, which defeats a rule laid over the whole
window. So the window is cut to where the density matters, split at the series switch, and covered
with Gauss panels in log time: as many as the lane needs.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import lane_shape, once
from jaxfpt.numerics.quadrature import MAX_PANELS, integrate, log_sum
from jaxfpt.numerics.special import exprel, log, tiny
from jaxfpt.processes.wiener import varying_start
from jaxfpt.processes.wiener.density import SLOWEST_DECAY
from jaxfpt.processes.wiener.unit import Unit, or_zero, side
from jaxfpt.processes.wiener.varying_start import SWITCH


class Weight(NamedTuple):
    """A factor on the density: the sum of these terms."""

    constant: Array
    back: Array | None = None  # times (high - u) / width
    time: tuple[Array, Array] | None = None  # times u and u^2


class Rule(NamedTuple):
    """How closely to integrate."""

    nats: float  # the integrand is dropped this far below its peak
    short_nodes: int  # in a panel before the series switch
    long_nodes: int  # and after it
    panels: float  # for each unit of difficulty


class Window(NamedTuple):
    """Decision times from `low` to `high`. `width` is more, if it would have reached below 0."""

    low: Array
    high: Array
    width: Array


class _Bell(NamedTuple):
    """The factor exp(-depth(u)) that rules the density's rise and, with drift, its fall."""

    nearest: Array
    farthest: Array
    away: Array
    variance: Array

    def depth(self, u: Array) -> Array:
        miss = jnp.clip(-self.away * u, self.nearest, self.farthest) + self.away * u
        return miss * miss / (2 * u * (1 + self.variance * u))

    def peak(self) -> Array:
        x = self.nearest
        speed = jnp.where(self.away < 0, -self.away, self.away - 2 * self.variance * x)
        return jnp.where(speed > 0, x / speed, jnp.inf)

    def times_at(self, depth: Array) -> tuple[Array, Array]:
        """Where the bell rises through this depth, and where it falls through it."""

        def root_sum(x: Array) -> Array:
            square = depth * (depth - 2 * x * (self.away - self.variance * x))
            return depth - x * self.away + jnp.sqrt(jnp.maximum(square, 0))

        bend = self.away**2 - 2 * depth * self.variance
        last = root_sum(jnp.where(self.away < 0, self.farthest, self.nearest)) / bend
        return self.nearest**2 / root_sum(self.nearest), jnp.where(bend > 0, last, jnp.inf)


def _bell(unit: Unit, upper: Array) -> _Bell:
    unit = lax.stop_gradient(unit)
    view = side(unit, upper)
    half = or_zero(unit.start_range, unit.drift) / 2
    variance = or_zero(unit.drift_variance, unit.drift)
    return _Bell(view.distance - half, view.distance + half, view.away, variance)


def log_density_at(u: Array, unit: Unit, upper: Array) -> Array:
    """The log density at a single decision time, with a uniform start."""
    short, fixed = u < SWITCH, lax.stop_gradient(u)
    bell = _bell(unit, upper)
    early, late = jnp.where(short, u, SWITCH), jnp.where(short, SWITCH, u)
    early_shift = -bell.depth(jnp.minimum(fixed, SWITCH))
    late_shift = -bell.depth(jnp.maximum(fixed, SWITCH)) - SLOWEST_DECAY * fixed
    value = jnp.where(
        short,
        varying_start.short_time(early, unit, upper, once(early_shift)),
        varying_start.long_time(late, unit, upper, once(late_shift)),
    )
    return log(jnp.maximum(value, tiny(u))) + jnp.where(short, early_shift, late_shift)


class _Plan(NamedTuple):
    first: Array  # limits outside which the integrand is negligible or belongs to the other series
    last: Array
    shift: Array  # the log of its rough size
    panels: Array  # 0 if the window has no such part


def _plan(window: Window, bell: _Bell, short: bool, rule: Rule) -> _Plan:
    low, high, _ = lax.stop_gradient(window)
    present = low < SWITCH if short else high >= SWITCH
    clip = jnp.minimum if short else jnp.maximum
    low, high = clip(low, SWITCH), clip(high, SWITCH)
    best = jnp.clip(bell.peak(), low, high)
    least = once(bell.depth(best))
    first, last = bell.times_at(least + rule.nats)
    first, last = jnp.minimum(first, best), jnp.maximum(last, best)
    decay = 0.0 if short else SLOWEST_DECAY
    if short:
        last = jnp.minimum(last, SWITCH)
    else:
        first = jnp.maximum(first, SWITCH)
        last = jnp.minimum(last, low + rule.nats / decay)
    low, high = once(jnp.maximum(low, first)), once(jnp.minimum(high, last))

    # A panel must resolve the stretch of log time, the fall of the integrand, and the fronts that
    # the drift carries across a range of starts. The weights were fitted to measured errors.
    fall = bell.depth(low) + bell.depth(high) - 2 * least + decay * (high - low)
    swept = jnp.clip(-bell.away * (high - low), 0, bell.farthest - bell.nearest)
    fronts = swept / jnp.sqrt(jnp.minimum(best, high) * (1 + bell.variance * best))
    difficulty = log(high / low) + jnp.sqrt(jnp.abs(fall)) + fronts
    count = rule.panels * difficulty / (rule.short_nodes if short else rule.long_nodes)
    panels = jnp.where(present, jnp.clip(jnp.ceil(count), 1, MAX_PANELS), 0)
    return _Plan(first, last, -least - decay * low, once(panels))


class _Place(NamedTuple):
    """Where a part lies."""

    high: Array
    stretch: Array  # log(high / low)
    offset: Array  # the fraction of the window that comes after it
    share: Array  # the fraction that it is


def _integrand(
    short: bool,
    x: Array,
    place: _Place,
    unit: Unit,
    upper: Array,
    shift: Array,
    weight: Weight | None,
) -> Array:
    """The density, a fraction `x` of the way back through the part in log time."""
    ratio = jnp.exp(-place.stretch * x)
    u = place.high * ratio
    value = ratio * (varying_start.short_time if short else varying_start.long_time)(
        u, unit, upper, shift
    )
    if weight is None:
        return value
    factor = weight.constant
    if weight.back is not None:
        back = x * exprel(place.stretch * x) / exprel(place.stretch)
        factor = factor + weight.back * (place.offset + place.share * back)
    if weight.time is not None:
        factor = factor + u * (weight.time[0] + u * weight.time[1])
    return value * factor


def _log_part(
    window: Window, unit: Unit, upper: Array, weight: Weight | None, rule: Rule, short: bool
) -> Array:
    plan = _plan(window, _bell(unit, upper), short, rule)
    present = plan.panels > 0
    cut_low, cut_high = ~present | (window.low < plan.first), ~present | (window.high > plan.last)
    low = jnp.where(present, jnp.where(cut_low, plan.first, window.low), SWITCH)
    high = once(jnp.where(present, jnp.where(cut_high, plan.last, window.high), SWITCH))
    # A whole window is all of itself, even when it has no width.
    cut = (cut_low | cut_high) & (window.width > 0)
    width = jnp.where(cut, window.width, 1)
    share = jnp.where(cut, (high - low) / width, 1)
    offset = jnp.where(cut, (window.high - high) / width, 0)
    stretch = once(log(high / low))
    order = rule.short_nodes if short else rule.long_nodes
    place = _Place(high, stretch, offset, share)
    total = integrate(
        partial(_integrand, short), order, plan.panels, place, unit, upper, plan.shift, weight
    )
    # A part that rounds to nothing lies so deep in a tail that the shift is all of its logarithm.
    value = log(jnp.maximum(total * share / exprel(stretch), tiny(total))) + plan.shift
    return jnp.where(present, value, -jnp.inf)


def log_mean(
    window: Window, unit: Unit, upper: Array, rule: Rule, weight: Weight | None = None
) -> Array:
    """The log of the weighted density's integral over the window, divided by its `width`."""
    shape = lane_shape(window, unit, upper)
    window = Window(*(jnp.broadcast_to(x, shape) for x in window))
    parts = [_log_part(window, unit, upper, weight, rule, short) for short in (True, False)]
    return log_sum(jnp.stack(parts))
