"""What the curvature at an optimum says: whether it is one, what it determines, and how well."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The optimiser's coordinates are of order 1. At this step, central differences of the exact
# gradient are good to about 1e-8, and need no second, far slower, compilation.
STEP = 1e-6
# A solver's gradient makes small jumps where its steps change.
SOLVER_STEP = 3e-4
# An eigenvalue of the Hessian, scaled to unit diagonal, is zero below this.
_FLAT = 1e-6
# A coordinate with less curvature than this changes the log-likelihood by nothing that matters.
_NO_CURVATURE = 1e-6
# The most log-likelihood that a Newton step may still promise at convergence.
_GAIN = 1e-5


class Curvature(NamedTuple):
    """In the coordinates that were examined."""

    covariance: np.ndarray  # over the directions that are determined
    scale: np.ndarray  # each coordinate's standard error were the others known
    flat: np.ndarray  # [coordinate, direction]: undetermined directions, in units of `scale`
    unsettled: np.ndarray  # which coordinates could still gain; none at an optimum


def differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    free: np.ndarray,
    step: float = STEP,
) -> np.ndarray:
    """Derivatives along each of the coordinates `free`, of a function that takes rows of points."""
    if not free.any():
        return function(x[None])[:0]
    steps = step * np.maximum(1, np.abs(x[free]))
    offsets = np.eye(len(x))[free] * steps[:, None]
    above, below = np.split(function(np.concatenate([x + offsets, x - offsets])), 2)
    return (above - below) / (2 * steps[:, None])


def examine(matrix: np.ndarray, gradient: np.ndarray) -> Curvature:
    """Judge a point from the Hessian and gradient of the total loss."""
    matrix = (matrix + matrix.T) / 2
    broken = ~np.isfinite(np.diag(matrix) + gradient)
    if broken.any() or not np.isfinite(matrix).all():
        unknown = np.full_like(matrix, np.nan)
        return Curvature(unknown, np.ones_like(gradient), unknown[:, :0], broken | ~broken.any())
    diagonal = np.abs(np.diag(matrix))
    curved = diagonal > _NO_CURVATURE
    scale = 1 / np.sqrt(np.where(curved, diagonal, 1))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale * curved, scale * curved))
    flat = np.abs(values) < _FLAT
    gains = (vectors.T @ (scale * gradient)) ** 2 / (2 * np.where(flat, 1, np.abs(values)))
    open_ = (values <= -_FLAT) | (gains > _GAIN)
    determined = vectors[:, ~flat] * scale[:, None]
    return Curvature(
        covariance=(determined / values[~flat]) @ determined.T,
        scale=scale,
        flat=vectors[:, flat],
        unsettled=np.sum(vectors[:, open_] ** 2, axis=1) > 0.5 / max(1, len(gradient)),
    )


def undetermined(curvature: Curvature, loadings: np.ndarray) -> np.ndarray:
    """Which linear functions `[function, coordinate]` change along a flat direction."""
    scaled = loadings * curvature.scale
    return np.linalg.norm(scaled @ curvature.flat, axis=1) > 1e-2 * np.linalg.norm(scaled, axis=1)
