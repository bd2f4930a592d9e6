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
from jaxfpt._checks import Shape
from jaxfpt._xla import fixed_blocks
from jaxfpt.delays import convolution
from jaxfpt.delays.distributions import Delay
from jaxfpt.extend import BaseProcess
from jaxfpt.extend.base import Wrapper
from jaxfpt.extend.behaviour import is_users
from jaxfpt.extend.declarations import is_declared, sanitised
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import Drawing, Passage
from jaxfpt.extend.responses import ResponseKind
from jaxfpt.numerics.special import log_of_positive
from jaxfpt.numerics.streams import open_streams, wrapper_keys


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
    delay, valid = sanitised(delay, time.dtype)
    drawn = delay.draw_excess(open_streams(key, shape), time.dtype)
    return jnp.where(valid, time + delay.earliest + drawn, jnp.nan)


@extend.process
class Delayed(Wrapper):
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
        super().__post_init__()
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
        process = jax.ShapeDtypeStruct(self.process.batch_shape, bool)
        return _checks.common_shape(process=process, delay=self._lane_delay)

    @property
    def accumulators(self) -> int | None:
        """See `BaseProcess.accumulators`."""
        return self.process.accumulators

    @property
    def response_kind(self) -> ResponseKind:
        """See `BaseProcess.response_kind`."""
        return self.process.response_kind

    def offering(self, offered: ArrayLike) -> Self:
        """See `BaseProcess.offering`."""
        return self._with(process=self.process.offering(offered))

    def circular_moments(self) -> tuple[Array, Array]:
        """See `Angular.circular_moments`. The delay does not change them."""
        return self.process.circular_moments()

    @property
    def _without_choice(self) -> Self:
        return self._with(process=self.process._without_choice)

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        # The process's own methods give NaN where it is invalid.
        valid = sanitised(self._lane_delay, dtype)[1]
        return self._with(delay=sanitised(self.delay, dtype)[0]), valid

    def _blocks(self, question: Question) -> fixed_blocks.Blocks | None:
        blocks = super()._blocks(question)
        return fixed_blocks.HEAVIEST if blocks is fixed_blocks.HEAVY else blocks

    def _ask(self, question: Question, x: Any, choice: Any) -> Array:
        # With the delay built in, a process solves once for a whole quadrature.
        merged = None if is_users(self.process) else self.process._with_delay(self.delay)
        if merged is not None:
            return merged._ask(question, x, choice)
        if question in (Question.MEAN, Question.VARIANCE):
            return self._answer(question, x, choice)
        return super()._ask(question, x, choice)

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

    def log_survival_at(self, time: Array) -> Array:
        """See `Law.log_survival_at`."""
        process, codes = self.process, self._every_choice(time)
        first = jnp.broadcast_to(process.onset(codes), (len(codes), *self._lanes(time))).min(0)
        t = time - first - self._lane_delay.earliest
        value = convolution.log_pending(
            lambda t: process.logsf(first + t), 0.0, self._lane_delay, t
        )
        return jnp.where(jnp.isnan(process.logsf(time)), jnp.nan, jnp.minimum(value, 0))

    def probability(self, choice: ArrayLike | None = None) -> Array:
        """The probability of ever making this choice, which the delay does not change."""
        chance = self.process.probability(choice)
        return jnp.where(self._sanitised(chance.dtype)[1], chance, jnp.nan)

    def mean_given(self, choice: Array | None = None) -> Array:
        """See `Law.mean_given`."""
        delay = self._lane_delay
        return self.process.mean(choice) + delay.earliest + delay.moments_of_excess()[0]

    def variance_given(self, choice: Array | None = None) -> Array:
        """See `Law.variance_given`."""
        return self.process.variance(choice) + self._lane_delay.moments_of_excess()[1]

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
        delay, _ = sanitised(self._lane_delay, _checks.float_type(self))
        return lambda *x: draw(*x).shifted(
            np.asarray(delay.earliest + delay.moments_of_excess()[0]).item()
        )
