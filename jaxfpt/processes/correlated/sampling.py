"""Draws of a correlated race, by exact steps that are too short for the further boundary.

Each step is normal. Given its ends, the nearer accumulator follows a Brownian bridge, whose
crossing and its time are drawn exactly. The other is six standard deviations from its boundary, and
so crosses unseen with a probability of 2e-9 in a step.
"""

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.special import log
from jaxfpt.numerics.streams import Streams, crossing_share, normal_pair, uniforms

_CLEARANCE, _MOST_STEPS = 6.0, 200_000

Pair = tuple[Array, Array]
_Inputs = tuple[Pair, Pair, Array, Streams]
# The distances that are left, the time, the last step's standard deviation, and where it ended.
_State = tuple[Pair, Array, Array, Array]


def _start(inputs: _Inputs) -> _State:
    _, a, rho, _ = inputs
    return a, jnp.zeros_like(rho), jnp.zeros_like(rho), jnp.zeros_like(rho)


def _advance(inputs: _Inputs, state: _State, number: Array) -> tuple[_State, Array]:
    """A step. If it holds a crossing: the state before it, its length, and how far off it ends."""
    (v, _, rho, streams), (left, time, _, _) = inputs, state
    radius, angle, luck = uniforms(streams, 3 * (number + 1), 3, rho.dtype)
    first, apart = normal_pair(radius, angle)
    noise, is_first = (first, rho * first + jnp.sqrt(1 - rho**2) * apart), left[0] <= left[1]
    far, pull = jnp.maximum(*left), jnp.maximum(jnp.where(is_first, v[1], v[0]), 0)
    spread = 2 * far / (_CLEARANCE + jnp.sqrt(_CLEARANCE**2 + 4 * pull * far))
    after = [x - (y * spread + z) * spread for x, y, z in zip(left, v, noise, strict=True)]
    end = jnp.where(is_first, after[0], after[1])
    crossed = (2 * jnp.minimum(*left) * end < -log(luck) * spread**2) | (jnp.minimum(*after) <= 0)
    moved = jnp.where(crossed, left[0], after[0]), jnp.where(crossed, left[1], after[1])
    return (moved, jnp.where(crossed, time, time + spread**2), spread, jnp.abs(end)), crossed


def draw(v: Pair, a: Pair, rho: Array, streams: Streams) -> Pair:
    """Decision times and choices, for unit noise. A race that outlasts the cap gets NaN."""
    inputs = v, a, rho, streams
    (left, time, spread, end), steps = repeat_until_done(_start, _advance, inputs, _MOST_STEPS)
    share = crossing_share(streams, 0, jnp.minimum(*left) / spread, end / spread)
    return jnp.where(steps > 0, time + spread**2 * share, jnp.nan), left[0] > left[1]
