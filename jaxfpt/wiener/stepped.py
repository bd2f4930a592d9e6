"""What the stepping methods of the unit problem share."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.stepping import Scheme, Walker, record_steps, step_until_outside
from jaxfpt.numerics.streams import Streams
from jaxfpt.process import Cost
from jaxfpt.wiener.unit import Unit


class Inputs(NamedTuple):
    """What a lane steps with."""

    streams: Streams
    unit: Unit
    dt: Array
    stride: Array  # sqrt(dt)


class Stepper(NamedTuple):
    """A scheme, and how to read its state."""

    scheme: Scheme
    position: Callable[[Inputs, Array], Array]
    lead: float  # by how much of a step the passage is taken to precede the last step's end


def _signed(stepper: Stepper, inputs: Inputs, end: Walker) -> Array:
    u = (end.steps.astype(inputs.dt.dtype) - stepper.lead) * inputs.dt
    return u * jnp.sign(stepper.position(inputs, end.position) - 0.5)


def sample(
    stepper: Stepper, streams: Streams, unit: Unit, dt: Array, max_steps: int
) -> tuple[Array, Cost]:
    """Signed times."""
    inputs = lax.stop_gradient(Inputs(streams, unit, dt, jnp.sqrt(dt)))
    end, rounds = step_until_outside(stepper.scheme, inputs, max_steps)
    signed = jnp.where(rounds > 0, _signed(stepper, inputs, end), jnp.nan)
    none = jnp.zeros_like(rounds)
    return signed, Cost(end.steps, none, rounds, none)


def paths(
    stepper: Stepper, streams: Streams, unit: Unit, dt: Array, count: int
) -> tuple[Array, Array]:
    """Signed times, infinite after `count` steps, and positions, NaN after the passage."""
    inputs = lax.stop_gradient(Inputs(streams, unit, dt, jnp.sqrt(dt)))
    history = record_steps(stepper.scheme, inputs, streams.lane.shape, count)
    end = Walker(*(x[..., -1] for x in history))
    going = stepper.scheme.inside(inputs, end.position)
    positions = stepper.position(inputs, jnp.moveaxis(history.position, -1, 0))
    positions = jnp.where(
        history.steps == jnp.arange(count + 1), jnp.moveaxis(positions, 0, -1), jnp.nan
    )
    return jnp.where(going, jnp.inf, _signed(stepper, inputs, end)), positions
