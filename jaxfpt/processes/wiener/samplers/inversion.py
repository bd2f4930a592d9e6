"""Sampling by the probability integral transform: first the choice, then a quantile of the time."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import LARGE_BLOCK, in_blocks, lane_shape, lanewise, once
from jaxfpt.numerics.special import epsilon, log
from jaxfpt.numerics.streams import Streams, uniforms
from jaxfpt.processes.wiener import unit_law
from jaxfpt.processes.wiener.density import log_density_and_slopes
from jaxfpt.processes.wiener.samplers import quantile_tables
from jaxfpt.processes.wiener.unit import Unit

# A table costs about as much as solving for this many draws.
_SOLVED_PER_TABLE = 200
# And resampling it for faster look-ups pays from about this many.
_DRAWS_PER_FINER_TABLE = 2**17


def tabulate(unit: Unit) -> Array:
    """Tables of log time, `[..., choice, piece, power]`, for a fixed drift and start."""

    def node(logit: Array, tolerance: Array, unit: Unit, upper: Array) -> tuple[Array, ...]:
        """Log time and its first three derivatives in the logit."""
        log_time = unit_law.solve_quantile(logit, unit, upper, tolerance)
        u = jnp.exp(log_time)

        def density(u: Array) -> tuple[Array, Array]:
            value, by_time, _ = log_density_and_slopes(u, unit, upper)
            return value, 1 + u * by_time

        # The log density of log time, and its two derivatives.
        (value, growth), (_, bend) = jax.jvp(density, (u,), (u,))
        # At the root, the two tails are known from the logit.
        below, above = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        first = once(
            below * above / jnp.exp(log_time + value - unit_law.log_probability(unit, upper))
        )
        ratio = once(above - below - first * growth)
        change = -2 * below * above - first * (ratio * growth + first * bend)
        return log_time, first, first * ratio, first * (ratio * ratio + change)

    nodes = jnp.asarray(quantile_tables.NODES, unit.drift.dtype)
    tolerances = jnp.maximum(quantile_tables.TOLERANCES.astype(nodes.dtype), epsilon(nodes) ** 0.5)
    unit = jax.tree.map(lambda x: x[..., None, None], unit)
    upper = jnp.array([[False], [True]])
    return quantile_tables.tabulate(
        *in_blocks(node, nodes, tolerances, unit, upper, block=LARGE_BLOCK)
    )


def _choice_and_odds(streams: Streams, chance: Array) -> tuple[Array, Array]:
    """One uniform number picks the choice, and its place within that choice's share the time."""
    (p,) = uniforms(streams, 0, 1, chance.dtype)
    upper = p < chance
    odds = jnp.where(upper, p, p - chance) / jnp.where(upper, chance - p, 1 - p)
    return upper, jnp.clip(odds, quantile_tables.LEAST_ODDS, quantile_tables.MOST_ODDS)


def choice_and_logit(streams: Streams, chance: Array) -> tuple[Array, Array]:
    upper, odds = _choice_and_odds(streams, chance)
    return upper, log(odds)


def _solved(streams: Streams, unit: Unit, chance: Array) -> Array:
    upper, logit = choice_and_logit(streams, chance)
    return jnp.where(upper, 1, -1) * jnp.exp(unit_law.solve_quantile(logit, unit, upper))


def _all_solved(streams: Streams, unit: Unit, chance: Array) -> Array:
    return in_blocks(_solved, streams, unit, chance, block=LARGE_BLOCK)


def finer_tables(unit: Unit) -> Array:
    """The tables of `tabulate`, resampled for the fastest look-ups."""
    return quantile_tables.resample(tabulate(unit))


def from_finer_tables(tables: Array, streams: Streams, chance: Array, which: Array) -> Array:
    """Signed times, upper with probability `chance`, from the tables of the set `which`."""
    upper, odds = _choice_and_odds(streams, chance)
    u = quantile_tables.look_up_odds(tables, 2 * which + upper, odds)
    return jnp.where(upper, u, -u)


def _tabulated_if_shared(streams: Streams, unit: Unit, chance: Array) -> Array:
    sets = lane_shape(unit)
    each = math.prod(lane_shape(streams, unit, chance)) / max(1, math.prod(sets))
    if each < _SOLVED_PER_TABLE:
        return _all_solved(streams, unit, chance)
    tables = tabulate(unit)
    finer = quantile_tables.resample(tables) if each >= _DRAWS_PER_FINER_TABLE else None

    def draw(streams: Streams, chance: Array, which: Array) -> Array:
        if finer is not None:
            return from_finer_tables(finer, streams, chance, which)
        upper, odds = _choice_and_odds(streams, chance)
        u = jnp.exp(quantile_tables.look_up(tables, 2 * which + upper, log(odds)))
        return jnp.where(upper, u, -u)

    which = jnp.arange(math.prod(sets), dtype=jnp.int32).reshape(sets)
    return in_blocks(draw, streams, chance, which, block=LARGE_BLOCK)


def sample(streams: Streams, unit: Unit, chance: Array) -> Array:
    """Signed times, upper with probability `chance`, each solved for to rounding."""
    return lanewise(_all_solved)(streams, unit, chance)


def sample_shared(streams: Streams, unit: Unit, chance: Array) -> Array:
    """The same, from a table where enough draws share a fixed drift and start.

    Draws are counted across `vmap` too. Table and solver invert the same uniform numbers, so which
    one serves changes a draw by less than 1e-10 in probability.
    """
    if unit.drift_variance is not None or unit.start_range is not None:
        return sample(streams, unit, chance)
    return lanewise(_tabulated_if_shared)(streams, unit, chance)


# Inversion on a grid of times, with the distribution function taken as linear between them.
# Its error in probability is of order (log(N) / N)^2. Not to be confused with the table inside
# `"auto"`, which is exact to 1e-10.

# The most entries for each choice, over all parameter sets: 0.8 GB in float64.
_MAX_ENTRIES = 50_000_000


def sample_on_grid(streams: Streams, unit: Unit, chance: Array, grid: int) -> Array:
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
    ends = unit_law.solve_quantile(jnp.array([-2, 2], dtype) * math.log(grid), unit, choices)
    first, spacing = ends[..., :1], (ends[..., 1:] - ends[..., :1]) / (grid - 1)
    nodes = jnp.exp(first + spacing * jnp.arange(grid, dtype=dtype))
    shares = in_blocks(
        lambda *args: jnp.exp(unit_law.tails(*args).below), nodes, unit, choices
    ).ravel()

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
