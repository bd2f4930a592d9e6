"""The covariance of one grouping's random effects: their spreads, and any correlations.

A correlation matrix is built from partial correlations, which are free of each other and under the
LKJ prior have independent beta distributions (Lewandowski, Kurowicka and Joe 2009). `partials` are
their inverse hyperbolic tangents, in the order of `np.tril_indices`.
"""

import math
import re
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, softplus
from jax.scipy.linalg import solve_triangular
from scipy.linalg import helmert
from scipy.sparse.csgraph import connected_components
from scipy.special import betaln

from jaxfpt.bayes.population import ArrayT, levels_of
from jaxfpt.design.formulas.matrices import Design

# The coordinates are scaled for an uncertainty of about this: relative in a spread, and absolute
# in a partial correlation.
_STEP = 0.3
# The level in `cond[easy]:coh`. That in `cond[T.hard]` names a difference from the first level.
_LEVEL = re.compile(r"\[(?!T\.).*?\](?=:|$)")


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


def correlation_of(partials: ArrayT, effects: int) -> ArrayT:
    """The correlation matrix, for each vector on the last axis."""
    root = root_of(partials, effects)
    return root @ root.mT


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


class Block(NamedTuple):
    """Effects that are correlated with each other, and with no others."""

    places: np.ndarray  # among the grouping's effects, in ascending order
    concentration: float  # of the LKJ prior
    are_levels: bool  # whether they are one quantity at several levels of a factor

    @property
    def has_common_part(self) -> bool:
        """Whether a share of each effect's variance, uniform in the prior, is common to them all.

        The LKJ prior then covers the rest. By itself it all but rules out that many correlations
        are high together, as those of a person's levels usually are.
        """
        return self.are_levels and len(self.places) > 2

    @property
    def factors(self) -> list[tuple[int, float]]:
        """The size and concentration of each LKJ prior. That of a pair gives the common share."""
        matrix = len(self.places), self.concentration
        return [matrix, (2, 1.0)] if self.has_common_part else [matrix]

    def root(self, partials: ArrayT) -> ArrayT:
        xp: ModuleType = np if isinstance(partials, np.ndarray) else jnp
        if not self.has_common_part:
            return root_of(partials, len(self.places))
        common = (1 + xp.tanh(partials[..., -1, None, None])) / 2
        rest = correlation_of(partials, len(self.places))
        return xp.linalg.cholesky(common + (1 - common) * rest)


class Correlations(NamedTuple):
    """The correlations that are estimated among one grouping's effects. All others are 0."""

    blocks: tuple[Block, ...] = ()

    @property
    def size(self) -> int:
        """How many `partials` there are."""
        return sum(pairs(effects) for block in self.blocks for effects, _ in block.factors)

    def _parts(self, partials: ArrayT) -> Iterator[tuple[Block, ArrayT]]:
        end = 0
        for block in self.blocks:
            yield block, partials[..., end : (end := end + Correlations((block,)).size)]

    def root(self, partials: ArrayT, effects: int) -> ArrayT:
        """The Cholesky factor of the whole matrix, for each vector on the last axis."""
        root = unit = np.eye(effects)
        for block, part in self._parts(partials):
            picking = unit[block.places]
            root = root + picking.T @ (block.root(part) - np.eye(len(picking))) @ picking
        return cast(ArrayT, root)

    def matrix(self, partials: np.ndarray, effects: int) -> np.ndarray:
        """The correlation matrix, for each vector on the last axis."""
        root = self.root(partials, effects)
        return np.where(np.eye(effects, dtype=bool), 1, root @ root.mT)

    def log_prior(self, partials: Array) -> Array:
        """The normalised log density of the `partials`."""
        total, end = jnp.zeros(()), 0
        for effects, concentration in (x for block in self.blocks for x in block.factors):
            total += log_lkj(partials[end : (end := end + pairs(effects))], effects, concentration)
        return total

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `partials[draw, pair]` from the prior."""
        return np.hstack([draw_lkj(rng, count, *x) for block in self.blocks for x in block.factors])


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


def spread_at(typical: Array | np.ndarray, correlations: Correlations, z: Array) -> Spread:
    """The covariance at coordinates `z`: one for each `typical` spread, then any correlations."""
    z_tau, z_partials = jnp.split(z, [len(typical)])
    # The spreads of related levels rise and fall together, so their mean gets its own coordinate.
    for places in (block.places for block in correlations.blocks if block.are_levels):
        z_tau = z_tau.at[places].set(times(helmert(len(places), full=True).T, z_tau[places]))
    # A softplus has none of the steep upper tail that a logarithm gives to a spread.
    x, partials = math.log(math.e - 1) + _STEP * z_tau, _STEP * z_partials
    log_jacobian = jnp.sum(log_sigmoid(x) + jnp.log(typical)) + len(z) * math.log(_STEP)
    root = correlations.root(partials, len(typical)) if len(partials) else None
    return Spread(typical * softplus(x), partials, root, log_jacobian)


def related_levels(design: Design, member: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each set of columns that are cell means, or one slope in each cell.

    A person whose drift is high in one condition tends to have a high drift in the others. If such
    effects were independent, the differences between people would count as noise in every contrast.

    Args:
        design: That of one grouping's random effects on a parameter.
        member: The number of each trial's person or item. Levels that no member has together,
            such as patients and controls, are not related.
    """
    if len(design.terms) < 2:
        return
    is_used = design.matrix != 0
    quantity = np.where(levels_of(design.matrix), "", [_LEVEL.sub("", x) for x in design.terms])
    has_level = np.zeros((member.max() + 1, len(quantity)), bool)
    np.logical_or.at(has_level, np.repeat(member, design.width), is_used)
    count, labels = connected_components(has_level.T @ has_level & (quantity[:, None] == quantity))
    for places in (np.flatnonzero(labels == label) for label in range(count)):
        # The columns of a spline or of sum contrasts also have such names, but they share trials.
        if len(places) > 1 and is_used[:, places].sum(1).max() == 1:
            yield places
