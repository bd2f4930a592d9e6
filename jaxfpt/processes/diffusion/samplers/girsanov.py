"""Exact passage to one boundary by Girsanov rejection (Herrmann and Zucca 2018).

A Brownian passage time T is accepted if a unit Poisson process has no point under the curve of
gamma along the path, which given T is a Bessel bridge. Each round draws one point.

Beyond a cut the drift is held at its value there, which bounds gamma. A draw differs from the
process's own only if its path reaches that cut.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxfpt._xla.capture import attach
from jaxfpt._xla.lanes import once
from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics import pieces
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.special import epsilon, log
from jaxfpt.numerics.streams import (
    Streams,
    bessel_step,
    branch,
    bridge_at,
    inverse_gaussian,
    normal_pair,
    uniforms,
)
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.samplers import girsanov_bounds
from jaxfpt.processes.diffusion.samplers.draws import MAX_ROUNDS, Draws, Sets, by_horizon
from jaxfpt.processes.diffusion.samplers.girsanov_bounds import bounds, position, value_at

ORDERS = ("time", "height")

# A slice may be expected to take this many proposals at most, so that next to none meets the cap.
_MOST_PROPOSALS = MAX_ROUNDS / 100


class Options(NamedTuple):
    """The options that may be traced, or differ between lanes."""

    before: Array | None
    low: Array | None
    high: Array | None


class _GirsanovSet(NamedTuple):
    length: Array
    slices: Array
    width: Array  # of a slice
    low: Array  # bounds on gamma
    high: Array
    flat: Array  # gamma beyond the cut
    shift: Array  # what the proposal takes off gamma
    fault: Array


class _GirsanovPath(NamedTuple):
    time: Array  # of the slices that are done
    slices: Array
    proposal: Array  # 0 when a new one is due
    progress: Array  # the time or the height of the last point
    radius: Array  # of the bridge at that time
    proposals: Array
    points: Array
    fault: Array


# What each lane is given: its random streams, model and `before`, and its set's number and scalars.
_Inputs = tuple[Streams, Model, Array | None, Array, _GirsanovSet]


def _prepare(
    tolerance: float, cells: int, shift: bool, slices: int | None, model: Model, options: Options
) -> tuple[_GirsanovSet, Array | None]:
    before = options.before
    until = jnp.full_like(model.start, jnp.inf) if before is None else before
    survey = girsanov_bounds.survey(model, until, tolerance, cells)
    least, flat = survey.gamma.min(), pieces.at_edges(survey.drift[-1])[1] ** 2 / 2
    rounding = 64 * epsilon(flat) * jnp.abs(survey.gamma).max()
    if options.low is None or options.high is None:
        low, high = bounds(survey.gamma)
        low, high = jnp.minimum(low.min(), flat), jnp.maximum(high.max(), flat)
        low = jnp.where(least >= -rounding, jnp.maximum(low, 0), low)
    else:
        low, high = options.low, options.high
    lowered = jnp.maximum(low, 0) * (shift and before is None)

    # Proposals number exp(cost) for the whole distance, and k exp(cost / k) for k even slices.
    beta = value_at(survey.beta, 0, survey.start, survey.length)
    cost = -beta - survey.start * jnp.sqrt(2 * lowered)
    count = jnp.maximum(jnp.round(cost), 1) if slices is None else jnp.full_like(cost, slices)
    if before is not None:
        count = jnp.ones_like(cost)
        cost = jnp.clip(cost, 0, high * before) + jnp.maximum(-low, 0) * before
    fault = first_of(
        ((survey.fault == Fault.ENDLESS) & (before is None), Fault.UNCERTAIN),
        survey.fault,
        (~((low - rounding <= least) & (survey.gamma.max() <= high + rounding)), Fault.BOUND),
        ((least < -rounding) & (before is None), Fault.NEGATIVE),
        (cost / count > math.log(_MOST_PROPOSALS), Fault.TOO_MANY_PROPOSALS),
    )
    low = jnp.maximum(low, 0) if before is None else low
    width, flat = survey.start / count, jnp.clip(flat, low, high)
    scalars = _GirsanovSet(survey.length, count, width, low, high, flat, lowered, fault)
    return scalars, survey.positions


def _begin(inputs: _Inputs) -> _GirsanovPath:
    scalars = inputs[-1]
    zero, none = jnp.zeros_like(scalars.width), jnp.zeros_like(scalars.fault)
    return _GirsanovPath(zero, zero, zero, zero, zero, none, none, scalars.fault)


def _advance(
    order: str,
    shared: object,
    positions: Array | None,
    inputs: _Inputs,
    path: _GirsanovPath,
    round_: Array,
) -> tuple[_GirsanovPath, Array]:
    streams, model, before, which, scalars = inputs
    radius, angle, root, gap, across, other = uniforms(streams, 6 * round_, 6, scalars.width.dtype)
    first, second = map(once, normal_pair(radius, angle))
    fresh = path.proposal == 0
    if before is None:
        proposal = inverse_gaussian(scalars.width, jnp.sqrt(2 * scalars.shift), first * first, root)
    else:
        proposal = (scalars.width / ndtri(root * ndtr(-scalars.width / jnp.sqrt(before)))) ** 2
    proposal = once(jnp.where(fresh, proposal, path.proposal))
    proposals, last = path.proposals + fresh, jnp.where(fresh, 0, path.progress)
    # Given passage by a time, a constant over the proposal lifts gamma and leaves the law alone.
    lift = -scalars.shift if before is None else jnp.maximum(-scalars.low, 0) * before / proposal
    ceiling = scalars.high + lift

    if order == "time":
        progress = once(last - log(gap) / ceiling)
        accepted, height = ~(progress < proposal) | (ceiling <= 0), other * ceiling
        start = jnp.where(fresh, scalars.width, path.radius)
        radius = bessel_step(start, progress - last, proposal - last, second, across)
    else:
        progress = height = once(last - log(gap) / proposal)
        accepted = ~(progress < ceiling)
        x, y, z = (jnp.sqrt(proposal) * b for b in bridge_at(branch(streams, proposals), other, 3))
        radius = jnp.sqrt((x + scalars.width * (1 - other)) ** 2 + y * y + z * z)
    radius = once(jnp.where(accepted, scalars.width, radius))

    z = (scalars.slices - path.slices - 1) * scalars.width + radius
    model = attach(shared, model)
    x = position(model, positions, which, jnp.minimum(z, scalars.length), scalars.length)
    gamma = once(jnp.where(z < scalars.length, lamperti.drift_and_gamma(model, x)[1], scalars.flat))
    rounding = 64 * epsilon(z) * jnp.maximum(scalars.high, -scalars.low)
    broken = ~((gamma >= scalars.low - rounding) & (gamma <= scalars.high + rounding))
    path = _GirsanovPath(
        time=path.time + jnp.where(accepted, proposal, 0),
        slices=path.slices + accepted,
        proposal=jnp.where(accepted | (height < gamma + lift), 0, proposal),
        progress=progress,
        radius=radius,
        proposals=proposals,
        points=path.points + ~accepted,
        fault=first_of(path.fault, (broken, Fault.BOUND)),
    )
    return path, (path.slices >= scalars.slices) | (path.fault > 0)


def sample(
    sets: Sets,
    streams: Streams,
    *,
    tolerance: float,
    cells: int,
    order: str = "time",
    shift: bool = True,
    slices: int | None = None,
) -> Draws:
    """Draws. Points come in order of time (the authors' A1) or of height (A2)."""
    which, scalars, positions = sets.each(partial(_prepare, tolerance, cells, shift, slices))
    inputs = (streams, sets.model, sets.options.before, which, scalars)
    advance = partial(_advance, order, sets.shared, positions)
    path, rounds = repeat_until_done(_begin, advance, inputs, MAX_ROUNDS)
    time = jnp.where(rounds > 0, by_horizon(sets.model, path.time), jnp.nan)
    cost = Cost(path.slices.astype(jnp.int32), path.proposals, rounds, path.points)
    return Draws(time, jnp.zeros(time.shape, bool), cost, path.fault)
