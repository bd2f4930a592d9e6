"""What a `Diffusion` asks of the solver. Each function gives its values, and their faults."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt._checks import NOT_NEGATIVE, PROBABILITY, valid_choice
from jaxfpt.diffusion import law
from jaxfpt.diffusion.faults import is_coarse
from jaxfpt.diffusion.law import Law
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solution import Solution
from jaxfpt.diffusion.solver import Resolution, negligible, solve
from jaxfpt.numerics import compiling, plain
from jaxfpt.numerics.capture import attach, detach
from jaxfpt.numerics.conditions import CHUNK, by_condition
from jaxfpt.numerics.lanes import in_blocks, lane_shape
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import log, log1p

T = TypeVar("T")
# The first arguments of a function that reads a solution, and the solver's fault.
_Prepared = tuple[tuple[Law] | tuple[Model, Solution], Array]

_COMPILED_IN = ("settings", "density_only")
# The kernels share its traces.
_solve = jax.jit(solve, static_argnames=_COMPILED_IN)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "t0", "slack", "solution"],
    meta_fields=["levels"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A process, and how finely to solve it."""

    model: Model
    t0: Array
    slack: ArrayLike
    levels: tuple[Resolution, ...]  # each set takes the first that is fine enough for it
    solution: Solution | None = None

    @property
    def accuracy(self) -> float:
        return self.levels[0].accuracy

    def solved(self, time: ArrayLike, whole: bool) -> "Task":
        """Solve for one set of concrete parameters, and return the task with its solution.

        Every method and shape of argument then shares one compilation of the solver.
        """
        t = np.minimum(np.asarray(time) - np.asarray(self.t0), self.model.horizon)
        until = np.asarray(np.max(t, initial=0, where=t < np.inf), self.model.dtype)
        with compiling.uncollected():
            compiled = compiling.quickly(solve, *_COMPILED_IN)
            found = compiled(self.model, self.levels[0], self.slack, until, whole, False)
        return dataclasses.replace(self, solution=found)

    def until(self, horizon: Array) -> "Task":
        return dataclasses.replace(self, model=dataclasses.replace(self.model, horizon=horizon))


def _ask(
    task: Task,
    answer: Callable[..., T],
    until: ArrayLike,
    *queries: ArrayLike | None,
    whole: bool = True,
) -> tuple[T, Array]:
    """Evaluate `answer(law, *queries)` in each lane, and return it with the lanes' faults.

    If not `whole`, the solver stops at `until` and this is `answer(model, solution, *queries)`.
    """
    shared, model = detach(task.model)

    def read(model: Model, found: Solution) -> _Prepared:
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
        return values, jnp.broadcast_to(fault, queries[0].shape)

    if task.solution is not None:
        shape = lane_shape(queries)
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), queries)
        values, _ = in_blocks(partial(masked, read(task.model, task.solution)), flat, block=CHUNK)
        return jax.tree.map(lambda x: x.reshape(shape), values), task.solution.fault
    until = jnp.minimum(until, model.horizon)
    until = jnp.where((until > 0) & (until < jnp.inf), until, 0)
    attempts = [partial(prepare, level) for level in task.levels]
    return by_condition(attempts, masked, shared, (model, task.slack), until, queries)


def _valid(task: Task, value: Array, choice: Array | int = 1, other: Array | bool = True) -> Array:
    return jnp.where(NOT_NEGATIVE.holds(task.t0) & valid_choice(choice) & other, value, jnp.nan)


def _exists(model: Model, choice: Array) -> Array:
    return model.two_ends | ~model.at_far(choice)


@jax.jit
def logpdf(task: Task, time: Array, choice: Array) -> tuple[Array, Array]:
    t = time - task.t0
    value, fault = _ask(task, law.log_density, t, t, task.model.at_far(choice), whole=False)
    return _valid(task, value, choice, ~jnp.isnan(t)), fault


@jax.jit
def cdf(task: Task, time: Array, choice: Array) -> tuple[Array, Array]:
    t = time - task.t0
    value, fault = _ask(task, law.cdf, 0, t, task.model.at_far(choice))
    return _valid(task, value, choice, ~jnp.isnan(t)), fault


@jax.jit
def logsf(task: Task, time: Array) -> tuple[Array, Array]:
    t = time - task.t0
    value, fault = _ask(task, law.log_survival, t, t)
    return _valid(task, value, other=~jnp.isnan(t)), fault


def _quantile(known: Law, p: Array, at_far: Array) -> Array:
    def gap(t: Array, known: Law, p: Array, at_far: Array) -> tuple[Array, Array]:
        value, slope = law.logit(known, t, at_far)
        return value - log(p) + log1p(-p), slope

    return implicit(gap, law.quantile(known, p, at_far), known, p, at_far)


@jax.jit
def quantile(task: Task, p: Array, choice: Array) -> tuple[Array, Array]:
    model, inside = task.model, (p > 0) & (p < 1)
    p = jnp.asarray(p, model.dtype)
    at_far = model.at_far(choice) & model.two_ends
    t, fault = _ask(task, _quantile, 0, jnp.where(inside, p, 0.5), at_far)
    t = jnp.where(inside | jnp.isnan(t), t, jnp.where(p == 0, 0, model.horizon))
    return _valid(task, task.t0 + t, choice, PROBABILITY.holds(p) & _exists(model, choice)), fault


def _moments(accuracy: float, known: Law, which: Array) -> list[Array]:
    never = jnp.logaddexp(known.solution.log_left, known.escaped) > math.log(negligible(accuracy))
    return [jnp.where(never & (which == 2), jnp.inf, x[which]) for x in law.moments(known)]


@jax.jit
def moments(task: Task, choice: Array | None) -> tuple[list[Array], Array]:
    """The mean and the variance."""
    which = 2 if choice is None else task.model.at_far(choice).astype(int)
    (mean, variance), fault = _ask(task, partial(_moments, task.accuracy), 0, which)
    valid = True if choice is None else valid_choice(choice) & _exists(task.model, choice)
    return [_valid(task, x, other=valid) for x in (task.t0 + mean, variance)], fault


def _values(kernel: Callable[..., tuple[Array, Array]], task: Task, *queries: Array) -> Array:
    return kernel(task, *queries)[0]


def by_lane(
    kernel: Callable[..., tuple[Array, Array]], task: Task, *queries: Array
) -> tuple[Array, Array]:
    """Call an elementwise kernel. If the task is solved already, one program serves every shape."""
    if task.solution is None:
        return kernel(task, *queries)
    values = plain.in_fixed_blocks(
        _values,
        *queries,
        otherwise=lambda: _values(kernel, task, *queries),
        dtype=task.model.dtype,
        blocks=plain.Blocks(CHUNK, CHUNK, math.inf),
        static=(kernel,),
        shared=(task,),
    )
    return values, task.solution.fault


def _invert(known: Law, p: Array, pick: Array, at_far: Array | None) -> tuple[Array, Array]:
    never = jnp.zeros(p.shape, bool)
    if at_far is None:
        near, far = jnp.exp(known.ended - known.total)
        at_far = (pick > near) & known.model.two_ends
        never = (pick > near + far) & (known.model.horizon < jnp.inf)
    return jnp.where(never, jnp.inf, law.quantile(known, p, at_far)), at_far.astype(p.dtype)


def invert(task: Task, p: Array, pick: Array, at_far: Array | None) -> tuple[Array, Array, Array]:
    """Times without `t0`, whether each is at the far boundary, and the fault: from uniforms."""
    (t, side), fault = _ask(lax.stop_gradient(task), _invert, 0, p, pick, at_far)
    return t, side == 1, fault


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
