"""A Gaussian process from its covariance function."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._xla.capture import capture
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend import parameter
from jaxfpt.processes.gaussian.covariance import General
from jaxfpt.processes.gaussian.questions import Questions

# The covariance is checked at these fractions of the horizon: an even grid, and a close cluster.
_CHECKED = np.append(np.linspace(0, 1, 33), 0.4 + np.linspace(0, 0.01, 16))


@extend.process
class GaussianProcess(Questions):
    """A continuous Gaussian process, given by its covariance function.

    If its start is random and falls beyond a boundary, it passes at time 0.

    Attributes:
        covariance: A function of two times `(s, t)` that computes with `jax.numpy`.
        upper: The upper boundary; `inf` for none.
        lower: The lower boundary; `-inf` for none.
        drift: The mean path, a smooth function of `t`.
        horizon: The time at which the path ends.

    Example:
        >>> bridge = GaussianProcess(lambda s, t: jax.numpy.minimum(s, t) - s * t, upper=0.5)
        >>> time, choice = bridge.sample(jax.random.key(0), 10, levels=6)
    """

    covariance: Callable[[Array, Array], ArrayLike]
    upper: ArrayLike = parameter(_checks.ANY, math.inf)
    lower: ArrayLike = parameter(_checks.ANY, -math.inf)
    drift: Callable[[Array], ArrayLike] | None = None
    horizon: ArrayLike = parameter(_checks.POSITIVE, 1.0)

    def __post_init__(self) -> None:
        vars(self)["covariance"] = capture("covariance", self.covariance, ("s", "t"))
        self._check()
        self._check_definite()

    def _covariance(self, cast: Callable[[ArrayLike], Array]) -> General:
        return General(vars(self)["covariance"], cast(self.horizon))

    def _starts_fixed(self) -> Array | np.ndarray | np.bool_:
        function = vars(self)["covariance"]
        variance = function.concrete(0.0, 0.0)
        return (function(0.0, 0.0) if variance is None else variance) == 0

    def _check_definite(self) -> None:
        """Refuse a concrete covariance that is not finite, symmetric and positive definite."""
        if is_traced(self.horizon):
            return
        rank = len(_checks.common_shape(covariance=self.covariance, horizon=self.horizon))
        t = _CHECKED.reshape(-1, *(1,) * rank) * np.asarray(self.horizon)
        matrix = vars(self)["covariance"].concrete(t[:, None], t)
        if matrix is None:
            return
        matrix = np.moveaxis(matrix, (0, 1), (-2, -1))
        if not np.isfinite(matrix).all():
            raise ValueError("covariance must be finite at all times from 0 to the horizon")
        rounding = 100 * np.finfo(matrix.dtype).eps * np.abs(matrix).max((-2, -1))
        if np.any(np.abs(matrix - matrix.mT).max((-2, -1)) > rounding):
            raise ValueError("covariance must be symmetric in its two times")
        least = np.linalg.eigvalsh(matrix.astype(float))[..., 0]
        if np.any(least <= -10 * rounding):
            raise ValueError(
                f"covariance must be positive definite, but at {len(t)} times up to the horizon "
                f"its matrix has the eigenvalue {least.min():.3g}"
            )
