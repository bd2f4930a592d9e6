"""How coefficients vary over people: normally, on a scale where they have no bounds."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from jaxfpt.bayes.random_effects import Personal, varying_terms
from jaxfpt.bayes.term_order import precedence
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.layout import Blocks
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import Study
from jaxfpt.io import columns

ArrayT = TypeVar("ArrayT", jax.Array, np.ndarray)
Numbers = jax.Array | np.ndarray

# Gauss-Hermite nodes for the moments of a coefficient in its own units.
_NODES = 32


class Scale(NamedTuple):
    """The transform from bounded coefficients to the real line: log, logit or identity."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def name(self) -> str:
        return ("identity", "log", "logit")[np.isfinite(self).sum()]

    def forward(self, value: ArrayT) -> ArrayT:
        """Map values to the real line. One at a bound or beyond it goes to infinity."""
        xp: ModuleType = jnp if isinstance(value, jax.Array) else np
        if self.name == "identity":
            return value
        with np.errstate(divide="ignore"):
            if not np.isfinite(self.low):
                return -xp.log(xp.maximum(self.high - value, 0))
            above = xp.log(xp.maximum(value - self.low, 0))
            if not np.isfinite(self.high):
                return above
            return above - xp.log(xp.maximum(self.high - value, 0))

    def inverse(self, x: ArrayT) -> ArrayT:
        """Map points of the real line back between the bounds."""
        if self.name == "logit":
            share = expit(x) if isinstance(x, np.ndarray) else (1 + jnp.tanh(x / 2)) / 2
            return self.low + (self.high - self.low) * share
        if self.name == "identity":
            return x
        xp: ModuleType = np if isinstance(x, np.ndarray) else jnp
        return self.low + xp.exp(x) if np.isfinite(self.low) else self.high - xp.exp(-x)

    def moments(self, mu: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the inverse of a normal variable."""
        if self.name == "identity":
            return mu, tau
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        values = self.inverse(mu[..., None] + tau[..., None] * nodes)
        weights = weights / weights.sum()
        mean = values @ weights
        return mean, np.sqrt((values - mean[..., None]) ** 2 @ weights)


class Pooled(NamedTuple):
    """One parameter in the population."""

    parameter: Estimated
    place: slice  # among all coefficients
    scale: Scale
    levels: np.ndarray  # the terms, if any, of which in each trial one is 1 and the others 0
    loading: np.ndarray  # [term, effect]: how each of a person's random effects moves the terms
    has_mean: np.ndarray  # the terms whose `mu` is estimated; that of any other is 0
    chosen: Design | None  # the design of those effects, if the formula chose them

    @property
    def varies(self) -> np.ndarray:
        """Mark the terms that differ between people."""
        return self.loading.any(1)

    @property
    def effects(self) -> list[str]:
        """The terms of a person's random effects."""
        if self.chosen is not None:
            return self.chosen.terms
        return [term for term, varies in zip(self.terms, self.varies, strict=True) if varies]

    @property
    def effect_design(self) -> Design:
        """The design of those effects."""
        if self.chosen is not None:
            return self.chosen
        design = self.parameter.design
        return design._replace(matrix=design.matrix[:, self.varies], terms=self.effects)

    @property
    def name(self) -> str:
        return self.parameter.name

    @property
    def terms(self) -> list[str]:
        return self.parameter.design.terms

    def coefficients(self, theta: ArrayT) -> ArrayT:
        """This parameter's coefficients in their own units, from all on the scale of pooling."""
        return self.scale.inverse(theta[..., self.place])

    def predictor(self, blocks: Blocks, theta: jax.Array) -> jax.Array:
        """The parameter in each trial, on the scale of its link."""
        if (shift := blocks.shifts.get(self.name)) is None:
            return blocks.predictor(self.name, self.coefficients(theta))
        return self.scale.inverse(blocks.predictor(self.name, theta[..., self.place]) + shift)


def levels_of(matrix: np.ndarray) -> np.ndarray:
    """The intercept; or else the columns of zeros and ones that add up to it, wherever they are."""
    binary, levels = np.isin(matrix, (0, 1)).all(0), (matrix == 1).all(0)
    if levels.any():
        return np.arange(len(levels)) == levels.argmax()
    candidates = matrix[:, binary]
    levels[binary] = np.linalg.lstsq(candidates.T @ candidates, candidates.sum(0))[0] > 0.75
    if not (matrix[:, levels].sum(1) == 1).all():
        return np.zeros_like(levels)
    # A cell that has no trials is a level as well.
    return np.ones_like(levels) if not matrix[:, ~levels].any() else levels


def pooling_scale(parameter: Estimated) -> Scale:
    """Only where each coefficient is the parameter's value does it have the parameter's bounds."""
    return Scale(*parameter.linked_bounds) if levels_of(parameter.design.matrix).all() else Scale()


def population(
    study: Study, shared: Sequence[str], personal: Mapping[str, Personal] | None = None
) -> list[Pooled]:
    """Decide each parameter's scale and random effects.

    Those named in `shared` have none, and those in `personal` have what their formulas chose.
    """
    estimated, members, personal = study.specification.estimated, study.members(), personal or {}
    names = [p.name for p in estimated]
    if unknown := set(shared) - set(names):
        raise ValueError(f"in shared, {columns.unknown('free parameter', min(unknown), names)}")
    if clashes := [x for x in shared if x in personal and personal[x].design.terms]:
        raise ValueError(
            f"{clashes[0]} is shared, but its formula gives each person a random effect"
        )
    if study.by and len(members) < 2:
        raise ValueError("pooling needs at least two groups, and by gives one: leave by out")
    pooled, end = [], 0
    for parameter in estimated:
        matrix, chosen = parameter.design.matrix, None
        levels = levels_of(matrix)
        if parameter.name in personal:
            chosen, loading, has_mean = personal[parameter.name]
        else:
            varies, has_mean = np.zeros_like(levels), np.ones_like(levels)
            if study.by and parameter.name not in shared:
                order = precedence(study, parameter, levels)
                rows = [parameter.design.places(x) for x in members]
                varies[order] = varying_terms(matrix[:, order], rows)
            loading = np.eye(len(levels))[:, varies]
        place = slice(end, end := end + len(levels))
        pooled.append(
            Pooled(parameter, place, pooling_scale(parameter), levels, loading, has_mean, chosen)
        )
    return pooled
