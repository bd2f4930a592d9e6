"""Exact sampling from any start, by rejection from the two one-boundary problems.

Each boundary alone is reached at an inverse Gaussian time. Propose a boundary in proportion to the
chance of ever reaching it, draw that time, and accept if the path did not meet the other boundary
first. A draw takes 1 + exp(-2 |drift| d) rounds on average, d being the distance to the boundary
behind the drift: never more than 2.
"""

import jax.numpy as jnp
from jax import Array

from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.streams import Streams, chi_square, inverse_gaussian_and_rest, uniforms
from jaxfpt.processes.wiener.density import first_arrival_chance
from jaxfpt.processes.wiener.unit import Unit, side

# Half of all rounds succeed at worst, so a draw outlasts this with probability 2^-200.
_MAX_ROUNDS = 200


def propose(inputs: tuple[Streams, Unit], _: Array, round_: Array) -> tuple[Array, Array]:
    """One round: a signed time, NaN unless it is accepted; and whether it is."""
    streams, unit = inputs
    radius, angle, pick = uniforms(streams, 4 * round_, 3, unit.drift.dtype)
    speed, rising = jnp.abs(unit.drift), unit.drift > 0
    behind = jnp.exp(-2 * speed * side(unit, ~rising).distance)
    # One uniform number picks the boundary, then one of two times, and what is left of it decides.
    level = pick * (1 + behind)
    against = level > 1
    upper = rising != against
    view = side(unit, upper)
    pick = jnp.where(against, level - 1, level) / jnp.where(against, behind, 1)
    u, rest = inverse_gaussian_and_rest(view.distance, speed, chi_square(radius, angle), pick)
    accepted = rest < first_arrival_chance(u, view)
    return jnp.where(accepted, jnp.where(upper, u, -u), jnp.nan), accepted


def sample(streams: Streams, unit: Unit) -> tuple[Array, Cost]:
    """Signed times at a fixed drift and start."""
    signed, rounds = repeat_until_done(
        lambda inputs: jnp.zeros_like(inputs[1].drift), propose, (streams, unit), _MAX_ROUNDS
    )
    none = jnp.zeros_like(rounds)
    return signed, Cost(none + 1, rounds, rounds, none)
