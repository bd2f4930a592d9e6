"""The coordinates that the optimiser moves in.

A formula with k independent terms is fixed by the parameter's values in k well-spread trials, its
anchors. Those values have the parameter's own size and bounds, whatever the scale of the
covariates, and for a factor or a single covariate they bound every other trial too. Each is then
folded into its bounds, so that a bound is reached at a finite point where the slope is zero.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxfpt.fitting.specification import Estimated

# Terms whose columns, at unit length, are independent by less than this count as collinear.
_COLLINEAR = 1e-9


class Anchors(NamedTuple):
    """One parameter's anchors in one group. Past the design's rank they are idle: all zero."""

    basis: np.ndarray  # [anchor, trial]: anchor values to trial values
    to_terms: np.ndarray  # [term, anchor]: anchor values to coefficients
    active: np.ndarray  # [anchor]
    estimable: np.ndarray  # [term]: whether the design alone leaves the coefficient determined


def _exact(weights: np.ndarray) -> np.ndarray:
    """Whole weights without their rounding errors, so that a value on a bound is exactly on it."""
    return np.where(np.abs(weights - weights.round()) < 1e-12, weights.round(), weights)


def anchors(matrix: np.ndarray) -> Anchors:
    """Anchors for a design matrix `[trial, term]`."""
    count = matrix.shape[1]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    left, singular, right = np.linalg.svd(matrix / norms, full_matrices=False)
    rank = int(np.sum(singular > _COLLINEAR))
    basis, to_terms = np.zeros((count, len(matrix))), np.zeros((count, count))
    if rank:
        left = left[:, :rank]
        rows = scipy.linalg.qr(left.T, mode="r", pivoting=True)[1][:rank]
        inverse = np.linalg.inv(left[rows])
        # Equal rows must stay equal to the last bit, to be one condition for a solver.
        _, first, which = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
        basis[:rank] = _exact((left[first] @ inverse).T)[:, which.ravel()]
        sizes = np.abs(matrix).max(axis=0)[:, None]
        solution = (right[:rank].T / singular[:rank]) @ inverse / norms[:, None]
        to_terms[:, :rank] = _exact(solution * sizes) / np.where(sizes > 0, sizes, 1)
    estimable = np.sum(right[:rank] ** 2, axis=0) > 1 - _COLLINEAR
    return Anchors(basis, to_terms, np.arange(count) < rank, estimable)


def linked_bounds(parameter: Estimated) -> tuple[float, float]:
    """A parameter's bounds on the scale of its link."""
    with np.errstate(divide="ignore"):
        low, high = parameter.link.forward(
            np.array([parameter.allowed.low, parameter.allowed.high])
        )
    return float(low), float(high)


class Folding(NamedTuple):
    """Maps from the whole line onto `[low, high]`, as in MINUIT (James and Roos 1975)."""

    low: Any
    high: Any
    size: Any  # a typical distance from the bound, or from zero

    def _parts(self, xp: ModuleType) -> tuple[Any, Any, Any, Any]:
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        origin = xp.where(has_low, self.low, xp.where(has_high, self.high, 0))
        both = has_low & has_high
        reach = xp.where(both, self.high - origin, xp.where(has_high, -self.size, self.size))
        return origin, reach, both, has_low | has_high

    def values(self, x: Any, xp: ModuleType = np) -> Any:
        """Anchor values at the coordinates `x`, in NumPy or in `jax.numpy`."""
        origin, reach, both, either = self._parts(xp)
        one_sided = x * x / (1 + xp.sqrt(1 + x * x))
        return origin + reach * xp.where(both, xp.sin(x) ** 2, xp.where(either, one_sided, x))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """An inverse of `values`."""
        origin, reach, both, either = self._parts(np)
        y = (np.clip(values, self.low, self.high) - origin) / reach
        two_sided = np.arcsin(np.sqrt(np.clip(y, 0, 1)))
        return np.where(both, two_sided, np.where(either, np.sqrt(np.abs(y * (y + 2))), y))
