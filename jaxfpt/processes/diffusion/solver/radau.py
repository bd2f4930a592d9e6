"""Time steps for the Fokker-Planck equation: collocation at Radau's three points, of order 5.

Steps adapt continuously to their error, and carry no derivative themselves. Each leaves cubics in
time from which the passage densities follow, and the probability that ended in it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxfpt._xla import loops
from jaxfpt.numerics.special import epsilon
from jaxfpt.processes.diffusion import jumps
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import OUTSET, Model
from jaxfpt.processes.diffusion.solver import fokker_planck as pde
from jaxfpt.processes.diffusion.solver import solution
from jaxfpt.processes.diffusion.solver.fokker_planck import Frame, Grid
from jaxfpt.processes.diffusion.solver.solution import Solution

# The start of a step and its three stages, as fractions of it.
_TIMES = np.array([0, 0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
_TO_CUBIC = np.linalg.inv(np.vander(_TIMES, increasing=True))
_SLOPES = (np.vander(_TIMES, 3, increasing=True) * [1, 2, 3]) @ _TO_CUBIC[1:]
_INTEGRAL = np.vstack([np.zeros(3), np.linalg.inv(_SLOPES[1:, 1:])])
# The rule's three nodes, and the integrals up to each of their Lagrange polynomials.
RADAU_NODES, RADAU_MATRIX = _TIMES[1:], _INTEGRAL[1:]
# From the stages alone, to the value and the slope at the start.
_BACKWARD = np.linalg.inv(np.vander(_TIMES[1:], increasing=True))[:2]
# From the rise to the stages, to the first two powers of the time from the end.
_FROM_END = np.linalg.inv(np.vander(_TIMES - 1, increasing=True))[1:3, 1:]

_NEWTON_STEPS = 2
# A step is aimed at a strain of 1, and taken again only if it turns out well above that.
_REJECTED_STRAIN = 1.6
_MOST_GROWTH = 3.0
_LAYER = 20.0
# The user's functions are probed for pulses at this spacing, or less, up to this time. Later the
# spacing grows with the time.
_SPACING, _FINE_UNTIL = 0.0009, 10.0
# They are evaluated in chunks of this many.
_CHUNK = 128


class Goal(NamedTuple):
    """When to stop before the horizon."""

    until: Array  # stop at this time, provided that the log density is under `spent`
    spent: Array
    floor: float  # stop at any time once the log density is under this
    density_only: bool  # whether probabilities need no derivatives


class _RadauState(NamedTuple):
    t: Array
    step: Array  # the length to try
    clock: Array
    rate: Array  # of the clock
    ahead: Array  # u over the last step, in powers of the time from its end over its length
    last: Array  # that length
    taken: Array  # steps
    tries: Array
    log_height: Array  # roughly, of the density that is left
    fault: Array
    rows: Array
    mark: tuple[Array, Array, Array] | None  # the count, clock and u when the level is measured


def _times(matrix: np.ndarray, x: Array) -> Array:
    return matrix.astype(x.dtype) @ x


def _collocate(
    mesh: Grid, terms: pde.Equation, step: Array, u: Array, guess: Array
) -> tuple[Array, Array]:
    """u at the stages, and the last change that Newton's method made to it."""
    nodes = len(u)
    fixed = lax.stop_gradient((terms, guess))
    blocks = pde.jacobian(mesh, fixed[0], pde.change(mesh, *fixed)[1])
    matrix = np.kron(_SLOPES[1:, 1:], np.eye(nodes)).astype(u.dtype) - lax.stop_gradient(step) * (
        np.eye(3, dtype=u.dtype)[:, None, :, None] * blocks[:, :, None, :]
    ).reshape(3 * nodes, 3 * nodes)
    factors = lu_factor(matrix)

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        stages = state[0]
        residual = _times(_SLOPES[1:, 1:], stages - u) - step * pde.change(mesh, terms, stages)[0]
        change = lu_solve(factors, residual.ravel()).reshape(stages.shape)
        return stages - change, lax.stop_gradient(change)

    return loops.fori_loop(0, _NEWTON_STEPS, improve, (guess, jnp.zeros_like(guess)))


def _depth(log_probability: Array) -> Array:
    """This may change by a factor of e within a step, for its quadrature to hold."""
    return 1 + jnp.maximum(-log_probability, 0) / 8


def _marked(mesh: Grid, state: _RadauState) -> Array:
    """Whether the nodes resolve the layer that forms at a reflecting boundary.

    Until then, u drifts by the same amount everywhere that matters, which is measured and undone.
    """
    return state.clock * len(mesh.y) ** 2 > _LAYER


class _Tried(NamedTuple):
    """A step, before it is judged."""

    stages: Array
    rise: Array  # of u, to each
    unsettled: Array
    clock: Array
    rate: Array  # at its start
    cubics: Array
    densities: Array
    reference: Array  # its log density at the end


def _pulse_error(model: Model, frame: Frame, start: Array, step: Array, clock: Array) -> Array:
    """The error in a log density from what the user's functions do between the stages.

    It is the root mean square of how far each function strays from the cubic through its values
    at the stages.
    """
    near, width = pde.edges(model, frame, jumps.between(model.jumps, start, start + step))
    x = near + width * frame.fraction[np.array([1, 2]) * len(frame.fraction) // 3]
    spread = width * jnp.minimum(jnp.sqrt(clock), 0.3)

    def values_at(fractions: Array) -> Array:
        """`[function, time]`, each scaled to its effect on a log density."""
        t = jumps.between(model.jumps, start, jnp.maximum(start + step * fractions, OUTSET))
        parts = [edge[None] / spread for edge in pde.edges(model, frame, t)] if model.moves else []
        for function, uses, power in (
            (model.drift, model.user_drift.uses, 1),
            (model.noise, model.user_noise.uses, 2),
        ):
            if uses[1]:
                places = x[: 1 + uses[0], None]
                parts.append((function(places, t) / spread) ** power * step)
        return jnp.concatenate(parts)

    seen = values_at(jnp.asarray(_TIMES, clock.dtype))
    first = seen[:, :1]
    powers = (seen - first) @ _TO_CUBIC.T.astype(clock.dtype)
    rounding = 8 * epsilon(clock) * jnp.abs(first)
    spacing = _SPACING * jnp.maximum(start / _FINE_UNTIL, 1)
    chunks = jnp.maximum(jnp.ceil(step / (spacing * _CHUNK)), 1)

    def add_chunk(chunk: Array, total: Array) -> Array:
        s = ((np.arange(_CHUNK, dtype=clock.dtype) + 0.5) / _CHUNK + chunk) / chunks
        cubic = s * (powers[:, 1:2] + s * (powers[:, 2:3] + s * powers[:, 3:]))
        return total + jnp.maximum(jnp.abs(values_at(s) - first - cubic) - rounding, 0) ** 2

    blank = jnp.zeros((len(seen), _CHUNK), clock.dtype)
    count = jnp.nan_to_num(chunks, nan=1).astype(jnp.int32)
    squares = loops.fori_loop(jnp.int32(0), count, add_chunk, blank)
    return jnp.sqrt(squares.sum() / (chunks * _CHUNK))


def _judge(
    mesh: Grid, tolerance: Array, model: Model, frame: Frame, state: _RadauState, tried: _Tried
) -> tuple[Array, Array]:
    """How many times too long the step was, and the log of the highest density that it left."""
    step, is_first, rise = state.step, state.taken == 0, tried.rise
    # The error of a step shows in how its slope fails to join that of the step before.
    # At a declared jump it need not join, and the step is judged by itself, as the first one is.
    afresh = is_first | jumps.is_at_jump(model.jumps, state.t)
    before = jnp.where(afresh, _times(_BACKWARD[1], rise), state.ahead[1] * step / state.last)
    kink = (_times(_SLOPES[0, 1:], rise) - before) / 30
    rate_before = jnp.where(afresh, tried.rate, state.rate)
    clock_kink = (tried.cubics[1, 0] - step * rate_before) / 30 * (1 / tried.clock + 5)
    weights = mesh.weights * (3 * (1 - mesh.y) ** 2 if model.is_open else 1)
    squares = (kink**2 + jnp.mean(tried.unsettled**2, axis=0)) @ weights + clock_kink**2
    if model.ages:
        squares += _pulse_error(model, frame, state.t, step, tried.clock) ** 2
    # Another constant in the drift may leave as much of the density as no drift at all would.
    u = jnp.maximum(tried.stages[-1], jnp.where(model.is_tilted, 0, -jnp.inf))
    log_height = jnp.max(tried.reference + u)
    # Far into the tail it is enough that the logarithm keeps its relative accuracy.
    allowed = tolerance * (1 + (jnp.minimum(log_height + 3, 0) / 3) ** 2)
    allowed = jnp.maximum(allowed, 4 * epsilon(step) * jnp.max(jnp.abs(tried.stages)))
    ends = tried.densities[:, : 1 + model.two_ends] + jnp.log(state.t + step)
    lowest, highest = ends.min(0), ends.max(0)
    lowest = jnp.where(is_first, jnp.minimum(highest, -50), lowest)
    span = jnp.max(jnp.log(_depth(lowest) / _depth(highest)))
    return jnp.sqrt(jnp.sqrt(jnp.sqrt(squares / allowed**2 + span**8))), log_height


def _allowed(model: Model, start: Array, step: Array) -> Array:
    """A step from `start`, cut short by the next jump or the horizon."""
    if model.ages:
        # This limit bounds the number of the step's probes.
        step = jnp.minimum(step, jnp.maximum(_FINE_UNTIL, 3 * lax.stop_gradient(start)))
    return jnp.minimum(jumps.step_until_next(model.jumps, start, step), model.horizon - start)


def _boundary_leaps(model: Model, frame: Frame, until: Array, tolerance: Array) -> Array | bool:
    """Whether a boundary itself jumps at a declared time. The equation does not allow for that."""
    if not (model.jumps and model.moves):
        return False
    times = jnp.stack(model.jumps)
    before, after = (jnp.stack(pde.edges(model, frame, t)) for t in jumps.sides(times))
    leap = jnp.abs(after - before).max(0) / before[1]
    return jnp.any((times > 0) & (times < until) & (leap > tolerance + 1000 * epsilon(until)))


def _attempt(
    model: Model,
    mesh: Grid,
    frame: Frame,
    tolerance: Array,
    weigh: Callable[[Any], Any],
    state: _RadauState,
) -> _RadauState:
    step, is_first = state.step, state.taken == 0
    t = jnp.maximum(state.t + step * _TIMES.astype(step.dtype), OUTSET)
    whole = pde.motion(model, mesh, frame, jumps.between(model.jumps, state.t, t)[:, None])
    now = jax.tree.map(lambda x: x[1:] if jnp.ndim(x) else x, whole)
    gained = step * _times(_INTEGRAL, now.rate)
    terms = pde.equation(model, mesh, frame, now, state.clock + gained[1:])

    outset = pde.at_outset(mesh, frame, _times(_BACKWARD[0], terms.outset))
    u = jnp.where(is_first, outset, state.ahead[0])
    reach = (step / state.last * _TIMES[1:].astype(step.dtype))[:, None]
    guess = u + reach * (state.ahead[1] + reach * state.ahead[2])
    stages, unsettled = _collocate(mesh, terms, step, u, guess)
    rise = stages - u

    values = jnp.concatenate([u[None], stages])
    if model.warped:
        values += jnp.log(jnp.asarray(whole.relative))
    logs = values @ mesh.ends.T + jnp.log(whole.rate)
    cubics = _times(_TO_CUBIC, jnp.concatenate([gained, logs], axis=1))
    cubics = cubics.at[0, 0].set(state.clock)
    densities = solution.step_densities(model, *weigh((frame.start, cubics)))
    masses = solution.log_integral(densities) + jnp.log(weigh(step))
    row = jnp.concatenate([jnp.stack([state.t, step]), cubics.T.ravel(), masses])

    clock = state.clock + gained[-1, 0]
    tried = _Tried(
        stages, rise, unsettled, clock, whole.rate[0, 0], cubics, densities, terms.log_density[-1]
    )
    strain, log_height = _judge(mesh, tolerance, *lax.stop_gradient((model, frame, state, tried)))
    accepted = strain < _REJECTED_STRAIN
    reached = jnp.where(accepted, t[-1], state.t)
    factor = jnp.where(jnp.isnan(strain), 0.3, jnp.clip(1 / strain, 0.1, _MOST_GROWTH))
    shifted = _times(_FROM_END, rise)
    moved = (clock, now.rate[-1, 0], jnp.concatenate([stages[-1:], shifted]), step, log_height)
    kept = (state.clock, state.rate, state.ahead, state.last, state.log_height)
    clock, rate, ahead, last, log_height = jax.tree.map(partial(jnp.where, accepted), moved, kept)
    count, mark = state.taken + accepted, state.mark
    if mark is not None:
        keep_if_marked = partial(jnp.where, _marked(mesh, state))
        mark = jax.tree.map(keep_if_marked, mark, (count, clock, ahead[0]))
    return _RadauState(
        t=reached,
        step=_allowed(model, reached, lax.stop_gradient(step) * factor),
        clock=clock,
        rate=rate,
        ahead=ahead,
        last=last,
        taken=count,
        mark=mark,
        tries=state.tries + 1,
        log_height=log_height,
        fault=jnp.where(accepted, 0, jnp.maximum(state.fault, whole.fault)),
        rows=lax.dynamic_update_index_in_dim(state.rows, row, state.taken, 0),
    )


def march(
    model: Model, mesh: Grid, length: Array, goal: Goal, tolerance: Array, most: int
) -> Solution:
    """Solve in at most `most` steps. `length` is the Lamperti distance between the boundaries."""
    frame = pde.frame(model, mesh, length)
    horizon, start = model.horizon, lax.stop_gradient(frame.start)
    share = jnp.minimum(start, 1 - start) if model.two_ends else start
    nearest = lax.stop_gradient(length) * share

    def finished(state: _RadauState) -> Array:
        # A density that is still narrow may hide between the nodes.
        height = jnp.where(state.clock * len(mesh.y) ** 2 > 0.1, state.log_height, 0)
        enough = (height < goal.floor) | ((state.t >= goal.until) & (height < goal.spent))
        enough &= _marked(mesh, state) | (not model.reflects)
        return (state.taken > 0) & (enough | (state.t >= horizon * (1 - 4 * epsilon(start))))

    def stuck(state: _RadauState) -> Array:
        return ~(state.step > jnp.maximum(2 * epsilon(start) * state.t, OUTSET))

    def going(state: _RadauState) -> Array:
        return ~finished(state) & ~stuck(state) & (state.taken < most) & (state.tries < 3 * most)

    zero, none = jnp.zeros_like(start), jnp.zeros((), jnp.int32)
    first = _RadauState(
        t=zero,
        step=_allowed(model, zero, nearest**2 / 80),
        clock=zero,
        rate=zero,
        ahead=jnp.zeros((3, len(mesh.y)), zero.dtype),
        last=zero + 1,
        taken=none,
        tries=none,
        log_height=zero,
        fault=none,
        rows=jnp.zeros((most, solution.ROW), zero.dtype),
        mark=(none, zero, jnp.zeros(len(mesh.y), zero.dtype)) if model.reflects else None,
    )
    weigh = lax.stop_gradient if goal.density_only and not model.reflects else lambda x: x
    last = loops.while_loop(going, partial(_attempt, model, mesh, frame, tolerance, weigh), first)

    def left(clock: Array, u: Array) -> tuple[Array, Array]:
        return pde.log_mass(model, mesh, *weigh((frame, clock, u))), pde.resolves(mesh, clock)

    is_finished = finished(last)
    fault = first_of(last.fault, (stuck(last), Fault.UNFINISHED), (True, Fault.OUT_OF_STEPS))
    fault = jnp.where(is_finished, 0, fault)
    leaps = _boundary_leaps(*lax.stop_gradient((model, frame, last.t)), tolerance)
    fault = first_of((leaps, Fault.UNFINISHED), fault)
    rows, (log_left, measured) = last.rows, left(last.clock, last.ahead[0])
    if last.mark is not None:
        rows, level = solution.levelled(rows, last.mark[0], *left(*last.mark[1:]))
        log_left -= level
    return solution.assemble(rows, last.taken, last.t, frame.start, log_left, measured, fault)
