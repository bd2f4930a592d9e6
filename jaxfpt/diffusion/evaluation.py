"""What a `Diffusion` asks of the solver. Each function gives its values, and their faults."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt._checks import NOT_NEGATIVE, PROBABILITY, valid_choice
from jaxfpt.diffusion import closed, law, tilting
from jaxfpt.diffusion.delaying import Delaying, Queries
from jaxfpt.diffusion.faults import Fault, first_of, is_coarse
from jaxfpt.diffusion.law import Law
from jaxfpt.diffusion.mixture import solve
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solver import COMPILED_IN, Resolution, loosening, negligible
from jaxfpt.diffusion.table import Solved, Table
from jaxfpt.diffusion.task import Task
from jaxfpt.numerics import loops, plain
from jaxfpt.numerics.capture import attach, detach
from jaxfpt.numerics.condition_loop import CHUNK
from jaxfpt.numerics.conditions import by_condition
from jaxfpt.numerics.interpolation import NODES, Smoothness, is_rich
from jaxfpt.numerics.lanes import in_blocks, lane_shape, lanewise
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import log, log1p

T = TypeVar("T")
_Answer = Callable[..., Array]
# The first arguments of a function that reads a solution, and the solver's fault.
_Prepared = tuple[tuple[Law] | tuple[Model, Solved], Array]

# The solver's derivatives jump by up to this many times its accuracy where its time steps change.
# No polynomial can follow them more closely, and nor are they nearer to the truth.
_FOR_SLOPES = 30.0
# A mean over a delay is refined until a loose bound on its error is this many times the accuracy.
_FOR_DELAYS = 3.0
# The blocks of a plain call, in which each lane is a quadrature.
_WITH_A_DELAY = plain.Blocks(32, 32, math.inf)
# The kernels share its traces.
_solve = jax.jit(solve, static_argnames=COMPILED_IN)


def _gentle(conditions: tuple[Model, Array]) -> list[bool]:
    return [*conditions[0].gentle_leaves(), False]


def _evenly(accuracy: float, condition: tuple[Model, Array], _: Array) -> Array:
    """The error allowed in an answer that is interpolated between solves."""
    return accuracy * loosening(condition[1])


def _of_a_log(accuracy: float, condition: tuple[Model, Array], values: Array) -> Array:
    """That for a log probability. Far into a tail it grows, as the error of each solve does."""
    return _evenly(accuracy, condition, values) * jnp.maximum(-values / 3, 1)


def _ask(
    task: Task,
    answer: Callable[..., T],
    until: ArrayLike,
    *queries: Any,
    whole: bool = True,
    tolerance: Callable[..., Array] | None = _evenly,
) -> tuple[T, Array]:
    """Evaluate `answer(law, *queries)` in each lane, and return it with the lanes' faults.

    If not `whole`, the solver stops at `until` and this is `answer(model, solution, *queries)`.
    Answers are interpolated between solves to within the `tolerance`, unless that is None.
    """
    shared, model = detach(task.model)

    def read(model: Model, found: Solved) -> _Prepared:
        if whole:
            return (law.totals(model, found, negligible(task.accuracy)),), found.fault
        return (model, found), found.fault

    def prepare(
        level: Resolution, shared: object, condition: tuple[Model, Array], until: Array
    ) -> tuple[_Prepared, Array]:
        model, slack = attach(shared, condition[0]), condition[1]
        found = _solve(model, level, slack, until, whole, not whole)
        return read(model, found), is_coarse(found.fault)

    def masked(prepared: _Prepared, queries: tuple[Array, ...]) -> tuple[T, Array]:
        known, fault = prepared
        blot = jnp.where(fault > 0, jnp.nan, 1)
        values = jax.tree.map(lambda x: x * blot, answer(*known, *queries))
        return values, jnp.broadcast_to(fault, lane_shape(queries))

    if task.solution is not None:
        shape = lane_shape(queries)
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), queries)
        values, _ = in_blocks(partial(masked, read(task.model, task.solution)), flat, block=CHUNK)
        return jax.tree.map(lambda x: x.reshape(shape), values), task.solution.fault
    until = jnp.minimum(until, model.horizon)
    until = jnp.where((until > 0) & (until < jnp.inf), until, 0)
    attempts = [partial(prepare, level) for level in task.levels]
    smoothness = None
    if tolerance is not None and task.interpolates:
        smoothness = Smoothness(
            _gentle, partial(tolerance, task.accuracy), task.is_provisional, _FOR_SLOPES
        )
    conditions = model, task.slack
    return by_condition(attempts, masked, shared, conditions, until, queries, smoothness=smoothness)


def _valid(task: Task, value: Array, choice: Array | int = 1, other: Array | bool = True) -> Array:
    return jnp.where(NOT_NEGATIVE.holds(task.t0) & valid_choice(choice) & other, value, jnp.nan)


def _exists(model: Model, choice: Array) -> Array:
    return model.two_ends | ~model.at_far(choice)


def _delayed(
    task: Task, method: Callable[..., Array], needs: tuple[_Answer, ...], first: Array, *others: Any
) -> tuple[Array, Array]:
    """The answer by a `method` of `Delaying`, which `needs` these functions of decision time."""
    assert task.delay is not None
    tolerance = 0.0 if task.is_closed else _FOR_DELAYS * task.accuracy
    answer = partial(method, Delaying(tolerance, task.is_closed), *needs)
    asked = Queries(first, others, task.delay, task.model.horizon)
    if task.is_closed:
        return closed.ask(answer, task.model, asked)
    if method is Delaying.log_density:
        return _ask(task, answer, first, asked, whole=False, tolerance=_of_a_log)
    if method is Delaying.log_survival:
        return _ask(task, answer, first, asked, tolerance=_of_a_log)
    return _ask(task, answer, 0, asked)


@jax.jit
def logpdf(task: Task, time: Array, choice: Array) -> tuple[Array, Array]:
    task = task.settled()
    t, dtype = time - task.t0, task.model.dtype
    answer: _Answer = closed.log_density if task.is_closed else law.log_density
    queries: tuple[Any, ...] = t, task.model.at_far(choice)
    of_drift = jnp.zeros((), jnp.int32)
    if task.tilt is not None:
        v, sv = jnp.asarray(sum(task.tilt.terms), dtype), task.tilt.sv
        answer, queries = tilting.log_density, (*queries, v, sv)
        is_invalid = sv is not None and ~NOT_NEGATIVE.holds(jnp.asarray(sv))
        of_drift = first_of((~jnp.isfinite(v), Fault.DRIFT), (is_invalid, Fault.ARGUMENT))
    if task.delay is not None:
        value, fault = _delayed(task, Delaying.log_density, (answer,), *queries)
    elif task.is_closed:
        value, fault = closed.ask(answer, task.model, *queries)
    else:
        value, fault = _ask(task, answer, t, *queries, whole=False, tolerance=_of_a_log)
    return _valid(task, value, choice, ~jnp.isnan(t) & (of_drift == 0)), first_of(fault, of_drift)


@jax.jit
def cdf(task: Task, time: Array, choice: Array) -> tuple[Array, Array]:
    task = task.settled()
    t, at_far = time - task.t0, task.model.at_far(choice)
    if task.delay is not None:
        log_tail = closed.log_tail if task.is_closed else law.log_tail
        value, fault = _delayed(task, Delaying.cdf, (log_tail,), t, at_far)
    elif task.is_closed:
        value, fault = closed.ask(closed.cdf, task.model, t, at_far)
    else:
        value, fault = _ask(task, law.cdf, 0, t, at_far)
    value = jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))
    return _valid(task, value, choice, ~jnp.isnan(t)), fault


@jax.jit
def logsf(task: Task, time: Array) -> tuple[Array, Array]:
    task = task.settled()
    t, answer = time - task.t0, closed.log_survival if task.is_closed else law.log_survival
    if task.delay is not None:
        value, fault = _delayed(task, Delaying.log_survival, (answer,), t)
    elif task.is_closed:
        value, fault = closed.ask(answer, task.model, t)
    else:
        value, fault = _ask(task, answer, t, t, tolerance=_of_a_log)
    return _valid(task, jnp.where(value > 0, 0, value), other=~jnp.isnan(t)), fault


def _normalised(known: Law, t: Array, at_far: Array) -> Array:
    """The log density that goes with `law.log_tail`."""
    return law.log_density(known.model, known.solution, t, at_far) - known.total


def _log_quantile(known: Law, p: Array, at_far: Array) -> Array:
    """The logarithm of a quantile, which is interpolated equally well in any unit of time."""

    def gap(t: Array, known: Law, p: Array, at_far: Array) -> tuple[Array, Array]:
        value, slope = law.logit(known, t, at_far)
        return value - log(p) + log1p(-p), slope

    return log(implicit(gap, law.quantile(known, p, at_far), known, p, at_far))


@jax.jit
def quantile(task: Task, p: Array, choice: Array) -> tuple[Array, Array]:
    task, model, inside = task.settled(), task.model, (p > 0) & (p < 1)
    p, last = jnp.asarray(p, model.dtype), model.horizon
    queries = jnp.where(inside, p, 0.5), model.at_far(choice) & model.two_ends
    if task.delay is not None:
        needs = (
            (closed.log_density, closed.log_tail) if task.is_closed else (_normalised, law.log_tail)
        )
        log_time, fault = _delayed(task, Delaying.log_quantile, needs, *queries)
        t, last = jnp.exp(log_time), last + task.delay._longest()
    elif task.is_closed:
        t, fault = closed.ask(closed.quantile, model, *queries)
    else:
        log_time, fault = _ask(task, _log_quantile, 0, *queries)
        t = jnp.exp(log_time)
    t = jnp.where(inside | jnp.isnan(t), t, jnp.where(p == 0, 0, last))
    return _valid(task, task.t0 + t, choice, PROBABILITY.holds(p) & _exists(model, choice)), fault


def _moments(accuracy: float, known: Law, which: Array) -> list[Array]:
    never = jnp.logaddexp(known.solution.log_left, known.escaped) > math.log(negligible(accuracy))
    found = [jnp.where(never & (which == 2), jnp.inf, x[which]) for x in law.moments(known)]
    if isinstance(known.solution, Table):
        return [jnp.where(known.solution.has_moments, x, jnp.nan) for x in found]
    return found


@jax.jit
def moments(task: Task, choice: Array | None) -> tuple[list[Array], Array]:
    """The mean and the variance."""
    task = task.settled()
    which = 2 if choice is None else task.model.at_far(choice).astype(int)
    (mean, variance), fault = _ask(task, partial(_moments, task.accuracy), 0, which, tolerance=None)
    if task.model.varies:
        fault = first_of(fault, (jnp.isnan(mean), Fault.SPREAD))
    if task.delay is not None:
        mean, variance = map(jnp.add, (mean, variance), task.delay._moments())
    valid = True if choice is None else valid_choice(choice) & _exists(task.model, choice)
    return [_valid(task, x, other=valid) for x in (task.t0 + mean, variance)], fault


def _in_lanes(
    kernel: Callable[..., tuple[Array, Array]], task: Task, own: dict[str, Any], *queries: Array
) -> tuple[Array, Array]:
    """Call a kernel on a solved task, with the fields that may differ between its lanes."""
    return kernel(dataclasses.replace(task, **own), *queries)


def by_lane(
    kernel: Callable[..., tuple[Array, Array]], task: Task, *queries: Array
) -> tuple[Array, Array]:
    """Call an elementwise kernel. If there is nothing to solve, one program serves every shape."""
    task = task.unsolved() if task.is_closed else task
    whole, dtype = partial(kernel, task, *queries), task.model.dtype
    if task.is_closed:
        blocks = plain.LIGHT if kernel is logpdf else plain.HEAVY
        blocks = blocks if task.delay is None else _WITH_A_DELAY
        return plain.in_fixed_blocks(
            kernel, task, *queries, otherwise=whole, dtype=dtype, blocks=blocks
        )
    if task.solution is None:
        return whole()
    return plain.in_fixed_blocks(
        _in_lanes,
        {"t0": task.t0, "tilt": task.tilt, "delay": task.delay},
        *queries,
        otherwise=whole,
        dtype=dtype,
        blocks=plain.Blocks(CHUNK, CHUNK, math.inf) if task.delay is None else _WITH_A_DELAY,
        static=(kernel,),
        shared=(dataclasses.replace(task, t0=np.zeros((), dtype), tilt=None, delay=None),),  # type: ignore[arg-type]
    )


def _picked(model: Model, chances: Array, pick: Array) -> tuple[Array, Array]:
    """Whether a uniform number picks the far boundary, and whether it picks no passage at all."""
    near, far = chances[..., 0], chances[..., 1]
    return (pick > near) & model.two_ends, (pick > near + far) & (model.horizon < jnp.inf)


def _invert(known: Law, p: Array, pick: Array) -> tuple[Array, Array]:
    at_far, never = _picked(known.model, jnp.exp(known.ended - known.total), pick)
    return jnp.where(never, jnp.inf, law.quantile(known, p, at_far)), at_far.astype(p.dtype)


def _either_way(known: Law, p: Array, pick: Array, needs_both: Array) -> tuple[Array, Array]:
    """For each boundary, on a last axis, the log of a quantile and the chance of ending there.

    Unless the call `needs_both`, the quantile at the boundary that is picked stands for both.
    """
    chances, both = jnp.exp(known.ended - known.total), needs_both[0] & known.model.two_ends
    picked, _ = _picked(known.model, chances, pick)

    def one_side(side: Array, times: Array) -> Array:
        found = law.quantile(known, p, jnp.where(both, side == 1, picked))
        return jnp.where(np.arange(2) >= side, found[:, None], times)

    times = loops.fori_loop(0, jnp.where(both, 2, 1), one_side, jnp.zeros((len(p), 2), p.dtype))
    return log(times), jnp.broadcast_to(chances, times.shape)


def invert(task: Task, p: Array, pick: Array, at_far: Array | None) -> tuple[Array, Array, Array]:
    """Times without `t0`, whether each is at the far boundary, and the fault: from uniforms."""
    task = lax.stop_gradient(task)
    if at_far is not None:
        log_time, fault = _ask(task, _log_quantile, 0, p, at_far)
        return jnp.exp(log_time), jnp.broadcast_to(at_far, log_time.shape), fault
    if not task.interpolates or math.prod(task.sets) <= NODES:
        (t, side), fault = _ask(task, _invert, 0, p, pick, tolerance=None)
        return t, side == 1, fault
    # A draw jumps from one boundary to the other as the parameters change, but these do not.
    needs_both = lanewise(is_rich)(*jax.tree.leaves(detach(task.model)[1]))
    (log_times, chances), fault = _ask(task, _either_way, 0, p, pick, needs_both)
    at_far, never = _picked(task.model, chances, pick)
    t = jnp.exp(jnp.where(at_far, log_times[..., 1], log_times[..., 0]))
    return jnp.where(never, jnp.inf, t), at_far, fault


def differentiable(task: Task, t: Array, at_far: Array | None) -> Array:
    """Exact draws `t`, given the boundary or not, which move so as to keep their probability.

    The solver runs only if a derivative is taken (Figurnov, Mohamed and Mnih 2018).
    """

    def place(t: Array, task: Task, ended: Array, at_far: Array | None) -> tuple[Array, Array]:
        (value, slope), _ = _ask(task, law.logit, t, t, at_far)
        return jnp.where(ended, value, 0), jnp.where(ended, slope, 1)

    ended = jnp.isfinite(t)
    inner = implicit(place, jnp.where(ended, lax.stop_gradient(t), 0), task, ended, at_far)
    return jnp.where(ended, inner, t)
