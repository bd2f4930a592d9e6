"""Sampling a `DDM`: the choice of method, and what surrounds the unit problem."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.lanes import lane_shape, patch
from jaxfpt.numerics.streams import Streams, normal, open_streams, uniforms
from jaxfpt.process import Passage
from jaxfpt.wiener import inverse_gaussian, inversion, rejection
from jaxfpt.wiener.scaling import Parameters, as_floats, scale
from jaxfpt.wiener.unit import Unit

METHODS = ("auto", "rejection")

# The samplers count up from position 0 of each stream; what varies across trials starts here.
_ACROSS_TRIALS = 2**31 - 8


def _for_each_trial(streams: Streams, parameters: Parameters) -> Parameters:
    """Each trial's own parameters, with no variability left in them."""
    radius, angle = uniforms(streams, _ACROSS_TRIALS, 2, parameters.v.dtype)
    if parameters.sv is None:
        return parameters
    return parameters._replace(v=parameters.v + parameters.sv * normal(radius, angle), sv=None)


def _fastest(streams: Streams, shared: Unit, own: Unit, steady: Array | bool) -> Array:
    """Inversion where draws share their parameters, and rejection elsewhere."""
    sets = math.prod(lane_shape(shared))
    if steady is False or 1 < sets > streams.lane.size / inversion.DRAWS_PER_TABLE:
        return inverse_gaussian.sample(streams, own)[0]
    if steady is True:
        return inversion.sample_shared(streams, shared)
    # A traced variability may still be zero, and then the draws must be those of a concrete zero.
    signed = jnp.zeros(streams.lane.shape, own.drift.dtype)
    signed = patch(jnp.asarray(steady), lambda: inversion.sample_shared(streams, shared), signed)
    return patch(~jnp.asarray(steady), lambda: inverse_gaussian.sample(streams, own)[0], signed)


@partial(jax.jit, static_argnames=("shape", "method", "always_varies"))
def sample(
    key: Array, parameters: Parameters, shape: tuple[int, ...], method: str, always_varies: bool
) -> Passage:
    """Draw passages. `always_varies` says that a variability is known to be positive everywhere."""
    (parameters,) = as_floats(parameters)
    streams = open_streams(key, shape)
    scaled = scale(_for_each_trial(streams, parameters))
    whole = scale(parameters)
    if method == "rejection":
        signed = rejection.sample(streams, scaled.unit)
    else:
        steady = parameters.sv is None or (not always_varies and parameters.sv == 0)
        signed = _fastest(streams, whole.unit._replace(drift_variance=None), scaled.unit, steady)
    time = jnp.where(whole.valid, scaled.t0 + scaled.scale * jnp.abs(signed), jnp.nan)
    return Passage(time, (~jnp.signbit(signed)).astype(jnp.int32))
