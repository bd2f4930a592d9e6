"""The base class of a process with one boundary, which can also run in a race."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxfpt import _checks
from jaxfpt._checks import Shape
from jaxfpt.extend.base import BaseProcess, with_no_response
from jaxfpt.extend.behaviour import is_users
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import Passage
from jaxfpt.numerics.special import expm1, log_total
from jaxfpt.numerics.streams import open_streams, uniforms, wrapper_keys


def score(accumulator: "Accumulator", time: Array, wins: Array) -> Array:
    """`log_score` at any response time, and NaN in the invalid lanes."""
    accumulator, valid, (time,) = accumulator._prepared(time)
    t = time - accumulator.onset(jnp.array(1))
    inside = (t > 0) & (t < jnp.inf)
    value = accumulator.log_score(jnp.where(inside, t, 1), wins)
    # A race has no density at an infinite time, whatever its losers' survivals are there.
    return jnp.where(valid, jnp.where(inside, value, jnp.where(wins, -jnp.inf, 0)), jnp.nan)


class Accumulator(BaseProcess):
    """A process with one boundary and a closed form for its tails, which makes a fast `Race`.

    A subclass writes `log_density`, `log_tail` and `draw_time`; and `log_never`, if it may never
    arrive. Its only choice is 1, so no method needs to be given one.
    """

    choices: ClassVar[tuple[int, ...]] = (1,)
    # Whether `draw_time` leaves a stream's fourth number unused, which saves splitting its key.
    _spares_a_number: ClassVar[bool] = False

    def draw_time(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Decision times of this shape, given that the process arrives.

        For the gradient of `expect` they must be differentiable in the parameters.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method draw_time(key, shape)")

    def log_score(self, t: Array, wins: Array) -> Array:
        """Its share of a race's log density: its own where it `wins`, and else its log survival.

        Override it if the two have work in common.
        """
        one, later = jnp.array(1), jnp.array(True)
        both = jnp.broadcast_arrays(self.log_tail(t, one, later), self.log_never())
        return jnp.where(wins, self.log_density(t, one), log_total(jnp.stack(both)))

    def _quick_logsf(self, time: Array) -> Array:
        never = self._prepared(time)[0].log_never()
        return jnp.where(time == jnp.inf, never, score(self, time, jnp.array(False)))

    def _is_elementwise(self, question: Question) -> bool:
        return question is Question.DENSITY

    def _sample(self, key: Array, shape: tuple[int, ...], ends: bool = False) -> Passage:
        accumulator, valid, (zero,) = self._prepared(0.0)
        shares_key = self._spares_a_number and not is_users(self)
        for_time, for_luck = (key, key) if shares_key else wrapper_keys(key)
        time = accumulator.onset(jnp.array(1)) + accumulator.draw_time(for_time, shape) + zero
        if not ends:
            luck = uniforms(open_streams(for_luck, shape), 0, 4, zero.dtype)[3]
            time = jnp.where(luck < -expm1(accumulator.log_never()), time, jnp.inf)
        return Passage(jnp.where(valid, time, jnp.nan), jnp.ones(shape, jnp.int32))

    def _outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """An arrival and no response, and the chance of each."""
        time, choice = self._sample(key, shape, ends=True)
        never = jnp.exp(self._prepared()[0].log_never())
        return with_no_response(Passage(time[None], choice[None]), 1 - never, never)

    def sample(
        self, key: Array, shape: Shape = None, method: str = "auto", *, given: int | None = None
    ) -> Passage:
        """Draw exact, differentiable times.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: Only `"auto"`.
            given: 1, to draw only from the trials that arrive.

        Returns:
            A `Passage`. Its time is infinite for a trial that never arrives.

        Example:
            >>> import jax
            >>> from jaxfpt import Wald
            >>> time, _ = Wald(v=2.0, a=1.0, t0=0.3).sample(jax.random.key(0), 1000)
        """
        _checks.one_of("method", method, ("auto",))
        whole = _checks.sample_shape(shape, self.batch_shape)
        self.response_kind.check_possible(given, "given")
        static = whole, given is not None
        return self._evaluate(type(self)._sample, _checks.checked_key(key), static=static)
