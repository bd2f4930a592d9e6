"""What the kernels know of a question about a process, and what they answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfpt.gaussian.covariance import Covariance
from jaxfpt.numerics.capture import Function


class Setup(NamedTuple):
    """Its leaves broadcast. Kernels count time as a fraction of the horizon."""

    covariance: Covariance
    drift: Function | None
    horizon: Any
    observable: Any

    def mean(self, t: Array) -> Array:
        return jnp.zeros_like(t) if self.drift is None else self.drift(t * self.horizon)


class Outcome(NamedTuple):
    """A draw: its reading, and its cost."""

    time: Any
    value: Any
    points: Any
    blocks: Any
    full: Any  # whether it outgrew its buffer


def blank(shape: tuple[int, ...], dtype: Any) -> Outcome:
    """For lanes that are not drawn."""
    nothing, none = jnp.full(shape, jnp.nan, dtype), jnp.zeros(shape, jnp.int32)
    return Outcome(nothing, nothing, none, none, none > 0)
