"""What the solver leaves for one set of parameters, and the passage densities that follow."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt.diffusion import reference
from jaxfpt.diffusion.model import Model
from jaxfpt.numerics.quadrature import gauss_legendre, log_sum
from jaxfpt.numerics.special import exprel, polynomial, tiny
from jaxfpt.wiener import density as wiener
from jaxfpt.wiener.unit import Unit

if TYPE_CHECKING:
    from jaxfpt.diffusion.table import Solved

# A row holds a step's first time and length; cubics in the fraction of the step for the clock and
# for the log factor on the reference's outflow at each boundary; and the log of what ended at each.
ROW = 16
_CLOCK, _FACTORS, _MASSES = slice(2, 6), slice(6, 14), slice(14, 16)

NODES = 12

# More than this is no drift of the level but a failure, and is left for the final check to find.
_MOST_LEVEL = 0.02

# The logarithm of no probability. It is finite, so that sums of it have derivatives.
NOTHING = -1e30


class Piece(NamedTuple):
    """For each lane, one step as seen from one boundary."""

    step: Array
    first: Array
    length: Array
    clock: list[Array]
    factor: list[Array]
    at_far: Array


class Solution(NamedTuple):
    """Steps in order of time. Those past the last begin at infinity and hold nothing."""

    rows: Array
    times: Array
    log_masses: Array  # [step, boundary]
    taken: Array  # steps
    end: Array
    start: Array
    log_left: Array  # probability of no passage by the end
    log_total: Array  # of all probability, which is 0 but for the solver's error
    fault: Array

    def piece(self, step: Array, at_far: Array) -> Piece:
        row = jnp.moveaxis(self.rows.at[step].get(mode="clip"), -1, 0)
        factors = row[_FACTORS]
        factor = [jnp.where(at_far, factors[4 + k], factors[k]) for k in range(4)]
        return Piece(step, row[0], row[1], list(row[_CLOCK]), factor, at_far)

    def log_density(self, model: Model, piece: Piece, t: Array) -> Array:
        """The log density of ending at the time `t`, which is within the piece."""
        x = (t - piece.first) / piece.length
        flow = reference_flow(model, reading(polynomial(piece.clock, x)), self.start, piece.at_far)
        return flow + polynomial(piece.factor, x)


def reading(clock: Array) -> Array:
    """The clock, but not so early that the square of the reference's exponent would overflow."""
    return jnp.maximum(clock, tiny(clock) ** 0.3)


def step_densities(model: Model, start: Array, cubics: Array) -> Array:
    """Log densities `[node, boundary]` at a step's Gauss nodes, from cubics `[power, 3]`."""
    nodes = (np.polynomial.legendre.leggauss(NODES)[0] + 1) / 2
    values = np.vander(nodes, 4, increasing=True).astype(cubics.dtype) @ cubics
    ends = np.array([[0, 1]], cubics.dtype)
    found = reference.density(ends, start, reading(values[:, :1]), model.reflects)
    flow = jnp.maximum(jnp.abs(found.slope) / 2, tiny(cubics))
    logs = jnp.log(flow) + found.exponent + values[:, 1:]
    return jnp.where(model.reflects & (ends == 1), NOTHING, logs)


def log_integral(values: Array) -> Array:
    """The log of the mean over (0, 1) of exp(values), given at Gauss nodes on the leading axis.

    The rule is corrected to be exact for an exponential, which is what a far tail is.
    """
    x, weights = gauss_legendre(NODES, values[0])
    values = jnp.maximum(values, -jnp.finfo(values.dtype).max / 1e6)
    falling = values[0] > values[-1]
    values = jnp.where(falling, values, values[::-1])
    decay = jnp.maximum((values[0] - values[1]) / (x[1] - x[0]), 0)
    ruled = jnp.sum(weights * jnp.exp(-decay * (x - x[0])), axis=0)
    peak = lax.stop_gradient(values.max(0))
    total = jnp.sum(weights * jnp.exp(values - peak), axis=0)
    return peak + decay * x[0] + jnp.log(total * exprel(decay) / ruled)


def levelled(rows: Array, count: Array, left: Array, measured: Array) -> tuple[Array, Array]:
    """The rows scaled to a total of 1 after `count` of them, and the log of what it was."""
    ended = jnp.where((jnp.arange(len(rows)) < count)[:, None], jnp.exp(rows[:, _MASSES]), 0)
    level = jnp.log(ended.sum() + jnp.exp(left))
    level = jnp.where(measured & (jnp.abs(level) < _MOST_LEVEL), level, 0)
    constants = np.r_[np.arange(ROW)[_FACTORS][::4], np.arange(ROW)[_MASSES]]
    return rows - level * np.isin(np.arange(ROW), constants), level


def assemble(
    rows: Array, count: Array, end: Array, start: Array, left: Array, measured: Array, fault: Array
) -> Solution:
    """The solution from its first `count` rows. If what is `left` was not `measured`, infer it."""
    real = jnp.arange(len(rows)) < count
    log_masses = jnp.where(real[:, None], rows[:, _MASSES], -jnp.inf)
    ended = jnp.exp(log_masses).sum()
    left = jnp.where(measured, left, jnp.log(jnp.maximum(1 - ended, tiny(ended))))
    times = jnp.where(real, lax.stop_gradient(rows[:, 0]), jnp.inf)
    return Solution(
        rows, times, log_masses, count, end, start, left, jnp.log(ended + jnp.exp(left)), fault
    )


def step_at(solution: "Solved", t: Array) -> Array:
    return jnp.clip(jnp.searchsorted(solution.times, t, method="scan") - 1, 0, solution.taken - 1)


def reference_flow(model: Model, clock: Array, start: Array, at_far: ArrayLike) -> Array:
    """The log density with which the solver's reference ends at a boundary, on its own clock."""
    still = jnp.zeros((), clock.dtype)
    if not model.reflects:
        return wiener.log_density(clock, Unit(still, start), at_far)
    both = np.array([False, True]).reshape(2, *(1,) * max(clock.ndim, start.ndim))
    return log_sum(wiener.log_density(clock / 4, Unit(still, start / 2), both)) - math.log(4)


def log_mean(model: Model, solution: "Solved", piece: Piece, low: Array, high: Array) -> Array:
    """The log of the mean density between two times within the piece."""
    low, high, _ = jnp.broadcast_arrays(low, high, piece.factor[0])
    t = low + (high - low) * gauss_legendre(NODES, low)[0]
    return log_integral(solution.log_density(model, piece, t))
