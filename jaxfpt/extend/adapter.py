"""A `BaseProcess` around any object that has the three methods of `jaxfpt.Process`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._checks import Shape
from jaxfpt.extend.base import BaseProcess
from jaxfpt.extend.declarations import is_declared
from jaxfpt.extend.protocol import Passage, Process
from jaxfpt.numerics.special import log_of_positive

T = TypeVar("T")

# A distribution function that is written for finite times is taken to have levelled off by this.
_FOREVER = 1e12
# A total probability this near to 1 differs from it only by rounding.
_ROUNDING = 1e-6
_OPTIONAL = ("logsf", "quantile", "probability", "mean", "variance", "expect", "trajectories")


@jax.tree_util.register_static
class Adapted(BaseProcess):
    """A wrapper that calls whichever methods an object has, and derives the rest from `cdf`."""

    def __init__(self, inner: Process) -> None:
        self.inner = inner
        vars(self)["choices"] = tuple(getattr(inner, "choices", (0, 1)))
        vars(self).update({x: getattr(inner, x) for x in _OPTIONAL if hasattr(inner, x)})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(jax.eval_shape(lambda t: self.inner.logpdf(t, self.choices[0]), 1.0))

    def log_density(self, t: Array, choice: Array) -> Array:
        value = self.inner.logpdf(t, choice)
        # Such a method may give NaN before its non-decision time.
        return jnp.where(self.inner.cdf(t, choice) > 0, value, -jnp.inf)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        ended = jnp.nan_to_num(self.inner.cdf(jnp.minimum(t, _FOREVER), choice))
        return log_of_positive(jnp.where(later, self.inner.cdf(_FOREVER, choice) - ended, ended))

    def log_never(self) -> Array:
        left = 1 - sum(self.inner.cdf(_FOREVER, choice) for choice in self.choices)
        return log_of_positive(jnp.where(left > _ROUNDING, left, 0))

    def _evaluate(
        self, function: Callable[..., T], *arrays: ArrayLike | None, static: tuple[object, ...] = ()
    ) -> T:
        return function(self, *arrays, *static)

    def sample(self, key: Array, shape: Shape = None) -> Passage:
        whole = _checks.sample_shape(shape, self.batch_shape)
        return Passage(*self.inner.sample(key, whole))

    def logpdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        return self.inner.logpdf(time, self.choices[0] if choice is None else choice)

    def cdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        return self.inner.cdf(time, self.choices[0] if choice is None else choice)

    def probability(self, choice: ArrayLike | None = None) -> Array:
        return self.cdf(_FOREVER, choice)


def adapted(process: object, role: str = "process must be") -> BaseProcess:
    """The process itself if it is declared, and else one that derives the methods that it lacks."""
    if isinstance(process, Adapted) or (isinstance(process, BaseProcess) and is_declared(process)):
        return process
    if not isinstance(process, Process):
        raise ValueError(
            f"{role} a process with a density, such as a DDM, not {type(process).__name__}"
        )
    if not len(getattr(process, "choices", (0, 1))):
        raise ValueError(
            f"{type(process).__name__} has no choices. If its response is an angle, make it a "
            "subclass of extend.Angular, with @extend.process above it"
        )
    return Adapted(process)
