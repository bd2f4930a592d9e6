"""Integrals of functions given by their logarithm, lane by lane."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.special import log

# An integrand this many nats below its peak adds nothing in float64.
NEGLIGIBLE = 40.0
_SURVEY_NODES = 48
_SURVEYS = 3


def leading(values: Array, like: Array) -> Array:
    """A vector of nodes, on a new axis in front of those of `like`."""
    return jnp.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


def bulk(log_integrand: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The part of `[low, high]` where a function with one peak is not negligible."""
    fractions = leading(jnp.linspace(0, 1, _SURVEY_NODES), low)

    def survey(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        x = low + (high - low) * fractions
        values = lax.stop_gradient(log_integrand(x))
        matters = values >= values.max(0) - NEGLIGIBLE
        cell = (high - low) / (_SURVEY_NODES - 1)
        first = jnp.where(matters, x, high).min(0) - cell
        last = jnp.where(matters, x, low).max(0) + cell
        return jnp.maximum(low, first), jnp.minimum(high, last)

    return lax.fori_loop(0, _SURVEYS, survey, lax.stop_gradient((low, high)))


def trapezoid(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Nodes on a leading axis and their log weight, for an integrand that vanishes at both ends.

    On such an integrand, if it is analytic, the error falls exponentially with `count`.
    """
    step = (high - low) / count
    return low + step * leading(jnp.arange(count) + 0.5, low), log(step)


def log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) over the leading axis."""
    peak = lax.stop_gradient(terms.max(0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + log(jnp.exp(terms - peak).sum(0))
