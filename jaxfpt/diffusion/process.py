"""The general diffusion."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import field
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, _methods, extend
from jaxfpt._checks import ABSENT, NO_LOWER, NO_UPPER, Real
from jaxfpt.delays.delayed import Delayed
from jaxfpt.delays.distributions import Delay
from jaxfpt.diffusion import (
    evaluation,
    faults,
    fields,
    methods,
    refining,
    sampling,
    smoothed,
    solver,
    switches,
)
from jaxfpt.diffusion.model import START_SHAPES
from jaxfpt.diffusion.task import Task
from jaxfpt.extend import parameter, setting
from jaxfpt.numerics.meshes import on_any_mesh
from jaxfpt.process import (
    DRAWN_STEPS,
    Cost,
    Drawing,
    Passage,
    Paths,
    Shape,
    drawing_between,
)
from jaxfpt.wiener import parameters

# The likelihood often rises all the way to a start that does not vary, so a fit has a limit.
_FITTED_SHAPES = _checks.Range(1, 100, includes_low=True, includes_high=True)
START_SHAPE = extend.Parameter(START_SHAPES, guess=4.0, fitted=_FITTED_SHAPES)

_OfTime = ArrayLike | Callable[[Array], ArrayLike]
_OfState = ArrayLike | Callable[[Array, Array], ArrayLike]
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


@on_any_mesh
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
    def is_solved(self) -> bool:
        """Whether the density comes from the Fokker-Planck solver, and has no closed form."""
        return not (self.shortcuts and fields.has_straight_lines(vars(self)))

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
        return self._for_density(self._task()).count_solves()

    def _gradient_guard(self) -> Array | None:
        if not _checks.is_traced(self):
            return None
        return switches.guard(fields.model(vars(self), jnp.result_type(float))[0])

    def _task(self, *arguments: ArrayLike) -> Task:
        """Gather what a kernel needs, with every level of refinement unless a fit has set one."""
        model, t0, delay = fields.model(vars(self), _checks.float_type(self, *arguments))
        model = switches.with_switches(model)
        levels = range(self.refinements + 1) if self._effort is None else self._effort[:1]
        slack = 1.0 if self._effort is None else self._effort[1]
        resolution = partial(solver.resolution, model, self.accuracy, self.nodes)
        resolutions, is_fitted = tuple(map(resolution, levels)), self._effort is not None
        is_closed, shortcuts = not self.is_solved, self.shortcuts
        return Task(
            model, t0, slack, resolutions, shortcuts, is_closed, is_fitted, shortcuts, delay
        )

    def _for_density(self, task: Task) -> Task:
        """The task with whichever shortcut serves `logpdf` alone."""
        # A fit goes on to finer levels where `smoothed` is not accurate, and so can try it first.
        may_smooth = task.shortcuts and smoothed.applies(task.model, task.delay)
        if self._effort is None or self.has_horizon or not may_smooth:
            return task.tilted()
        if (level := self._effort[0]) < smoothed.LEVELS:
            return dataclasses.replace(task, smoothing=level)
        # That solver gives way for other reasons than a hard process, so this one begins coarser.
        coarser = solver.resolution(task.model, self.accuracy, self.nodes, level - 1)
        return dataclasses.replace(task, levels=(coarser,)).tilted()

    def _run(
        self,
        kernel: Callable[..., tuple[Any, Array]],
        *arguments: object,
        solve: tuple[ArrayLike, bool] | None = (0.0, True),
        adapt: Callable[[Task], Task] = lambda task: task,
        **static: object,
    ) -> Any:
        """Run a kernel as `refining.run` does, and raise its fault if that can be seen."""
        task = adapt(self._task(*(x for x in jax.tree.leaves(arguments) if not _checks.is_key(x))))
        solve, zero = solve if task.smoothing is None else None, self._gradient_guard()
        result, fault = refining.run(partial(kernel, **static), task, arguments, solve)
        if self._faults is not None:
            self._faults.append(fault)
        elif _checks.can_refuse() and (codes := refining.codes_of(fault)) is not None:
            faults.report(codes)
        if zero is None:
            return result
        return jax.tree.map(
            lambda x: x + zero.astype(x.dtype) if x.dtype.kind == "f" else x, result
        )

    def _read(
        self,
        kernel: Callable[..., tuple[Array, Array]],
        *queries: object,
        solve: tuple[ArrayLike, bool] = (0.0, True),
    ) -> Array:
        """`_run` a kernel that reads the solution lane by lane."""
        adapt = self._for_density if kernel is evaluation.logpdf else lambda task: task
        needs = solve if self.is_solved else None
        return self._run(partial(evaluation.by_lane, kernel), *queries, solve=needs, adapt=adapt)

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

    def _arguments(self, **arguments: ArrayLike | None) -> tuple[Real | None, Real | None]:
        if arguments.get("choice", ABSENT) is None:
            if len(self.choices) > 1:
                raise ValueError("this process has two boundaries, so say which: give a choice")
            arguments["choice"] = self.choices[0]
        return _checks.arguments(self, **arguments)

    def _possible(self, choice: ArrayLike | None, name: str = "choice") -> ArrayLike | None:
        """Return a choice to condition on, after checking that its boundary absorbs."""
        if len(self.choices) == 1 and choice is not None and _checks.can_refuse(choice):
            (only,), upper = self.choices, np.asarray(_checks.checked_choice(choice, name)) == 1
            if np.any(upper != only):
                raise ValueError(f"{name} must be {only}: only that boundary absorbs")
        return choice

    def _prepare(
        self, shape: Shape, method: str, options: dict[str, Any]
    ) -> tuple[tuple[int, ...], _methods.Method, dict[str, Real]]:
        """Check the arguments of a draw, and return its shape, method and array-valued options."""
        self._possible(options.get("given"), "given")
        parsed, arrays = methods.parse(self._task(), method, options)
        return (
            _checks.sample_shape(shape, _checks.common_shape(**vars(self), **arrays)),
            parsed,
            arrays,
        )

    def _draw(
        self, key: Array, shape: Shape, method: str, options: dict[str, Any], with_cost: bool
    ) -> tuple[Passage, Cost]:
        whole, parsed, arrays = self._prepare(shape, method, options)
        static: dict[str, Any] = {"shape": whole, "method": parsed, "with_cost": with_cost}
        if parsed.name != "inversion":
            static["solve"] = None
        return self._run(sampling.sample, _checks.checked_key(key), arrays, **static)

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
                by; `dt` for steps; and more for each method, in docs/diffusion.md.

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
        _checks.one_of("method", method, _methods.STEPPING)
        whole, parsed, arrays = self._prepare(shape, method, options)
        until = self.horizon if horizon is None else horizon
        count = _methods.recorded_steps(parsed, until, arrays["dt"], whole)
        static: dict[str, Any] = {"shape": whole, "method": parsed, "count": count, "solve": None}
        return self._run(sampling.paths, _checks.checked_key(key), arrays["dt"], **static)

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """Give `plots.paths` the `n` paths that it draws, over `horizon` of decision time."""
        if (delay := fields.delay(vars(self))) is not None:
            return Delayed(self._with(st0=ABSENT, delay=None), delay).trajectories(key, n, horizon)
        paths = self.paths(key, n, horizon=horizon, dt=horizon / DRAWN_STEPS)
        return drawing_between(paths, self.t0, self.lower, self.upper, horizon)

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """Give `expect` a passage at each boundary and none at all, and the probability of each."""
        solve = (0.0, True) if self.is_solved else None
        return self._run(sampling.outcomes, key, shape=shape, solve=solve)

    def logpdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The joint log density of a response time and a choice.

        Args:
            time: Response times, `t0` included.
            choice: 1 for the upper boundary, 0 for the lower. Optional if only one absorbs.

        Returns:
            Log densities in the broadcast shape of the arguments and the parameters; `-inf` up to
            `t0` and past the horizon.

        Example:
            >>> score = Diffusion(1.0, upper=1.0, lower=-1.0).logpdf(0.6, 1)
        """
        arguments = self._arguments(time=time, choice=choice)
        return self._read(evaluation.logpdf, *arguments, solve=(time, False))

    def cdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The probability of making this choice by this time.

        Args:
            time: Response times, `t0` included.
            choice: 1 for the upper boundary, 0 for the lower. Optional if only one absorbs.

        Returns:
            The defective distribution function, which rises to `probability(choice)`.

        Example:
            >>> fast_errors = Diffusion(1.0, upper=1.0, lower=-1.0).cdf(0.6, 0)
        """
        return self._read(evaluation.cdf, *self._arguments(time=time, choice=choice))

    def logsf(self, time: ArrayLike) -> Array:
        """The log survival function: the log probability of no passage by this time.

        Args:
            time: Response times, `t0` included.

        Returns:
            Log probabilities, which are the log-likelihoods of trials censored at these times.

        Example:
            >>> missed = jnp.exp(Diffusion(1.0, upper=1.0, lower=-1.0).logsf(2.0))
        """
        times, _ = self._arguments(time=time)
        return self._read(evaluation.logsf, times, solve=(time, True))

    def quantile(self, p: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The time by which a fraction `p` of the trials with this choice have ended.

        Args:
            p: Fractions from 0 to 1 of the trials that end in this choice.
            choice: 1 for the upper boundary, 0 for the lower. Optional if only one absorbs.

        Returns:
            Response times, `t0` included. The arguments and parameters broadcast.

        Example:
            >>> median = Diffusion(1.0, upper=1.0, lower=-1.0).quantile(0.5, 1)
        """
        return self._read(evaluation.quantile, *self._arguments(p=p, choice=self._possible(choice)))

    def _moments(self, choice: ArrayLike | None) -> tuple[Array, Array]:
        given = ABSENT if choice is None else self._possible(choice)
        return self._run(evaluation.moments, self._arguments(choice=given)[1])
