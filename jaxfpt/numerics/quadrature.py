"""Quadrature, lane by lane: the nodes go on a leading axis."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.numerics import loops
from jaxfpt.numerics.settings import custom_jvp
from jaxfpt.numerics.special import log, once

# An integrand this many nats below its peak adds nothing in float64.
NEGLIGIBLE = 40.0
_SURVEY_NODES = 48
_SURVEYS = 3


def leading(values: Array | np.ndarray | Sequence[float], like: Array) -> Array:
    """A vector of nodes, on a new axis in front of those of `like`."""
    return jnp.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


@custom_jvp
def add_up(terms: Array) -> Array:
    """The sum over a short leading axis, as plain additions: XLA's reduction is far slower."""
    return functools.reduce(operator.add, once(terms))


add_up.defjvps(lambda tangent, _, __: tangent.sum(0))


def gauss_legendre(count: int, like: Array) -> tuple[Array, Array]:
    """Nodes and weights for the mean over (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return leading((nodes + 1) / 2, like), leading(weights / 2, like)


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

    return loops.fori_loop(0, _SURVEYS, survey, lax.stop_gradient((low, high)))


def trapezoid(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Nodes on a leading axis and their log weight, for an integrand that vanishes at both ends.

    On such an integrand, if it is analytic, the error falls exponentially with `count`.
    """
    step = (high - low) / count
    return low + step * leading(jnp.arange(count) + 0.5, low), log(step)


def log_sum(terms: Array, weights: Array | float = 1.0) -> Array:
    """log(sum(weights * exp(terms))) over the leading axis."""
    peak = lax.stop_gradient(terms.max(0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + log((weights * jnp.exp(terms - peak)).sum(0))
