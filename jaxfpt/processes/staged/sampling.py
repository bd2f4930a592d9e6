"""Exact draws of `Staged`.

A path is first drawn at its onsets alone, as if there were no boundaries, and each bridge between
two of them is tested for having stayed inside. In the first that did not, the exit is drawn by
rejection: a boundary in proportion to the bridge's chance of meeting it, the time at which it first
does, and acceptance unless it met the other one before. At least half of those rounds succeed.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._xla.lanes import once
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.streams import (
    Streams,
    chi_square,
    inverse_gaussian_and_rest,
    normal_pair,
    uniforms,
)
from jaxfpt.processes.staged.stages import Lane, StageRange, Stages, entry, over_lanes, span_until
from jaxfpt.processes.wiener.density import first_arrival_chance, stay_chance
from jaxfpt.processes.wiener.unit import Unit, side

# A stage is cut into pieces of at most this unit time, over which the boundaries lose at most this
# share of their distance. A path outlasts this many such pieces with a chance under 1e-30.
_LONGEST_PIECE, _MOST_CLOSING, _MOST_PIECES = 2.0, 0.9, 100
_MOST_ROUNDS = 200
# The numbers for the exit come from this position of each stream, beyond those for the stages.
_FOR_THE_EXIT = 2**30

# Where a path is: its stage, the time, and its share of the way between the boundaries. Once it has
# left, the last two are where its last bridge ends and that bridge's straightened duration.
_Path = tuple[Array, Array, Array, Array, Array]
_Inputs = tuple[StageRange, Lane, Streams]
_Bridge = tuple[Streams, Array, Array, Array]


def _exit(bridge: _Bridge, _: Array, round_: Array) -> tuple[Array, Array]:
    """One round: a signed time within a bridge that leaves (0, 1), and whether it is accepted."""
    streams, x, y, duration = bridge
    radius, angle, pick = uniforms(streams, _FOR_THE_EXIT + 4 * round_, 3, x.dtype)
    # The log odds of meeting the lower boundary against the upper, were each alone.
    odds = 2 * ((1 - x) * jnp.maximum(1 - y, 0) - x * jnp.maximum(y, 0)) / duration
    chance = once(1 / (1 + jnp.exp(odds)))
    upper = pick < chance
    pick = jnp.where(upper, pick, pick - chance) / jnp.where(upper, chance, 1 - chance)
    view, beyond = side(Unit(0 * x, x), upper), abs(jnp.where(upper, 1 - y, y))
    # A bridge is a Wiener process with a drift, on the clock `u / (1 - u / duration)`.
    stretched, rest = inverse_gaussian_and_rest(
        view.distance, beyond / duration, chi_square(radius, angle), pick
    )
    u = once(1 / (1 / stretched + 1 / duration))
    accepted = rest < first_arrival_chance(u, view)
    return jnp.where(accepted, jnp.where(upper, u, -u), jnp.nan), accepted


def _flat(stages: Stages, span: StageRange, lane: Lane, streams: Streams) -> tuple[Array, Array]:
    def start(inputs: _Inputs) -> _Path:
        w = inputs[1].w
        return jnp.zeros_like(w, jnp.int32), 0 * w, w, w, w

    def piece(inputs: _Inputs, path: _Path, round_: Array) -> tuple[_Path, Array]:
        (span, lane, streams), (k, time, x, _, _) = inputs, path
        radius, angle, luck = uniforms(streams, 4 * round_, 3, x.dtype)
        v = entry(stages.v, span.row, jnp.where(k < span.last, k, span.final)) * lane.gain
        end = jnp.where(k < span.last, entry(stages.onsets, span.row, k + 1), jnp.inf)
        width = lane.a * (1 - lane.rate * time)
        longest = jnp.minimum(
            _LONGEST_PIECE * width**2, _MOST_CLOSING * width / (lane.a * lane.rate)
        )
        step = once(jnp.minimum(end - time, longest))
        later = width - lane.a * lane.rate * step
        moved = v * step + jnp.sqrt(step) * normal_pair(radius, angle)[0]
        y, duration = once(0.5 + ((x - 0.5) * width + moved) / later), once(step / (width * later))
        inside = (y > 0) & (y < 1)
        left = (step > 0) & ~(inside & (luck < stay_chance(jnp.where(inside, y, 0.5), x, duration)))
        is_whole = end - time <= longest
        time = jnp.where(left, time, jnp.where(is_whole, end, time + step))
        return (k + is_whole, time, jnp.where(left, x, y), y, duration), left

    most = stages.v.shape[1] + _MOST_PIECES
    (_, time, x, y, duration), rounds = repeat_until_done(start, piece, (span, lane, streams), most)
    signed, _ = repeat_until_done(
        lambda bridge: jnp.zeros_like(bridge[1]), _exit, (streams, x, y, duration), _MOST_ROUNDS
    )
    width = lane.a * (1 - lane.rate * time)
    u = abs(signed) * width
    time += u * width / (1 + lane.rate * lane.a * u)
    return jnp.where(rounds > 0, time, jnp.nan), (signed > 0).astype(np.int32)


def draw(stages: Stages, lane: Lane, streams: Streams) -> tuple[Array, Array]:
    """A decision time and a choice from each stream. The lanes are not mirrored."""
    span = span_until(stages, jnp.asarray(jnp.inf, lane.a.dtype))
    return over_lanes(_flat)(stages, span, lane, streams)
