"""The law of the unit problem with a uniform start, a uniform delay, or both.

Time `u` counts from the earliest end of the delay, so the decision took from `u - delay_range`
to `u`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla.lanes import lane_shape
from jaxfpt.numerics.quadrature import gauss_legendre, leading, log_sum
from jaxfpt.numerics.special import epsilon, log, log1mexp
from jaxfpt.processes.wiener import density, distribution, windows
from jaxfpt.processes.wiener.distribution import Tails
from jaxfpt.processes.wiener.unit import Unit, or_zero
from jaxfpt.processes.wiener.varying_drift import LAST_TIME
from jaxfpt.processes.wiener.windows import Rule, Weight, Window

# The density's rule is good to 5e-7; the one for probabilities and moments to about 1e-9.
_FAST = Rule(nats=15.5, short_nodes=12, long_nodes=6, panels=1.7)
_FINE = Rule(nats=27.0, short_nodes=24, long_nodes=16, panels=3.0)


def _before(u: Array, unit: Unit) -> Window:
    """The decision times that can end at `u`."""
    width = or_zero(unit.delay_range, u)
    return Window(jnp.where(u > width, u - width, 0), u, width)


def _log_density_from_tails(u: Array, unit: Unit, upper: Array) -> Array:
    """At a fixed drift and start, the mean of the density is a difference of two closed forms."""
    window, like = _before(u, unit), jnp.zeros(lane_shape(u, unit, upper), u.dtype)
    unit = unit._replace(delay_range=None)
    open_ = window.low == 0
    ends = jnp.stack([jnp.where(open_, u, window.low) + like, u + like])
    below, above = distribution.tails(ends, unit, upper)
    late = ~open_ & (above[0] < below[0])
    larger = jnp.where(late, above[0], below[1])
    drop = jnp.where(open_, -jnp.inf, jnp.where(late, above[1], below[0]) - larger)
    # Where the difference would cancel, the density is nearly constant over the window.
    narrow = drop > -(epsilon(u) ** 0.1)
    closed = (
        larger + log1mexp(jnp.where(narrow, -1, drop)) - log(jnp.where(narrow, 1, window.width))
    )
    nodes, weights = gauss_legendre(3, like)
    times = u - jnp.where(narrow, window.width, 0) * nodes
    gauss = log_sum(density.log_density(times, unit, upper), weights)
    return jnp.where(narrow, gauss, closed + distribution.log_probability(unit, upper))


@jax.jit
def log_density(u: Array, unit: Unit, upper: Array) -> Array:
    """The joint log density of the choice and a finite time `u > 0`."""
    if unit.delay_range is None:
        return windows.log_density_at(u, unit, upper)
    if unit.start_range is None and unit.drift_variance is None:
        return _log_density_from_tails(u, unit, upper)
    return windows.log_mean(_before(u, unit), unit, upper, _FAST)


def _all_times(like: Array) -> Window:
    return Window(
        jnp.zeros_like(like), jnp.full_like(like, LAST_TIME), jnp.full_like(like, LAST_TIME)
    )


@jax.jit
def log_probability(unit: Unit, upper: Array) -> Array:
    """The log probability of the choice."""
    window = _all_times(unit.drift)
    return windows.log_mean(window, unit, upper, _FINE) + log(window.width)


class _Split(NamedTuple):
    """Logarithms of the joint law at one time."""

    below: Array
    above: Array
    density: Array | None  # if there is a delay
    total: Array | None  # the probability of the choice, if it was asked for


def _split(u: Array, unit: Unit, upper: Array, with_total: bool) -> _Split:
    """Integrate over all the windows at once, since each separate integral is slow to compile."""
    u = jnp.broadcast_to(u, lane_shape(u, unit, upper))
    between = _before(u, unit)
    begun = between.low > 0
    low = jnp.where(begun, between.low, u)
    # A decision before the window has ended by `u`, and one after it has not.
    parts = [Window(0 * u, low, low), Window(u, u + LAST_TIME, jnp.full_like(u, LAST_TIME))]
    weight = None
    if unit.delay_range is not None:
        # One within it has ended if the delay was short enough.
        parts += [between, between]
        constant, back = [1, 1, 0, 1] + [1] * with_total, [0, 0, 1, -1] + [0] * with_total
        weight = Weight(leading(constant, u), back=leading(back, u))
    count = len(parts)
    parts += [_all_times(u)] * with_total

    stacked = Window(*(jnp.stack(jnp.broadcast_arrays(*x)) for x in zip(*parts, strict=True)))
    means = windows.log_mean(stacked, unit, upper, _FINE, weight)
    first = jnp.where(begun, means[0], -jnp.inf)
    # Each tail is a sum of widths times means, of which a width may be 0.
    means, widths = jnp.concatenate([first[None], means[1:]]), stacked.width
    below, above = (log_sum(means[k:count:2], widths[k:count:2]) for k in (0, 1))
    density = None if weight is None else log_sum(means[2:count])
    return _Split(below, above, density, means[-1] + math.log(LAST_TIME) if with_total else None)


def _given_choice(split: _Split) -> Tails:
    odds = split.below - split.above
    return Tails(jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds))


@jax.jit
def tails(u: Array, unit: Unit, upper: Array) -> Tails:
    """Both tails at a finite time `u > 0`."""
    return _given_choice(_split(u, unit, upper, False))


@jax.jit
def tails_and_probability(u: Array, unit: Unit, upper: Array) -> tuple[Tails, Array]:
    """`tails` and `log_probability`, as one integral unless the lanes share that probability."""
    is_shared = math.prod(lane_shape(unit, upper)) < math.prod(lane_shape(u, unit, upper))
    split = _split(u, unit, upper, not is_shared)
    if split.total is None:
        return _given_choice(split), log_probability(unit._replace(delay_range=None), upper)
    return _given_choice(split), split.total


@jax.jit
def tails_and_density(u: Array, unit: Unit, upper: Array) -> tuple[Tails, Array]:
    """`tails`, and the log density given the choice."""
    split = _split(u, unit, upper, False)
    joint = log_density(u, unit, upper) if split.density is None else split.density
    return _given_choice(split), joint - jnp.logaddexp(split.below, split.above)


@jax.jit
def moments(unit: Unit, upper: Array) -> tuple[Array, Array]:
    """Mean and variance of the decision time, given the choice."""
    like = jnp.zeros(lane_shape(unit, upper), unit.drift.dtype)
    one, u, square = (leading(row, like) for row in ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
    weight = Weight(one, time=(u, square))
    mass, first, second = windows.log_mean(_all_times(one + like), unit, upper, _FINE, weight)
    mean = jnp.exp(first - mass)
    return mean, jnp.exp(second - mass) - mean**2
