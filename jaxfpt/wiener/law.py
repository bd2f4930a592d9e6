"""The law of the unit problem, by the cheapest route that its parameters allow."""

from jax import Array

from jaxfpt.wiener import density, distribution, varying_drift
from jaxfpt.wiener import moments as moment_formulas
from jaxfpt.wiener.distribution import Tails
from jaxfpt.wiener.unit import Unit


def log_density(u: Array, unit: Unit, upper: Array) -> Array:
    """The joint log density of the choice and a finite time `u > 0`."""
    return density.log_density(u, unit, upper)


def log_probability(unit: Unit, upper: Array) -> Array:
    """The log probability of the choice."""
    route = distribution if unit.drift_variance is None else varying_drift
    return route.log_probability(unit, upper)


def tails(u: Array, unit: Unit, upper: Array) -> Tails:
    """Both tails of the time, given the choice, at a finite `u > 0`."""
    route = distribution if unit.drift_variance is None else varying_drift
    return route.tails(u, unit, upper)


def moments(unit: Unit, upper: Array) -> tuple[Array, Array]:
    """Mean and variance of the time, given the choice."""
    return moment_formulas.moments(unit, upper)
