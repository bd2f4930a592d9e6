"""The law of a `DDM`: from its parameters to the unit problem, and back."""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._xla.lanes import lane_shape
from jaxfpt.extend.laws import FactoredLaw
from jaxfpt.numerics.special import log
from jaxfpt.processes.wiener import unit_law
from jaxfpt.processes.wiener.unit import Unit
from jaxfpt.processes.wiener.unit_law import quantile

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WienerLaw(FactoredLaw):
    """The unit problem, and the way back: a response time is its onset plus `scale * u`."""

    unit: Unit
    t0: Array
    scale: Array
    d: Array | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return lane_shape(self)

    def onset(self, choice: Array) -> Array:
        return self.t0 if self.d is None else self.t0 + jnp.where(choice == 1, -self.d, self.d) / 2

    def log_density(self, t: Array, choice: Array) -> Array:
        return unit_law.log_density(t * (1 / self.scale), self.unit, choice == 1) - log(self.scale)

    def log_probability(self, choice: Array) -> Array:
        return unit_law.log_probability(self.unit, choice == 1)

    def tails_and_probability(self, t: Array, choice: Array) -> tuple[Array, Array, Array]:
        tails, chance = unit_law.tails_and_probability(t * (1 / self.scale), self.unit, choice == 1)
        return *tails, chance

    def decision_quantile(self, p: Array, choice: Array) -> Array:
        return self.scale * quantile(log(p / (1 - p)), self.unit, choice == 1)

    def mean_given(self, choice: Array | None = None) -> Array:
        if choice is not None:
            return self.onset(choice) + self.scale * unit_law.mean(self.unit, choice == 1)
        both, undelayed = self._every_choice(), dataclasses.replace(self, t0=0 * self.t0)
        return self.t0 + (self.probability_of(both) * undelayed.mean_given(both)).sum(0)

    def variance_given(self, choice: Array | None = None) -> Array:
        both = self._every_choice() if choice is None else choice
        means, variances = unit_law.moments(self.unit, both == 1)
        if choice is not None:
            return self.scale**2 * variances
        chance, means = self.probability_of(both), means + (self.onset(both) - self.t0) / self.scale
        spread = (means - (chance * means).sum(0)) ** 2
        return self.scale**2 * (chance * (variances + spread)).sum(0)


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


def law_of(parameters: Parameters[Array]) -> WienerLaw:
    """Rescale parameters that are each in range to unit noise, and boundaries at 0 and 1."""
    v, a, w, t0, sv, sw, st0, sigma, d = parameters
    per_drift = a / sigma**2
    unit = Unit(
        drift=v * per_drift,
        start=w,
        drift_variance=None if sv is None else (sv * per_drift) ** 2,
        start_range=None if sw is None else jnp.where(start_fits(w, sw), sw, 0),
        delay_range=None if st0 is None else st0 / (a * per_drift),
    )
    return WienerLaw(unit, t0, a * per_drift, d)


def are_compatible(parameters: Parameters[Array]) -> Array | bool:
    """Where the range of starts and the difference of the onsets fit the other parameters."""
    _, _, w, t0, _, sw, _, _, d = parameters
    return (sw is None or start_fits(w, sw)) & (d is None or difference_fits(t0, d))


def checked_law(parameters: Parameters[Array]) -> tuple[WienerLaw, Array]:
    """The law, and which lanes are valid. Those that are not get harmless numbers."""
    valid = jnp.array(True)
    for name, value in parameters._asdict().items():
        if value is not None:
            holds = RANGES[name].holds(value)
            parameters = parameters._replace(**{name: jnp.where(holds, value, 0.5)})
            valid = valid & holds
    return law_of(parameters), valid & are_compatible(parameters)
