"""What the kernels know of a question about a process, and what they answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfpt._xla.capture import Function
from jaxfpt.processes.gaussian.covariance import Covariance
from jaxfpt.processes.gaussian.observables import Observable


class Setup(NamedTuple):
    """A process and the observable to draw from it, with leaves that broadcast over the lanes.

    Kernels count time as a fraction of the horizon.
    """

    covariance: Covariance
    drift: Function | None
    horizon: Array
    observable: Observable

    def mean(self, t: Array) -> Array:
        return jnp.zeros_like(t) if self.drift is None else self.drift(t * self.horizon)


class Outcome(NamedTuple):
    """A draw: its reading, and its cost."""

    time: Array
    value: Array
    points: Array
    blocks: Array
    full: Array  # whether it outgrew its buffer


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> Outcome:
    """The outcome of lanes that are not drawn: NaN, at no cost."""
    nothing, none = jnp.full(shape, jnp.nan, dtype), jnp.zeros(shape, jnp.int32)
    return Outcome(nothing, nothing, none, none, none > 0)
