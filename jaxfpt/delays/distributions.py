"""Distributions of the non-decision time.

Each is written as a function of a standardised number `z`, whose own distribution is smooth and has
a width near 1. An average over the delay is then as easy when it is narrow as when it is wide.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr, ndtri
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt.extend import NOT_NEGATIVE, POSITIVE, TimeSummary, parameter
from jaxfpt.extend.declarations import check_fields
from jaxfpt.numerics import normal, streams
from jaxfpt.numerics.special import LOG_SQRT_2PI, log, log1p
from jaxfpt.numerics.streams import Streams

# A normal density this many standard deviations out is under the smallest float.
_FAR = 40.0
# This many stand in for infinitely many, where the standard deviation is 0 or next to it.
_ENDLESS = 1e12
# Above this shape, Stirling's series for the log of the gamma function is good to rounding.
_STIRLING_FROM = 30.0

# A parameter is any array-like as it is given, and a JAX array in the private methods.
_Given = Any


class Support(NamedTuple):
    """Where the standardised number `z` lies."""

    lowest: Array | float  # the very least that it can be
    reach: Array | float  # its density falls to nothing this far below 0, or below any lower point
    highest: Array | float  # it has no density to speak of above this


class Delay:
    """The base class of a distribution of non-decision times. Times count from `earliest`."""

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return _checks.common_shape(**vars(self))

    @property
    def earliest(self) -> ArrayLike:
        """The shortest delay."""
        return 0.0

    def _support(self) -> Support:
        raise NotImplementedError

    def _time(self, z: Array) -> Array:
        raise NotImplementedError

    def _place(self, t: Array) -> Array:
        """The `z` of a time `t > 0`. It may be anything above the highest, if it is above that."""
        raise NotImplementedError

    def _log_density(self, z: Array) -> Array:
        raise NotImplementedError

    def longest_excess(self) -> Array | float:
        return math.inf

    def moments_of_excess(self) -> tuple[Array, Array]:
        """The mean and the variance of what it adds to its `earliest` time."""
        raise NotImplementedError

    def draw_excess(self, numbers: Streams, dtype: np.dtype) -> Array:
        raise NotImplementedError


def _typical_width(times: TimeSummary) -> np.ndarray:
    return 0.2 * times.median


def _typical_sd(times: TimeSummary) -> np.ndarray:
    return 0.07 * times.median


MEAN = extend.Parameter(NOT_NEGATIVE, "mean_non_decision")
SD = extend.Parameter(NOT_NEGATIVE, "non_decision_range", _typical_sd)
_POSITIVE_MEAN, _POSITIVE_SD = (dataclasses.replace(x, allowed=POSITIVE) for x in (MEAN, SD))


@extend.process
class Uniform(Delay):
    """A non-decision time that is uniform from `low` to `low + width`, as with `t0` and `st0`.

    Attributes:
        low: The shortest delay.
        width: The width of the range. It may be 0.

    Example:
        >>> delay = Uniform(low=0.25, width=0.1)
    """

    low: _Given = parameter(NOT_NEGATIVE, role="non_decision")
    width: _Given = parameter(NOT_NEGATIVE, role="non_decision_range", guess=_typical_width)

    @property
    def earliest(self) -> ArrayLike:
        """The shortest delay."""
        return self.low

    def _support(self) -> Support:
        return Support(0.0, 1.0, 1.0)

    def _time(self, z: Array) -> Array:
        return self.width * z

    def _place(self, t: Array) -> Array:
        return t / jnp.where(t < self.width, self.width, t)

    def _log_density(self, z: Array) -> Array:
        return jnp.zeros_like(z)

    def longest_excess(self) -> Array:
        return self.width

    def moments_of_excess(self) -> tuple[Array, Array]:
        return self.width / 2, self.width**2 / 12

    def draw_excess(self, numbers: Streams, dtype: np.dtype) -> Array:
        return self._time(*streams.uniforms(numbers, 0, 1, dtype))


@extend.process
class TruncatedNormal(Delay):
    """A normal non-decision time, given that it is not negative.

    Attributes:
        mean: The mean of the normal distribution, before it is truncated at 0.
        sd: Its standard deviation, likewise. It may be 0.

    Example:
        >>> delay = TruncatedNormal(mean=0.3, sd=0.03)
    """

    mean: _Given = parameter(MEAN)
    sd: _Given = parameter(SD)

    @property
    def _lowest(self) -> Array:
        return self._place(jnp.zeros_like(self.mean))

    def _support(self) -> Support:
        return Support(self._lowest, _FAR, _FAR)

    def _time(self, z: Array) -> Array:
        return self.mean + self.sd * z

    def _place(self, t: Array) -> Array:
        is_near = jnp.abs(t - self.mean) < self.sd * _ENDLESS
        z = (t - self.mean) / jnp.where(is_near, self.sd, 1)
        return jnp.where(is_near, z, jnp.where(t > self.mean, _FAR, -_ENDLESS))

    def _log_density(self, z: Array) -> Array:
        return normal.log_density(z) - normal.log_below(-self._lowest)

    def moments_of_excess(self) -> tuple[Array, Array]:
        lowest = jnp.maximum(self._lowest, -_FAR)
        shift = jnp.exp(self._log_density(lowest))
        return self._time(shift), self.sd**2 * (1 + shift * (lowest - shift))

    def draw_excess(self, numbers: Streams, dtype: np.dtype) -> Array:
        (p,) = streams.uniforms(numbers, 0, 1, dtype)
        return jnp.maximum(self._time(-ndtri(p * ndtr(-self._lowest))), 0)


@extend.process
class Lognormal(Delay):
    """A lognormal non-decision time. The process's own `t0` shifts it.

    Attributes:
        mean: The mean of the delay itself, in seconds, and not of its logarithm.
        sd: Its standard deviation, likewise.

    Example:
        >>> delay = Lognormal(mean=0.3, sd=0.05)
    """

    mean: _Given = parameter(_POSITIVE_MEAN)
    sd: _Given = parameter(_POSITIVE_SD)

    @property
    def _spread(self) -> Array:
        """The standard deviation of the logarithm."""
        return jnp.sqrt(log1p((self.sd / self.mean) ** 2))

    def _support(self) -> Support:
        return Support(-math.inf, _FAR, _FAR)

    def _time(self, z: Array) -> Array:
        return self.mean * jnp.exp(self._spread * (z - self._spread / 2))

    def _place(self, t: Array) -> Array:
        return log(t / self.mean) / self._spread + self._spread / 2

    def _log_density(self, z: Array) -> Array:
        return normal.log_density(z)

    def moments_of_excess(self) -> tuple[Array, Array]:
        return self.mean, self.sd**2

    def draw_excess(self, numbers: Streams, dtype: np.dtype) -> Array:
        return self._time(ndtri(*streams.uniforms(numbers, 0, 1, dtype)))


@extend.process
class Gamma(Delay):
    """A gamma non-decision time, with the shape `(mean / sd)^2`. The process's own `t0` shifts it.

    Attributes:
        mean: The mean of the delay.
        sd: Its standard deviation. If that equals the mean, the delay is exponential.

    Example:
        >>> delay = Gamma(mean=0.3, sd=0.05)
    """

    mean: _Given = parameter(_POSITIVE_MEAN)
    sd: _Given = parameter(_POSITIVE_SD)

    @property
    def _spread(self) -> Array:
        """The coefficient of variation, which is the unit of `z` in the log of the delay."""
        return self.sd / self.mean

    def _support(self) -> Support:
        depth, spread = _FAR**2 / 2, self._spread
        highest = jnp.minimum(_FAR, 2 * log1p(depth * spread**2 + _FAR * spread) / spread)
        return Support(-math.inf, _FAR + depth * spread, highest)

    def _time(self, z: Array) -> Array:
        return self.mean * jnp.exp(self._spread * z)

    def _place(self, t: Array) -> Array:
        return log(t / self.mean) / self._spread

    def _log_density(self, z: Array) -> Array:
        y, inverse = self._spread * z, self._spread**2
        is_peaked = inverse < 1 / _STIRLING_FROM
        shape = 1 / jnp.where(is_peaked, 1, inverse)
        stirling = LOG_SQRT_2PI + inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
        exact = gammaln(shape) + shape - (shape - 0.5) * log(shape)
        return (y - jnp.expm1(y)) / inverse - jnp.where(is_peaked, stirling, exact)

    def moments_of_excess(self) -> tuple[Array, Array]:
        return self.mean, self.sd**2

    def draw_excess(self, numbers: Streams, dtype: np.dtype) -> Array:
        return self.sd * self._spread * streams.gamma(numbers, self._spread**-2)
