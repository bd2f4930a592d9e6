"""The covariance of one grouping's random effects: their spreads, and any correlations.

A correlation matrix is built from partial correlations, which are free of each other and under the
LKJ prior have independent beta distributions (Lewandowski, Kurowicka and Joe 2009). `partials` are
their inverse hyperbolic tangents, in the order of `np.tril_indices`.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, softplus
from jax.scipy.linalg import solve_triangular
from scipy.special import betaln

from jaxfpt.bayes.population import ArrayT

# The coordinates are scaled for an uncertainty of about this: relative in a spread, and absolute
# in a partial correlation.
_STEP = 0.3


def times(matrix: Array | np.ndarray, vector: Array | np.ndarray) -> Array:
    """The product of each small matrix with its vector, as one loop that XLA can fuse."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def pairs(effects: int) -> int:
    """How many correlations there are among this many effects."""
    return effects * (effects - 1) // 2


def _log_sech(x: ArrayT) -> ArrayT:
    xp: ModuleType = np if isinstance(x, np.ndarray) else jnp
    return math.log(2) - xp.logaddexp(x, -x)


def root_of(partials: ArrayT, effects: int) -> ArrayT:
    """The Cholesky factor of the correlation matrix, for each vector on the last axis."""
    xp: ModuleType = np if isinstance(partials, np.ndarray) else jnp
    places, below = np.zeros((effects, effects), int), np.tri(effects, k=-1)
    places[np.tril_indices(effects, -1)] = np.arange(pairs(effects))
    square = partials[..., places] * below
    # Each entry takes its share of the length that those to its left have left over.
    return (xp.tanh(square) + np.eye(effects)) * xp.exp(_log_sech(square) @ below.T)


def correlation_of(partials: np.ndarray, effects: int) -> np.ndarray:
    """The correlation matrix, for each vector on the last axis."""
    root = root_of(partials, effects)
    return np.where(np.eye(effects, dtype=bool), 1, root @ root.mT)


def _beta_shapes(effects: int, concentration: float) -> np.ndarray:
    return concentration + (effects - 2 - np.tril_indices(effects, -1)[1]) / 2


def log_lkj(partials: Array, effects: int, concentration: float) -> Array:
    """The normalised log density of the `partials` under the LKJ prior."""
    shapes = _beta_shapes(effects, concentration)
    constant = (2 * shapes - 1) * math.log(2) + betaln(shapes, shapes)
    return jnp.sum(2 * shapes * _log_sech(partials) - constant)


def draw_lkj(
    rng: np.random.Generator, count: int, effects: int, concentration: float
) -> np.ndarray:
    """Draw `partials[draw, pair]` from the LKJ prior."""
    gammas = rng.gamma(_beta_shapes(effects, concentration), size=(2, count, pairs(effects)))
    return np.log(gammas[0] / gammas[1]) / 2


class Spread(NamedTuple):
    """A covariance, whose factor is `diag(tau) @ root`. It turns residuals into effects."""

    tau: Array
    partials: Array
    root: Array | None  # None if the effects are independent
    log_jacobian: Array  # of `tau` and the `partials`

    def effects(self, residuals: Array) -> Array:
        return self.tau * (residuals if self.root is None else times(self.root, residuals))

    def residuals(self, effects: Array) -> Array:
        scaled = effects / self.tau
        return scaled if self.root is None else solve_triangular(self.root, scaled.T, lower=True).T

    def pulled_back(self, gradient: Array | np.ndarray) -> Array:
        """A gradient in the effects, on the last axis, as one in the residuals."""
        scaled = self.tau * gradient
        return scaled if self.root is None else times(self.root.T, scaled)


def spread_at(typical: Array | np.ndarray, z: Array) -> Spread:
    """The covariance at coordinates `z`: one for each `typical` spread, then any correlations."""
    z_tau, z_partials = jnp.split(z, [len(typical)])
    # A softplus has none of the steep upper tail that a logarithm gives to a spread.
    x, partials = math.log(math.e - 1) + _STEP * z_tau, _STEP * z_partials
    log_jacobian = jnp.sum(log_sigmoid(x) + jnp.log(typical)) + len(z) * math.log(_STEP)
    root = root_of(partials, len(typical)) if len(partials) else None
    return Spread(typical * softplus(x), partials, root, log_jacobian)
