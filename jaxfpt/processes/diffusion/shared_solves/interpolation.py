"""Answers for many sets of parameters from those at a few, where the sets lie along a line.

A covariate moves one parameter, or several in proportion, so the sets of its trials lie on a line.
A piece of that line is prepared at a few Chebyshev nodes, and each lane takes the polynomial
through its own answers there. The last coefficients of that polynomial show its error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

T = TypeVar("T")

NODES = 7
# The nodes include both ends, so that nothing can happen beyond them.
_POINTS = chebyshev.chebpts2(NODES)
# From the answers at the nodes to their Chebyshev coefficients.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))

# A piece has at most this many lanes, since their answers at every node are kept.
MOST_LANES = 2**14
# Preparing one set costs about as much as answering this many lanes.
_LANES_PER_SET = 8192
# Parameters are told apart by how many values they take in this many sets.
_SURVEYED = 2**14


class Smoothness(NamedTuple):
    """A promise that answers are smooth in some parameters, and so may be interpolated.

    Any answer that is a whole number is taken for a fault, unless it is 0.
    """

    # For each leaf of the conditions, whether it is one of those. A few nodes must be enough to
    # see all that it does, since a peak between them would leave no trace in the error.
    gentle: Callable[[Any], list[bool]]
    # The error allowed in each lane, given a condition and the first leaf of the lanes' answers. It
    # is absolute in an answer under 1, and otherwise relative.
    tolerance: Callable[[Any, Array], Array]
    # Whether a fault at a node may spoil its whole piece, which saves finding the sets with it.
    shares_faults: bool
    for_slopes: float = 1.0  # a factor on the tolerance, for derivatives
    orders: int = 0  # how many times the answer has been made a pair of itself and its slopes


def is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def is_rich(*parameters: Array | np.ndarray) -> Array | np.bool_:
    """Whether any parameter takes more values than a piece has nodes, as interpolation needs."""
    has_many: Any = np.False_
    for values in (x.ravel() for x in parameters if x.size > NODES):
        left = values != values[0]
        for _ in range(NODES - 1):
            left &= values != values[left.argmax()]
        has_many |= left.any()
    return has_many


def most_varied(columns: Array) -> tuple[Array, Array]:
    """Which of the `columns[set, parameter]` take about the most values, and the very most."""
    surveyed = jnp.sort(columns[:: -(-len(columns) // _SURVEYED)], axis=0)
    counts = (surveyed[1:] > surveyed[:-1]).sum(0)
    return counts > 0.9 * counts.max(), counts.argmax()


def fewest_preparations(columns: np.ndarray, gentle: np.ndarray) -> int:
    """How many conditions are prepared for `columns[set, parameter]`, if no piece fails."""
    distinct = np.unique(columns, axis=0)
    is_varied = gentle & np.asarray(most_varied(jnp.asarray(distinct * gentle))[0])
    _, families = np.unique(np.where(is_varied, 0, distinct), axis=0, return_inverse=True)
    total = 0
    for family in range(families.max() + 1):
        members = distinct[families.ravel() == family]
        is_straight = np.linalg.matrix_rank(members - members[0], rtol=1e-9) <= 1
        total += min(len(members), NODES) if is_straight else len(members)
    return total


class Track(NamedTuple):
    """Sets in order: by family, which shares all but the most varied parameters, then by place."""

    family: Array
    place: Array  # the value of the most varied parameter
    columns: Array  # [set, parameter]
    rank: Array  # how many distinct sets there are up to each one


class LinePiece(NamedTuple):
    """The sets from some first one, which might be interpolated."""

    length: Array  # how many
    span: Array  # of their places
    shares: Array  # of the span, at each set; those past the count are to be ignored
    pays: Array  # whether they lie on a line, and are enough to be worth its nodes


def piece(ahead: Track, wanted: Array, width: Array, lanes: int, rounding: float) -> LinePiece:
    """The longest run of `wanted` sets of one family, within `width`, at the start of `ahead`."""
    index, along = jnp.arange(len(wanted), dtype=np.int32), ahead.place - ahead.place[0]
    fits = wanted & (ahead.family == ahead.family[0]) & (along <= width)
    count = jnp.maximum(jnp.where(fits, len(wanted), index).min(), 1)
    span, (first, last) = along[count - 1], (ahead.columns[0], ahead.columns[count - 1])
    shares = along / span
    # Rounding in a parameter itself, or in the place, moves a set off the line.
    blur = jnp.abs(last - first) * (jnp.abs(ahead.place[0]) + span) / span
    allowed = 8 * rounding * (jnp.maximum(jnp.abs(first), jnp.abs(last)) + blur)
    gaps = jnp.abs(ahead.columns - first - shares[:, None] * (last - first))
    on_line = (ahead.columns == first) & (first == last) | (gaps <= allowed)
    is_straight = jnp.all(on_line | (index >= count)[:, None]) & (span > 0)
    distinct = ahead.rank[count - 1] - ahead.rank[0] + 1
    pays = is_straight & (distinct > NODES + NODES * count * lanes // _LANES_PER_SET)
    return LinePiece(count, span, shares, pays)


def at_node(first: T, last: T, node: Array) -> T:
    """The parameters at a node between two sets, or the first set's if they are the same."""

    def between(x: Array, y: Array) -> Array:
        if not is_float(x):
            return x
        share = jnp.asarray((1 + _POINTS) / 2, x.dtype)[node]
        return jnp.where(x == y, x, x + share * (y - x))

    return jax.tree.map(between, first, last)


def left_out(series: Array) -> Array:
    """An estimate of the first term that a series `[term, ...]` of orthogonal polynomials lacks."""
    # Terms are taken in pairs, since symmetry can make every other one vanish. The next is taken to
    # fall from the last pair at half the pace at which that pair fell.
    last, before = jnp.abs(series[-2:]).sum(0), jnp.abs(series[-4:-2]).sum(0)
    return last * jnp.sqrt(jnp.where(last < before, last / before, 1))


def _polynomial(answers: Array, shares: Array) -> tuple[Array, Array]:
    """From `answers[node, lane, ...]`, each lane's own at its share of the span, and its error."""
    series = jnp.tensordot(_TO_SERIES.astype(answers.dtype), answers - answers[0], 1)
    x = lax.expand_dims(2 * shares - 1, range(1, answers.ndim - 1)).astype(answers.dtype)
    terms = [jnp.ones_like(x), x]
    while len(terms) < NODES:
        terms.append(2 * x * terms[-1] - terms[-2])
    value = answers[0] + sum(c * term for c, term in zip(series, terms, strict=True))
    # An answer may be the same infinity at every node, or be NaN for a reason of its lane's own.
    is_level = jnp.all(answers == answers[0], 0) | jnp.all(jnp.isnan(answers), 0)
    error = jnp.where(is_level, 0, left_out(series) / jnp.maximum(jnp.abs(value), 1))
    return jnp.where(is_level, answers[0], value), error


def combine(
    answers: T, shares: Array, real: Array, smoothness: Smoothness, condition: object
) -> tuple[T, Array]:
    """The `real` lanes' answers from those at the nodes, and whether they can all be kept."""
    values: Any = answers
    for _ in range(smoothness.orders):
        values = values[0]
    (leaves, tree), count = jax.tree.flatten(answers), len(jax.tree.leaves(values))
    combined, is_accurate, has_fault = list[Array](), jnp.array(True), jnp.array(False)
    for leaf in leaves:
        if is_float(leaf):
            value, error = _polynomial(leaf, shares)
            allowed = smoothness.tolerance(condition, combined[0] if combined else value)
            allowed *= 1 if len(combined) < count else smoothness.for_slopes
            is_accurate &= jnp.all((allowed >= error.T) | (error.T == 0) | ~real)
        else:
            value = leaf.max(0)
            has_fault |= jnp.any((value != 0).T & real)
        combined.append(value)
    is_settled = jnp.where(has_fault, smoothness.shares_faults, is_accurate)
    return jax.tree.unflatten(tree, combined), is_settled
