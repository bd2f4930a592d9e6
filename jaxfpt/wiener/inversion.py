"""Sampling by the probability integral transform: first the choice, then a quantile of the time."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics import odds_table, quantile_table
from jaxfpt.numerics.lanes import LARGE_BLOCK, in_blocks, lane_shape, lanewise
from jaxfpt.numerics.special import epsilon, log, once
from jaxfpt.numerics.streams import Streams, uniforms
from jaxfpt.wiener import law, quantile
from jaxfpt.wiener.density import log_density_and_slopes
from jaxfpt.wiener.unit import Unit

# A table costs about as much as solving for this many draws.
_SOLVED_PER_TABLE = 200
# And resampling it for faster look-ups pays from about this many.
_DRAWS_PER_FINER_TABLE = 2**17


def tabulate(unit: Unit) -> Array:
    """Tables of log time, `[..., choice, piece, power]`, for a fixed drift and start."""

    def node(logit: Array, tolerance: Array, unit: Unit, upper: Array) -> tuple[Array, ...]:
        """Log time and its first three derivatives in the logit."""
        log_time = quantile.solve(logit, unit, upper, tolerance)
        u = jnp.exp(log_time)

        def density(u: Array) -> tuple[Array, Array]:
            value, by_time, _ = log_density_and_slopes(u, unit, upper)
            return value, 1 + u * by_time

        # The log density of log time, and its two derivatives.
        (value, growth), (_, bend) = jax.jvp(density, (u,), (u,))
        # At the root, the two tails are known from the logit.
        below, above = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        first = once(below * above / jnp.exp(log_time + value - law.log_probability(unit, upper)))
        ratio = once(above - below - first * growth)
        change = -2 * below * above - first * (ratio * growth + first * bend)
        return log_time, first, first * ratio, first * (ratio * ratio + change)

    nodes = jnp.asarray(quantile_table.NODES, unit.drift.dtype)
    tolerances = jnp.maximum(quantile_table.TOLERANCES.astype(nodes.dtype), epsilon(nodes) ** 0.5)
    unit = jax.tree.map(lambda x: x[..., None, None], unit)
    upper = jnp.array([[False], [True]])
    return quantile_table.tabulate(
        *in_blocks(node, nodes, tolerances, unit, upper, block=LARGE_BLOCK)
    )


def _choice_and_odds(streams: Streams, chance: Array) -> tuple[Array, Array]:
    """One uniform number picks the choice, and its place within that choice's share the time."""
    (p,) = uniforms(streams, 0, 1, chance.dtype)
    upper = p < chance
    odds = jnp.where(upper, p, p - chance) / jnp.where(upper, chance - p, 1 - p)
    return upper, jnp.clip(odds, odds_table.LEAST_ODDS, odds_table.MOST_ODDS)


def choice_and_logit(streams: Streams, chance: Array) -> tuple[Array, Array]:
    upper, odds = _choice_and_odds(streams, chance)
    return upper, log(odds)


def _solved(streams: Streams, unit: Unit, chance: Array) -> Array:
    upper, logit = choice_and_logit(streams, chance)
    return jnp.where(upper, 1, -1) * jnp.exp(quantile.solve(logit, unit, upper))


def _all_solved(streams: Streams, unit: Unit, chance: Array) -> Array:
    return in_blocks(_solved, streams, unit, chance, block=LARGE_BLOCK)


def finer_tables(unit: Unit) -> Array:
    """The tables of `tabulate`, resampled for the fastest look-ups."""
    return odds_table.resample(tabulate(unit))


def from_finer_tables(tables: Array, streams: Streams, chance: Array, which: Array) -> Array:
    """Signed times, upper with probability `chance`, from the tables of the set `which`."""
    upper, odds = _choice_and_odds(streams, chance)
    u = odds_table.look_up(tables, 2 * which + upper, odds)
    return jnp.where(upper, u, -u)


def _tabulated_if_shared(streams: Streams, unit: Unit, chance: Array) -> Array:
    sets = lane_shape(unit)
    each = math.prod(lane_shape(streams, unit, chance)) / max(1, math.prod(sets))
    if each < _SOLVED_PER_TABLE:
        return _all_solved(streams, unit, chance)
    tables = tabulate(unit)
    finer = odds_table.resample(tables) if each >= _DRAWS_PER_FINER_TABLE else None

    def draw(streams: Streams, chance: Array, which: Array) -> Array:
        if finer is not None:
            return from_finer_tables(finer, streams, chance, which)
        upper, odds = _choice_and_odds(streams, chance)
        u = jnp.exp(quantile_table.look_up(tables, 2 * which + upper, log(odds)))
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
