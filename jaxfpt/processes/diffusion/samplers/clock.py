"""Exact passage for gamma of either sign, between two boundaries or to one.

The method is in docs/reference/mathematics.md.

A path runs until it leaves a window around it, or until a clock of rate kappa - gamma rings. The
clock cancels the integral in Girsanov's weight, so the place and time of that event have a density
in closed form. It is drawn by rejection, and the path goes on from there.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._xla import loops
from jaxfpt._xla.capture import attach
from jaxfpt._xla.lanes import once
from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics import pieces
from jaxfpt.numerics.quadrature import log_sum
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.special import epsilon, log1p
from jaxfpt.numerics.streams import Streams, inverse_gaussian, normal_pair, uniforms
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.samplers import girsanov_bounds
from jaxfpt.processes.diffusion.samplers.draws import MAX_ROUNDS, Draws, Sets, by_horizon
from jaxfpt.processes.diffusion.samplers.girsanov_bounds import bounds, position, value_at
from jaxfpt.processes.wiener.density import stay_chance

# A window is the widest in which the drift's range times the half-width stays under this.
_LOOSENESS = 3.0
# The envelope falls faster than beta can rise, by this much over a half-width.
_MARGIN = 0.1
# Past this, even the narrowest window accepts too little.
_TOO_LOOSE = 8.0
# A draw may be expected to take this many events at most, so that next to none meets the cap.
_MOST_EVENTS = MAX_ROUNDS / 100


class _CellWindow(NamedTuple):
    """For the paths in one cell. Each pair is for the way down, and the way up."""

    bottom: Array
    top: Array
    beta_bottom: Array
    beta_top: Array
    fall: Array  # beta gains at most this for each unit of distance down,
    rise: Array  # and this, up
    least: Array  # gamma is at least this,
    speed: Array  # and at most kappa = speed^2 / 2


class _ClockSet(NamedTuple):
    length: Array
    start: Array
    beta: Array  # at the start
    fault: Array


class _ClockPath(NamedTuple):
    z: Array
    beta: Array
    time: Array
    events: Array
    points: Array
    fault: Array


# What each lane is given: its random streams, its model, and the number and scalars of its set.
_Inputs = tuple[Streams, Model, Array, _ClockSet]
# For each cell: its window, and the polynomials of beta and of the position.
_Tables = tuple[Array, Array, Array | None]
# The limits within the present radius; and each cell's widest radius that fits, with its limits.
_Widening = tuple[Array, tuple[Array, Array]]


def _ranges(limits: Array, width: Array) -> tuple[Array, Array]:
    """Each cell's radius in cells, and the largest of `limits[cell, :]` within it."""
    cells = len(limits)
    index = np.arange(cells, dtype=np.int32)

    def spread(limits: Array, by: Array | np.ndarray | int) -> Array:
        others = [limits[jnp.clip(index + x, 0, cells - 1)] for x in (-by, by)]
        return jnp.maximum(limits, jnp.maximum(*others))

    def widen(state: _Widening, radius: Array | np.ndarray) -> tuple[_Widening, None]:
        current, chosen = state
        wider = spread(current, radius)
        size = jnp.minimum(index + 2 * radius + 1, cells) - jnp.maximum(index - 2 * radius, 0)
        fits = (wider[:, 0] + wider[:, 1]) * size * width / 2 < _LOOSENESS
        chosen = jnp.where(fits, 2 * radius, chosen[0]), jnp.where(fits[:, None], wider, chosen[1])
        return (wider, chosen), None

    first = spread(limits, 1)
    radii = 2 ** np.arange(cells.bit_length() - 1, dtype=np.int32)
    return loops.scan(widen, (first, (jnp.ones_like(index), first)), radii)[0][1]


def _prepare(tolerance: float, cells: int, model: Model, _: None) -> tuple[_ClockSet, _Tables]:
    survey = girsanov_bounds.survey(model, model.horizon, tolerance, cells)
    (slowest, fastest), (least, most) = bounds(survey.drift), bounds(survey.gamma)
    width, index = survey.length / cells, np.arange(cells, dtype=np.int32)
    radius, limits = _ranges(jnp.stack([-slowest, fastest, -least, most], axis=1), width)
    fall, rise, least, most = limits[:, 0], limits[:, 1], -limits[:, 2], limits[:, 3]
    low, high = jnp.maximum(index - radius, 0), jnp.minimum(index + radius + 1, cells)
    half = (high - low) * width / 2
    square = jnp.maximum(2 * most, jnp.maximum(fall, rise) ** 2)
    speed = jnp.sqrt(square) + _MARGIN / half
    edges = jnp.append(0, survey.beta.sum(-1))
    top = jnp.where(high == cells, survey.length, high * width)
    windows = _CellWindow(low * width, top, edges[low], edges[high], fall, rise, least, speed)

    log_time = girsanov_bounds.log_occupation(model, survey)
    log_time -= jnp.maximum(log_sum(log_time) - jnp.log(model.horizon), 0)
    events = log_sum(log_time, speed**2 / 2 - least + speed / half + 1 / half**2)
    fault = first_of(
        survey.fault,
        (jnp.any((fall + rise) * half > _TOO_LOOSE), Fault.ROUGH),
        (events > math.log(_MOST_EVENTS), Fault.TOO_SLOW),
    )
    beta = value_at(survey.beta, 0, survey.start, survey.length)
    tables = jnp.stack(windows, axis=1), survey.beta, survey.positions
    return _ClockSet(survey.length, survey.start, beta, fault), tables


def _begin(inputs: _Inputs) -> _ClockPath:
    _, start, beta, fault = inputs[-1]
    none = jnp.zeros_like(fault)
    return _ClockPath(start, beta, jnp.zeros_like(start), none, none, fault)


def _advance(
    shared: object, tables: _Tables, inputs: _Inputs, path: _ClockPath, round_: Array
) -> tuple[_ClockPath, Array]:
    streams, model, which, scalars = inputs
    model, (windows, betas, positions) = attach(shared, model), tables
    cells, eps = betas.shape[-2], epsilon(path.z)
    cell = pieces.cell_of(path.z * (cells / scalars.length), cells)
    window = _CellWindow(*map(once, pieces.row(windows, which, cell)))
    pick, place, radius, angle, root, level = uniforms(streams, 6 * round_, 6, path.z.dtype)

    # The envelope has four parts: a ring, or the way out, below the path and above it.
    k, ceiling = window.speed, window.speed**2 / 2 - window.least
    gaps = path.z - window.bottom, window.top - path.z
    decays = k - window.fall, k - window.rise
    spans = [once(-jnp.expm1(-decay * gap)) for decay, gap in zip(decays, gaps, strict=True)]
    rings = [ceiling * span / (k * decay) for span, decay in zip(spans, decays, strict=True)]
    down = once(rings[0] + jnp.exp(window.beta_bottom - path.beta - k * gaps[0]))
    total = once(down + rings[1] + jnp.exp(window.beta_top - path.beta - k * gaps[1]))
    up = pick * total > down
    rung = pick * total < jnp.where(up, down + rings[1], rings[0])
    gap, decay, span = (jnp.where(up, x[1], x[0]) for x in (gaps, decays, spans))
    distance = once(jnp.where(rung, jnp.minimum(-log1p(-place * span) / decay, gap), gap))
    edge = jnp.where(up, window.top, window.bottom)
    z = once(jnp.where(rung, path.z + jnp.where(up, distance, -distance), edge))

    first, second = (once(x * x) for x in normal_pair(radius, angle))
    time = inverse_gaussian(distance, k, first, root) + jnp.where(rung, second / (k * k), 0)
    # A path that leaves is the limit of those that end just inside, and never touched that edge.
    rate = 1 / (window.top - window.bottom)
    start, u = once(gap * rate), once(time * rate * rate)
    end = once(jnp.maximum((gap - distance) * rate, eps**1.5))
    stays = stay_chance(start, end, u) / jnp.where(rung, 1, -jnp.expm1(-2 * start * end / u))

    beta = value_at(betas, which, z, scalars.length)
    x = position(model, positions, which, z, scalars.length)
    gamma = once(lamperti.drift_and_gamma(model, x)[1])
    excess = beta - path.beta - (k - decay) * distance
    share = (k * k / 2 - gamma) / ceiling
    accepted = level < stays * jnp.where(rung, share * jnp.exp(excess), 1)
    slack = 1e-6 + 64 * eps * (jnp.abs(beta) + k * k / ceiling)
    broken = rung & ~((share >= 0) & (share <= 1 + slack) & (excess <= slack))

    if model.is_open:
        # From the cut there is no way back by the horizon; without one, the path is turned back.
        cut = z >= scalars.length
        time = jnp.where(cut & (model.horizon < jnp.inf), jnp.inf, time)
        z, beta = jnp.where(cut, path.z, z), jnp.where(cut, path.beta, beta)
    moved = (z, beta, path.time + time, path.events + 1)
    z, beta, time, events = jax.tree.map(partial(jnp.where, accepted), moved, tuple(path[:4]))
    fault = first_of(path.fault, (broken, Fault.BOUND))
    path = _ClockPath(z, beta, time, events, path.points + rung, fault)
    inside = (path.z > 0) & (path.z < scalars.length) & (path.time <= model.horizon)
    return path, ~inside | (path.fault > 0)


def sample(sets: Sets, streams: Streams, *, tolerance: float, cells: int) -> Draws:
    """Draws, exact but for the paths that reach a cut, which have probability `tolerance`."""
    which, scalars, tables = sets.each(partial(_prepare, tolerance, cells))
    inputs, advance = (streams, sets.model, which, scalars), partial(_advance, sets.shared, tables)
    path, rounds = repeat_until_done(_begin, advance, inputs, MAX_ROUNDS)
    time = jnp.where(rounds > 0, by_horizon(sets.model, path.time), jnp.nan)
    at_far = (path.z > 0) & sets.model.two_ends
    return Draws(time, at_far, Cost(path.events, rounds, rounds, path.points), path.fault)
