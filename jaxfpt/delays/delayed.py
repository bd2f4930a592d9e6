"""Any process, with a non-decision time that varies across trials."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt.delays import convolution
from jaxfpt.delays.distributions import Delay
from jaxfpt.extend import BaseProcess, derived
from jaxfpt.extend.processes import is_declared
from jaxfpt.numerics import plain
from jaxfpt.numerics.meshes import on_any_mesh
from jaxfpt.numerics.special import log_of_positive
from jaxfpt.numerics.streams import open_streams, wrapper_keys
from jaxfpt.process import Drawing, Passage, Shape


def checked_delay(delay: object) -> Delay:
    if not (isinstance(delay, Delay) and is_declared(delay)):
        raise ValueError(
            "delay must be a Uniform, TruncatedNormal, Lognormal or Gamma from jaxfpt.delays, "
            f"but is {delay!r:.80}. A delay that does not vary is the process's own t0"
        )
    return delay


@partial(jax.jit, static_argnames="shape")
def _later(time: Array, delay: Delay, key: Array, shape: tuple[int, ...]) -> Array:
    """Times with a draw of the delay added."""
    delay, valid = delay._sanitised(time.dtype)
    drawn = delay._draw(open_streams(key, shape), time.dtype)
    return jnp.where(valid, time + delay.earliest + drawn, jnp.nan)


def _logsf(delayed: "Delayed", time: Array) -> Array:
    delayed, valid, (time,) = derived.prepared(delayed, time)
    process, delay = delayed.process, delayed._lane_delay
    lanes = jnp.broadcast_shapes(delayed.batch_shape, time.shape)
    codes = jnp.array(process.choices).reshape(-1, *(1,) * len(lanes))
    first = jnp.broadcast_to(process.onset(codes), (len(codes), *lanes)).min(0)
    t = time - first - delay.earliest
    value = convolution.log_pending(lambda t: process.logsf(first + t), 0.0, delay, t)
    return jnp.where(valid & ~jnp.isnan(process.logsf(time)), jnp.minimum(value, 0), jnp.nan)


@on_any_mesh
@extend.process
class Delayed(BaseProcess):
    """A process with an independent, random non-decision time added to each response.

    It has the evaluating methods of `DDM`, `sample` and `expect`. Draws are as exact as those of
    the process. Its density and distribution function come by adaptive quadrature.

    Attributes:
        process: Any process with a density. Its own `t0` is added as well, and so shifts the delay.
        delay: A `Uniform`, `TruncatedNormal`, `Lognormal` or `Gamma` from `jaxfpt.delays`. Its
            parameters broadcast against those of the process. With a `Race`, any that is an array
            has a last axis of length 1, where the race has its accumulators.

    Example:
        >>> from jaxfpt import DDM, delays
        >>> model = Delayed(DDM(v=1.0, a=2.0), delays.Gamma(mean=0.3, sd=0.05))
        >>> time, choice = model.sample(jax.random.key(0), 100)
        >>> scores = model.logpdf(time, choice)
    """

    process: BaseProcess
    delay: Delay

    def __post_init__(self) -> None:
        if not (isinstance(self.process, BaseProcess) and is_declared(self.process)):
            raise ValueError(
                "process must be one with a density, such as a DDM, or of a class under "
                f"extend.process, but is {self.process!r:.80}"
            )
        shape = checked_delay(self.delay).shape
        if self.accumulators is not None and shape[-1:] not in ((), (1,)):
            raise ValueError(
                f"the delay's parameters have the shape {shape}, but with a race their last axis "
                "must have length 1: index them with [..., None]. To give each accumulator a "
                "delay of its own, use Race(Delayed(accumulator, delay))"
            )
        _ = self.batch_shape

    @property
    def _lane_delay(self) -> Delay:
        """The delay without any axis of accumulators."""
        if self.accumulators is None:
            return self.delay
        return jax.tree.map(lambda x: x[..., 0] if np.ndim(x) else x, self.delay)

    @property
    def choices(self) -> tuple[int, ...]:  # type: ignore[override]
        """The codes of the process's responses."""
        return self.process.choices

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters of the process and of the delay broadcast to."""
        own = np.broadcast_to(0, self.process.batch_shape)
        return _checks.common_shape(process=own, delay=self._lane_delay)

    @property
    def accumulators(self) -> int | None:
        """See `BaseProcess.accumulators`."""
        return self.process.accumulators

    @property
    def is_solved(self) -> bool:
        """See `BaseProcess.is_solved`."""
        return self.process.is_solved

    @property
    def has_horizon(self) -> bool:
        """See `BaseProcess.has_horizon`."""
        return self.process.has_horizon

    def with_effort(self, level: int, slack: ArrayLike) -> Self:
        """See `BaseProcess.with_effort`."""
        return self._with(process=self.process.with_effort(level, slack))

    def count_solves(self) -> int:
        """See `BaseProcess.count_solves`."""
        return self.process.count_solves()

    def _gradient_guard(self) -> Array | None:
        return self.process._gradient_guard()

    def offering(self, offered: ArrayLike) -> Self:
        """See `BaseProcess.offering`."""
        return self._with(process=self.process.offering(offered))

    def circular_moments(self) -> tuple[Array, Array]:
        """See `Angular.circular_moments`. The delay does not change them."""
        return self.process.circular_moments()

    @property
    def _over_all_angles(self) -> Self:
        return self._with(process=self.process._over_all_angles)

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        # The process's own methods give NaN where it is invalid.
        valid = self._lane_delay._sanitised(dtype)[1]
        return self._with(delay=self.delay._sanitised(dtype)[0]), valid

    @property
    def _tail_blocks(self) -> plain.Blocks:
        return plain.HEAVIEST

    @property
    def _merged(self) -> BaseProcess | None:
        """The process with the delay built in. It then solves once for a whole quadrature."""
        return self.process._with_delay(self.delay)

    def onset(self, choice: Array) -> ArrayLike:
        """The shortest non-decision time of a choice."""
        return self.process.onset(choice) + self._lane_delay.earliest

    def _mean_of(self, method: Callable[[Array, Array], Array], t: Array, choice: Array) -> Array:
        onset = self.process.onset(choice)
        t = jnp.broadcast_to(t, jnp.broadcast_shapes(t.shape, choice.shape, self.batch_shape))
        return convolution.log_mean(lambda t: method(t + onset, choice), self._lane_delay, t)

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return self._mean_of(self.process.logpdf, t, choice)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`. The later tail has only an absolute accuracy."""
        below = self._mean_of(lambda *x: log_of_positive(self.process.cdf(*x)), t, choice)
        above = log_of_positive(self.process.probability(choice) - jnp.exp(below))
        return jnp.where(later, above, below)

    def log_never(self) -> Array:
        """See `BaseProcess.log_never`."""
        return self.process.logsf(jnp.inf)

    def logpdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The joint log density of a response time and a choice. See `BaseProcess.logpdf`."""
        merged = self._merged
        return super().logpdf(time, choice) if merged is None else merged.logpdf(time, choice)

    def cdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The probability of making this choice by this time. See `BaseProcess.cdf`."""
        merged = self._merged
        return super().cdf(time, choice) if merged is None else merged.cdf(time, choice)

    def quantile(self, p: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The time by which a fraction `p` of a choice's trials end. See `BaseProcess.quantile`."""
        merged = self._merged
        return super().quantile(p, choice) if merged is None else merged.quantile(p, choice)

    def logsf(self, time: ArrayLike) -> Array:
        """The log probability of no response by this time. See `BaseProcess.logsf`."""
        if self.is_angular:
            return self._over_all_angles.logsf(time)
        if (merged := self._merged) is not None:
            return merged.logsf(time)
        return self._by_lane(_logsf, plain.HEAVIEST, *self._checked(time=time))

    def probability(self, choice: ArrayLike | None = None) -> Array:
        """The probability of ever making this choice, which the delay does not change."""
        chance = self.process.probability(choice)
        return jnp.where(self._sanitised(chance.dtype)[1], chance, jnp.nan)

    def _moments(self, choice: ArrayLike | None) -> tuple[Array, Array]:
        mean, variance = self.process.mean(choice), self.process.variance(choice)
        delay, valid = self._lane_delay._sanitised(mean.dtype)
        more, spread = delay._moments()
        found = mean + delay.earliest + more, variance + spread
        return jnp.where(valid, found[0], jnp.nan), jnp.where(valid, found[1], jnp.nan)

    def sample(self, key: Array, shape: Shape = None, *arguments: Any, **options: Any) -> Passage:
        """Draw from the process, with any method and options that it takes, and add the delay."""
        whole = _checks.sample_shape(shape, self.batch_shape)
        for_process, for_delay = wrapper_keys(_checks.checked_key(key))
        time, choice = self.process.sample(for_process, whole, *arguments, **options)
        return Passage(_later(time, self._lane_delay, for_delay, whole), choice)

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """See `BaseProcess.outcomes`."""
        for_process, for_delay = wrapper_keys(key)
        (time, choice), chance = self.process.outcomes(for_process, shape)
        return Passage(_later(time, self._lane_delay, for_delay, shape), choice), chance

    @property
    def trajectories(self) -> Callable[[Array, int, float], Drawing]:
        """For `plots.paths`, if the process has paths: those, after the mean delay."""
        draw = self.process.trajectories  # type: ignore[attr-defined]
        delay, _ = self._lane_delay._sanitised(_checks.float_type(self))
        return lambda *x: draw(*x).shifted(np.asarray(delay.earliest + delay._moments()[0]).item())
