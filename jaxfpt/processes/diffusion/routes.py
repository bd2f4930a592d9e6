"""The routes to the law of a `Diffusion`: a closed form, the solver, or Galerkin's method."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla import fixed_blocks
from jaxfpt._xla.capture import attach, detach
from jaxfpt._xla.lanes import elementwise, in_blocks, lane_shape
from jaxfpt.delays.convolution import DelayedLaw
from jaxfpt.delays.distributions import Delay, TruncatedNormal
from jaxfpt.extend.laws import Law
from jaxfpt.processes.diffusion import linear_boundaries
from jaxfpt.processes.diffusion.faults import Fault, first_of, is_coarse
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.shared_solves.conditions import CHUNK, Prepare, by_condition
from jaxfpt.processes.diffusion.shared_solves.interpolation import Smoothness
from jaxfpt.processes.diffusion.solver import galerkin, law, tilting
from jaxfpt.processes.diffusion.solver.law import SolvedDensity, SolvedLaw
from jaxfpt.processes.diffusion.solver.mixture import USUAL_DRIFTS, solve_mixture
from jaxfpt.processes.diffusion.solver.solution import Solved
from jaxfpt.processes.diffusion.solver.solve import COMPILED_IN, Resolution, loosening, negligible
from jaxfpt.processes.diffusion.task import LawRoute, Needs, Task

T = TypeVar("T")
_Answer = Callable[..., Array]
# The solver's derivatives jump by up to this many times its accuracy where its time steps change.
# No polynomial can follow them more closely, and nor are they nearer to the truth.
_FOR_SLOPES = 30.0
# A mean over a delay is refined until a loose bound on its error is this many times the accuracy.
_FOR_DELAYS = 3.0
# The blocks of a plain call. With a delay they are small, since each lane is a quadrature.
_SOLVED = fixed_blocks.Blocks(CHUNK, CHUNK, math.inf)
_WITH_A_DELAY = fixed_blocks.Blocks(32, 32, math.inf)
# This is jitted here so that all the kernels share its traces.
_solve = jax.jit(solve_mixture, static_argnames=COMPILED_IN)


def _gentle(conditions: tuple[Model, Array]) -> list[bool]:
    return [*conditions[0].gentle_leaves(), False]


def even_tolerance(accuracy: float, condition: tuple[Model, Array], _: Array) -> Array:
    """The error allowed in an answer that is interpolated between solves."""
    return accuracy * loosening(condition[1])


def log_tolerance(accuracy: float, condition: tuple[Model, Array], values: Array) -> Array:
    """The error allowed in a log probability. Like the solver's own, it grows into a tail."""
    return even_tolerance(accuracy, condition, values) * jnp.maximum(-values / 3, 1)


class _Adjustments(NamedTuple):
    """The tilt and the delay. They need no further solve, so each lane has its own."""

    tilt: tuple[Array, Any] | None
    delay: tuple[Delay, Array] | None  # and the horizon

    @classmethod
    def of(cls, task: Task) -> "_Adjustments":
        tilt = task.tilt and (jnp.asarray(sum(task.tilt.terms), task.model.dtype), task.tilt.sv)
        return cls(tilt, None if task.delay is None else (task.delay, task.model.horizon))

    def passage_law(self, decision: Any, tolerance: float) -> Law:
        """The law of the time after `t0`, from that of the decision as it was solved."""
        if self.tilt is not None:
            decision = tilting.TiltedDensity(decision, *self.tilt)
        return decision if self.delay is None else DelayedLaw(decision, *self.delay, tolerance)


@dataclasses.dataclass(frozen=True)
class ClosedForm(LawRoute):
    """Straight boundaries, with a constant drift and noise."""

    is_closed = True

    def ask(self, task: Task, answer: _Answer, needs: Needs, *queries: Any) -> tuple[Array, Array]:
        def masked(model: Model, adjustments: _Adjustments, *queries: Any) -> Array:
            straight, fault = linear_boundaries.of(model)
            decision = linear_boundaries.LinearBoundaryLaw(straight, model.horizon)
            passage = adjustments.passage_law(decision, 0.0)
            return jnp.where(fault > 0, jnp.nan, answer(passage, *queries))

        light = not needs.whole and task.delay is None
        value = elementwise(masked, task.model, _Adjustments.of(task), *queries, light=light)
        return value, linear_boundaries.of(task.model)[1]

    def call(self, kernel: Callable[..., T], is_light: bool, task: Task, *queries: Any) -> T:
        task, blocks = task.unsolved(), fixed_blocks.LIGHT if is_light else fixed_blocks.HEAVY
        return fixed_blocks.in_fixed_blocks(
            kernel,
            task,
            *queries,
            otherwise=partial(kernel, task, *queries),
            dtype=task.model.dtype,
            blocks=blocks if task.delay is None else _WITH_A_DELAY,
        )


def _in_lanes(kernel: Callable[..., T], task: Task, fields: dict[str, Any], *queries: Array) -> T:
    """Call a kernel on a solved task, with the fields that may differ between its lanes."""
    return kernel(dataclasses.replace(task, **fields), *queries)


@dataclasses.dataclass(frozen=True)
class Solver(LawRoute):
    """The Fokker-Planck solver, which serves any process."""

    is_refined = True

    def ask(self, task: Task, answer: _Answer, needs: Needs, *queries: Any) -> tuple[Array, Array]:
        def of_lanes(decision: Law, adjustments: _Adjustments, *queries: Any) -> Array:
            return answer(adjustments.passage_law(decision, _FOR_DELAYS * task.accuracy), *queries)

        return ask_solver(task, of_lanes, needs, _Adjustments.of(task), *queries)

    def call(self, kernel: Callable[..., T], is_light: bool, task: Task, *queries: Any) -> T:
        whole, dtype = partial(kernel, task, *queries), task.model.dtype
        if task.solution is None:
            return whole()
        return fixed_blocks.in_fixed_blocks(
            cast(Callable[..., T], _in_lanes),
            {"t0": task.t0, "tilt": task.tilt, "delay": task.delay},
            *queries,
            otherwise=whole,
            dtype=dtype,
            blocks=_SOLVED if task.delay is None else _WITH_A_DELAY,
            static=(kernel,),
            shared=(dataclasses.replace(task, t0=np.zeros((), dtype), tilt=None, delay=None),),  # type: ignore[arg-type]
        )

    def count_solves(self, task: Task) -> int:
        model = task.model
        drifts = 1 if model.sv is None or model.spread_factors_out else USUAL_DRIFTS
        return task.count_sets() * drifts * (1 if model.sx0 is None else task.levels[0].starts)


@dataclasses.dataclass(frozen=True)
class Galerkin(LawRoute):
    """The solver that is made for the density with a normal delay, at one of its levels."""

    level: int

    def ask(self, task: Task, answer: _Answer, needs: Needs, *queries: Any) -> tuple[Array, Array]:
        (shared, model), delay = detach(task.model), task.delay
        assert isinstance(delay, TruncatedNormal)

        def prepare(
            both: tuple[object, Array], condition: tuple[Model, Array], until: Array
        ) -> tuple[tuple[galerkin.Smoothed, Array], Array]:
            attached, allowed = attach(both[0], condition[0]), task.accuracy * condition[1]
            solution, fault = galerkin.solve(attached, self.level, allowed, both[1], until)
            return (solution, fault), is_coarse(fault)

        def masked(prepared: tuple[galerkin.Smoothed, Array], lanes: Any) -> tuple[Array, Array]:
            (solution, fault), (delay, *queries) = prepared, lanes
            value = answer(galerkin.SmoothedDensity(solution, delay), *queries)
            value *= jnp.where(fault > 0, jnp.nan, 1)
            return value, first_of(fault, (jnp.isnan(value), Fault.UNRESOLVED))

        detached = (shared, lax.stop_gradient(jnp.min(delay.sd))), model
        needs = needs._replace(until=galerkin.extent(delay, jnp.asarray(needs.until)))
        return _by_condition(task, [prepare], masked, detached, needs, (delay, *queries))

    def count_solves(self, task: Task) -> int:
        return task.count_sets()


def ask_solver(
    task: Task, answer: Callable[..., T], needs: Needs, *queries: Any
) -> tuple[T, Array]:
    """`LawRoute.ask` for the law of the decision time, without any tilt or delay."""
    shared, model = detach(task.model)

    def read(model: Model, solution: Solved) -> tuple[Law, Array]:
        if not needs.whole:
            return SolvedDensity(model, solution), solution.fault
        totals = law.totals(model, solution, negligible(task.accuracy))
        return SolvedLaw(model, solution, totals), solution.fault

    def prepare(
        level: Resolution, shared: object, condition: tuple[Model, Array], until: Array
    ) -> tuple[tuple[Law, Array], Array]:
        model, slack = attach(shared, condition[0]), condition[1]
        solution = _solve(model, level, slack, until, needs.whole, not needs.whole)
        return read(model, solution), is_coarse(solution.fault)

    def masked(prepared: tuple[Law, Array], queries: tuple[Array, ...]) -> tuple[T, Array]:
        decision, fault = prepared
        blot = jnp.where(fault > 0, jnp.nan, 1)
        values = jax.tree.map(lambda x: x * blot, answer(decision, *queries))
        return values, jnp.broadcast_to(fault, lane_shape(queries))

    if task.solution is not None:
        shape = lane_shape(queries)
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), queries)
        values, _ = in_blocks(partial(masked, read(task.model, task.solution)), flat, block=CHUNK)
        return jax.tree.map(lambda x: x.reshape(shape), values), task.solution.fault
    attempts = [partial(prepare, level) for level in task.levels]
    return _by_condition(task, attempts, masked, (shared, model), needs, queries)


def _by_condition(
    task: Task,
    attempts: Sequence[Prepare],
    answer: Callable[..., T],
    detached: tuple[object, Model],
    needs: Needs,
    queries: object,
) -> T:
    """`by_condition`, whose conditions are the detached model and the task's slack."""
    (shared, model), smoothness = detached, None
    until = jnp.minimum(needs.until, model.horizon)
    until = jnp.where((until > 0) & (until < jnp.inf), until, 0)
    if needs.tolerance is not None and task.interpolates:
        smoothness = Smoothness(
            _gentle, partial(needs.tolerance, task.accuracy), task.is_provisional, _FOR_SLOPES
        )
    conditions = model, task.slack
    return by_condition(attempts, answer, shared, conditions, until, queries, smoothness=smoothness)
