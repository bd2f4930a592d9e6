"""Fixed steps for any diffusion: Euler-Maruyama, and a birth-death random walk.

Both hold the drift and the noise at their values from the start of a step, so with the bridge
correction the error is of order dt. A reflecting boundary folds the step back.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla.capture import attach
from jaxfpt._xla.lanes import once
from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics.special import epsilon
from jaxfpt.numerics.stepping import Scheme, Walker, record_steps, step_until_outside
from jaxfpt.numerics.streams import Streams, normal_pair, uniforms
from jaxfpt.processes.diffusion.domain_truncation import is_endless
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import OUTSET, Model, coefficient_fault
from jaxfpt.processes.diffusion.samplers.draws import Draws, Sets, by_horizon
from jaxfpt.processes.wiener.samplers.stepping import OUTWARD

_MAX_STEPS = 1_000_000

# A path's status is 0 while it goes on, and then a fault code or one of these ends.
_NEAR, _FAR, _LATE = -1, -2, -3


class _Lanes(NamedTuple):
    streams: Streams
    model: Model
    dt: Array
    fault: Array


class _Particle(NamedTuple):
    x: Array
    status: Array


def _fault(max_steps: int, model: Model, dt: Array) -> tuple[Array, None]:
    """What is wrong before any step is taken."""
    if not model.is_open:
        return model.fault(), None
    endless = is_endless(model, dt * max_steps)
    return first_of(model.fault(), (endless, Fault.ENDLESS)), None


def _scheme(shared: object, correction: str | None) -> Scheme[_Lanes, _Particle, tuple[Array, ...]]:
    """Euler's scheme with this correction, or with none given, the random walk."""

    def start(inputs: _Lanes) -> _Particle:
        return _Particle(inputs.model.start, inputs.fault)

    def noise(inputs: _Lanes, pair: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        count = 4 if correction == "bridge" else 2
        numbers = uniforms(inputs.streams, 4 * pair, count, inputs.dt.dtype)
        if correction is not None:
            numbers[:2] = map(once, normal_pair(*numbers[:2]))
        return (2 * pair, numbers[0], numbers[-2]), (2 * pair + 1, numbers[1], numbers[-1])

    def move(inputs: _Lanes, state: _Particle, numbers: tuple[Array, ...]) -> _Particle:
        model, dt, x = attach(shared, inputs.model), inputs.dt, state.x
        (step, kick, pick), root = numbers, jnp.sqrt(dt)
        t, then = (jnp.maximum((step + k).astype(dt.dtype) * dt, OUTSET) for k in (0, 1))
        drift, noise = once(model.drift(x, t)), model.noise(x, t)
        fault, stride = coefficient_fault(drift, noise), noise * root
        if correction is None:
            lean = drift * root / noise
            fault = first_of(fault, (jnp.abs(lean) > 1, Fault.LEAN))
            new = x + jnp.where(2 * kick < 1 + lean, stride, -stride)
            # A site that is on a boundary but for rounding is on it.
            margin = -(epsilon(x) ** (1 / 3)) * stride
        else:
            new, margin = x + drift * dt + stride * kick, OUTWARD[correction] * stride
        near, far = model.near(then), model.far(then)
        if model.reflects:
            new = jnp.minimum(new, 2 * far - new)
        at_near = new <= near - margin
        at_far = (new >= far + margin) & model.two_ends
        if correction == "bridge":
            rate, outside = -2 / (stride * stride), at_near | at_far
            at_near |= ~outside & (pick < jnp.exp(rate * (x - model.near(t)) * (new - near)))
            if model.two_ends:
                at_far |= ~outside & (1 - pick < jnp.exp(rate * (model.far(t) - x) * (far - new)))
            new = jnp.where(outside, new, jnp.where(at_near, near, jnp.where(at_far, far, new)))
        # Boundaries that have met leave it to the side that the path is on.
        at_far &= ~at_near | (2 * new > near + far)
        end = jnp.where(at_far, _FAR, jnp.where(at_near, _NEAR, (then >= model.horizon) * _LATE))
        fault = first_of(state.status, fault, (jnp.isnan(far - near), Fault.BOUNDARY))
        return _Particle(once(new), jnp.where(fault > 0, fault, end).astype(jnp.int32))

    return Scheme(start, noise, move, lambda _, state: state.status == 0)


def _draws(inputs: _Lanes, end: Walker, rounds: Array, correction: str | None) -> Draws:
    status, none = end.position.status, jnp.zeros_like(rounds)
    # A bridge says that the crossing was somewhere within the step; the others see it at the end.
    time = (end.steps.astype(inputs.dt.dtype) - 0.5 * (correction == "bridge")) * inputs.dt
    time = jnp.where((status == _NEAR) | (status == _FAR), time, jnp.inf)
    time = jnp.where(rounds > 0, by_horizon(inputs.model, time), jnp.nan)
    fault = first_of(inputs.fault, status)
    return Draws(time, status == _FAR, Cost(end.steps, none, rounds, none), fault)


def sample(
    sets: Sets, streams: Streams, *, correction: str | None, max_steps: int = _MAX_STEPS
) -> Draws:
    """Approximate draws. The options of `sets` are the step."""
    inputs = _Lanes(streams, sets.model, sets.options, sets.each(partial(_fault, max_steps))[1])
    scheme = _scheme(sets.shared, correction)
    return _draws(inputs, *step_until_outside(scheme, inputs, max_steps), correction)


def paths(sets: Sets, streams: Streams, correction: str | None, count: int) -> tuple[Draws, Array]:
    """The same draws, infinite after `count` steps, and the user's positions, NaN after the end."""
    fault = sets.each(lambda model, _: (model.fault(), None))[1]
    inputs = _Lanes(streams, sets.model, sets.options, fault)
    history = record_steps(_scheme(sets.shared, correction), inputs, streams.lane.shape, count)
    end = jax.tree.map(lambda x: x[..., -1], history)
    draws = _draws(inputs, end, jnp.ones_like(end.steps), correction)
    real = (history.steps == jnp.arange(count + 1)) & (draws.fault == 0)[..., None]
    draws = draws._replace(time=jnp.where(draws.fault > 0, jnp.nan, draws.time))
    return draws, jnp.where(real, sets.model.mirror(history.position.x), jnp.nan)
