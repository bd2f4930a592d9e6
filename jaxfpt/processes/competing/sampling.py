"""Draws of competing accumulators, by Heun's steps with exact corrections at both edges.

Within a step each accumulator is a Brownian bridge. Its lowest point gives the push that it gets
from the floor (Lepingle 1995), and its crossing of the boundary and the time of that are drawn too.
Only the change of the drift within a step is approximate.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfpt._xla.lanes import once
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.special import log
from jaxfpt.numerics.streams import Streams, crossing_share, normal_pair, uniforms

_MOST_STEPS = 1_000_000
# In a step, noise and drift each cover at most this share of the way to a boundary; and leak and
# inhibition change an accumulator by at most this share.
_BY_NOISE, _BY_DRIFT, _BY_DECAY = 0.16, 0.1, 0.07


class _Race(NamedTuple):
    """The lanes' parameters in units of the noise, with an entry in a list for each accumulator."""

    v: list[Array]
    a: list[Array]
    leak: Array
    inhibition: Array
    dt: Array
    streams: Streams


class _Step(NamedTuple):
    """A step's start, and how far past the boundary it ended for any accumulator that crossed."""

    x: list[Array]
    overshoot: list[Array]  # negative for one that did not


def _drifts(race: _Race, x: list[Array]) -> list[Array]:
    total = sum(x)
    return [
        v - race.leak * y - race.inhibition * (total - y) for v, y in zip(race.v, x, strict=True)
    ]


def _start(race: _Race) -> _Step:
    zeros = [jnp.zeros(race.streams.lane.shape, race.dt.dtype)] * len(race.v)
    return _Step(zeros, zeros)


def _advance(race: _Race, step: _Step, number: Array) -> tuple[_Step, Array]:
    count, dt = len(step.x), race.dt
    numbers = uniforms(race.streams, 3 * count * (number + 1), 2 * count + count % 2, dt.dtype)
    pairs = zip(numbers[count::2], numbers[count + 1 :: 2], strict=True)
    noise = [jnp.sqrt(dt) * z for pair in pairs for z in normal_pair(*pair)]
    # No step comes near both edges, so one exponential number serves the floor and the boundary.
    luck = [once(-2 * dt * log(u)) for u in numbers[:count]]

    def moved(drifts: list[Array]) -> list[Array]:
        changes = [drift * dt + z for drift, z in zip(drifts, noise[:count], strict=True)]
        parts = zip(step.x, changes, luck, strict=True)
        return [jnp.maximum(x + d, (d + jnp.sqrt(d * d + e)) / 2) for x, d, e in parts]

    before = _drifts(race, step.x)
    ends = moved([(x + y) / 2 for x, y in zip(before, _drifts(race, moved(before)), strict=True)])
    overshoot = [
        jnp.where(4 * (a - x) * (a - end) < e, jnp.abs(end - a), -1)
        for a, x, end, e in zip(race.a, step.x, ends, luck, strict=True)
    ]
    is_over = reduce(jnp.maximum, overshoot) >= 0
    kept = [jnp.where(is_over, x, end) for x, end in zip(step.x, ends, strict=True)]
    return _Step(kept, overshoot), is_over


def draw(
    v: Array, a: Array, leak: Array, inhibition: Array, streams: Streams
) -> tuple[Array, Array]:
    """Decision times and choices, for unit noise. A race that outlasts the cap gets NaN."""
    v, a = jnp.broadcast_arrays(v, a)
    count, nearest = v.shape[-1], a.min(-1)
    rates = (
        1 / (_BY_NOISE * nearest) ** 2,
        (jnp.abs(v) / a).max(-1) / _BY_DRIFT,
        (leak + inhibition * (count - 1)) / _BY_DECAY,
    )
    dt = 1 / reduce(jnp.maximum, rates)
    race = _Race(
        list(jnp.unstack(v, axis=-1)), list(jnp.unstack(a, axis=-1)), leak, inhibition, dt, streams
    )
    last, steps = repeat_until_done(_start, _advance, race, _MOST_STEPS)
    shares, spread = [], jnp.sqrt(dt)
    for i, (boundary, x, overshoot) in enumerate(zip(race.a, *last, strict=True)):
        share = crossing_share(streams, 3 * i, (boundary - x) / spread, jnp.abs(overshoot) / spread)
        shares.append(jnp.where(overshoot < 0, jnp.inf, share))
    each = jnp.array(shares)
    return jnp.where(steps > 0, dt * (steps - 1 + each.min(0)), jnp.nan), each.argmin(0)
