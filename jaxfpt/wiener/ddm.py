"""The drift-diffusion model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, _methods, extend
from jaxfpt._checks import ABSENT
from jaxfpt.extend import parameter
from jaxfpt.process import DRAWN_STEPS, Cost, Drawing, Passage, Paths, Shape, drawing_between
from jaxfpt.wiener import evaluation, methods, parameters, sampling
from jaxfpt.wiener.scaling import Parameters, difference_fits, start_fits


def _unless_zero(value: Any) -> Any:
    known_zero = not _checks.is_traced(value) and np.ndim(value) == 0 and float(value) == 0
    return None if known_zero else value


@extend.model(free=("v", "a", "t0"))
@extend.process
class DDM(extend.BaseProcess):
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
        if _checks.can_refuse(self.w, self.sw) and self.sw is not ABSENT:
            w, sw = np.asarray(self.w), np.asarray(self.sw)
            if (outside := ~start_fits(w, sw)).any():
                raise ValueError(
                    "sw must be under 2 * min(w, 1 - w), so that every start is between the "
                    f"boundaries, but is {_checks.first_offender(sw, outside)} where w is "
                    f"{np.broadcast_to(w, outside.shape)[outside][0]}"
                )
        if _checks.can_refuse(self.t0, self.d) and self.d is not ABSENT:
            t0, d = np.asarray(self.t0), np.asarray(self.d)
            if (outside := ~difference_fits(t0, d)).any():
                raise ValueError(
                    "d must be within 2 * t0 of zero, so that neither non-decision time is "
                    f"negative, but is {_checks.first_offender(d, outside)} where t0 is "
                    f"{np.broadcast_to(t0, outside.shape)[outside][0]}"
                )

    def _parameters(self) -> Parameters:
        sv, sw, st0, d = map(_unless_zero, (self.sv, self.sw, self.st0, self.d))
        return Parameters(self.v, self.a, self.w, self.t0, sv, sw, st0, self.sigma, d)

    def _arguments(self, **arguments: Any) -> tuple[Any, ...]:
        return self._parameters(), *_checks.arguments(self, **arguments)

    def _prepare(self, shape: Any, method: str, options: dict[str, Any]) -> tuple[Any, ...]:
        """The checked shape, method, `dt` and `given` of a draw."""
        parsed, arrays = _methods.parse(methods.METHODS, method, options)
        dt, given = arrays.get("dt"), arrays.get("given")
        whole = _checks.sample_shape(shape, _checks.common_shape(**vars(self), dt=dt, given=given))
        if method == "random_walk" and not _checks.is_traced(self.v, self.sigma, dt):
            pace = (np.asarray(self.v) / np.asarray(self.sigma)) ** 2
            if np.any(pace * np.asarray(dt) > 1):
                limit = 1 / pace.max()
                raise ValueError(f"dt must be at most (sigma / v)^2 = {limit:g} for a random walk")
        return whole, parsed, dt, given

    def _draw(self, key: Array, shape: Any, method: str, options: Any, with_cost: bool) -> Any:
        whole, parsed, dt, given = self._prepare(shape, method, options)
        varies = any(
            not _checks.is_traced(x) and bool(np.all(np.asarray(x) > 0)) for x in (self.sv, self.sw)
        )
        key = _checks.checked_key(key)
        return sampling.sample(key, self._parameters(), dt, given, whole, parsed, varies, with_cost)

    def sample(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> Passage:
        """Draw times and choices.

        Times from the exact methods are differentiable, and the gradient of the mean of a smooth
        function of the time alone is unbiased. For a function of the choice too, use `expect`.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: Exact: `"auto"` (the fastest), `"rejection"`, `"exponential"` or `"inversion"`.
                Approximate: `"euler"`, `"random_walk"`, or `"inversion"` with `grid`.
            **options: `given`, a choice to condition on, for the exact methods. `proposal`,
                `drift_threshold` and `time_threshold` for `"rejection"`. `grid` for `"inversion"`.
                `dt` and `max_steps` for the stepping methods, and `correction` for `"euler"`.
                See docs/sampling.md.
        """
        return self._draw(key, shape, method, options, with_cost=False)[0]

    def sample_with_cost(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> tuple[Passage, Cost]:
        """The draws of `sample`, and the steps, proposals and rounds that each took."""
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
        """The whole paths behind the draws of a stepping method, between 0 and `a`.

        The arguments are those of `sample`, and `horizon`, the decision time to record. It and `dt`
        fix the size of the result, so they must be plain numbers.
        """
        _checks.one_of("method", method, _methods.STEPPING)
        whole, parsed, dt, _ = self._prepare(shape, method, options)
        count = _methods.recorded_steps(parsed, horizon, dt, whole)
        return sampling.paths(
            _checks.checked_key(key), self._parameters(), dt, whole, parsed, count
        )

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """For `plots.paths`: `n` paths over this much decision time."""
        paths = self.paths(key, n, horizon=horizon, dt=horizon / DRAWN_STEPS)
        return drawing_between(paths, self.t0, 0.0, self.a, horizon)

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """For `expect`: a passage at each boundary, and the chance of each."""
        return sampling.both_outcomes(key, self._parameters(), shape)

    def logpdf(self, time: ArrayLike, choice: ArrayLike) -> Array:  # type: ignore[override]
        """The joint log density of time and choice; `-inf` up to the non-decision time."""
        return evaluation.logpdf(*self._arguments(time=time, choice=choice))

    def pdf(self, time: ArrayLike, choice: ArrayLike) -> Array:  # type: ignore[override]
        """The joint density of time and choice."""
        return jnp.exp(self.logpdf(time, choice))

    def cdf(self, time: ArrayLike, choice: ArrayLike) -> Array:  # type: ignore[override]
        """The probability of making this choice by this time."""
        return evaluation.cdf(*self._arguments(time=time, choice=choice))

    def logsf(self, time: ArrayLike) -> Array:
        """The log probability that neither boundary has been reached by this time."""
        return evaluation.logsf(*self._arguments(time=time))

    def quantile(self, p: ArrayLike, choice: ArrayLike) -> Array:  # type: ignore[override]
        """The time by which a fraction `p` of the trials with this choice have ended."""
        return evaluation.quantile(*self._arguments(p=p, choice=choice))

    def probability(self, choice: ArrayLike) -> Array:  # type: ignore[override]
        """The probability of this choice."""
        return evaluation.probability(*self._arguments(choice=choice))

    def mean(self, choice: ArrayLike | None = None) -> Array:
        """The mean time, over both choices or given one."""
        return evaluation.mean(*self._arguments(choice=ABSENT if choice is None else choice))

    def variance(self, choice: ArrayLike | None = None) -> Array:
        """The variance of the time, over both choices or given one."""
        return evaluation.variance(*self._arguments(choice=ABSENT if choice is None else choice))
