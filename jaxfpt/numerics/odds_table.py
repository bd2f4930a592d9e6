"""A quantile function as short polynomials that are addressed by the bits of the odds.

Pieces that are even within each power of two are nearly even in the logit, so a draw takes neither
a logarithm nor an exponential. They are resampled from a `quantile_table`, and the two
together are within 1e-10 in probability.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.numerics import quantile_table
from jaxfpt.numerics.pieces import row
from jaxfpt.numerics.quantile_table import OCTAVES
from jaxfpt.numerics.special import polynomial

# Each power of two is cut into 2^_BITS pieces.
_BITS = 5
_PIECES = 2 * OCTAVES << _BITS
LEAST_ODDS, MOST_ODDS = 2.0**-OCTAVES, 2.0**OCTAVES * (1 - 2.0**-20)

# A piece is a polynomial on (-1/2, 1/2), through these nodes.
_NODES = np.polynomial.chebyshev.chebpts1(5) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_OCTAVE, _PART = np.divmod(np.arange(_PIECES)[:, None], 2**_BITS)
_LOGITS = (_OCTAVE - OCTAVES) * math.log(2) + np.log1p((_PART + 0.5 + _NODES) / 2**_BITS)


def resample(tables: Array) -> Array:
    """Coefficients `[table, piece, power]` of the time, from those of log time."""
    which = jnp.arange(math.prod(tables.shape[:-2]), dtype=jnp.int32)[:, None, None]
    logits = jnp.broadcast_to(_LOGITS.astype(tables.dtype), (len(which), *_LOGITS.shape))
    times = jnp.exp(quantile_table.look_up(tables, which, logits))
    return times @ _TO_POWERS.T.astype(tables.dtype)


def look_up(tables: Array, which: Array, odds: Array) -> Array:
    """Table number `which`, at odds from `LEAST_ODDS` to `MOST_ODDS`."""
    info = jnp.finfo(odds.dtype)
    integer, rest = np.dtype(f"int{info.bits}"), info.nmant - _BITS
    bits = lax.bitcast_convert_type(odds, integer) - np.array(LEAST_ODDS, odds.dtype).view(integer)
    fraction = (bits & (2**rest - 1)) << _BITS | np.ones((), odds.dtype).view(integer)
    place = lax.bitcast_convert_type(fraction, odds.dtype) - 1.5
    return polynomial(row(tables, which, (bits >> rest).astype(jnp.int32)), place)
