"""A cheap stand-in for each person's log-likelihood, as a function of that person's coefficients.

It is a concave quadratic plus a Gaussian process, and both are fitted to exact values and exact
gradients at some points. The process fades away from those points and a penalty sets in beyond
them, so the stand-in cannot draw a sampler off to where nothing is known.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.bayes.chart import Chart
from jaxfpt.bayes.population import ArrayT

_Numbers = Array | np.ndarray


class Expansion(NamedTuple):
    """One person's stand-in for one or more functions, which are on the first axis of its weights.

    Its argument `x` is the transformed coefficients, less their `centre`, times `whitening`.
    """

    centre: _Numbers
    whitening: _Numbers
    radius: _Numbers  # of the furthest point, in `x`
    stretching: _Numbers  # from `x` to the kernel's argument, whose length scale is 1
    points: _Numbers  # [coefficient, point], in the kernel's argument
    constant: _Numbers  # [function]
    linear: _Numbers  # [function, coefficient]
    quadratic: _Numbers  # [function, coefficient, coefficient]
    of_values: _Numbers  # [function, point]: the weights of the kernel
    of_slopes: _Numbers  # [function, coefficient, point]: those of its derivatives


def kernel(squares: ArrayT) -> ArrayT:
    """The inverse multiquadric covariance of two values, from the square of their distance.

    Its gradient in the first point is minus its cube times the difference of the points.
    """
    xp: ModuleType = jnp if isinstance(squares, jax.Array) else np
    return 1 / xp.sqrt(1 + squares)


def values_at(expansion: Expansion, transformed: np.ndarray) -> np.ndarray:
    """The functions `[draw, function]` at the transformed coefficients `[draw, coefficient]`."""
    x = (transformed - expansion.centre) @ expansion.whitening
    gaps = (x @ expansion.stretching)[:, :, None] - np.asarray(expansion.points)
    near = kernel(np.sum(gaps**2, axis=1))
    terms = (
        (x, expansion.linear),
        (x[:, :, None] * x[:, None] / 2, expansion.quadratic),
        (near, expansion.of_values),
        (gaps * (near * near * near)[:, None], expansion.of_slopes),
    )
    flat = (a.reshape(len(a), -1) @ b.reshape(len(b), -1).T for a, b in terms)
    return sum(flat, np.asarray(expansion.constant))


def _total(expansion: Expansion, transformed: Array) -> Array:
    """The only function of an expansion at one point, with the penalty beyond its radius."""
    x = jnp.sum((transformed - expansion.centre)[:, None] * expansion.whitening, axis=0)
    gaps = jnp.sum(x[:, None] * expansion.stretching, axis=0)[:, None] - expansion.points
    near = kernel(jnp.sum(gaps**2, axis=0))
    slopes = jnp.sum(gaps * expansion.of_slopes[0], axis=0)
    process = jnp.sum(near * (expansion.of_values[0] + near**2 * slopes))
    trend = jnp.sum(x * (expansion.linear[0] + jnp.sum(expansion.quadratic[0] * x, axis=1) / 2))
    beyond = jnp.sqrt(jnp.maximum(jnp.sum(x**2), expansion.radius**2)) - expansion.radius
    return expansion.constant[0] + trend + process - beyond**2 / 2


class StandIn(NamedTuple):
    """Everyone's stand-in. It is data to the sampler, which need not compile again for another."""

    chart: Chart
    expansions: Expansion  # with a first axis of people

    def log_likelihood(self, theta: Array) -> Array:
        """Each person's log-likelihood at `theta[person, coefficient]`."""
        return jax.vmap(_total)(self.expansions, self.chart.transform(theta)[0])
