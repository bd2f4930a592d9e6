"""Stated lapses: responses that are uniform over the choices or angles, and over some times."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._notices import typed
from jaxfpt.extend import BaseProcess, Parameter, Range
from jaxfpt.numerics.special import log

DECLARED = Parameter(Range(0, 1, includes_low=True), guess=0.02, name="lapse")

# The further parts of a response, such as a rating, by their names.
Further = Mapping[str, Array | np.ndarray]
_NONE: Further = {}

# A range that ends this many times later than the longest response was given in milliseconds.
_FARTHEST_END = 100


class LapseTimes(NamedTuple):
    """The times over which lapses fall.

    Without a `lapse_range`, `start` is None and `end` is the group's longest time. Lapses then
    begin at 0 and cover every trial, so no test of that is compiled.
    """

    start: Array | np.ndarray | float | None
    end: Array | np.ndarray | float

    @classmethod
    def of(cls, lapse_range: tuple[float, float] | None, longest: np.ndarray) -> "LapseTimes":
        """The lapse times of each group, given the longest response time in each."""
        if lapse_range is None:
            return cls(None, longest)
        return cls(*(np.full(np.shape(longest), limit) for limit in lapse_range))

    @property
    def width(self) -> Array | np.ndarray | float:
        """The length of the range of times."""
        return self.end if self.start is None else self.end - self.start

    def cdf(self, time: ArrayLike) -> Array:
        """The share of lapses that have come by this time."""
        since = time if self.start is None else jnp.maximum(time - self.start, 0)
        return jnp.minimum(since / self.width, 1)

    def quantile(self, p: Array | np.ndarray) -> Array | np.ndarray:
        """The time by which this share of lapses have come."""
        return p * self.width if self.start is None else self.start + p * self.width


class WithLapses(NamedTuple):
    """A process mixed with stated lapses. All that is fitted or simulated goes through this.

    Attributes:
        process: What happens in a trial that is not a lapse.
        lapse: The probability of a lapse; None if there are none, so that nothing is compiled.
        times: When lapses fall.
        offered: 1 for each response that a trial offers, along the last axis; None if all are.
    """

    process: BaseProcess
    lapse: ArrayLike | None
    times: LapseTimes
    offered: ArrayLike | None

    def guess_share(self, choice: ArrayLike | None, further: Further = _NONE) -> Array | float:
        """The share of lapses with this response: per radian for an angle, and all for None."""
        kind = self.process.response_kind
        share = 1.0 if choice is None else kind.guess_density(choice, self.offered)
        return share * kind.further_guess_density(further)

    def logpdf(
        self, time: Array | np.ndarray | float, choice: ArrayLike | None, further: Further = _NONE
    ) -> Array:
        """The joint log density of a response.

        A `choice` of None stands for all angles, and a part that `further` lacks for all its codes.
        """
        regular, lapse, times = self.process.logpdf(time, choice, **further), self.lapse, self.times
        if lapse is None:
            return regular
        share = self.guess_share(choice, further)
        uniform = jnp.log(jnp.where(share > 0, share, 1) / times.width)
        # Stopping the gradient is exact: the result does not depend on what is factored out.
        larger = lax.stop_gradient(jnp.maximum(regular, uniform))
        mixture = (1 - lapse) * jnp.exp(regular - larger) + lapse * jnp.exp(uniform - larger)
        if times.start is None and self.offered is None:
            return larger + log(mixture)
        can_lapse: Array | np.ndarray | bool = share > 0
        if times.start is not None:
            can_lapse &= (time >= times.start) & (time <= times.end)
        either = larger + log(jnp.where(can_lapse, mixture, 1))
        return jnp.where(can_lapse, either, regular + jnp.log1p(jnp.negative(lapse)))

    def cdf(self, time: ArrayLike, choice: ArrayLike | None) -> Array:
        """The probability of this choice by this time."""
        cdf = self.process.cdf(time, choice)
        if self.lapse is None:
            return cdf
        return (1 - self.lapse) * cdf + self.lapse * self.guess_share(choice) * self.times.cdf(time)

    def logsf(self, time: ArrayLike) -> Array:
        """The log probability of no response by this time."""
        regular, lapse = self.process.logsf(time), self.lapse
        if lapse is None:
            return regular
        lapsing = lapse * (1 - self.times.cdf(time))
        # Past the end of the lapses, stay on the log scale, since `exp(regular)` may underflow.
        mixed = log(jnp.where(lapsing > 0, (1 - lapse) * jnp.exp(regular) + lapsing, 1))
        return jnp.where(lapsing > 0, mixed, regular + jnp.log1p(jnp.negative(lapse)))

    def expect(
        self, function: Callable[[Array, Array], Array], key: Array, n: int, shape: tuple[int, ...]
    ) -> Array:
        """The mean of a function of the time and the choice, in each of these trials."""
        main, other = jax.random.split(key)
        regular = self.process.expect(function, main, n)
        if self.lapse is None:
            return regular

        def of_lapse(uniform: Array, guess: Array) -> Array:
            return function(jnp.asarray(self.times.quantile(1 - uniform)), guess)

        lapsed = self.process.response_kind.mean_over_guesses(of_lapse, other, shape, self.offered)
        return (1 - self.lapse) * regular + self.lapse * lapsed

    def sample(self, key: Array, count: int) -> dict[str, np.ndarray]:
        """A response in each of this many trials, by the names of its columns."""
        (main, other), kind = jax.random.split(key), self.process.response_kind
        drawn = dict(zip(kind.columns, self.process.sample(main, (count,)), strict=True))
        # Uniform numbers decide whether each trial is a lapse, and its response if it is.
        uniforms = np.asarray(jax.random.uniform(other, (1 + len(drawn), count), jnp.float64))
        lapsed = uniforms[0] < (0 if self.lapse is None else self.lapse)
        guess = {"rt": self.times.quantile(1 - uniforms[1])} | kind.guessed(
            uniforms[2:], self.offered
        )
        return {name: np.where(lapsed, guess[name], np.asarray(x)) for name, x in drawn.items()}


def checked_range(lapse_range: object, has_lapses: bool) -> tuple[float, float] | None:
    """The argument `lapse_range` as two numbers, or None."""
    if lapse_range is None:
        return None
    name = typed("lapse_range", "--lapse-range")
    if not isinstance(lapse_range, tuple | list | np.ndarray) or len(lapse_range) != 2:
        raise ValueError(f"{name} must be a pair (low, high) of times, but is {lapse_range!r:.80}")
    low, high = (_checks.plain_number(name, x, _checks.NOT_NEGATIVE) for x in lapse_range)
    if not low < high:
        raise ValueError(f"{name} must be (low, high) in that order, but is ({low:g}, {high:g})")
    if not has_lapses:
        advice = typed("lapse='1'", "--lapse free")
        raise ValueError(f"{name} says when a stated lapse falls, but none is. Add {advice}")
    return low, high


def refuse_milliseconds(lapse_range: tuple[float, float] | None, longest: float) -> None:
    """Stop at a range that is far too long for responses that last up to `longest`."""
    if lapse_range is not None and lapse_range[1] > _FARTHEST_END * longest:
        name = typed("lapse_range", "--lapse-range")
        raise ValueError(f"{name} must be in seconds, but ends at {lapse_range[1]:g}")
