"""The law of the unit problem, by the cheapest route that its parameters allow."""

from types import ModuleType

from jax import Array

from jaxfpt.wiener import density, distribution, varying_all, varying_drift
from jaxfpt.wiener import moments as point_start
from jaxfpt.wiener.distribution import Tails
from jaxfpt.wiener.unit import Unit


def _route(unit: Unit) -> ModuleType:
    if unit.start_range is not None or unit.delay_range is not None:
        return varying_all
    return distribution if unit.drift_variance is None else varying_drift


def log_density(u: Array, unit: Unit, upper: Array) -> Array:
    """The joint log density of the choice and a finite time `u > 0`."""
    return (varying_all if _route(unit) is varying_all else density).log_density(u, unit, upper)


def log_probability(unit: Unit, upper: Array) -> Array:
    """The log probability of the choice."""
    unit = unit._replace(delay_range=None)
    return _route(unit).log_probability(unit, upper)


def tails(u: Array, unit: Unit, upper: Array) -> Tails:
    """Both tails of the time, given the choice, at a finite `u > 0`."""
    return _route(unit).tails(u, unit, upper)


def tails_and_probability(u: Array, unit: Unit, upper: Array) -> tuple[Tails, Array]:
    """`tails` and `log_probability`."""
    if _route(unit._replace(delay_range=None)) is varying_all:
        return varying_all.tails_and_probability(u, unit, upper)
    return tails(u, unit, upper), log_probability(unit, upper)


def tails_and_density(u: Array, unit: Unit, upper: Array) -> tuple[Tails, Array]:
    """`tails`, and the log density given the choice."""
    if _route(unit) is varying_all:
        return varying_all.tails_and_density(u, unit, upper)
    return tails(u, unit, upper), log_density(u, unit, upper) - log_probability(unit, upper)


def mean(unit: Unit, upper: Array) -> Array:
    """The mean time, given the choice."""
    if unit.start_range is None and unit.delay_range is None:
        return point_start.mean(unit, upper)
    return moments(unit, upper)[0]


def moments(unit: Unit, upper: Array) -> tuple[Array, Array]:
    """Mean and variance of the time, given the choice."""
    delay, unit = unit.delay_range, unit._replace(delay_range=None)
    mean, variance = (point_start if unit.start_range is None else varying_all).moments(unit, upper)
    return (mean, variance) if delay is None else (mean + delay / 2, variance + delay**2 / 12)
