"""Smooth functions as polynomials on equal cells, from their values at Gauss nodes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxfpt._xla.lanes import once
from jaxfpt.numerics.special import polynomial

ORDER = 8
_NODES = legendre.leggauss(ORDER)[0]
# Where in its cell each node is, from 0 to 1.
FRACTIONS = (_NODES + 1) / 2

# A cell's polynomial is in a variable from -1 to 1. This gives its integral from the left edge.
_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)) / np.arange(1, ORDER + 1)[:, None] / 2
_INTEGRAL = np.vstack([-((-1.0) ** np.arange(1, ORDER + 1)) @ _POWERS, _POWERS])
_TO_NODES = np.vander(_NODES, ORDER + 1, increasing=True)
_TO_EDGES = np.vander([-1, 1], ORDER, increasing=True) @ np.linalg.inv(_TO_NODES[:, :-1])
_HIGHEST = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))[-2:]


def integrate(values: Array) -> Array:
    """Coefficients `[..., power]` of the integral across a unit cell of `values[..., node]`."""
    return values @ _INTEGRAL.T.astype(values.dtype)


def at_nodes(coefficients: Array) -> Array:
    return coefficients @ _TO_NODES.T.astype(coefficients.dtype)


def at_edges(values: Array) -> Array:
    """The values `[..., 2]` at a cell's two edges, from those at its nodes."""
    return values @ _TO_EDGES.T.astype(values.dtype)


def misfit(values: Array) -> Array:
    """The size of the two highest Legendre terms, which bounds what the polynomial leaves out."""
    return jnp.abs(values @ _HIGHEST.T.astype(values.dtype)).sum(-1)


def cell_of(place: Array, cells: int) -> Array:
    return jnp.clip(jnp.floor(place), 0, cells - 1).astype(jnp.int32)


def row(table: Array, which: Array | int, cell: Array) -> list[Array]:
    """The entries of `table[..., cell, entry]` number `which`, counting over its leading axes."""
    cells, width = table.shape[-2:]
    index, columns = which * cells + cell, table.reshape(-1, width).T
    return [x.at[index].get(mode="clip", wrap_negative_indices=False) for x in columns]


def look_up(table: Array, which: Array | int, place: Array) -> Array:
    """The value at `place`, which counts cells from 0."""
    cell = cell_of(place, table.shape[-2])
    return once(polynomial(row(table, which, cell), 2 * (place - cell.astype(place.dtype)) - 1))
