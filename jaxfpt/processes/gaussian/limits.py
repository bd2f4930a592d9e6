"""How many levels of the lattice a draw needs, how many each method can reach, and their cost.

The path between the points of a grid is missed, which acts as if a boundary were further away.
That shift is to be a small share of the distance over which the answer changes. These functions
take NumPy arrays or traced ones.
"""

from functools import partial
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxfpt._xla.capture import detach
from jaxfpt._xla.lanes import lane_shape
from jaxfpt._xla.tracing import is_traced
from jaxfpt.processes.gaussian import observables
from jaxfpt.processes.gaussian.covariance import Fractional, deepest_ever, probes
from jaxfpt.processes.gaussian.observables import Query

# A float64 grid takes about 90 bytes a point. In float32, the eigenvalues give out first.
_DEEPEST_GRID = {64: 26, 32: 16}
# "auto" makes no grid that needs more memory than bisection may.
_DEEPEST_AUTOMATIC_GRID = 24

# The mean number of points for each observable, relative to the number for the maximum.
_SHARE = {
    observables.FirstCrossing: 0.4,
    observables.LastZero: 0.4,
    observables.Highest: 1.0,
    observables.SpanTime: 3.5,
}

# A shift of this share changes a probability by about 0.01 at most.
_LARGEST_SHIFT = 0.02
# The shift is about this, over the Hurst exponent, times the spread of a step's midpoint. That is
# how far the maximum on a grid falls short, for exponents from 0.15 to 0.9.
_SHIFT_PER_SPREAD = 0.55
# The fractions of the horizon at which the mean path and the spread around it are looked at.
_TIMES = np.unique(np.r_[0, np.geomspace(1e-15, 1, 200), np.linspace(0, 1, 65)])


def deepest_grid(dtype: DTypeLike) -> int:
    return _DEEPEST_GRID[np.finfo(dtype).bits]


def points(
    observable: observables.Observable, hurst: ArrayLike, tolerance: float, levels: int
) -> Array | np.ndarray:
    """Roughly, the mean number of points that bisection draws, if the boundary is not very near.

    A path takes strip^(1/hurst) bridges to cross a strip, and its zeros have dimension 1 - hurst.
    """
    xp = jnp if is_traced(hurst) else np
    hurst, level = xp.asarray(hurst)[..., None], np.arange(levels, dtype=np.float32)
    strip = 0.2 - NormalDist().inv_cdf(tolerance) * xp.sqrt(1 - 4 ** (hurst - 1))
    if isinstance(observable, observables.TimeAbove):
        per_level = strip / xp.maximum(1 - hurst, 0.3) * 2 ** (level * (1 - hurst))
        return xp.minimum(per_level, 2**level).sum(-1)
    per_level = xp.exp(xp.minimum(xp.log(strip) / hurst, 50)) * 0.85 + 2
    return _SHARE[type(observable)] * xp.minimum(per_level, 2**level).sum(-1)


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
    per_point = 0.04 if levels <= 17 else 0.13  # A larger grid is out of cache.
    return per_point * 2.0**levels < bisection


def _scale(query: Query, t: Array) -> Array:
    """The distance by which the path would have to move for the answer to change by much."""
    observable, mean = query.observable, query.mean(t)
    deviation = query.covariance.deviation(t)

    def of_passage(distance: Array) -> Array:
        # A drift may bring the path to the boundary before it has spread that far.
        return jnp.maximum(distance, lax.cummax(deviation)).min(0)

    if isinstance(observable, observables.FirstCrossing):
        return of_passage(jnp.minimum(observable.upper - mean, mean - observable.lower))
    if isinstance(observable, observables.SpanTime):
        # Both ends of the span fall short.
        return of_passage(jnp.asarray(observable.span) - (lax.cummax(mean) - lax.cummin(mean))) / 2
    if isinstance(observable, observables.Highest):
        return (mean + deviation).max(0) - mean.max(0)
    if isinstance(observable, observables.LastZero):
        return jnp.maximum(of_passage(jnp.sign(mean[0]) * mean), (deviation - abs(mean)).max(0))
    return jnp.array(jnp.inf)  # What a grid misses of the time above zero has no sign.


@partial(jax.jit, static_argnums=1)
def _needed(query: Query, dtype: np.dtype) -> Array:
    axes = (1,) * len(lane_shape(detach(query)[1]))
    t, half = (x.reshape(*x.shape, *axes) for x in probes(deepest_ever(dtype) + 1, dtype))
    if isinstance(query.covariance, Fractional):
        t = t[:, :1]  # Its spread is the same everywhere.
    hurst, _ = query.covariance.depth(dtype)
    shifts = _SHIFT_PER_SPREAD / hurst * query.covariance.spread(t, half).max(1)
    allowed = _LARGEST_SHIFT * _scale(query, jnp.asarray(_TIMES, dtype).reshape(-1, *axes))
    return lax.cummax((shifts > allowed).astype(np.int32), reverse=True).sum(0)


def levels_needed(query: Query) -> Array | np.ndarray:
    """The levels that each lane needs; one more than any method has, if even those are too few."""
    if is_traced(query):
        return _needed(lax.stop_gradient(query), query.horizon.dtype)
    with jax.ensure_compile_time_eval():
        return np.asarray(_needed(query, query.horizon.dtype))
