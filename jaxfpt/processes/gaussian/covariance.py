"""Covariances of midpoint displacements, X(mid) - (X(left) + X(right)) / 2, over times 0 to 1.

Scaled to unit variance, these are nearly independent at any depth, where the values themselves are
all but equal. Places are whole numbers of cells, so that their differences are exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfpt._xla.capture import Function
from jaxfpt._xla.lanes import once
from jaxfpt._xla.tracing import is_traced
from jaxfpt.numerics.special import epsilon, log, polynomial

# Places are whole numbers: in the digits of a float64, or in an int32.
_DEEPEST = {64: 50, 32: 30}
# The finest displacement is 2^-(levels hurst) of the value that it is added to. These leave it 12
# and 7 bits.
_FINEST_BITS = {64: 40, 32: 16}
# From a lag of 3 on, this many terms of the series leave a relative error under 1e-14.
_TERMS = 13
# A variance must be this many times the allowance for rounding, which then adds under 1% to it.
_CLEAR = 100
# Where, between 0 and 1, the bridges that stand for a level are put: at both ends, and irregularly.
_PROBES = np.append([0, 1], (np.arange(126) + np.arange(126) ** 2 * 0.6180339887 % 1) / 126)


def deepest_ever(dtype: DTypeLike) -> int:
    """The most levels that this precision supports at any Hurst exponent."""
    return _DEEPEST[np.finfo(dtype).bits]


def probes(levels: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Midpoints `[level, probe]` and half-widths of bridges at each level."""
    half = 0.5 ** np.arange(1, levels + 1)[:, None]
    return jnp.asarray(half + (1 - 2 * half) * _PROBES, dtype), jnp.asarray(half, dtype)


def second_difference(lag: Array, hurst: Array) -> Array:
    """|n + 1|^2H - 2 |n|^2H + |n - 1|^2H at whole lags n >= 0, without its cancellation."""
    power = 2 * hurst
    terms = [power * (power - 1)]
    for k in range(2, 2 * _TERMS, 2):
        terms.append(terms[-1] * (power - k) * (power - k - 1) / ((k + 1) * (k + 2)))
    *terms, at_one, at_two = once(jnp.stack([*terms, 2**power - 2, 3**power - 2 * 2**power + 1]))
    far = jnp.maximum(lag, 3)
    series = jnp.exp((power - 2) * log(far)) * polynomial(terms, 1 / (far * far))
    return jnp.where(lag > 2, series, jnp.where(lag > 1, at_two, jnp.where(lag > 0, at_one, 2)))


class Fractional(NamedTuple):
    """Fractional Brownian motion of variance `(size t^hurst)^2`."""

    hurst: Array
    size: Array

    def ends(self) -> tuple[Array, Array, Array]:
        """The variances of X(0) and of X(1) - X(0), and their covariance."""
        return 0 * self.size, self.size**2, 0 * self.size

    def deviation(self, t: Array) -> Array:
        """The standard deviation of the value at `t`."""
        return self.size * t**self.hurst

    def spread(self, t: Array, half: Array) -> Array:
        """The standard deviation of the displacement at `t`, between ends at `t +- half`."""
        return self.size * half**self.hurst * jnp.sqrt(1 - 4 ** (self.hurst - 1)) + 0 * t

    def depth(self, dtype: DTypeLike) -> tuple[Array | np.ndarray, Array | np.ndarray]:
        """The Hurst exponent, and the most levels that this precision supports."""
        bits, xp = _FINEST_BITS[np.finfo(dtype).bits], jnp if is_traced(self.hurst) else np
        return self.hurst, xp.minimum(deepest_ever(dtype), xp.floor(bits / self.hurst + 1e-4))

    def against(self, places: Array, middles: Array, half: Array, cell: Array) -> Array:
        """The covariance of values and displacements, but for a constant of each displacement."""
        lag = jnp.abs(places - middles).astype(cell.dtype) * (1 / half.astype(cell.dtype))
        scale = once(self.size**2 * (half.astype(cell.dtype) * cell) ** (2 * self.hurst) / 4)
        return scale * second_difference(lag, self.hurst)


class General(NamedTuple):
    """A covariance function. Its differences lose digits, which limits the depth."""

    function: Function
    horizon: Array

    def _at(self, s: Array | float, t: Array | float) -> Array:
        return self.function(s * self.horizon, t * self.horizon)

    def _displaced(self, s: Array, t: Array, half: Array) -> Array:
        return self._at(s, t) - (self._at(s, t - half) + self._at(s, t + half)) / 2

    def ends(self) -> tuple[Array, Array, Array]:
        first, both, last = self._at(0, 0), self._at(0, 1), self._at(1, 1)
        return first, last - 2 * both + first, both - first

    def deviation(self, t: Array) -> Array:
        return jnp.sqrt(jnp.maximum(self._at(t, t), 0))

    def spread(self, t: Array, half: Array) -> Array:
        left, middle, right = (self._displaced(t + k * half, t, half) for k in (-1, 0, 1))
        return jnp.sqrt(middle - (left + right) / 2 + self._rounding(t))

    def _rounding(self, t: Array) -> Array:
        """More than the error in a displacement's variance. Adding it keeps the matrix definite."""
        return 32 * epsilon(t) * jnp.maximum(self._at(t, t), self._at(1, 1))

    def depth(self, dtype: DTypeLike) -> tuple[Array | np.ndarray, Array | np.ndarray]:
        """The local Hurst exponent, and the most levels that this precision supports."""
        if is_traced(self):
            return _depth(self, dtype)
        with jax.ensure_compile_time_eval():
            return jax.device_get(_depth(self, dtype))

    def against(self, places: Array, middles: Array, half: Array, cell: Array) -> Array:
        s, t, half = (x.astype(cell.dtype) * cell for x in (places, middles, half))
        return self._displaced(s, t, half)


@partial(jax.jit, static_argnums=1)
def _depth(covariance: General, dtype: DTypeLike) -> tuple[Array, Array]:
    """The deepest level whose displacements stand clear of rounding, and their exponent there."""
    rank = max(len(covariance.function.shape), covariance.horizon.ndim)
    t, half = (x.reshape(*x.shape, *(1,) * rank) for x in probes(deepest_ever(dtype), dtype))
    variance = (covariance.spread(t, half) ** 2).max(1)
    clear = variance > _CLEAR * covariance._rounding(t).max(1)
    deepest = jnp.cumprod(clear, axis=0).sum(0)
    level = jnp.maximum(deepest - 1, 1)
    fine, coarse = (jnp.take_along_axis(variance, x[None], 0)[0] for x in (level, level // 2))
    return jnp.clip(jnp.log2(coarse / fine) / (2 * (level - level // 2)), 0.01, 0.99), deepest


Covariance = Fractional | General
