"""Tables of a quantile function, from which draws are looked up."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla.lanes import once
from jaxfpt.numerics.pieces import row
from jaxfpt.numerics.special import polynomial

# A quantile function as Hermite pieces of degree 7 in the logit of the probability.
# The logarithm of a passage time is a smooth and slowly bending function of that logit, out to the
# farthest tail, so one fixed set of nodes serves every distribution.

# The odds of a float64 uniform number are within this many powers of two of 1.
OCTAVES = 53
REACH = OCTAVES * math.log(2)
# Nodes are evenly spaced in logit / (_SPREAD + |logit|): closest where the probability is.
_SPREAD = 10.0
_END = (REACH + 0.15) / (_SPREAD + REACH + 0.15)
# The upper tail has a knee when the start is near a boundary, and so needs more pieces.
_PIECES_BELOW, _PIECES_ABOVE = 26, 52

_WARPED = np.append(
    np.linspace(-_END, 0, _PIECES_BELOW + 1)[:-1], np.linspace(0, _END, _PIECES_ABOVE + 1)
)
NODES = _SPREAD * _WARPED / (1 - np.abs(_WARPED))

# How closely each node must be solved for. A Newton step from a residual r leaves an error near
# r^2, which weighs exp(-|logit|) in probability.
TOLERANCES = np.minimum(2e-6 * np.exp(np.abs(NODES) / 4), 1e-4)

# Row k takes a polynomial's coefficients to the kth of its Taylor coefficients at 1.
_AT_ONE = np.array([[math.comb(power, k) for power in range(8)] for k in range(4)])


def _times(matrix: np.ndarray, vector: list[Array]) -> list[Array | int]:
    """The product of a constant matrix and a vector, without the terms that are zero."""
    return [sum(float(m) * x for m, x in zip(row, vector, strict=True) if m) for row in matrix]


def tabulate(value: Array, first: Array, second: Array, third: Array) -> Array:
    """Coefficients `[..., piece, power]`, from derivatives at `NODES` on the last axis."""
    # Each piece is a polynomial on (0, 1) in the warped logit, whose bend changes sign at 0.
    sign, spacing = np.sign(_WARPED[1:] + _WARPED[:-1]), np.diff(_WARPED)

    def taylor(end: slice) -> list[Array]:
        room = 1 - np.abs(_WARPED[end])
        pace, bend = (
            x.astype(value.dtype) for x in (spacing * _SPREAD / room**2, sign * spacing / room)
        )
        a, b, c = (x[..., end] * pace**k for k, x in enumerate((first, second, third), 1))
        return [value[..., end], a, b / 2 + a * bend, c / 6 + b * bend + a * bend**2]

    left, right = taylor(slice(-1)), taylor(slice(1, None))
    gaps = [once(r - cubic) for r, cubic in zip(right, _times(_AT_ONE[:, :4], left), strict=True)]
    return jnp.stack(left + _times(np.linalg.inv(_AT_ONE[:, 4:]).round(), gaps), axis=-1)


def look_up(tables: Array, which: Array, logit: Array) -> Array:
    """Table number `which`, counting over the leading axes of `tables`, at `logit`."""
    pieces = jnp.where(logit < 0, _PIECES_BELOW, _PIECES_ABOVE)
    place = once(logit * pieces / (_END * (_SPREAD + jnp.abs(logit))))
    piece = jnp.floor(place)
    coefficients = row(tables, which, piece.astype(jnp.int32) + _PIECES_BELOW)
    # Table look-ups are scalar code: keep what comes before and after them out of their loop.
    return once(polynomial(coefficients, place - piece))


# A quantile function as short polynomials that are addressed by the bits of the odds.
# Pieces that are even within each power of two are nearly even in the logit, so a draw takes
# neither a logarithm nor an exponential. They are resampled from a `quantile_table`, and the two
# together are within 1e-10 in probability.

# Each power of two is cut into 2^_BITS pieces.
_BITS = 5
_PIECES = 2 * OCTAVES << _BITS
LEAST_ODDS, MOST_ODDS = 2.0**-OCTAVES, 2.0**OCTAVES * (1 - 2.0**-20)

# A piece is a polynomial on (-1/2, 1/2), through these nodes.
_ODDS_NODES = np.polynomial.chebyshev.chebpts1(5) / 2
_TO_POWERS = np.linalg.inv(np.vander(_ODDS_NODES, increasing=True))
_OCTAVE, _PART = np.divmod(np.arange(_PIECES)[:, None], 2**_BITS)
_LOGITS = (_OCTAVE - OCTAVES) * math.log(2) + np.log1p((_PART + 0.5 + _ODDS_NODES) / 2**_BITS)


def resample(tables: Array) -> Array:
    """Coefficients `[table, piece, power]` of the time, from those of log time."""
    which = jnp.arange(math.prod(tables.shape[:-2]), dtype=jnp.int32)[:, None, None]
    logits = jnp.broadcast_to(_LOGITS.astype(tables.dtype), (len(which), *_LOGITS.shape))
    times = jnp.exp(look_up(tables, which, logits))
    return times @ _TO_POWERS.T.astype(tables.dtype)


def look_up_odds(tables: Array, which: Array, odds: Array) -> Array:
    """Table number `which`, at odds from `LEAST_ODDS` to `MOST_ODDS`."""
    info = jnp.finfo(odds.dtype)
    integer, rest = np.dtype(f"int{info.bits}"), info.nmant - _BITS
    bits = lax.bitcast_convert_type(odds, integer) - np.array(LEAST_ODDS, odds.dtype).view(integer)
    fraction = (bits & (2**rest - 1)) << _BITS | np.ones((), odds.dtype).view(integer)
    place = lax.bitcast_convert_type(fraction, odds.dtype) - 1.5
    return polynomial(row(tables, which, (bits >> rest).astype(jnp.int32)), place)
