"""The law of a `DDM` in its own units, with the edges of its support and invalid lanes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._checks import PROBABILITY, float_type, valid_choice
from jaxfpt.numerics import plain
from jaxfpt.numerics.lanes import elementwise, lane_shape
from jaxfpt.numerics.special import log, log1p
from jaxfpt.wiener import law
from jaxfpt.wiener.distribution import Tails
from jaxfpt.wiener.quantile import quantile as unit_quantile
from jaxfpt.wiener.scaling import Parameters, Scaled, as_floats, scale
from jaxfpt.wiener.unit import both_choices

_Kernel = Callable[[Scaled, Any, Any], Array]


def evaluated(kernel: _Kernel, light: bool = False) -> Callable[[Parameters, Any, Any], Array]:
    """`kernel(scaled, x, upper)` as a compiled function of parameters, `x` and choice.

    Either of the last two may be None. A `light` kernel has no quadrature but for `sw` and `st0`.
    """

    def masked(parameters: Parameters, x: Any, choice: Any) -> Array:
        scaled = scale(parameters)
        valid = scaled.valid
        if x is not None:
            valid = valid & ~jnp.isnan(x)
        if choice is not None:
            valid, scaled = valid & valid_choice(choice), scaled.for_choice(choice == 1)
        return jnp.where(valid, kernel(scaled, x, None if choice is None else choice == 1), jnp.nan)

    def is_light(parameters: Parameters) -> bool:
        return light and parameters.sw is None and parameters.st0 is None

    def blocks_for(parameters: Parameters) -> plain.Blocks:
        if is_light(parameters):
            return plain.LIGHT
        varies = any(x is not None for x in (parameters.sv, parameters.sw, parameters.st0))
        return plain.HEAVY if varies else plain.MEDIUM

    def whole(parameters: Parameters, x: Any, choice: Any) -> Array:
        return elementwise(masked, *as_floats(parameters, x), choice, light=is_light(parameters))

    whole.__name__ = kernel.__name__
    program = jax.jit(whole)

    def call(parameters: Parameters, x: Any, choice: Any) -> Array:
        arguments = parameters, x, choice
        return plain.in_fixed_blocks(
            masked,
            *arguments,
            otherwise=lambda: program(*arguments),
            dtype=float_type(parameters, x),
            blocks=blocks_for(parameters),
        )

    return call


def unit_time(scaled: Scaled, time: Array) -> tuple[Array, Array]:
    """The unit time, with a harmless stand-in outside the support, and which lanes are inside."""
    inside = (time > scaled.t0) & (time < jnp.inf)
    return jnp.where(inside, time - scaled.t0, scaled.scale) * (1 / scaled.scale), inside


def tails_at_any_time(tails: Tails, inside: Array, started: Array) -> Tails:
    """The `tails` of the lanes that are `inside`, continued to before `t0` and to infinity."""
    below, above = tails
    return Tails(
        jnp.where(inside, below, jnp.where(started, 0, -jnp.inf)),
        jnp.where(inside, above, jnp.where(started, -jnp.inf, 0)),
    )


def _tails(scaled: Scaled, time: Array, upper: Array) -> tuple[Tails, Array]:
    """Both tails given the choice, and the log probability of that choice."""
    u, inside = unit_time(scaled, time)
    tails, chance = law.tails_and_probability(u, scaled.unit, upper)
    return tails_at_any_time(tails, inside, time > scaled.t0), chance


@partial(evaluated, light=True)
def logpdf(scaled: Scaled, time: Array, upper: Array) -> Array:
    """The joint log density."""
    u, inside = unit_time(scaled, time)
    return jnp.where(inside, law.log_density(u, scaled.unit, upper) - log(scaled.scale), -jnp.inf)


@evaluated
def cdf(scaled: Scaled, time: Array, upper: Array) -> Array:
    """The joint distribution function."""
    (below, above), chance = _tails(scaled, time, upper)
    # Going through the smaller tail keeps the result monotone as it levels off.
    share = jnp.where(below < above, jnp.exp(below), 1 - jnp.exp(above))
    return jnp.exp(chance) * share


@evaluated
def logsf(scaled: Scaled, time: Array, _: None) -> Array:
    """The log probability of no passage yet."""
    upper = both_choices(len(lane_shape(scaled, time)))
    ended = time == jnp.inf
    (below, above), chance = _tails(scaled.for_choice(upper), jnp.where(ended, 0, time), upper)
    passed = jnp.exp(chance + below).sum(0)
    early = passed < 0.5
    late = jax.nn.logsumexp(chance + above, axis=0)
    return jnp.where(ended, -jnp.inf, jnp.where(early, log1p(-jnp.where(early, passed, 0)), late))


def logit_over_both_choices(time: Array, scaled: Scaled) -> tuple[Array, Array]:
    """The logit of the probability of a response by this time, and its slope in the time."""
    upper = both_choices(len(lane_shape(scaled, time)))
    scaled = scaled.for_choice(upper)
    tails, chance = _tails(scaled, time, upper)
    below, above = (jax.nn.logsumexp(chance + tail, axis=0) for tail in tails)
    u, inside = unit_time(scaled, time)
    densities = jnp.where(inside, law.log_density(u, scaled.unit, upper), -jnp.inf)
    return below - above, jnp.exp(densities - below - above).sum(0) / scaled.scale


@evaluated
def quantile(scaled: Scaled, p: Array, upper: Array) -> Array:
    """The quantile of the time, given the choice."""
    inside = (p > 0) & (p < 1)
    inner = jnp.where(inside, p, 0.5)
    u = unit_quantile(log(inner / (1 - inner)), scaled.unit, upper)
    time = scaled.t0 + scaled.scale * jnp.where(inside, u, 0)
    return jnp.where(PROBABILITY.holds(p), jnp.where(p == 1, jnp.inf, time), jnp.nan)


@evaluated
def probability(scaled: Scaled, _: None, upper: Array) -> Array:
    """The probability of the choice."""
    return jnp.exp(law.log_probability(scaled.unit, upper))


def _mixed(scaled: Scaled, upper: Array, means: Array) -> tuple[Array, Array]:
    """The probability of each choice, and its mean unit time counted from the common `t0`."""
    if scaled.d is not None:
        means = means + jnp.where(upper, -scaled.d, scaled.d) / (2 * scaled.scale)
    return jnp.exp(law.log_probability(scaled.unit, upper)), means


@evaluated
def mean(scaled: Scaled, _: None, upper: Array | None) -> Array:
    """The mean time, over both choices or for one."""
    if upper is not None:
        return scaled.t0 + scaled.scale * law.mean(scaled.unit, upper)
    upper = both_choices(len(lane_shape(scaled)))
    chance, means = _mixed(scaled, upper, law.mean(scaled.unit, upper))
    return scaled.t0 + scaled.scale * (chance * means).sum(0)


@evaluated
def variance(scaled: Scaled, _: None, upper: Array | None) -> Array:
    """The variance of the time, over both choices or for one."""
    if upper is not None:
        return scaled.scale**2 * law.moments(scaled.unit, upper)[1]
    upper = both_choices(len(lane_shape(scaled)))
    means, variances = law.moments(scaled.unit, upper)
    chance, means = _mixed(scaled, upper, means)
    spread = (means - (chance * means).sum(0)) ** 2
    return scaled.scale**2 * (chance * (variances + spread)).sum(0)
