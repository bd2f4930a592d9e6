"""What the solver leaves for one set of parameters, and the passage densities that follow.

A plain solve leaves a `Solution`. A mixture over trials leaves a `Table`, which is read in the same
way. It holds the log density as polynomials in the logarithm of the time. Its panels are the steps
of one solve, with more before those, since a start that is nearer to a boundary reaches it sooner.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from jaxfpt.numerics.normal import by_precision
from jaxfpt.numerics.quadrature import gauss_legendre, log_sum
from jaxfpt.numerics.special import exprel, log, log1p, polynomial, tiny
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.solver import fokker_planck
from jaxfpt.processes.wiener import density as wiener
from jaxfpt.processes.wiener.unit import Unit

# A row holds a step's first time and length; cubics in the fraction of the step for the clock and
# for the log factor on the reference's outflow at each boundary; and the log of what ended at each.
ROW = 16
_CLOCK, _FACTORS, _MASSES = slice(2, 6), slice(6, 14), slice(14, 16)

NODES = 12

# More than this is no drift of the level but a failure, and is left for the final check to find.
_MOST_LEVEL = 0.02

# The logarithm of no probability. It is finite, so that sums of it have derivatives.
NOTHING = -1e30

# The early panels' shares of their span in log time. Far back, the density is close to its limit.
_EARLY = np.geomspace(2.5, 1, 16) / np.geomspace(2.5, 1, 16).sum()
# They begin when the square of the gap to the nearest start is this many times the time.
_DEEPEST = 1e6
# Panels are filled this many at a time.
BLOCK = 16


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
    nodes = (legendre.leggauss(NODES)[0] + 1) / 2
    values = np.vander(nodes, 4, increasing=True).astype(cubics.dtype) @ cubics
    ends = np.array([[0, 1]], cubics.dtype)
    reference = fokker_planck.reference_density(ends, start, reading(values[:, :1]), model.reflects)
    flow = jnp.maximum(jnp.abs(reference.slope) / 2, tiny(cubics))
    logs = jnp.log(flow) + reference.exponent + values[:, 1:]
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


class Panels(NamedTuple):
    """Spans of time, in order. Those past the last repeat it, up to a whole number of blocks."""

    first: Array
    length: Array
    taken: Array

    def times(self, nodes: int) -> Array:
        """The times `[panel, node]` at which the log density is needed."""
        shares = ((legendre.leggauss(nodes)[0] + 1) / 2).astype(self.first.dtype)
        return self.first[:, None] * jnp.exp(log1p(self.length / self.first)[:, None] * shares)

    @property
    def is_real(self) -> Array:
        return jnp.arange(len(self.first)) < self.taken


def panels(guide: Solution, gap: Array) -> Panels:
    """Panels along a solve's steps. No start is nearer to a boundary than this Lamperti `gap`."""
    turn = guide.rows[0, 1]
    span = jnp.clip(log(_DEEPEST * turn / gap**2), 4, by_precision(turn, 28.0, 14.0))
    edges = turn * jnp.exp(lax.stop_gradient(span) * np.r_[0, _EARLY].cumsum().astype(turn.dtype))
    edges = edges * jnp.exp(-lax.stop_gradient(span))
    rows = jnp.concatenate([jnp.stack([edges[:-1], jnp.diff(edges)], 1), guide.rows[1:, :2]])
    taken, size = len(_EARLY) + jnp.maximum(guide.taken, 1) - 1, -(-len(rows) // BLOCK) * BLOCK
    first, length = rows[jnp.minimum(jnp.arange(size), taken - 1)].T
    return Panels(first, length, taken)


class Table(NamedTuple):
    """Its fields are those of a `Solution`, but for `touches` and `has_moments`."""

    # A panel's first time and length, then its polynomial for each absorbing boundary.
    rows: Array
    times: Array
    log_masses: Array
    taken: Array
    end: Array
    touches: Array  # for each absorbing boundary, whether the starts reach right up to it
    log_left: Array
    log_total: Array
    fault: Array
    has_moments: Array  # whether its tail is accurate enough for the mean and the variance

    def piece(self, step: Array, at_far: Array) -> Piece:
        first, length, *terms = jnp.moveaxis(self.rows.at[step].get(mode="clip"), -1, 0)
        count = len(terms) // len(self.touches)
        pairs = zip(terms[:count], terms[-count:], strict=True)
        return Piece(step, first, length, [], [jnp.where(at_far, b, a) for a, b in pairs], at_far)

    def log_density(self, model: Model, piece: Piece, t: Array) -> Array:
        """The log density at the time `t`, which is within the piece or before the first."""
        is_before = (piece.step == 0) & (t < piece.first)
        half = log1p(piece.length / piece.first) / 2
        gap = jnp.where(is_before, piece.first - t, t - piece.first)
        back = log1p(gap / jnp.minimum(t, piece.first))
        value = polynomial(piece.factor, jnp.where(is_before, 0, back / half) - 1)
        # Before the table the density is a power of the time, or the exponential of its inverse.
        slope = sum(k * (-1) ** (k - 1) * c for k, c in enumerate(piece.factor)) / half
        touches = jnp.where(piece.at_far, self.touches[-1], self.touches[0])
        fall = jnp.where(touches, back, piece.first / jnp.maximum(t, 1e-15 * piece.first) - 1)
        return value - jnp.where(is_before, slope * fall, 0)


# What the law of the passage time is read from.
Solved = Solution | Table


def misfit(values: Array) -> Array:
    """For `values[..., node]`, the size of the two highest terms of each polynomial."""
    count = values.shape[-1]
    highest = np.linalg.inv(legendre.legvander(legendre.leggauss(count)[0], count - 1))[-2:]
    return jnp.abs((values - values[..., :1]) @ highest.T.astype(values.dtype)).sum(-1)


def table_through(spans: Panels, values: Array, end: Array, touches: Array) -> Table:
    """The table through `values[panel, boundary, node]`, which as yet has no probabilities.

    It ends before any panel in which a solve had already fallen to nothing.
    """
    count, level = values.shape[-1], values[..., :1]
    to_powers = np.linalg.inv(np.vander(legendre.leggauss(count)[0], increasing=True))
    is_sound = spans.is_real & jnp.all(values > NOTHING / 2, (1, 2))
    powers = (values - level) @ to_powers.T.astype(values.dtype) + level * (np.arange(count) == 0)
    taken = jnp.maximum(jnp.append(is_sound, False).argmin(), 1).astype(spans.taken.dtype)
    rows = jnp.column_stack([spans.first, spans.length, powers.reshape(len(values), -1)])
    nothing = jnp.full((len(rows), 2), -jnp.inf, values.dtype)
    return Table(
        rows=rows[jnp.minimum(jnp.arange(len(rows)), taken - 1)],
        times=jnp.where(jnp.arange(len(rows)) < taken, lax.stop_gradient(spans.first), jnp.inf),
        log_masses=nothing,
        taken=taken,
        end=jnp.where(taken == spans.taken, end, spans.first[taken]),
        touches=touches,
        log_left=nothing[0, 0],
        log_total=jnp.zeros_like(end),
        fault=jnp.zeros((), jnp.int32),
        has_moments=jnp.array(False),
    )


def panel_masses(model: Model, table: Table) -> Array:
    """What ends in each panel, `[panel, boundary]`."""
    index = jnp.arange(len(table.rows))
    piece = table.piece(index, jnp.array([[False], [True]])[: len(table.touches)])
    masses = log_mean(model, table, piece, piece.first, piece.first + piece.length)
    masses = jnp.where(index < table.taken, masses + log(piece.length), -jnp.inf)
    return table.log_masses.at[:, : len(masses)].set(masses.T)
