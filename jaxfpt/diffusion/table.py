"""The log density of a mixture over trials, as polynomials in the logarithm of the time.

Its panels are the steps of one solve, with more before those: a start that is nearer to a boundary
reaches it sooner. A `Table` is read in the same way as a `Solution`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxfpt.diffusion import solution as steps
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solution import NOTHING, Piece, Solution
from jaxfpt.numerics.normal import by_precision
from jaxfpt.numerics.special import log, log1p, polynomial

# The early panels' shares of their span in log time. Far back, the density is close to its limit.
_EARLY = np.geomspace(2.5, 1, 16) / np.geomspace(2.5, 1, 16).sum()
# They begin when the square of the gap to the nearest start is this many times the time.
_DEEPEST = 1e6
# Panels are filled this many at a time.
BLOCK = 16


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
    return Panels(*rows[jnp.minimum(jnp.arange(size), taken - 1)].T, taken)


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
        back = log1p(
            jnp.where(is_before, piece.first - t, t - piece.first) / jnp.minimum(t, piece.first)
        )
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


def through(spans: Panels, values: Array, end: Array, touches: Array) -> Table:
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


def log_masses(model: Model, table: Table) -> Array:
    """What ends in each panel, `[panel, boundary]`."""
    index = jnp.arange(len(table.rows))
    piece = table.piece(index, jnp.array([[False], [True]])[: len(table.touches)])
    found = steps.log_mean(model, table, piece, piece.first, piece.first + piece.length)
    found = jnp.where(index < table.taken, found + log(piece.length), -jnp.inf)
    return table.log_masses.at[:, : len(found)].set(found.T)
