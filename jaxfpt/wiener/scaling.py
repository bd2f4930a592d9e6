"""From the parameters of a `DDM` to the unit problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt import _checks
from jaxfpt.wiener.unit import Unit

RANGES = {
    "v": _checks.REAL,
    "a": _checks.POSITIVE,
    "w": _checks.FRACTION,
    "t0": _checks.NOT_NEGATIVE,
    "sv": _checks.NOT_NEGATIVE,
    "sw": _checks.Range(0, 1, includes_low=True),
    "st0": _checks.NOT_NEGATIVE,
    "sigma": _checks.POSITIVE,
}


class Parameters(NamedTuple):
    """A `DDM`'s numbers. A variability that is known to be zero is None."""

    v: Any
    a: Any
    w: Any
    t0: Any
    sv: Any
    sw: Any
    st0: Any
    sigma: Any


class Scaled(NamedTuple):
    """The unit problem, and the way back: time is `t0 + scale * u`."""

    unit: Unit
    t0: Array
    scale: Array
    valid: Array


def as_floats(parameters: Parameters, *others: Any) -> tuple[Any, ...]:
    """The arguments as arrays in their common precision."""
    dtype = _checks.float_type(parameters, others)
    return jax.tree.map(lambda x: jnp.asarray(x).astype(dtype), (parameters, *others))


def start_fits(w: Any, sw: Any) -> Any:
    """Whether the whole range of starts lies between the boundaries."""
    return (sw < 2 * w) & (sw < 2 * (1 - w))


def scale(parameters: Parameters) -> Scaled:
    """Invalid lanes get harmless numbers, so that they neither hang nor spoil a gradient."""
    valid = jnp.array(True)
    for name, value in parameters._asdict().items():
        if value is not None:
            holds = RANGES[name].holds(value)
            parameters = parameters._replace(**{name: jnp.where(holds, value, 0.5)})
            valid = valid & holds
    v, a, w, t0, sv, sw, st0, sigma = parameters
    if sw is not None:
        fits = start_fits(w, sw)
        sw, valid = jnp.where(fits, sw, 0), valid & fits
    per_drift = a / sigma**2
    unit = Unit(
        drift=v * per_drift,
        start=w,
        drift_variance=None if sv is None else (sv * per_drift) ** 2,
        start_range=sw,
        delay_range=None if st0 is None else st0 / (a * per_drift),
    )
    return Scaled(unit, t0, a * per_drift, valid)
