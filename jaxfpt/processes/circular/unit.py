"""The law of leaving the unit disc, with unit noise. See docs/reference/mathematics.md.

Here `u` is the time, `drift` is the length of the mean drift, and `spread` is the standard
deviation of each of the drift's two components across trials.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.quadrature import NEGLIGIBLE, gauss_legendre, log_sum
from jaxfpt.numerics.special import epsilon, log, log1mexp, series, sinpi, tiny

# For the first zeros j of the Bessel function J0: j^2 / 2, and j / J1(j).
_RATES = (
    2.891592981473392, 15.235631171831043, 37.44350339534759, 69.52014221322993,
    111.46615180881707, 163.2816764661642, 224.96676425901776, 296.52143482797766,
)  # fmt: skip
_WEIGHTS = (
    4.632258790135104, -16.22288877336308, 31.879368549075295, -50.72504083732902,
    72.28843164214594, -96.26154151751642, 122.42245783129353, -150.6013481438324,
)  # fmt: skip
# With no drift, the density of late times falls at this exponential rate.
SLOWEST_RATE = _RATES[0]

# Before this time the series over the zeros of J0 would cancel, and would need more terms.
_EARLY = 0.125
# u^2 exp(1 / 2u) times the driftless density, in powers of u up to `_EARLY`. It was interpolated at
# Chebyshev points with mpmath.chebyfit, from the Bromwich integral. The error is 3e-15.
_EARLY_FACTOR = (
    0.9999999999999971, -0.499999999990793, -4.893447329730994e-09, -0.12499895628211455,
    0.24988122978934144, -1.3979184202993225, 8.855993482713863, -67.05769164052046,
    501.65345110061156, -3274.48401635566, 16732.072752416367, -60620.67440775355,
    136130.94615010908, -141259.29825851362,
)  # fmt: skip
# The Gauss nodes in an integral over time.
_NODES = 48


def log_driftless_factor(u: Array) -> Array:
    """The log density of the time with no drift, less its leading term of -1 / 2u."""
    is_early = u < _EARLY
    early, late = jnp.where(is_early, u, _EARLY), jnp.where(is_early, _EARLY, u)
    terms = zip(_WEIGHTS[1:], _RATES[1:], strict=True)
    total = _WEIGHTS[0] + sum(x * jnp.exp((SLOWEST_RATE - rate) * late) for x, rate in terms)
    factor = log(jnp.where(is_early, series(_EARLY_FACTOR, early), total))
    return factor + jnp.where(is_early, -2 * log(early), 1 / (2 * late) - SLOWEST_RATE * late)


def _widening(u: Array, spread: Array) -> Array:
    """The factor by which a variable drift has raised the variance of the position by `u`."""
    return 1 + spread**2 * u


def _misfit(u: Array, drift: Array, spread: Array) -> Array:
    """The squared distance from the mean position at `u` to the circle, over the variance."""
    root = jnp.sqrt(u)
    return (1 / root - drift * root) ** 2 / _widening(u, spread)


def _log_peak(u: Array, drift: Array, spread: Array) -> Array:
    """The log of 2 pi times the joint density, in the direction of the drift."""
    return log_driftless_factor(u) - _misfit(u, drift, spread) / 2 - log(_widening(u, spread))


def haversine(angle: Array) -> Array:
    """(1 - cos(angle)) / 2, which keeps its relative accuracy near 0."""
    turns = angle / (2 * math.pi)
    return sinpi(turns - jnp.round(turns)) ** 2


def log_density(u: Array, deviation: Array, drift: Array, spread: Array) -> Array:
    """The joint log density of the time, and of the angle from the direction of the drift."""
    concentration = drift / _widening(u, spread)
    fall = 2 * concentration * haversine(deviation)
    return _log_peak(u, drift, spread) - fall - math.log(2 * math.pi)


def scaled_bessel(concentration: Array) -> Array:
    """exp(-x) I0(x) for x >= 0, whose slope at 0 is that from the right."""
    return lax.bessel_i0e(concentration + tiny(concentration))


def log_time_density(u: Array, drift: Array, spread: Array) -> Array:
    """The log density of the time, over all angles."""
    return _log_peak(u, drift, spread) + log(scaled_bessel(drift / _widening(u, spread)))


def _middle(drift: Array, spread: Array) -> Array:
    """A time near the median."""
    return lax.rsqrt(drift**2 + 2 * spread**2 + 2 * SLOWEST_RATE)


def _far_end(u: Array, later: Array, drift: Array, spread: Array) -> Array:
    """A time after `u`, or before it, beyond which the tail has nothing more to add."""
    # The two times at which the misfit reaches this level are the roots of a quadratic.
    level = _misfit(u, drift, spread) + 2 * NEGLIGIBLE
    total = 2 * drift + level + jnp.sqrt(level) * jnp.sqrt(level + 4 * (drift + spread**2))
    curvature = drift**2 - level * spread**2
    by_misfit = jnp.where(curvature > 0, total / (2 * curvature), jnp.inf)
    by_decay = u + NEGLIGIBLE / SLOWEST_RATE
    return jnp.where(later, jnp.minimum(by_misfit, by_decay), 2 / total)


def _terms(u: Array, later: Array, drift: Array, spread: Array) -> tuple[Array, Array]:
    """The times of a tail's nodes on a leading axis, and the log of what each adds to it."""
    u, later, drift, spread = jnp.broadcast_arrays(u, later, drift, spread)
    # What is cut off is negligible, and so the length of the tail needs no derivative.
    far = _far_end(*lax.stop_gradient((u, later, drift, spread)))
    length = lax.stop_gradient(jnp.maximum(jnp.abs(log(far / u)), epsilon(u)))
    places, weights = gauss_legendre(_NODES, u)
    steps = jnp.where(later, length, -length) * places
    times = u * jnp.exp(steps)
    spacing = steps + log(weights) + log(u) + log(length)
    return times, log_time_density(times, drift, spread) + spacing


def outer_tail(u: Array, drift: Array, spread: Array) -> tuple[Array, Array]:
    """The log probability of the tail from `u` away from the bulk, and whether it is the later.

    Only this tail is integrated, so both tails keep their relative accuracy. It is cut off where
    the density has become negligible, which is known in closed form.
    """
    is_later = u > _middle(drift, spread)
    return log_sum(_terms(u, is_later, drift, spread)[1]), is_later


def log_tail(u: Array, later: Array, drift: Array, spread: Array) -> Array:
    """The log probability of having left by `u`, or where `later` of leaving after it."""
    outer, is_later = outer_tail(u, drift, spread)
    return jnp.where(later == is_later, outer, log1mexp(outer))


def mean_resultant_length(drift: Array, spread: Array) -> Array:
    """The mean cosine of the angle from the direction of the drift, over all times."""
    middle = _middle(drift, spread)
    later = jnp.array([False, True]).reshape(2, *(1,) * middle.ndim)
    times, terms = _terms(middle, later, drift, spread)
    concentration = drift / _widening(times, spread)
    # At each time the angle is von Mises, and this is its mean cosine.
    lengths = lax.bessel_i1e(concentration) / scaled_bessel(concentration)
    return (jnp.exp(terms) * lengths).sum((0, 1))
