"""Fractional Brownian motion, and its increments."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import Shape
from jaxfpt.extend import parameter
from jaxfpt.extend.protocol import DRAWN_STEPS, Drawing, Paths, drawing_between
from jaxfpt.numerics.streams import open_streams
from jaxfpt.processes import methods
from jaxfpt.processes.gaussian import davies_harte, observables, sampling
from jaxfpt.processes.gaussian.covariance import Fractional
from jaxfpt.processes.gaussian.questions import Questions


@extend.process
class FractionalBrownian(Questions):
    """The Gaussian process with stationary increments, and variance `sigma^2 t^(2 hurst)`.

    Attributes:
        hurst: Between 0 and 1. Under 1/2 the increments tend to reverse, and over it to persist.
        upper: The upper boundary; `inf` for none.
        lower: The lower boundary; `-inf` for none.
        sigma: The standard deviation at time 1.
        drift: The mean path, a smooth function of `t` that computes with `jax.numpy`.
        horizon: The time at which the path ends.

    Example:
        >>> fbm = FractionalBrownian(hurst=0.33, upper=0.5)
        >>> time, choice = fbm.sample(jax.random.key(0), 100, levels=8)
    """

    hurst: ArrayLike = parameter(_checks.FRACTION)
    upper: ArrayLike = parameter(_checks.ANY, math.inf)
    lower: ArrayLike = parameter(_checks.ANY, -math.inf)
    sigma: ArrayLike = parameter(_checks.POSITIVE, 1.0)
    drift: Callable[[Array], ArrayLike] | None = None
    horizon: ArrayLike = parameter(_checks.POSITIVE, 1.0)

    def __post_init__(self) -> None:
        self._check()

    def _covariance(self, cast: Callable[[ArrayLike], Array]) -> Fractional:
        hurst = cast(self.hurst)
        return Fractional(hurst, cast(cast(self.sigma) * cast(self.horizon) ** hurst))

    def paths(
        self,
        key: Array,
        shape: Shape = None,
        *,
        levels: int | None = None,
        steps: int | None = None,
    ) -> Paths:
        """Draw whole paths up to the horizon, by the method of Davies and Harte.

        They are the paths behind `sample(method="davies_harte")`, and go on past their passage.

        Args:
            key: A JAX random key.
            shape: The shape of the batch of paths; by default that of the parameters.
            levels: A path has 2^`levels` steps; by default as many as `sample` takes.
            steps: Any number of steps, in place of `levels`.

        Returns:
            `Paths`, whose positions `[..., step]` are differentiable in every parameter.

        Example:
            >>> paths = FractionalBrownian(hurst=0.7).paths(jax.random.key(0), 5, steps=200)
        """
        if levels is not None and steps is not None:
            raise ValueError("give levels or steps, not both")
        passage = observables.FirstCrossing(self.lower, self.upper)
        query, streams, valid = self._prepare(key, shape, passage)
        dtype = query.horizon.dtype
        is_fine: ArrayLike = True
        if levels is None and steps is None:
            levels, is_fine = sampling.default_levels(
                query, lambda levels: sampling.check_grid(2**levels, dtype)
            )
        if steps is None:
            steps = 2 ** _checks.count("levels", levels, 0, 99)
        steps = _checks.count("steps", steps)
        sampling.check_grid(steps, dtype)
        methods.check_positions(streams.lane.shape, steps)
        return sampling.paths(steps, query, streams, valid, is_fine)

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """Give `plots.paths` the `n` paths that it draws, up to the time `horizon`."""
        paths = self.paths(key, n, steps=DRAWN_STEPS)
        return drawing_between(paths, 0.0, self.lower, self.upper, horizon)


def fractional_noise(
    key: Array, shape: int | Sequence[int], hurst: ArrayLike, sigma: ArrayLike = 1.0
) -> Array:
    """Draw fractional Gaussian noise: the increments of `FractionalBrownian` over unit times.

    Args:
        key: A JAX random key.
        shape: The shape of the result. Its last axis is time, and may have any length.
        hurst: The Hurst exponent, between 0 and 1. It broadcasts against the other axes.
        sigma: The standard deviation of one increment. It broadcasts as `hurst` does.

    Returns:
        The noise, which is differentiable in `hurst` and `sigma`.

    Example:
        >>> fractional_noise(jax.random.key(0), (5, 200), hurst=0.7).shape
        (5, 200)
    """
    hurst = _checks.checked("hurst", hurst, _checks.FRACTION)
    sigma = _checks.checked("sigma", sigma, _checks.POSITIVE)
    *lanes, steps = _checks.sample_shape(shape, ()) or (0,)
    steps, dtype = _checks.count("the last axis of shape", steps), _checks.float_type(hurst, sigma)
    whole = _checks.sample_shape(lanes, _checks.common_shape(hurst=hurst, sigma=sigma))
    sampling.check_grid(steps, dtype)
    methods.check_positions(whole, steps)
    valid = _checks.FRACTION.holds(hurst) & _checks.POSITIVE.holds(sigma)
    size = jnp.where(valid, jnp.asarray(sigma, dtype), jnp.nan)
    streams = open_streams(_checks.checked_key(key), whole)
    return davies_harte.scaled_noise(steps, jnp.asarray(hurst, dtype), size, streams)
