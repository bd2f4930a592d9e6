"""Integrals over the time of leaving the unit disc, by one fixed rule of quadrature.

Only the tail that leads away from the bulk is integrated, so both tails keep their relative
accuracy. It is cut off where the density has become negligible, which is known in closed form.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.circular import unit
from jaxfpt.numerics.quadrature import NEGLIGIBLE, gauss_legendre, log_sum
from jaxfpt.numerics.special import epsilon, log, log1mexp

_NODES = 48


def _middle(drift: Array, spread: Array) -> Array:
    """A time near the median."""
    return lax.rsqrt(drift**2 + 2 * spread**2 + 2 * unit.SLOWEST_RATE)


def _far_end(u: Array, later: Array, drift: Array, spread: Array) -> Array:
    """A time after `u`, or before it, beyond which the tail has nothing more to add."""
    # The two times at which the misfit reaches this level are the roots of a quadratic.
    level = unit.misfit(u, drift, spread) + 2 * NEGLIGIBLE
    total = 2 * drift + level + jnp.sqrt(level) * jnp.sqrt(level + 4 * (drift + spread**2))
    curvature = drift**2 - level * spread**2
    by_misfit = jnp.where(curvature > 0, total / (2 * curvature), jnp.inf)
    by_decay = u + NEGLIGIBLE / unit.SLOWEST_RATE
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
    return times, unit.log_time_density(times, drift, spread) + spacing


def outer_tail(u: Array, drift: Array, spread: Array) -> tuple[Array, Array]:
    """The log probability of the tail from `u` away from the bulk, and whether it is the later."""
    is_later = u > _middle(drift, spread)
    return log_sum(_terms(u, is_later, drift, spread)[1]), is_later


def log_tail(u: Array, later: Array, drift: Array, spread: Array) -> Array:
    """The log probability of having left by `u`, or where `later` of leaving after it."""
    outer, is_later = outer_tail(u, drift, spread)
    return jnp.where(later == is_later, outer, log1mexp(outer))


def resultant_length(drift: Array, spread: Array) -> Array:
    """The mean cosine of the angle from the direction of the drift, over all times."""
    middle = _middle(drift, spread)
    later = jnp.array([False, True]).reshape(2, *(1,) * middle.ndim)
    times, terms = _terms(middle, later, drift, spread)
    lengths = unit.resultant_length(drift / unit.widening(times, spread))
    return (jnp.exp(terms) * lengths).sum((0, 1))
