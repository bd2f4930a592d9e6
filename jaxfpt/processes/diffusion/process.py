"""`Diffusion`: the general diffusion in one dimension."""

import math
from collections.abc import Callable, Sequence
from dataclasses import field
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import ABSENT, NO_LOWER, NO_UPPER, Real, Shape
from jaxfpt._xla.tracing import concrete, is_traced
from jaxfpt.delays.delayed import Delayed
from jaxfpt.delays.distributions import Delay
from jaxfpt.extend import parameter, setting
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import DRAWN_STEPS, Cost, Drawing, Passage, Paths, drawing_between
from jaxfpt.numerics.special import log_of_positive
from jaxfpt.processes.diffusion import evaluation, faults, fields, jumps, routes
from jaxfpt.processes.diffusion.model import START_SHAPES
from jaxfpt.processes.diffusion.samplers import dispatch
from jaxfpt.processes.diffusion.solver import galerkin, solve
from jaxfpt.processes.diffusion.task import LawRoute, Needs, Task, run_refining
from jaxfpt.processes.methods import STEPPING, Method, recorded_steps
from jaxfpt.processes.wiener import parameters

# The likelihood often rises all the way to a start that does not vary, so a fit has a limit.
_FITTED_SHAPES = _checks.Range(1, 100, includes_low=True, includes_high=True)
START_SHAPE = extend.Parameter(START_SHAPES, guess=4.0, fitted=_FITTED_SHAPES)

_OfTime = ArrayLike | Callable[[Array], ArrayLike]
_OfState = ArrayLike | Callable[[Array, Array], ArrayLike]
# A fit may refine the solver through this many levels.
_LEVELS = 4
_ANSWERING = (
    "sample",
    "logpdf",
    "pdf",
    "cdf",
    "logsf",
    "quantile",
    "probability",
    "mean",
    "variance",
)


@extend.process
class Diffusion(extend.BaseProcess):
    """The process dX = drift dt + noise dW, in Ito's sense, until it reaches a boundary.

    Functions compute with `jax.numpy`, and are called with scalars. The numbers that they close
    over are parameters like any other: they broadcast, and can be differentiated. Time, in those
    functions and in `horizon`, does not include `t0`. With one boundary, `choice` may be left out.

    Attributes:
        drift: A number, or a function of `(x, t)`.
        noise: A positive number, or a function of `(x, t)`.
        upper: A number, or a function of `t`. Infinite for none.
        lower: A number, or a function of `t`. Boundaries that meet end the process.
        x0: The start.
        t0: Non-decision time, added to every passage time.
        horizon: When to stop waiting. It must be finite unless passage is certain.
        sv: The standard deviation, across trials, of a normal number that is added to the drift.
        sx0: The width of a range of starts across trials, centred on `x0`.
        st0: The width of a uniform non-decision time across trials, from `t0` to `t0 + st0`.
        start_shape: By default the start is uniform over its range. With this number, which is 1
            or more, it is Beta(`start_shape`, `start_shape`), and may reach right to a boundary.
        delay: In place of `st0`, a distribution from `jaxfpt.delays` that is added to `t0`.
        reflect: `"lower"` or `"upper"`, if that boundary reflects and only the other absorbs.
        accuracy: The error allowed in a probability from the solver.
        nodes: The solver's first resolution in position; by default one that suits `accuracy`.
        jumps: The times at which the drift or the noise jumps, or a boundary has a corner. One
            that is written as a comparison such as `t > onset` need not be listed. Of the others,
            list any that lasts under 1 ms, a long train of them, and any whose time is to be
            differentiated. Each time is a number, or an array that broadcasts like a parameter.
        refinements: How many times the resolution may be doubled, for each set of parameters that
            needs it. Under `jit` or `vmap` every one is compiled, so fewer compile sooner.
        shortcuts: Whether to use a closed form, or to share solves between sets of parameters,
            where that is within `accuracy`. If false, each distinct set is solved by itself.

    Example:
        >>> leaky = Diffusion(lambda x, t: 1.0 - 0.5 * x, upper=1.0, lower=-1.0, t0=0.3)
        >>> collapsing = Diffusion(1.0, upper=lambda t: 1 - t / 2, lower=lambda t: t / 2 - 1)
    """

    drift: _OfState = parameter(_checks.REAL, role="drift")
    noise: _OfState = parameter(_checks.POSITIVE, 1.0)
    upper: _OfTime = parameter(_checks.REAL, NO_UPPER)
    lower: _OfTime = parameter(_checks.REAL, NO_LOWER)
    x0: ArrayLike = parameter(_checks.REAL, 0.0)
    t0: ArrayLike = parameter(parameters.T0, 0.0)
    horizon: ArrayLike = parameter(_checks.Range(0, includes_high=True), math.inf)
    sv: ArrayLike = parameter(parameters.SV, ABSENT, in_evidence_units=False)
    sx0: ArrayLike = parameter(parameters.SX0, ABSENT)
    st0: ArrayLike = parameter(parameters.ST0, ABSENT)
    start_shape: ArrayLike | None = field(
        default=None, kw_only=True, metadata=parameter(START_SHAPE).metadata
    )
    delay: Delay | None = field(default=None, kw_only=True)
    reflect: str | None = setting(None)
    accuracy: float = setting(1e-4)
    nodes: int | None = setting(None)
    jumps: Sequence[ArrayLike] | ArrayLike = field(default=(), kw_only=True)
    refinements: int = setting(3)
    shortcuts: bool = setting(True)

    # A fit sets this to the solver's level of refinement, and a factor on the error it allows.
    _effort = None
    # `fault` sets this to a list, which collects the faults in place of raising them.
    _faults = None

    def __post_init__(self) -> None:
        vars(self).update(fields.checked(vars(self), extend.parameters_of(self)))

    @property
    def choices(self) -> tuple[int, ...]:  # type: ignore[override]
        """The choices that can occur: 0 if the lower boundary absorbs, and 1 if the upper does."""
        return fields.choices(vars(self))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the fields, and the numbers that they close over, broadcast to."""
        return _checks.common_shape(**vars(self))

    @property
    def solver_levels(self) -> int:
        """The levels of the Fokker-Planck solver, or 0 if the density has a closed form."""
        return 0 if self.shortcuts and fields.has_straight_lines(vars(self)) else _LEVELS

    @property
    def has_horizon(self) -> bool:
        """Whether `horizon` may be finite."""
        return fields.has_horizon(vars(self))

    def with_effort(self, level: int, slack: ArrayLike) -> Self:
        """Copy the process, with its solver at this `level` and allowed `slack` times the error."""
        return self._with(_effort=(level, slack))

    def _with_delay(self, delay: Delay) -> Self | None:
        return self._with(delay=delay) if fields.delay(vars(self)) is None else None

    def count_solves(self) -> int:
        """See `BaseProcess.count_solves`."""
        task = self._task(for_density=True)
        return task.route.count_solves(task)

    def _gradient_guard(self) -> Array | None:
        if not is_traced(self):
            return None
        return jumps.guard(fields.model(vars(self), jnp.result_type(float))[0])

    def _task(self, *arguments: object, for_density: bool = False) -> Task:
        """Choose the route to the law, with every level of refinement unless a fit has set one."""
        model, t0, delay = fields.model(vars(self), _checks.float_type(self, *arguments))
        model, is_fitted = jumps.with_switches(model), self._effort is not None
        levels = [*range(self.refinements + 1)] if self._effort is None else [self._effort[0]]
        route: LawRoute = routes.Solver() if self.is_solved else routes.ClosedForm()
        may_cut_short = for_density and self.shortcuts and self.is_solved
        # A fit goes on to finer levels where Galerkin's method is not accurate, so it tries that.
        if may_cut_short and is_fitted and not self.has_horizon and galerkin.applies(model, delay):
            if levels[0] < galerkin.LEVELS:
                route = routes.Galerkin(levels[0])
            else:  # Galerkin's method can fail on an easy process, so begin a level coarser.
                levels = [levels[0] - 1]
        task = Task(
            model=model,
            t0=t0,
            slack=1.0 if self._effort is None else self._effort[1],
            levels=tuple(solve.resolution(model, self.accuracy, self.nodes, x) for x in levels),
            shortcuts=self.shortcuts,
            route=route,
            is_provisional=is_fitted,
            interpolates=self.shortcuts,
            delay=delay,
        )
        return task.tilted() if may_cut_short and route.is_refined else task

    def _run(
        self,
        kernel: Callable[..., tuple[Any, Array]],
        task: Task,
        needs: Needs | None,
        *arguments: object,
    ) -> Any:
        """Run a kernel as `run_refining` does, and raise its fault if that can be seen."""
        zero = self._gradient_guard()
        result, fault = run_refining(kernel, task, arguments, needs)
        if self._faults is not None:
            self._faults.append(fault)
        elif _checks.can_refuse() and (codes := concrete(fault)) is not None:
            faults.report(codes)
        if zero is None:
            return result
        return jax.tree.map(
            lambda x: x + zero.astype(x.dtype) if x.dtype.kind == "f" else x, result
        )

    def _ask(self, question: Question, x: Any, choice: Any) -> Array:
        is_density = question is Question.DENSITY
        task = self._task(x, choice, for_density=is_density)
        if question in (Question.MEAN, Question.VARIANCE):
            mean, variance = self._run(evaluation.moments, task, Needs(), choice)
            return mean if question is Question.MEAN else variance
        until = x if is_density or question is Question.SURVIVAL else 0.0
        needs = Needs(until, whole=not is_density) if task.route.is_refined else None
        kernel = partial(task.route.call, evaluation.ELEMENTWISE[question], is_density)
        return self._run(kernel, task, needs, x, choice)

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`. The time includes any delay beyond `t0`."""
        return self._with(t0=0.0).logpdf(t, choice)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`. The later tail has only an absolute accuracy."""
        ended = self._with(t0=0.0).cdf(t, choice)
        return log_of_positive(jnp.where(later, self.probability(choice) - ended, ended))

    def log_never(self) -> Array:
        """See `BaseProcess.log_never`."""
        return self.logsf(jnp.inf)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """See `BaseProcess.draw`."""
        return self._with(t0=0.0).sample(key, shape)

    def fault(self, method: str, /, *arguments: object, **options: object) -> Array:
        """Say why a method gives NaN under `jit` or `vmap`, where it cannot raise an error.

        Args:
            method: The name of `sample`, or of an evaluating method such as `logpdf` or `mean`.
            *arguments: Its arguments. The call is made again, and takes as long.
            **options: Its keyword arguments.

        Returns:
            A code for each element of that method's result, which is 0 where that is not NaN.
            `Fault(code).reason` gives the cause and the remedy.

        Example:
            >>> from jaxfpt import Fault
            >>> def why(x0):
            ...     process = Diffusion(1.0, upper=1.0, lower=-1.0, x0=x0)
            ...     return process.fault("sample", jax.random.key(0), method="euler", dt=0.01)
            >>> [Fault(code).name for code in jax.vmap(why)(jnp.array([0.0, 2.0])).tolist()]
            ['NONE', 'START']
        """
        seen = list[Array]()
        call = getattr(self._with(_faults=seen), _checks.one_of("method", method, _ANSWERING))
        values = jax.tree.leaves(call(*arguments, **options))[0]
        return faults.first_of(*seen, (jnp.isnan(values), faults.Fault.ARGUMENT))

    def _prepare(
        self, shape: Shape, method: str, options: dict[str, Any]
    ) -> tuple[tuple[int, ...], Method, dict[str, Real]]:
        """Check the arguments of a draw, and return its shape, method and array-valued options."""
        self.response_kind.check_possible(options.get("given"), "given")
        parsed, arrays = dispatch.parse_method(self._task(), method, options)
        whole = _checks.sample_shape(shape, _checks.common_shape(**vars(self), **arrays))
        return whole, parsed, arrays

    def _draw(
        self, key: Array, shape: Shape, method: str, options: dict[str, Any], with_cost: bool
    ) -> tuple[Passage, Cost]:
        whole, parsed, arrays = self._prepare(shape, method, options)
        kernel = partial(dispatch.sample, shape=whole, method=parsed, with_cost=with_cost)
        needs = Needs() if parsed.name == "inversion" else None
        return self._run(kernel, self._task(arrays), needs, _checks.checked_key(key), arrays)

    def sample(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> Passage:
        """Draw times and choices. With no passage by the horizon, the time is infinite.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: Exact, if nothing depends on time or reflects: `"clock"` and `"girsanov"`.
                Exact for straight boundaries: `"lines"`. To the solver's `accuracy`: `"inversion"`.
                `"auto"` is the first of these that applies. Approximate, and not differentiable:
                `"euler"`, `"random_walk"` and `"piecewise"`.
            **options: `given`, a choice to condition on; `before`, a time to condition on passage
                by; `dt` for steps; and more for each method, in docs/models/diffusion.md.

        Returns:
            A `Passage` of response times, `t0` included, and choices: 1 for the upper boundary
            and 0 for the lower.

        Example:
            >>> process = Diffusion(1.0, upper=1.0, lower=-1.0)
            >>> time, choice = process.sample(jax.random.key(0), 100, "euler", dt=0.001)
        """
        return self._draw(key, shape, method, options, with_cost=False)[0]

    def sample_with_cost(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> tuple[Passage, Cost]:
        """Draw as `sample` does, and count the work that each draw took.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: Any method of `sample`.
            **options: The options of that method.

        Returns:
            The `Passage` that `sample` gives, and a `Cost` with the steps, proposals, rounds and
            points of each draw.

        Example:
            >>> process = Diffusion(1.0, upper=1.0, lower=-1.0)
            >>> passage, cost = process.sample_with_cost(jax.random.key(0), 100, "euler", dt=0.001)
        """
        return self._draw(key, shape, method, options, with_cost=True)

    def paths(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "euler",
        *,
        horizon: float | None = None,
        **options: Any,
    ) -> Paths:
        """Simulate the whole paths behind the draws of a stepping method.

        Args:
            key: A JAX random key.
            shape: The shape of the batch of paths; by default that of the parameters.
            method: `"euler"` or `"random_walk"`.
            horizon: How much decision time to record; by default the process's own `horizon`.
            **options: The step `dt`, which is required, and `correction` for `"euler"`. `dt` and
                `horizon` fix the size of the result, so they must be plain numbers.

        Returns:
            `Paths`, whose positions `[..., step]` are NaN after the path has ended.

        Example:
            >>> process = Diffusion(1.0, upper=1.0, lower=-1.0)
            >>> paths = process.paths(jax.random.key(0), 5, horizon=2.0, dt=0.01)
        """
        _checks.one_of("method", method, STEPPING)
        whole, parsed, arrays = self._prepare(shape, method, options)
        until = self.horizon if horizon is None else horizon
        count = recorded_steps(parsed, until, arrays["dt"], whole)
        kernel, dt = partial(dispatch.paths, shape=whole, method=parsed, count=count), arrays["dt"]
        return self._run(kernel, self._task(dt), None, _checks.checked_key(key), dt)

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """Give `plots.paths` the `n` paths that it draws, over `horizon` of decision time."""
        if (delay := fields.delay(vars(self))) is not None:
            return Delayed(self._with(st0=ABSENT, delay=None), delay).trajectories(key, n, horizon)
        paths = self.paths(key, n, horizon=horizon, dt=horizon / DRAWN_STEPS)
        return drawing_between(paths, self.t0, self.lower, self.upper, horizon)

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """Give `expect` a passage at each boundary and none at all, and the probability of each."""
        needs = Needs() if self.is_solved else None
        return self._run(partial(dispatch.outcomes, shape=shape), self._task(), needs, key)
