"""Inversion on a grid of times, with the distribution function taken as linear between them.

Its error in probability is of order (log(N) / N)^2. Not to be confused with the table inside
`"auto"`, which is exact to 1e-10.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.lanes import LARGE_BLOCK, in_blocks, lane_shape
from jaxfpt.numerics.streams import Streams
from jaxfpt.wiener import law, quantile
from jaxfpt.wiener.inversion import choice_and_logit
from jaxfpt.wiener.unit import Unit

# The most entries for each choice, over all parameter sets: 0.8 GB in float64.
_MAX_ENTRIES = 50_000_000


def sample(streams: Streams, unit: Unit, chance: Array, grid: int) -> Array:
    """Signed times, upper with probability `chance`."""
    sets = lane_shape(unit)
    if math.prod(sets) * grid > _MAX_ENTRIES:
        raise ValueError(
            f"grid={grid} for each of {math.prod(sets)} parameter sets is over the limit of "
            f"{_MAX_ENTRIES} entries. Leave grid out: solving needs no table"
        )
    dtype = chance.dtype
    unit = jax.tree.map(lambda x: x[..., None, None], lax.stop_gradient(unit))
    choices = jnp.array([[False], [True]])
    # The grid is even in log time, and leaves about 1 / N^2 of the probability beyond each end.
    ends = quantile.solve(jnp.array([-2, 2], dtype) * math.log(grid), unit, choices)
    first, spacing = ends[..., :1], (ends[..., 1:] - ends[..., :1]) / (grid - 1)
    nodes = jnp.exp(first + spacing * jnp.arange(grid, dtype=dtype))
    shares = in_blocks(lambda *args: jnp.exp(law.tails(*args).below), nodes, unit, choices).ravel()

    def draw(streams: Streams, chance: Array, which: Array) -> Array:
        upper, logit = choice_and_logit(streams, chance)
        p, table = jax.nn.sigmoid(logit), 2 * which + upper
        base = table * grid
        cell = jnp.zeros_like(base)
        for bit in reversed(range((grid - 2).bit_length())):
            further = jnp.minimum(cell + 2**bit, grid - 2)
            cell = jnp.where(shares[base + further] < p, further, cell)
        left, right = shares[base + cell], shares[base + cell + 1]
        within = jnp.clip(jnp.where(right > left, (p - left) / (right - left), 0), 0, 1)
        u = jnp.exp(first.ravel()[table] + spacing.ravel()[table] * (cell.astype(dtype) + within))
        return jnp.where(upper, u, -u)

    which = jnp.arange(math.prod(sets), dtype=jnp.int32).reshape(sets)
    return in_blocks(draw, streams, chance, which, block=LARGE_BLOCK)
