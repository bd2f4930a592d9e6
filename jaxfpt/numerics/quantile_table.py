"""A quantile function as quintic pieces in the logit of the probability.

The logarithm of a passage time is a smooth and slowly bending function of that logit, out to the
farthest tail, so one fixed set of nodes serves every distribution.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.numerics.special import once, polynomial

# No float64 uniform number has a logit beyond this.
REACH = 36.8
# Nodes are evenly spaced in logit / (_SPREAD + |logit|): closest where the probability is.
_SPREAD = 8.0
_PIECES_A_SIDE = 96
_SPACING = (REACH + 0.1) / (_SPREAD + REACH + 0.1) / _PIECES_A_SIDE

PIECES = 2 * _PIECES_A_SIDE
_WARPED = _SPACING * np.arange(-_PIECES_A_SIDE, _PIECES_A_SIDE + 1)
NODES = _SPREAD * _WARPED / (1 - np.abs(_WARPED))


def tabulate(value: Array, slope: Array, curvature: Array) -> Array:
    """Hermite coefficients `[..., piece, power]`, from derivatives at `NODES` on the last axis."""
    # Each piece is a polynomial on (0, 1) in the warped logit, whose bend changes sign at 0.
    stretch = _SPACING * _SPREAD / (1 - np.abs(_WARPED)) ** 2
    bend = 2 * _SPACING * stretch / (1 - np.abs(_WARPED))
    sign = np.sign(_WARPED[1:] + _WARPED[:-1])

    def at(end: slice) -> tuple[Array, Array, Array]:
        first, second = (x.astype(value.dtype) for x in (stretch[end], sign * bend[end]))
        half = (curvature[..., end] * first**2 + slope[..., end] * second) / 2
        return value[..., end], slope[..., end] * first, half

    (y, dy, half), (next_y, next_dy, next_half) = at(slice(-1)), at(slice(1, None))
    # What the quadratic from the left end leaves to be matched at the right end.
    gap, slope_gap, bend_gap = next_y - y - dy - half, next_dy - dy - 2 * half, next_half - half
    cubic = 10 * gap - 4 * slope_gap + bend_gap
    quartic = -15 * gap + 7 * slope_gap - 2 * bend_gap
    quintic = 6 * gap - 3 * slope_gap + bend_gap
    return jnp.stack([y, dy, half, cubic, quartic, quintic], axis=-1)


def look_up(tables: Array, which: Array, logit: Array) -> Array:
    """Table number `which`, counting over the leading axes of `tables`, at `logit`."""
    place = once(logit / (_SPACING * (_SPREAD + jnp.abs(logit))))
    piece = jnp.floor(place)
    first = (which * PIECES + piece.astype(jnp.int32) + _PIECES_A_SIDE) * tables.shape[-1]
    flat = tables.ravel()
    coefficients = [
        flat.at[first + power].get(mode="clip", wrap_negative_indices=False)
        for power in range(tables.shape[-1])
    ]
    # Table look-ups are scalar code: keep what comes before and after them out of their loop.
    return once(polynomial(coefficients, place - piece))
