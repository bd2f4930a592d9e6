"""The coordinates that the optimiser moves in.

A formula with k independent terms is fixed by the parameter's values in k well-spread trials, its
anchors. Those values have the parameter's own size and bounds, whatever the scale of the
covariates, and for a factor or a single covariate they bound every other trial too. A bounds
transform then keeps each within its range, with a bound reached at a finite point where the slope
is zero.
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxfpt.design.merging import distinct_rows
from jaxfpt.design.specification import Specification

_ArrayT = TypeVar("_ArrayT", Array, np.ndarray)

# Terms whose columns, at unit length, are independent by less than this count as collinear.
_COLLINEAR = 1e-9


class Anchors(NamedTuple):
    """One parameter's anchors in each group. Past the design's rank they are idle: all zero."""

    basis: np.ndarray  # [group, anchor, trial]: anchor values to trial values
    to_terms: np.ndarray  # [group, term, anchor]: anchor values to coefficients
    active: np.ndarray  # [group, anchor]
    estimable: np.ndarray  # [group, term]: whether the design alone determines the coefficient
    share: np.ndarray  # [group, anchor]: its part in the trials' values, of 1 for all the anchors

    def nearest(self, patterns: np.ndarray) -> np.ndarray:
        """Anchor values `[pattern, group, anchor]` closest to values `[group, trial, pattern]`."""
        basis = self.basis
        gram = basis @ basis.mT + np.eye(basis.shape[1]) * ~self.active[:, None]
        return np.moveaxis(np.linalg.solve(gram, basis @ patterns), -1, 0)


def _exact(weights: np.ndarray) -> np.ndarray:
    """Whole weights without their rounding errors, so that a value on a bound is exactly on it."""
    return np.where(np.abs(weights - weights.round()) < 1e-12, weights.round(), weights)


def _spread_rows(matrices: np.ndarray) -> np.ndarray:
    """Rows of each matrix, each the furthest from the span of those before it."""
    groups, _, count = matrices.shape
    each, units, chosen = np.arange(groups), np.zeros((groups, count, count)), []
    squares = np.einsum("gtk,gtk->gt", matrices, matrices)
    for k in range(count):
        row = matrices[each, np.argmax(squares >= squares.max(1, keepdims=True) - 1e-12, axis=1)]
        rest = row - np.vecmat(np.matvec(units[:, :k], row), units[:, :k])
        units[:, k] = rest / np.maximum(np.linalg.norm(rest, axis=1, keepdims=True), 1e-150)
        squares -= np.matvec(matrices, units[:, k]) ** 2
        chosen.append(row)
    return np.stack(chosen, axis=1)


def anchors(matrices: np.ndarray) -> Anchors:
    """Anchors for design matrices `[group, trial, term]`, found from their distinct rows."""
    groups, trials, count = matrices.shape
    rows = matrices.reshape(-1, count)
    if (distinct := distinct_rows(rows.T, trials / 2)) is None:
        return _anchors(matrices, np.ones((groups, trials)))
    examples, kinds = distinct[0], distinct[1].reshape(groups, trials)
    repeats = np.array([np.bincount(x, minlength=len(examples)) for x in kinds])
    found = _anchors(rows[examples] * (repeats > 0)[..., None], repeats)
    return found._replace(
        basis=np.array([x[:, y] for x, y in zip(found.basis, kinds, strict=True)])
    )


def _anchors(matrices: np.ndarray, repeats: np.ndarray) -> Anchors:
    _, trials, count = matrices.shape
    norms = np.linalg.norm(matrices, axis=1, keepdims=True)
    norms[norms == 0] = 1
    padded = np.pad(matrices / norms, ((0, 0), (0, max(count - trials, 0)), (0, 0)))
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    active = singular > _COLLINEAR
    both = active[:, None] & active[:, :, None]
    inverse = np.linalg.inv(np.where(both, _spread_rows(left * active[:, None]), np.eye(count)))
    solution = (right.mT / np.where(active, singular, np.inf)[:, None]) @ inverse / norms.mT
    sizes = np.abs(matrices).max(axis=1)[:, :, None]
    to_terms = _exact(solution * sizes) / np.where(sizes > 0, sizes, 1)
    # Term by term, equal rows stay equal to the last bit, to be one condition for a solver.
    basis = sum(solution[:, k, :, None] * matrices[:, None, :, k] for k in range(count))
    estimable = np.sum(right**2 * active[:, :, None], axis=1) > 1 - _COLLINEAR
    squares = np.einsum("gat,gat,gt->ga", basis, basis, repeats)
    share = squares / np.maximum(squares.sum(1, keepdims=True), 1)
    return Anchors(_exact(np.asarray(basis)), to_terms, active, estimable, share)


def constant(real: np.ndarray) -> Anchors:
    """Anchors for an intercept alone. `real[group, trial]` marks the trials that aren't padding."""
    yes = np.ones((len(real), 1), bool)
    return Anchors(real[:, None].astype(float), yes[..., None].astype(float), yes, yes, 1.0 * yes)


def bounds(specification: Specification) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds on all anchor values."""
    pairs = [p.linked(p.searched) for p in specification.estimated for _ in p.design.terms]
    low, high = np.transpose(pairs)
    return low, high


class BoundsTransform(NamedTuple):
    """Maps from the whole line onto `[low, high]`, as in MINUIT (James and Roos 1975)."""

    low: Array | np.ndarray
    high: Array | np.ndarray
    size: Array | np.ndarray  # a typical distance from the bound, or from zero

    def rows(self, which: np.ndarray | int) -> "BoundsTransform":
        """The transform of some groups, where each has its own sizes."""
        return self._replace(size=self.size[which])

    def _parts(self, xp: ModuleType) -> tuple[Array | np.ndarray, ...]:
        """The origin and the scale of the map, and which anchors have both bounds, or either."""
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        origin = xp.where(has_low, self.low, xp.where(has_high, self.high, 0))
        both = has_low & has_high
        reach = xp.where(both, self.high - origin, xp.where(has_high, -self.size, self.size))
        return origin, reach, both, has_low | has_high

    def values(self, x: _ArrayT, xp: ModuleType = np) -> _ArrayT:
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
