"""Lapses: contaminant responses that are uniform over the choices and over a range of times."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt import _checks
from jaxfpt._notices import typed
from jaxfpt.numerics.special import log

# A range that ends this many times later than the longest response was given in milliseconds.
_FARTHEST_END = 100


class LapseTimes(NamedTuple):
    """The times over which lapses fall.

    Without a `lapse_range`, `start` is None and `end` is the group's longest time. Lapses then
    begin at 0 and cover every trial, so no test of that is compiled.
    """

    start: Any
    end: Any

    @classmethod
    def of(cls, lapse_range: tuple[float, float] | None, longest: np.ndarray) -> "LapseTimes":
        """For groups with these longest times."""
        if lapse_range is None:
            return cls(None, longest)
        return cls(*(np.full(np.shape(longest), limit) for limit in lapse_range))

    @property
    def width(self) -> Any:
        return self.end if self.start is None else self.end - self.start

    def cdf(self, time: Any) -> Array:
        """The share of lapses that have come by this time."""
        since = time if self.start is None else jnp.maximum(time - self.start, 0)
        return jnp.minimum(since / self.width, 1)

    def quantile(self, p: Any) -> Any:
        """The time by which this share of lapses have come."""
        return p * self.width if self.start is None else self.start + p * self.width


def mixed(log_density: Array, time: Any, lapse: Any, times: LapseTimes, choices: int) -> Array:
    """The log density of a response at `time`, which is a lapse with probability `lapse`."""
    log_uniform = -jnp.log(choices * times.width)
    # Stopping the gradient is exact: the result does not depend on what is factored out.
    larger = lax.stop_gradient(jnp.maximum(log_density, log_uniform))
    mixture = (1 - lapse) * jnp.exp(log_density - larger) + lapse * jnp.exp(log_uniform - larger)
    if times.start is None:
        return larger + log(mixture)
    within = (time >= times.start) & (time <= times.end)
    either = larger + log(jnp.where(within, mixture, 1))
    return jnp.where(within, either, log_density + jnp.log1p(-lapse))


def checked_range(lapse_range: Any, has_lapses: bool) -> tuple[float, float] | None:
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
        raise ValueError(f"{name} says when lapses fall, but there are none. Add {advice}")
    return low, high


def refuse_milliseconds(lapse_range: tuple[float, float] | None, longest: float) -> None:
    """Stop at a range that is far too long for responses that last up to `longest`."""
    if lapse_range is not None and lapse_range[1] > _FARTHEST_END * longest:
        name = typed("lapse_range", "--lapse-range")
        raise ValueError(f"{name} must be in seconds, but ends at {lapse_range[1]:g}")
