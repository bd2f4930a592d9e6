"""Fitting one person's stand-in to exact values and gradients."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from jaxfpt.bayes.marginal import positive_part
from jaxfpt.bayes.stand_in import Expansion, kernel

# The kernel's length scale, in units of the root-mean-square radius of the points.
_LENGTH = 2.0
# The share of the kernel's metric that is the same in every direction.
_EVEN = 0.05
# The noise of a value and of a gradient, in units of the standard deviation of the process.
_NOISE = 1e-5
# A point whose log-likelihood is further than this under the median counts for ever less.
_DEPTH = 8.0


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values.max()) ** exponent) @ vectors.T


def whitening_of(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of some points, and a matrix that gives their deviations a unit covariance."""
    centre = weights @ points / weights.sum()
    covariance = (weights * (points - centre).T) @ (points - centre) / weights.sum()
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-24))
    correlation = covariance / np.outer(sizes, sizes) + 1e-6 * np.eye(len(sizes))
    return centre, _power(correlation, -0.5) / sizes[:, None]


def _covariance(points: np.ndarray) -> np.ndarray:
    """The covariance of the values at the points, and then of the slopes along each axis."""
    count, size = points.shape
    gaps = points.T[:, :, None] - points.T[:, None]
    near = kernel(np.sum(gaps**2, axis=0))
    cube = near * near * near
    matrix = np.empty((1 + size, count, 1 + size, count))
    matrix[0, :, 0] = near
    matrix[0, :, 1:] = (cube * gaps).swapaxes(0, 1)
    matrix[1:, :, 0] = -cube * gaps
    np.multiply((-3 * cube * near**2 * gaps)[:, :, None], gaps.swapaxes(0, 1), matrix[1:, :, 1:])
    for axis in range(1, 1 + size):
        matrix[axis, :, axis] += cube
    return matrix.reshape(count * (1 + size), -1)


def _trend(x: np.ndarray, weights: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The linear and quadratic terms of each function, from a regression of its gradients on x."""
    design = np.column_stack([np.ones(len(x)), x]) * np.sqrt(weights)[:, None]
    found = np.tensordot(np.linalg.pinv(design) * np.sqrt(weights), slopes, 1)
    quadratic = found[1:].swapaxes(0, 1)
    return found[0], (quadratic + quadratic.mT) / 2


def fit(transformed: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Expansion:
    """Fit a stand-in for each of several functions, of which the first is the log-likelihood.

    Args:
        transformed: The points `[point, coefficient]`.
        values: The functions `[point, function]` there.
        slopes: Their gradients `[point, function, coefficient]`.
    """
    size = transformed.shape[1]
    depth = np.maximum((np.median(values[:, 0]) - values[:, 0]) / _DEPTH - 1, 0)
    weights = 1 / (1 + depth**2) ** 2
    centre, whitening = whitening_of(transformed, weights)
    x, slopes = (transformed - centre) @ whitening, slopes @ np.linalg.inv(whitening).T

    linear, quadratic = _trend(x, weights, slopes)
    quadratic[0] = -positive_part(-quadratic[0])
    curved = np.tensordot(x, quadratic, (1, 1))
    slopes = slopes - linear - curved
    values = values - np.sum((linear + curved / 2) * x[:, None], axis=2)
    constant = weights @ values / weights.sum()

    # A Gaussian process changes fastest along the directions in which its gradients vary most.
    metric = (weights * slopes[:, 0].T) @ slopes[:, 0] + 1e-12 * np.eye(size)
    metric = (1 - _EVEN) * metric / np.trace(metric) + _EVEN * np.eye(size) / size
    stretching = _power(metric, 0.5) / _LENGTH
    points, slopes = x @ stretching, slopes @ np.linalg.inv(stretching).T

    covariance = _covariance(points)
    noise = _NOISE + 0.01 * depth**2
    covariance[np.diag_indices_from(covariance)] += np.tile(noise**2, 1 + size)
    targets = np.concatenate([(values - constant)[None], np.moveaxis(slopes, 2, 0)])
    factor = cho_factor(covariance.T, overwrite_a=True, check_finite=False)
    solution = cho_solve(factor, targets.reshape(len(covariance), -1), check_finite=False)
    solution = np.moveaxis(solution.reshape(targets.shape), 2, 0)
    radius = np.linalg.norm(x, axis=1).max() + 1
    trend = constant, linear, quadratic
    return Expansion(
        centre, whitening, radius, stretching, points.T, *trend, solution[:, 0], solution[:, 1:]
    )
