"""Sampling a `DDM`: what varies across trials, the way to each method, and back to its units."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._checks import POSITIVE, valid_choice
from jaxfpt._methods import STEPPING, Method
from jaxfpt.numerics.lanes import lane_shape, patch
from jaxfpt.numerics.roots import not_differentiable
from jaxfpt.numerics.streams import Streams, normal_pair, open_streams, uniforms
from jaxfpt.process import Cost, Passage, Paths, direct_cost
from jaxfpt.wiener import (
    euler,
    exponential,
    inverse_gaussian,
    inversion,
    inversion_grid,
    law,
    pathwise,
    random_walk,
    rejection,
    stepped,
)
from jaxfpt.wiener.scaling import Parameters, Scaled, as_floats, scale
from jaxfpt.wiener.unit import Unit, both_choices

# The samplers count up from position 0 of each stream; what varies across trials starts here.
_ACROSS_TRIALS = 2**31 - 8

# A table costs about as much as this many draws by rejection.
_REJECTED_PER_TABLE = 1500

DEFAULT_MAX_STEPS = 10_000_000


def _for_each_trial(streams: Streams, parameters: Parameters) -> Scaled:
    """Each trial's own problem, with no variability left in it."""
    radius, angle, start, delay = uniforms(streams, _ACROSS_TRIALS, 4, parameters.v.dtype)
    v, a, w, t0, sv, sw, st0, sigma, d = parameters
    if sv is not None:
        v = v + sv * normal_pair(radius, angle)[0]
    if sw is not None:
        w = w + sw * (start - 0.5)
    if st0 is not None:
        t0 = t0 + st0 * delay
    return scale(Parameters(v, a, w, t0, None, None, None, sigma, d))


def _direct(signed: Array) -> tuple[Array, Cost]:
    return signed, direct_cost(signed.shape)


def _chance(unit: Unit, given: Array | None) -> Array:
    if given is not None:
        return given.astype(unit.drift.dtype)
    return jnp.exp(law.log_probability(unit, jnp.array(True)))


def _fastest(streams: Streams, whole: Unit, own: Unit, always_varies: bool) -> tuple[Array, Cost]:
    """Inversion where draws share their parameters, and rejection elsewhere."""
    shared = Unit(whole.drift, whole.start)
    sets = math.prod(lane_shape(shared))

    def by_inversion() -> tuple[Array, Cost]:
        return _direct(inversion.sample_shared(streams, shared, _chance(shared, None)))

    def by_rejection() -> tuple[Array, Cost]:
        return inverse_gaussian.sample(streams, own)

    if always_varies or 1 < sets > streams.lane.size / _REJECTED_PER_TABLE:
        return by_rejection()
    variabilities = [x for x in (whole.drift_variance, whole.start_range) if x is not None]
    if not variabilities:
        return by_inversion()
    # A traced variability may still be zero, and then the draws must be those of a concrete zero.
    steady = jnp.asarray(sum(variabilities)) == 0
    blank = _direct(jnp.zeros(streams.lane.shape, own.drift.dtype))
    return patch(~steady, by_rejection, patch(steady, by_inversion, blank))


def _stepper(method: Method) -> tuple[stepped.Stepper, int]:
    options = dict(method.options)
    max_steps = options.pop("max_steps", DEFAULT_MAX_STEPS)
    return (euler.stepper if method.name == "euler" else random_walk.stepper)(**options), max_steps


def _unit_step(dt: Array, scaled: Scaled) -> tuple[Array, Array]:
    valid = POSITIVE.holds(dt)
    return jnp.where(valid, dt / scaled.scale, 1), valid


def _passage(signed: Array, u: Array, own: Scaled, valid: Array) -> Passage:
    upper = ~jnp.signbit(signed)
    time = jnp.where(valid & own.valid, own.for_choice(upper).t0 + own.scale * u, jnp.nan)
    return Passage(time, upper.astype(jnp.int32))


@partial(jax.jit, static_argnames=("shape", "method", "always_varies", "with_cost"))
def sample(
    key: Array,
    parameters: Parameters,
    dt: Any,
    given: Any,
    shape: tuple[int, ...],
    method: Method,
    always_varies: bool,
    with_cost: bool,
) -> tuple[Passage, Cost | None]:
    """Draw passages. `always_varies` says that `sv` or `sw` is known to be positive everywhere."""
    parameters, dt = as_floats(parameters, dt)
    streams = open_streams(key, shape)
    own, whole = _for_each_trial(streams, parameters), scale(parameters)
    valid, options = whole.valid, dict(method.options)
    unit, marginal = own.unit, whole.unit._replace(delay_range=None)
    if given is not None:
        valid, given = valid & valid_choice(given), given == 1
    # Knowing the choice changes the law of the drift and the start, so they cannot be drawn first.
    # A grid, too, is of the law with them averaged out.
    if given is not None or "grid" in options:
        unit = marginal
    fixed = jax.lax.stop_gradient(unit)

    if method.name in STEPPING:
        dt, usable = _unit_step(dt, own)
        stepper, max_steps = _stepper(method)
        signed, cost = stepped.sample(stepper, streams, unit, dt, max_steps)
        valid = valid & usable
    elif method.name in ("rejection", "exponential"):
        if unit.drift_variance is not None or unit.start_range is not None:
            raise ValueError("with sv or sw, given= needs method 'auto' or 'inversion'")
        sampler = rejection.sample if method.name == "rejection" else exponential.sample
        signed, cost = sampler(streams, fixed, given, **options)  # type: ignore[operator]
    elif "grid" in options:
        signed, cost = _direct(
            inversion_grid.sample(streams, fixed, _chance(fixed, given), **options)
        )
    elif method.name == "inversion":
        signed, cost = _direct(inversion.sample(streams, fixed, _chance(fixed, given)))
    elif given is not None:
        signed, cost = _direct(inversion.sample_shared(streams, fixed, _chance(fixed, given)))
    else:
        signed, cost = _fastest(streams, jax.lax.stop_gradient(marginal), fixed, always_varies)

    u = jnp.abs(signed)
    if method.name in STEPPING or "grid" in options:
        passage = _passage(signed, not_differentiable(u, unit), own, valid)
    elif own.d is None or given is not None:
        passage = _passage(signed, pathwise.differentiable(u, unit, given), own, valid)
    else:
        time, choice = _passage(signed, u, own, valid)
        passage = Passage(pathwise.differentiable_times(time, own), choice)
    return passage, cost if with_cost else None


@partial(jax.jit, static_argnames=("shape", "method", "count"))
def paths(
    key: Array, parameters: Parameters, dt: Any, shape: tuple[int, ...], method: Method, count: int
) -> Paths:
    """Record `count` steps of the draws that `sample` makes."""
    parameters, dt = as_floats(parameters, dt)
    streams = open_streams(key, shape)
    own, valid = _for_each_trial(streams, parameters), scale(parameters).valid
    signed, positions = stepped.paths(_stepper(method)[0], streams, own.unit, dt / own.scale, count)
    positions = not_differentiable(positions, own.unit)
    positions = jnp.where(valid[..., None], parameters.a[..., None] * positions, jnp.nan)
    passage = _passage(signed, not_differentiable(jnp.abs(signed), own.unit), own, valid)
    return Paths(dt * jnp.arange(count + 1, dtype=dt.dtype), positions, passage)


@partial(jax.jit, static_argnames="shape")
def both_outcomes(
    key: Array, parameters: Parameters, shape: tuple[int, ...]
) -> tuple[Passage, Array]:
    """For each trial, a passage at each boundary on a leading axis, and their probabilities."""
    (parameters,) = as_floats(parameters)
    streams = open_streams(key, shape)
    own, valid = _for_each_trial(streams, parameters), scale(parameters).valid
    upper = both_choices(len(shape))
    fixed = jax.lax.stop_gradient(own.unit)
    signed = inversion.sample_shared(streams, fixed, _chance(fixed, upper))
    u = pathwise.differentiable(jnp.abs(signed), own.unit, upper)
    chance = jnp.where(valid, jnp.exp(law.log_probability(own.unit, upper)), jnp.nan)
    return _passage(signed, u, own, valid), jnp.broadcast_to(chance, u.shape)
