"""Convergence, identifiability and covariance, from the Hessian at the end of a search."""

from typing import NamedTuple

import numpy as np

# The optimiser's coordinates are of order 1. At this step, central differences of the exact
# gradient are good to about 1e-8, and need no second, far slower, compilation.
STEP = 1e-6
# A solver's gradient makes small jumps where its time steps change, so it needs a larger step.
SOLVER_STEP = 3e-4
# An eigenvalue of the Hessian, scaled to unit diagonal, is zero below this.
_FLAT = 1e-6
# A coordinate with less curvature than this changes the log-likelihood by nothing that matters.
_NO_CURVATURE = 1e-6
# The most log-likelihood that a Newton step may still promise at convergence.
_GAIN = 1e-5


class Curvature(NamedTuple):
    """What the Hessian of each group says about its estimates.

    A coordinate that is held fixed has no variance, and is neither flat nor unsettled.
    """

    covariance: np.ndarray  # over the directions that are determined
    scale: np.ndarray  # each coordinate's standard error if the others were known
    flat: np.ndarray  # [group, coordinate, direction]: undetermined directions in units of `scale`
    unsettled: np.ndarray  # the coordinates that could still lower the loss; none at an optimum


class Stencil(NamedTuple):
    """Points `[..., side, coordinate, :]` for central differences."""

    points: np.ndarray
    steps: np.ndarray

    @classmethod
    def around(cls, x: np.ndarray, step: float = STEP) -> "Stencil":
        steps = step * np.maximum(1, np.abs(x))[..., None]
        offsets = np.eye(x.shape[-1]) * steps
        return cls(x[..., None, None, :] + np.stack([offsets, -offsets], axis=-3), steps)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Take central differences `[..., coordinate, :]` of a vector evaluated at each point."""
        with np.errstate(invalid="ignore"):
            return (values[..., 0, :, :] - values[..., 1, :, :]) / (2 * self.steps)


def examine(matrix: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> Curvature:
    """Find each group's covariance, flat directions and coordinates that have not converged.

    `matrix` and `gradient` are the Hessians and gradients of the total loss. Only the coordinates
    marked in `free` are examined.
    """
    both, identity = free[:, None] & free[:, :, None], np.eye(free.shape[1])
    matrix, gradient = np.where(both, matrix, identity), np.where(free, gradient, 0)
    broken = ~np.isfinite(np.diagonal(matrix, 0, 1, 2) + gradient)
    unknown = broken.any(1) | ~np.isfinite(matrix).all((1, 2))
    matrix = np.where(unknown[:, None, None], identity, matrix)
    gradient = np.where(unknown[:, None], 0, gradient)

    diagonal = np.abs(np.diagonal(matrix, 0, 1, 2))
    curved = diagonal > _NO_CURVATURE
    scale = 1 / np.sqrt(np.where(curved, diagonal, 1))
    scaled = (matrix + matrix.mT) / 2 * (scale * curved)[:, None] * (scale * curved)[:, :, None]
    values, vectors = np.linalg.eigh(scaled)
    flat = np.abs(values) < _FLAT
    along = np.sum(vectors * (scale * gradient)[:, :, None], axis=1)
    gains = along**2 / (2 * np.where(flat, 1, np.abs(values)))
    open_ = (values <= -_FLAT) | (gains > _GAIN)
    shares = np.sum(vectors**2 * open_[:, None], axis=2) * free.sum(1, keepdims=True)
    directions = vectors * scale[:, :, None]
    covariance = (directions / np.where(flat, np.inf, values)[:, None]) @ directions.mT * both
    blamed = broken | (free & ~broken.any(1, keepdims=True))
    return Curvature(
        covariance=np.where(unknown[:, None, None], np.nan, covariance),
        scale=scale,
        flat=vectors * flat[:, None],
        unsettled=np.where(unknown[:, None], blamed, shares > 0.5),
    )


def undetermined(curvature: Curvature, loadings: np.ndarray) -> np.ndarray:
    """Mark the linear functions that change along a flat direction, and so are not identified.

    `loadings` holds their weights, as `[group, function, coordinate]`.
    """
    scaled = loadings * curvature.scale[:, None]
    return np.linalg.norm(scaled @ curvature.flat, axis=2) > 1e-2 * np.linalg.norm(scaled, axis=2)
