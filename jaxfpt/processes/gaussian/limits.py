"""How deep each method can go, and what it costs. These take NumPy arrays or traced ones."""

from statistics import NormalDist
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxfpt._xla.tracing import is_traced
from jaxfpt.processes.gaussian import observables

# Places are whole numbers: in the digits of a float64, or in an int32.
_DEEPEST = {64: 50, 32: 30}
# The finest displacement is 2^-(levels hurst) of the value that it is added to. These leave it 12
# and 7 bits.
_FINEST_BITS = {64: 40, 32: 16}
# A float64 grid takes about 90 bytes a point. In float32, the eigenvalues give out first.
_DEEPEST_GRID = {64: 26, 32: 16}
# "auto" makes no grid that needs more memory than bisection may.
_DEEPEST_AUTOMATIC_GRID = 24

# The mean number of points for each observable, relative to the number for the maximum.
_SHARE = {
    observables.FirstPassage: 0.4,
    observables.LastZero: 0.4,
    observables.Highest: 1.0,
    observables.Span: 3.5,
}


def _arrays(x: ArrayLike) -> ModuleType:
    """`jax.numpy` for a traced value, and NumPy for a concrete one."""
    return jnp if is_traced(x) else np


def deepest_ever(dtype: DTypeLike) -> int:
    """The most levels that this precision supports at any Hurst exponent."""
    return _DEEPEST[np.finfo(dtype).bits]


def deepest(dtype: DTypeLike, hurst: Array | np.ndarray) -> Array | np.ndarray:
    """The most levels that this precision supports at this Hurst exponent."""
    bits, xp = np.finfo(dtype).bits, _arrays(hurst)
    return xp.minimum(deepest_ever(dtype), xp.floor(_FINEST_BITS[bits] / hurst + 1e-4))


def deepest_grid(dtype: DTypeLike) -> int:
    return _DEEPEST_GRID[np.finfo(dtype).bits]


def points(
    observable: observables.Observable, hurst: ArrayLike, tolerance: float, levels: int
) -> Array | np.ndarray:
    """Roughly, the mean number of points that bisection draws, if the boundary is not very near.

    A path takes strip^(1/hurst) bridges to cross a strip, and its zeros have dimension 1 - hurst.
    """
    xp = _arrays(hurst)
    hurst, level = xp.asarray(hurst)[..., None], np.arange(levels, dtype=np.float32)
    strip = 0.2 - NormalDist().inv_cdf(tolerance) * xp.sqrt(1 - 4 ** (hurst - 1))
    if isinstance(observable, observables.TimeAbove):
        each = strip / xp.maximum(1 - hurst, 0.3) * 2 ** (level * (1 - hurst))
        return xp.minimum(each, 2**level).sum(-1)
    each = xp.exp(xp.minimum(xp.log(strip) / hurst, 50)) * 0.85 + 2
    return _SHARE[type(observable)] * xp.minimum(each, 2**level).sum(-1)


def is_feasible(count: Array | np.ndarray, levels: int, max_points: int) -> Array | np.ndarray:
    """Whether few draws with this mean number of points would outgrow the largest buffer."""
    return (count <= max_points / 2) | (2**levels < max_points)


def grid_is_affordable(levels: int, dtype: DTypeLike) -> bool:
    return levels <= min(_DEEPEST_AUTOMATIC_GRID, deepest_grid(dtype))


def grid_is_faster(count: Array | np.ndarray, levels: int) -> Array | np.ndarray:
    """Whether the whole grid is faster to draw than `count` points by bisection.

    The two costs are in microseconds, and were fitted to the benchmarks.
    """
    bisection = 40 * levels + count**2 * (0.012 + 1e-5 * count)
    each = 0.04 if levels <= 17 else 0.13  # A larger grid is out of cache.
    return each * 2.0**levels < bisection
