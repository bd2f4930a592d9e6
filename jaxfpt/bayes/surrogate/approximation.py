"""A cheap surrogate for each person's log-likelihood, and its fit to exact values.

It is a concave quadratic plus a Gaussian process, and both are fitted to exact values and exact
gradients at some points. The process fades away from those points and a penalty sets in beyond
them, so the surrogate cannot draw a sampler off to where nothing is known.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import cho_factor, cho_solve

from jaxfpt.bayes.population import ArrayT, Numbers, Pooled
from jaxfpt.bayes.reparameterisation import positive_part
from jaxfpt.bayes.t0_bound import T0Bound

# The kernel's length scale, in units of the root-mean-square radius of the points.
_LENGTH = 2.0
# The share of the kernel's metric that is the same in every direction.
_EVEN = 0.05
# The noise of a value and of a gradient, in units of the standard deviation of the process.
_NOISE = 1e-5
# A point whose log-likelihood is further than this under the median counts for ever less.
_DEPTH = 8.0


class Chart(NamedTuple):
    """For each `[person, coefficient]`, the constant of its transform, or infinity for none.

    The likelihood plunges as `t0` nears the fastest response, so such a coefficient is measured by
    the log of its gap to that `cap`. It levels off as the log of a rate or a lapse falls, since
    those may be 0, so such a coefficient is measured in its own units below its `knee`.
    """

    cap: Numbers
    knee: Numbers

    def transform(self, theta: ArrayT) -> tuple[ArrayT, ArrayT]:
        """The transformed coefficients, and the derivative of each."""
        xp: ModuleType = jnp if isinstance(theta, jax.Array) else np
        capped, bent = xp.isfinite(self.cap), xp.isfinite(self.knee)
        gap = -xp.expm1(xp.where(capped, theta - self.cap, -1))
        over = xp.where(bent, theta - self.knee, 0)
        soft = xp.logaddexp(over, 0)
        value = xp.where(capped, xp.log(gap), xp.where(bent, soft, theta))
        return value, xp.where(capped, 1 - 1 / gap, xp.where(bent, xp.exp(over - soft), 1))


def chart_of(population: list[Pooled], t0_bound: T0Bound | None, mode: np.ndarray) -> Chart:
    """Choose each coefficient's transform, given a mode `[person, coefficient]`."""
    cap, knee = np.full((2, *mode.shape), np.inf)
    if t0_bound is not None and t0_bound.is_fixed:
        cap = t0_bound.fixed
    for pooled in population:
        if np.isfinite(pooled.scale.low) and pooled.parameter.allowed.includes_low:
            knee[:, pooled.place] = mode[:, pooled.place]
    return Chart(cap, knee)


class Expansion(NamedTuple):
    """One person's surrogate for the log-likelihood.

    Its argument `x` is the transformed coefficients, less their `centre`, times `whitening`.
    """

    centre: Numbers
    whitening: Numbers
    radius: Numbers  # of the furthest point, in `x`
    stretching: Numbers  # from `x` to the kernel's argument, whose length scale is 1
    points: Numbers  # [coefficient, point], in the kernel's argument
    constant: Numbers
    linear: Numbers  # [coefficient]
    quadratic: Numbers  # [coefficient, coefficient]
    of_values: Numbers  # [point]: the weights of the kernel
    of_slopes: Numbers  # [coefficient, point]: those of its derivatives


def _kernel(squares: ArrayT) -> ArrayT:
    """The inverse multiquadric covariance of two values, from the square of their distance.

    Its gradient in the first point is minus its cube times the difference of the points.
    """
    xp: ModuleType = jnp if isinstance(squares, jax.Array) else np
    return 1 / xp.sqrt(1 + squares)


def _total(expansion: Expansion, transformed: Array) -> Array:
    """An expansion at one point, with the penalty beyond its radius."""
    x = jnp.sum((transformed - expansion.centre)[:, None] * expansion.whitening, axis=0)
    gaps = jnp.sum(x[:, None] * expansion.stretching, axis=0)[:, None] - expansion.points
    near = _kernel(jnp.sum(gaps**2, axis=0))
    slopes = jnp.sum(gaps * expansion.of_slopes, axis=0)
    process = jnp.sum(near * (expansion.of_values + near**2 * slopes))
    trend = jnp.sum(x * (expansion.linear + jnp.sum(expansion.quadratic * x, axis=1) / 2))
    beyond = jnp.sqrt(jnp.maximum(jnp.sum(x**2), expansion.radius**2)) - expansion.radius
    return expansion.constant + trend + process - beyond**2 / 2


class Surrogate(NamedTuple):
    """Everyone's surrogate. It is data to the sampler, which need not compile again for another."""

    chart: Chart
    expansions: Expansion  # with a first axis of people

    def log_likelihood(self, theta: Array) -> Array:
        """Each person's log-likelihood at `theta[person, coefficient]`."""
        return jax.vmap(_total)(self.expansions, self.chart.transform(theta)[0])


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values.max()) ** exponent) @ vectors.T


def _whitening_of(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    near = _kernel(np.sum(gaps**2, axis=0))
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
    """The linear term and a concave quadratic one, from a regression of the gradients on x."""
    design = np.column_stack([np.ones(len(x)), x]) * np.sqrt(weights)[:, None]
    fitted = (np.linalg.pinv(design) * np.sqrt(weights)) @ slopes
    return fitted[0], -positive_part(-fitted[1:])


def fit_surrogate(transformed: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Expansion:
    """Fit the log-likelihoods `values[point]` and their `slopes[point, coefficient]`."""
    size = transformed.shape[1]
    depth = np.maximum((np.median(values) - values) / _DEPTH - 1, 0)
    weights = 1 / (1 + depth**2) ** 2
    centre, whitening = _whitening_of(transformed, weights)
    x, slopes = (transformed - centre) @ whitening, slopes @ np.linalg.inv(whitening).T

    linear, quadratic = _trend(x, weights, slopes)
    curved = x @ quadratic
    slopes = slopes - linear - curved
    values = values - np.sum((linear + curved / 2) * x, axis=1)
    constant = weights @ values / weights.sum()

    # A Gaussian process changes fastest along the directions in which its gradients vary most.
    metric = (weights * slopes.T) @ slopes + 1e-12 * np.eye(size)
    metric = (1 - _EVEN) * metric / np.trace(metric) + _EVEN * np.eye(size) / size
    stretching = _power(metric, 0.5) / _LENGTH
    points, slopes = x @ stretching, slopes @ np.linalg.inv(stretching).T

    covariance = _covariance(points)
    noise = _NOISE + 0.01 * depth**2
    covariance[np.diag_indices_from(covariance)] += np.tile(noise**2, 1 + size)
    targets = np.vstack([values - constant, slopes.T])
    factor = cho_factor(covariance.T, overwrite_a=True, check_finite=False)
    solution = cho_solve(factor, targets.ravel(), check_finite=False).reshape(targets.shape)
    return Expansion(
        centre=centre,
        whitening=whitening,
        radius=np.linalg.norm(x, axis=1).max() + 1,
        stretching=stretching,
        points=points.T,
        constant=constant,
        linear=linear,
        quadratic=quadratic,
        of_values=solution[0],
        of_slopes=solution[1:],
    )
