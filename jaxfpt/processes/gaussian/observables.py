"""The observables of a path that is joined by straight lines between the points of a lattice.

Each observable says which bridges could still change its answer, if the path strays from them by
less than a strip; and reads the answer off the bridges that are left, which may be all of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxfpt._checks import Real
from jaxfpt._xla.capture import Function
from jaxfpt.processes.gaussian.covariance import Covariance


class Bridges(NamedTuple):
    """Bridges of one width, in order of time from 0 to 1. They need not touch."""

    start: Array
    width: Array
    left: Array  # the values at their ends
    right: Array
    real: Array

    @property
    def high(self) -> Array:
        return jnp.where(self.real, jnp.maximum(self.left, self.right), -jnp.inf)

    @property
    def low(self) -> Array:
        return jnp.where(self.real, jnp.minimum(self.left, self.right), jnp.inf)

    @property
    def number(self) -> Array:
        return jnp.arange(len(self.start), dtype=jnp.int32)

    def first(self, which: Array) -> Array:
        """The number of the first of these; past the end if there is none."""
        return jnp.where(which, self.number, len(which)).min()

    def near(self, level: Array | float, strip: Array | float = 0) -> Array:
        return (self.high + strip >= level) & (self.low - strip <= level)

    def crossing(self, i: Array, level: Array | float) -> Array:
        """When bridge `i` is at this level."""
        share = (level - self.left[i]) / (self.right[i] - self.left[i])
        return self.start[i] + self.width * jnp.clip(jnp.nan_to_num(share), 0, 1)


class Reading(NamedTuple):
    """An observable's answer: a time from 0 to 1, and a value if it has one."""

    time: Array
    value: Array


class FirstCrossing(NamedTuple):
    """The first time that the path reaches a boundary. The reading's value is the choice."""

    lower: ArrayLike
    upper: ArrayLike

    def is_beyond(self, values: Array) -> Array:
        return (values >= self.upper) | (values <= self.lower)

    def _reaches(self, bridges: Bridges, strip: Array | float = 0) -> Array:
        return (bridges.high + strip >= self.upper) | (bridges.low - strip <= self.lower)

    def critical(self, bridges: Bridges, strip: Array) -> Array:
        in_time = bridges.number <= bridges.first(self._reaches(bridges))
        return self._reaches(bridges, strip) & in_time

    def read(self, bridges: Bridges) -> Reading:
        i = bridges.first(self._reaches(bridges))
        left, ended = bridges.left[i], i < len(bridges.start)
        # A process whose start is random may begin outside.
        inside = (self.lower < left) & (left < self.upper)
        above = jnp.where(inside, bridges.right[i], left) >= self.upper
        time = jnp.where(inside, bridges.crossing(i, jnp.where(above, self.upper, self.lower)), 0)
        return Reading(jnp.where(ended, time, jnp.inf), (above & ended).astype(time.dtype))


class Highest(NamedTuple):
    """The time and the value of the path's maximum."""

    def critical(self, bridges: Bridges, strip: Array) -> Array:
        return bridges.high + strip >= bridges.high.max()

    def read(self, bridges: Bridges) -> Reading:
        i = bridges.first(bridges.high == bridges.high.max())
        return Reading(bridges.crossing(i, bridges.high[i]), bridges.high[i])


class LastZero(NamedTuple):
    """The last time that the path is at 0."""

    def _last(self, bridges: Bridges) -> Array:
        return jnp.where(bridges.near(0), bridges.number, -1).max()

    def critical(self, bridges: Bridges, strip: Array) -> Array:
        return bridges.near(0, strip) & (bridges.number >= self._last(bridges))

    def read(self, bridges: Bridges) -> Reading:
        i = self._last(bridges)
        return Reading(jnp.where(i >= 0, bridges.crossing(i, 0), -jnp.inf), 0 * bridges.width)


class TimeAbove(NamedTuple):
    """The time spent above 0. Bisection adds the time in the bridges that it has dropped."""

    def critical(self, bridges: Bridges, strip: Array) -> Array:
        return bridges.near(0, strip)

    def read(self, bridges: Bridges) -> Reading:
        high, low = bridges.high, bridges.low
        share = jnp.where(high <= 0, 0, jnp.where(low >= 0, 1, high / (high - low)))
        return Reading(bridges.width * share.sum(), 0 * bridges.width)


class SpanTime(NamedTuple):
    """The first time that the running maximum is this far above the running minimum."""

    span: Real

    def _running(self, bridges: Bridges) -> tuple[Array, Array, Array]:
        highest, lowest = lax.cummax(bridges.high), lax.cummin(bridges.low)
        return highest, lowest, bridges.first(highest - lowest >= self.span)

    def critical(self, bridges: Bridges, strip: Array) -> Array:
        # A bridge matters if it may set a record that is the span away from another one.
        highest, lowest, i = self._running(bridges)
        top, bottom = bridges.high + strip, bridges.low - strip
        above = top >= jnp.maximum(highest, lowest[i] - strip + self.span)
        below = bottom <= jnp.minimum(lowest, highest[i] + strip - self.span)
        return (above | below) & (bridges.number <= i)

    def read(self, bridges: Bridges) -> Reading:
        highest, lowest, i = self._running(bridges)
        rising = bridges.right[i] > bridges.left[i]
        time = bridges.crossing(i, jnp.where(rising, lowest[i] + self.span, highest[i] - self.span))
        return Reading(jnp.where(i < len(highest), time, jnp.inf), 0 * time)


Observable = FirstCrossing | Highest | LastZero | TimeAbove | SpanTime


def on_lattice(observable: Observable, path: Array) -> Reading:
    """The answer for a whole path."""
    width = jnp.asarray(1 / (len(path) - 1), path.dtype)
    start = jnp.arange(len(path) - 1, dtype=path.dtype) * width
    return observable.read(Bridges(start, width, path[:-1], path[1:], jnp.array(True)))


class Query(NamedTuple):
    """A process and the observable to draw from it, with leaves that broadcast over the lanes.

    Kernels count time as a fraction of the horizon.
    """

    covariance: Covariance
    drift: Function | None
    horizon: Array
    observable: Observable

    def mean(self, t: Array) -> Array:
        return jnp.zeros_like(t) if self.drift is None else self.drift(t * self.horizon)


class PathDraw(NamedTuple):
    """A draw: its reading, and its cost."""

    time: Array
    value: Array
    points: Array
    blocks: Array
    full: Array  # whether it outgrew its buffer


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> PathDraw:
    """The outcome of lanes that are not drawn: NaN, at no cost."""
    nothing, none = jnp.full(shape, jnp.nan, dtype), jnp.zeros(shape, jnp.int32)
    return PathDraw(nothing, nothing, none, none, none > 0)
