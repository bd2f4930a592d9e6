"""From the parameters of a `DDM` to the unit problem."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.wiener.unit import Unit

T = TypeVar("T")
_ArrayT = TypeVar("_ArrayT", Array, np.ndarray)

RANGES = {
    "v": _checks.REAL,
    "a": _checks.POSITIVE,
    "w": _checks.FRACTION,
    "t0": _checks.NOT_NEGATIVE,
    "sv": _checks.NOT_NEGATIVE,
    "sw": _checks.Range(0, 1, includes_low=True),
    "st0": _checks.NOT_NEGATIVE,
    "sigma": _checks.POSITIVE,
    "d": _checks.REAL,
}


class Parameters(NamedTuple, Generic[T]):
    """A `DDM`'s parameters, either as they were given or as arrays from `as_floats`.

    An across-trial variability or a `d` that is known to be zero is None.
    """

    v: T
    a: T
    w: T
    t0: T
    sv: T | None
    sw: T | None
    st0: T | None
    sigma: T
    d: T | None = None


class Scaled(NamedTuple):
    """The unit problem, and the way back: time is `t0 + scale * u`."""

    unit: Unit
    t0: Array
    scale: Array
    valid: Array
    d: Array | None = None

    def for_choice(self, upper: Array) -> "Scaled":
        """With the non-decision time of the upper response where `upper`, and else of the lower."""
        if self.d is None:
            return self
        return self._replace(t0=self.t0 + jnp.where(upper, -self.d, self.d) / 2, d=None)


def as_floats(parameters: Parameters, *others: ArrayLike | None) -> tuple[Any, ...]:
    """The arguments as arrays in their common precision."""
    dtype = _checks.float_type(parameters, others)
    return jax.tree.map(lambda x: jnp.asarray(x).astype(dtype), (parameters, *others))


def start_fits(w: _ArrayT, sw: _ArrayT) -> _ArrayT:
    """Whether the whole range of starts lies between the boundaries."""
    return (sw < 2 * w) & (sw < 2 * (1 - w))


def difference_fits(t0: _ArrayT, d: _ArrayT) -> _ArrayT:
    """Whether neither response has a negative non-decision time."""
    return abs(d) <= 2 * t0


def scale(parameters: Parameters[Array]) -> Scaled:
    """Rescale to the unit problem, which has unit noise and boundaries at 0 and 1.

    Invalid lanes get harmless numbers, so that they neither hang nor spoil a gradient.
    """
    valid = jnp.array(True)
    for name, value in parameters._asdict().items():
        if value is not None:
            holds = RANGES[name].holds(value)
            parameters = parameters._replace(**{name: jnp.where(holds, value, 0.5)})
            valid = valid & holds
    v, a, w, t0, sv, sw, st0, sigma, d = parameters
    if sw is not None:
        fits = start_fits(w, sw)
        sw, valid = jnp.where(fits, sw, 0), valid & fits
    if d is not None:
        valid = valid & difference_fits(t0, d)
    per_drift = a / sigma**2
    unit = Unit(
        drift=v * per_drift,
        start=w,
        drift_variance=None if sv is None else (sv * per_drift) ** 2,
        start_range=sw,
        delay_range=None if st0 is None else st0 / (a * per_drift),
    )
    return Scaled(unit, t0, a * per_drift, valid, d)
