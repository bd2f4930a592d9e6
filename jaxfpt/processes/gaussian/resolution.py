"""How many levels a question needs, if the grid is not to bias its answer.

The path between the points of a grid is missed, which acts as if a boundary were further away.
That shift is to be a small share of the distance over which the answer changes.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla.capture import detach
from jaxfpt._xla.lanes import lane_shape
from jaxfpt._xla.tracing import is_traced
from jaxfpt.processes.gaussian import observables
from jaxfpt.processes.gaussian.covariance import Fractional, probes
from jaxfpt.processes.gaussian.limits import deepest_ever
from jaxfpt.processes.gaussian.setup import Setup

# A shift of this share changes a probability by about 0.01 at most.
_LARGEST_SHIFT = 0.02
# The shift is about this, over the Hurst exponent, times the spread of a step's midpoint. That is
# how far the maximum on a grid falls short, for exponents from 0.15 to 0.9.
_SHIFT_PER_SPREAD = 0.55
# The fractions of the horizon at which the mean path and the spread around it are looked at.
_TIMES = np.unique(np.r_[0, np.geomspace(1e-15, 1, 200), np.linspace(0, 1, 65)])


def _scale(setup: Setup, t: Array) -> Array:
    """The distance by which the path would have to move for the answer to change by much."""
    observable, mean = setup.observable, setup.mean(t)
    deviation = setup.covariance.deviation(t)

    def of_passage(distance: Array) -> Array:
        # A drift may bring the path to the boundary before it has spread that far.
        return jnp.maximum(distance, lax.cummax(deviation)).min(0)

    if isinstance(observable, observables.FirstPassage):
        return of_passage(jnp.minimum(observable.upper - mean, mean - observable.lower))
    if isinstance(observable, observables.Span):
        # Both ends of the span fall short.
        return of_passage(jnp.asarray(observable.span) - (lax.cummax(mean) - lax.cummin(mean))) / 2
    if isinstance(observable, observables.Highest):
        return (mean + deviation).max(0) - mean.max(0)
    if isinstance(observable, observables.LastZero):
        return jnp.maximum(of_passage(jnp.sign(mean[0]) * mean), (deviation - abs(mean)).max(0))
    return jnp.array(jnp.inf)  # What a grid misses of the time above zero has no sign.


@partial(jax.jit, static_argnums=1)
def _needed(setup: Setup, dtype: np.dtype) -> Array:
    axes = (1,) * len(lane_shape(detach(setup)[1]))
    t, half = (x.reshape(*x.shape, *axes) for x in probes(deepest_ever(dtype) + 1, dtype))
    if isinstance(setup.covariance, Fractional):
        t = t[:, :1]  # Its spread is the same everywhere.
    hurst, _ = setup.covariance.depth(dtype)
    shifts = _SHIFT_PER_SPREAD / hurst * setup.covariance.spread(t, half).max(1)
    allowed = _LARGEST_SHIFT * _scale(setup, jnp.asarray(_TIMES, dtype).reshape(-1, *axes))
    return lax.cummax((shifts > allowed).astype(np.int32), reverse=True).sum(0)


def needed(setup: Setup) -> Array | np.ndarray:
    """The levels that each lane needs; one more than any method has, if even those are too few."""
    if is_traced(setup):
        return _needed(lax.stop_gradient(setup), setup.horizon.dtype)
    with jax.ensure_compile_time_eval():
        return np.asarray(_needed(setup, setup.horizon.dtype))
