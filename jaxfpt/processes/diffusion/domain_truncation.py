"""Where to cut off the open side of a diffusion that has only one boundary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._xla import loops
from jaxfpt.numerics.special import exprel
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model, coefficient_fault

# Each stride is this share of the distance from the start, or of that from start to boundary.
_STRIDE = 1 / 32
# Enough strides to go e^32 times as far as the start is from the boundary.
_MAX_STRIDES = 1100
# The scale function grows at least as this power of the distance where times have a light tail.
_LIGHT_TAIL = 10.0
# Irregular fractions from 1/2 to 1, which a periodic drift cannot keep in step with.
_LATE = 0.5 + 0.5 * (np.arange(1, 65) ** 2 * 0.6180339887 % 1)


class _ScaleState(NamedTuple):
    z: Array
    x: Array
    log_slope: Array  # of the scale function
    log_scale: Array
    log_start: Array  # `log_scale` at the start, once the strides have passed it
    pull: Array  # the strongest drift towards the boundary beyond the start
    done: Array
    fault: Array
    strides: Array


def reach(
    model: Model,
    until: Array,
    tolerance: float,
    light_tail: bool,
    drift: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """A Lamperti coordinate at which to cut the process off, and a fault.

    Either it is reached before the boundary with probability under `tolerance`, by the scale
    function, or a path that reaches it is as unlikely to return by the time `until`.
    """
    start, nats = lamperti.distance(model, model.start), -math.log(tolerance)
    drift = drift or (lambda x: lamperti.unit_drift(model, x))

    def stride(state: _ScaleState) -> _ScaleState:
        z, x = state.z, state.x
        beyond = state.strides >= round(1 / _STRIDE)
        step, noise, here = _STRIDE * jnp.maximum(z - start, start), model.noise(x), drift(x)
        # Far from the start, a stride should not leap over much of the climb that is needed.
        step = jnp.where(beyond, jnp.minimum(step, 1 / jnp.maximum(-4 * here, 0)), step)
        if model.warped:
            change = jnp.abs(jnp.log(model.noise(x + 1e-2 * step * noise) / noise))
            step = jnp.where(beyond, step / jnp.maximum(1, 400 * change), step)
        middle = x + step / 2 * noise
        b = drift(middle)
        rise = -2 * b * step
        gained = state.log_slope + jnp.maximum(rise, 0) + jnp.log(step * exprel(jnp.abs(rise)))
        log_scale, log_slope = jnp.logaddexp(state.log_scale, gained), state.log_slope + rise
        pull = jnp.maximum(state.pull, jnp.where(beyond, -b, 0))

        def margins(z: Array, log_scale: Array, log_slope: Array) -> tuple[Array, Array]:
            unlikely = log_scale - state.log_start - nats
            if light_tail:
                growth = log_slope + jnp.log(z) - log_scale
                unlikely = jnp.minimum(unlikely, growth - math.log(_LIGHT_TAIL))
            too_far = z - start - pull * until - jnp.sqrt(2 * nats * until)
            return unlikely, jnp.where(until < jnp.inf, too_far, -1)

        # Stop within the stride, so that the result moves continuously with the parameters.
        share = jnp.ones_like(z) * 2
        for old, new in zip(
            margins(z, state.log_scale, state.log_slope),
            margins(z + step, log_scale, log_slope),
            strict=True,
        ):
            crossing = jnp.where(old < 0, old / (old - new), 0)
            share = jnp.where(beyond & (new >= 0), jnp.minimum(share, crossing), share)
        return _ScaleState(
            z=z + step * jnp.minimum(share, 1),
            x=x + step * model.noise(middle),
            log_slope=log_slope,
            log_scale=log_scale,
            log_start=jnp.where(beyond, state.log_start, log_scale),
            pull=pull,
            done=share <= 1,
            fault=coefficient_fault(b, model.noise(middle)),
            strides=state.strides + 1,
        )

    zero, none = jnp.zeros_like(start), jnp.zeros((), jnp.int32)
    first = _ScaleState(zero, model.near(), zero, zero - jnp.inf, zero, zero, none > 0, none, none)
    last = loops.while_loop(
        lambda s: ~s.done & (s.fault == 0) & (s.strides < _MAX_STRIDES), stride, first
    )
    # A drift that overflows while it carries the process away is no fault of its own.
    runaway = (last.fault > 0) & (last.log_slope < -1e6)
    return last.z, first_of((runaway, Fault.ENDLESS), last.fault, (~last.done, Fault.ENDLESS))


def is_endless(model: Model, late: Array) -> Array:
    """Whether there is no horizon, and no drift back to the boundary at times around `late`."""
    t = late * _LATE.astype(model.dtype)
    near, speed = jax.jvp(model.near, (t,), (jnp.ones_like(t),))

    def late_drift(x: Array) -> Array:
        x = x + near - model.near()
        return jnp.mean((model.drift(x, t) - speed) / model.noise(x, t))

    _, fault = reach(model, model.horizon, 1e-6, True, late_drift if model.ages else None)
    return (fault == Fault.ENDLESS) & (model.horizon == jnp.inf)
