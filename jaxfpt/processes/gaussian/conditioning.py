"""Midpoints given all known points: a Cholesky factor that grows by a block of rows at a time.

The unknowns are X(0), X(1) - X(0) and each midpoint's displacement, scaled to unit variance. The
factor is kept in tiles, so the work follows the number of points and not the size of the buffer.
Those on the diagonal are kept inverted, which makes all but one small step a product of matrices.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import once
from jaxfpt.numerics.streams import Streams, normal_pair, uniforms
from jaxfpt.processes.gaussian.covariance import Covariance

# Larger blocks and tiles waste work on padding, and smaller ones waste time between operations.
BLOCK, TILE = 32, 64
# Point 0 stands for the number 0, from which X(0) is displaced; then come the two ends.
FIRST, LAST, ROOTS = 1, 2, 3


class Points(NamedTuple):
    """The points of one draw, in the order they were drawn."""

    place: Array
    left: Array  # the ends of the bridge that each one bisected
    right: Array
    noise: Array  # the value without the drift
    known: Array  # how many there are


class Factor(NamedTuple):
    """The Cholesky factor of one draw, in a buffer that later draws reuse.

    Entries past the known points are stale. Those in `panels` are finite, and are only ever
    multiplied by zero.
    """

    panels: Array  # for each column of tiles, the rows from just above its diagonal down
    weight: Array  # 1 over the standard deviation of each unknown
    normal: Array  # the independent number behind each
    variance: Array  # of each point, given those before it
    against: Array  # [point, block]: scratch space for covariances
    solved: Array  # [point, block]: scratch space for the new rows


def room(points: int) -> int:
    """The length of arrays that hold this many points, and a block beyond."""
    return -(-(points + BLOCK) // TILE) * TILE


def _panel(length: int, column: Array | int) -> Array | int:
    """Where row 0 of this column of tiles would be."""
    return column * (length + BLOCK) - TILE * (column * (column + 1) // 2) + BLOCK


def empty(length: int, dtype: DTypeLike) -> Factor:
    rows = _panel(length, length // TILE - 1) + length
    shapes = ((rows, TILE), length, length, length, (length, BLOCK), (length, BLOCK))
    return Factor._make(jnp.zeros(shape, dtype) for shape in shapes)


def put(whole: Array, part: Array, first: Array | int) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, first, 0, allow_negative_indices=False)


def take(whole: Array, first: Array | int, length: int = TILE) -> Array:
    return lax.dynamic_slice_in_dim(whole, first, length, allow_negative_indices=False)


def gather(whole: Array, places: Array) -> Array:
    return whole.at[places].get(mode="clip", wrap_negative_indices=False)


def _normals(streams: Streams, first: Array | int, count: int, dtype: DTypeLike) -> Array:
    numbers = jnp.asarray(first + np.arange(count, dtype=np.int32))
    return once(normal_pair(*uniforms(streams, 2 * numbers, 2, dtype))[0])


def _weight(spread: Array) -> Array:
    return jnp.where(spread == 0, 0, 1 / spread)


class Gaussian(NamedTuple):
    """Draws the points of one path, each conditional on all the points before it."""

    covariance: Covariance
    streams: Streams

    def begin(self, factor: Factor) -> tuple[Factor, Array]:
        """The factor of the first points, and their values."""
        first, rise, both = self.covariance.ends()
        spread = jnp.sqrt(jnp.stack([0 * first, first, rise]))
        weight = _weight(spread)
        link = jnp.clip(both * weight[FIRST] * weight[LAST], -1, 1)
        rest = jnp.sqrt(jnp.maximum(1 - link * link, jnp.finfo(link.dtype).eps))
        rows = jnp.eye(ROOTS, TILE, dtype=link.dtype).at[LAST, 1:3].set(jnp.stack([link, rest]))
        normal = _normals(self.streams, 0, ROOTS, link.dtype)
        factor = factor._replace(
            panels=put(factor.panels, rows.at[LAST, 1:3].set(jnp.stack([-link, 1]) / rest), BLOCK),
            weight=put(factor.weight, weight, 0),
            normal=put(factor.normal, normal, 0),
            variance=put(factor.variance, (spread * jnp.diag(rows)) ** 2, 0),
        )
        return factor, jnp.cumsum(spread * (rows[:, :ROOTS] @ normal))

    def bisect(
        self, factor: Factor, points: Points, real: Array, half: Array, cell: Array
    ) -> tuple[Factor, Array]:
        """Draw the displacements of the block of points that follows the known ones."""
        known, length, dtype = points.known, len(factor.weight), cell.dtype
        middles = take(points.place, known, BLOCK)
        t = middles.astype(dtype) * cell
        spread = self.covariance.spread(t, half.astype(dtype) * cell)
        weight = once(jnp.where(real, _weight(spread), 0))
        weights, tiles = put(factor.weight, weight, known), (known + BLOCK - 1) // TILE + 1

        def tile(i: Array, j: Array) -> Array:
            return take(factor.panels, _panel(length, j) + i * TILE)

        def solve_tile(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            against, solved, explained, mean = state
            first = i * TILE
            row = (first + np.arange(TILE, dtype=np.int32))[:, None]
            block = self.covariance.against(take(points.place, first)[:, None], middles, half, cell)
            against = put(against, jnp.where((row > 0) & real, block * weight, 0), first)
            ends = (gather(against, take(x, first)) for x in (points.left, points.right))
            matrix = (take(against, first) - sum(ends) / 2) * take(weights, first)[:, None]
            solved, old = put(solved, matrix, first), row < known

            def subtract(j: Array, solved: Array) -> Array:
                rest = take(solved, first)
                rest = jnp.where(old, rest - tile(i, j) @ take(solved, j * TILE), rest)
                return put(solved, rest, first)

            solved = loops.fori_loop(0, jnp.where(first < known, i, 0), subtract, solved)
            part = jnp.where(old, tile(i, i) @ jnp.where(old, take(solved, first), 0), 0)
            normal = jnp.where(old[:, 0], take(factor.normal, first), 0)
            solved = put(solved, jnp.where(old, part, take(solved, first)), first)
            return against, solved, explained + once(part.T) @ part, mean + normal @ part

        zeros = jnp.zeros((BLOCK, BLOCK), dtype)
        state: tuple[Array, ...] = (factor.against, factor.solved, zeros, zeros[0])
        against, solved, explained, mean = loops.fori_loop(0, tiles, solve_tile, state)
        among = jnp.where(np.eye(BLOCK, dtype=bool), 1, take(solved, known, BLOCK))
        corner = lax.linalg.cholesky(among - explained, symmetrize_input=False)
        solved = put(solved, corner.T, known)
        # Invert in two halves, since OpenBLAS would start a second thread for the whole block.
        halves = np.split(np.eye(BLOCK, dtype=dtype), 2, axis=1)
        inverse = jnp.hstack([solve_triangular(corner, x, lower=True) for x in halves])
        new, last = (known + np.arange(BLOCK, dtype=np.int32))[:, None], known // TILE
        column = np.arange(TILE, dtype=np.int32)

        def store(j: Array, panels: Array) -> Array:
            return put(panels, jnp.nan_to_num(take(solved, j * TILE).T), _panel(length, j) + known)

        def invert(j: Array, panels: Array) -> Array:
            earlier = jnp.where(j * TILE + column < known, take(solved, j * TILE).T, 0)
            earlier = once(earlier) @ take(panels, _panel(length, j) + j * TILE)
            rows = inverse @ ((new == j * TILE + column) - earlier)
            rows = jnp.where(new // TILE == j, rows, take(solved, j * TILE).T)
            return put(panels, jnp.nan_to_num(rows), _panel(length, j) + known)

        normal = _normals(self.streams, known, BLOCK, dtype)
        stored = loops.fori_loop(0, last, store, factor.panels)
        factor = Factor(
            panels=loops.fori_loop(last, tiles, invert, stored),
            weight=weights,
            normal=put(factor.normal, normal, known),
            variance=put(factor.variance, (spread * jnp.diag(corner)) ** 2, known),
            against=against,
            solved=solved,
        )
        return factor, spread * (mean + corner @ normal)
