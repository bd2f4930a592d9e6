"""The drift-diffusion model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import ABSENT, Real, Shape
from jaxfpt._xla import fixed_blocks
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend import BaseProcess, parameter
from jaxfpt.extend.declarations import is_declared, parameters_of
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import DRAWN_STEPS, Cost, Drawing, Passage, Paths, drawing_between
from jaxfpt.processes.methods import STEPPING, Method, parse, recorded_steps
from jaxfpt.processes.wiener import parameters
from jaxfpt.processes.wiener.law import (
    Parameters,
    WienerLaw,
    are_compatible,
    as_floats,
    difference_fits,
    law_of,
    start_fits,
)
from jaxfpt.processes.wiener.samplers import dispatch

_OPTIONAL = ("sv", "sw", "st0", "d")


def _unless_zero(value: ArrayLike) -> ArrayLike | None:
    """Replace a scalar that is known to be 0 by None, so that the kernels leave its term out."""
    return None if _checks.is_known(value, 0) else value


def check_start_range(w: ArrayLike, sw: ArrayLike) -> None:
    """Raise an error if a concrete range of starts reaches a boundary."""
    if _checks.can_refuse(w, sw) and sw is not ABSENT:
        w, sw = np.asarray(w), np.asarray(sw)
        if (outside := ~start_fits(w, sw)).any():
            raise ValueError(
                "sw must be under 2 * min(w, 1 - w), so that every start is between the "
                f"boundaries, but is {_checks.first_offender(sw, outside)} where w is "
                f"{np.broadcast_to(w, outside.shape)[outside][0]}"
            )


@extend.model(free=("v", "a", "t0"))
@extend.process
class DDM(BaseProcess):
    """A Wiener process with drift between two constant boundaries.

    The parameters broadcast against each other and against the arguments of each method.

    Attributes:
        v: Drift, positive towards the upper boundary.
        a: Distance between the boundaries.
        w: Start, as a fraction of `a` above the lower boundary.
        t0: Non-decision time, added to every passage time.
        sv: Standard deviation of a normal drift across trials.
        sw: Width of a uniform start across trials, centred on `w` and in its units.
        st0: Width of a uniform non-decision time across trials, from `t0` to `t0 + st0`.
        sigma: Noise: the standard deviation that the process gains in one unit of time.
        d: How much sooner the upper response is made than the lower. The non-decision time is
            `t0 - d / 2` for the upper and `t0 + d / 2` for the lower, as in rtdists and fast-dm.

    Example:
        >>> ddm = DDM(v=1.0, a=2.0, t0=0.3)
        >>> print(f"{ddm.probability(1):.3f}")
        0.881
    """

    v: ArrayLike = parameter(parameters.V)
    a: ArrayLike = parameter(parameters.A)
    w: ArrayLike = parameter(parameters.W, 0.5)
    t0: ArrayLike = parameter(parameters.T0, 0.0)
    sv: ArrayLike = parameter(parameters.SV, ABSENT)
    sw: ArrayLike = parameter(parameters.SW, ABSENT)
    st0: ArrayLike = parameter(parameters.ST0, ABSENT)
    sigma: ArrayLike = parameter(parameters.SIGMA, 1.0)
    d: ArrayLike = parameter(parameters.D, ABSENT)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_start_range(self.w, self.sw)
        if _checks.can_refuse(self.t0, self.d) and self.d is not ABSENT:
            t0, d = np.asarray(self.t0), np.asarray(self.d)
            if (outside := ~difference_fits(t0, d)).any():
                raise ValueError(
                    "d must be within 2 * t0 of zero, so that neither non-decision time is "
                    f"negative, but is {_checks.first_offender(d, outside)} where t0 is "
                    f"{np.broadcast_to(t0, outside.shape)[outside][0]}"
                )

    def onset(self, choice: Array) -> ArrayLike:
        """The shortest non-decision time of a choice."""
        if self.d is ABSENT:
            return self.t0
        return self.t0 + jnp.where(choice == 1, -0.5, 0.5) * self.d

    def _parameters(self) -> Parameters[ArrayLike]:
        sv, sw, st0, d = map(_unless_zero, (self.sv, self.sw, self.st0, self.d))
        return Parameters(self.v, self.a, self.w, self.t0, sv, sw, st0, self.sigma, d)

    def is_valid(self) -> ArrayLike:
        """Where `sw` and `d` fit the other parameters."""
        return are_compatible(*as_floats(self._parameters()))

    @property
    def _law(self) -> WienerLaw:
        return law_of(*as_floats(self._parameters()))

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return self._law.log_density(jnp.asarray(t, _checks.float_type(self, t)), choice)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`."""
        return self._law.log_tail(jnp.asarray(t, _checks.float_type(self, t)), choice, later)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """See `BaseProcess.draw`."""
        return self._with(t0=0.0, d=ABSENT).sample(key, shape)

    def _absent_if_zero(self) -> dict[str, Any]:
        """The optional fields that are 0. Once it is traced, each would still cost its work."""
        return {name: ABSENT for name in _OPTIONAL if _checks.is_known(getattr(self, name), 0)}

    def _ask(self, question: Question, x: Real | None, choice: Real | None) -> Array:
        # A subclass that is not under `extend.process` is no pytree, and cannot be compiled.
        process = (
            self if is_declared(self) else DDM(**{x: vars(self)[x] for x in parameters_of(DDM)})
        )
        return BaseProcess._ask(process._with(**self._absent_if_zero()), question, x, choice)

    def _blocks(self, question: Question) -> fixed_blocks.Blocks:
        has_range = self.sw is not ABSENT or self.st0 is not ABSENT
        if question is Question.DENSITY and not has_range:
            return fixed_blocks.LIGHT
        return fixed_blocks.HEAVY if has_range or self.sv is not ABSENT else fixed_blocks.MEDIUM

    def _is_elementwise(self, question: Question) -> bool:
        return True

    def _prepare(
        self, shape: Shape, method: str, options: dict[str, Any]
    ) -> tuple[tuple[int, ...], Method, Real | None, Real | None]:
        """Check the arguments of a draw, and return its shape, method, `dt` and `given`."""
        parsed, arrays = parse(dispatch.METHODS, method, options)
        dt, given = arrays.get("dt"), arrays.get("given")
        whole = _checks.sample_shape(shape, _checks.common_shape(**vars(self), dt=dt, given=given))
        if method == "random_walk" and not is_traced(self.v, self.sigma, dt):
            pace = (np.asarray(self.v) / np.asarray(self.sigma)) ** 2
            if np.any(pace * np.asarray(dt) > 1):
                limit = 1 / pace.max()
                raise ValueError(f"dt must be at most (sigma / v)^2 = {limit:g} for a random walk")
        return whole, parsed, dt, given

    def _draw(
        self, key: Array, shape: Shape, method: str, options: dict[str, Any], with_cost: bool
    ) -> tuple[Passage, Cost]:
        whole, parsed, dt, given = self._prepare(shape, method, options)
        key = _checks.checked_key(key)
        return dispatch.sample(key, self._parameters(), dt, given, whole, parsed, with_cost)

    def sample(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> Passage:
        """Draw times and choices.

        Times from the exact methods are differentiable, and the gradient of the mean of a smooth
        function of the time alone is unbiased. For a function of the choice too, use `expect`.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: Exact: `"auto"`, `"table"`, `"rejection"`, `"exponential"` or `"inversion"`.
                Approximate: `"euler"`, `"random_walk"`, or `"inversion"` with `grid`.
            **options: `given`, a choice to condition on, for the exact methods. `proposal`,
                `drift_threshold` and `time_threshold` for `"rejection"`. `grid` for `"inversion"`.
                `dt` and `max_steps` for the stepping methods, and `correction` for `"euler"`.
                See docs/models/sampling.md.

        Returns:
            A `Passage` of response times, the non-decision time included, and choices: 1 for the
            upper boundary and 0 for the lower.

        Example:
            >>> time, choice = DDM(v=1.0, a=2.0, t0=0.3).sample(jax.random.key(0), 1000)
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
            The `Passage` that `sample` gives, and a `Cost` with the steps, proposals and rounds
            of each draw.

        Example:
            >>> passage, cost = DDM(v=1.0, a=2.0).sample_with_cost(jax.random.key(0), 1000)
        """
        return self._draw(key, shape, method, options, with_cost=True)

    def paths(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "euler",
        *,
        horizon: float,
        **options: Any,
    ) -> Paths:
        """Simulate the whole paths behind the draws of a stepping method.

        Args:
            key: A JAX random key.
            shape: The shape of the batch of paths; by default that of the parameters.
            method: `"euler"` or `"random_walk"`.
            horizon: How much decision time to record.
            **options: The step `dt`, which is required, and `correction` for `"euler"`. `dt` and
                `horizon` fix the size of the result, so they must be plain numbers.

        Returns:
            `Paths`, whose positions `[..., step]` run between the boundaries at 0 and `a`, and
            are NaN after the path has ended.

        Example:
            >>> paths = DDM(v=1.0, a=2.0).paths(jax.random.key(0), 5, horizon=2.0, dt=0.01)
        """
        _checks.one_of("method", method, STEPPING)
        whole, parsed, dt, _ = self._prepare(shape, method, options)
        assert dt is not None  # Every stepping method requires it.
        count = recorded_steps(parsed, horizon, dt, whole)
        return dispatch.paths(
            _checks.checked_key(key), self._parameters(), dt, whole, parsed, count
        )

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """Give `plots.paths` the `n` paths that it draws, over `horizon` of decision time."""
        paths = self.paths(key, n, horizon=horizon, dt=horizon / DRAWN_STEPS)
        return drawing_between(paths, self.t0, 0.0, self.a, horizon)

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """Give `expect` a passage at each boundary, and the probability of each."""
        return dispatch.both_outcomes(key, self._parameters(), shape)

    def probability(self, choice: ArrayLike | None = None) -> Array:
        """The probability of ever making this choice: 1 for the upper boundary, 0 for the lower."""
        return self._check_and_ask(Question.PROBABILITY, choice=choice)
