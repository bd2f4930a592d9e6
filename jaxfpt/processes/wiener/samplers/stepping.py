"""The stepping methods of the unit problem: Euler-Maruyama, and a random walk."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import once
from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics.special import epsilon
from jaxfpt.numerics.stepping import Scheme, Walker, record_steps, step_until_outside
from jaxfpt.numerics.streams import Streams, normal_pair, uniforms
from jaxfpt.processes.wiener.unit import Unit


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


# Euler-Maruyama steps, which are exact for the path and miss what it does between steps.
# | `correction` | Boundaries                                  | Error in the mean time |
# | ------------ | ------------------------------------------- | ---------------------- |
# | `"none"`     | as given                                    | order sqrt(dt)         |
# | `"widen"`    | moved outward, as in Tuerlinckx et al. 2001 | twice that             |
# | `"shift"`    | moved inward by the mean overshoot          | order dt               |
# | `"bridge"`   | crossed unseen with a Brownian bridge's odds | below order dt        |


# How far each boundary moves outward, in standard deviations of a step. The shift is
# zeta(1/2) / sqrt(2 pi) (Siegmund 1979); the paper rounds its size otherwise and turns its sign.
OUTWARD = {"bridge": 0.0, "none": 0.0, "shift": -0.5825971579390107, "widen": 0.586}


def euler(correction: str = "bridge") -> Stepper:
    """The scheme with this correction."""
    bridge = correction == "bridge"

    def noise(inputs: Inputs, pair: Array) -> tuple[list[Array], list[Array]]:
        numbers = uniforms(inputs.streams, 4 * pair, 4 if bridge else 2, inputs.dt.dtype)
        first, second = normal_pair(*numbers[:2])
        return [once(first), *numbers[2:3]], [once(second), *numbers[3:]]

    def move(inputs: Inputs, x: Array, numbers: list[Array]) -> Array:
        new = x + (inputs.unit.drift * inputs.dt + inputs.stride * numbers[0])
        if not bridge:
            return new
        rate = -2 / inputs.dt
        touched_lower = numbers[1] < jnp.exp(rate * x * new)
        touched_upper = 1 - numbers[1] < jnp.exp(rate * (1 - x) * (1 - new))
        unseen = (new > 0) & (new < 1) & (touched_lower | touched_upper)
        return once(jnp.where(unseen, jnp.where(touched_lower, 0, 1), new))

    def inside(inputs: Inputs, x: Array) -> Array:
        margin = OUTWARD[correction] * inputs.stride
        return (x > -margin) & (x < 1 + margin)

    scheme = Scheme(lambda inputs: inputs.unit.start, noise, move, inside)
    # A bridge says that the crossing was somewhere within the step; the others see it at the end.
    return Stepper(scheme, lambda _, x: x, lead=0.5 if bridge else 0.0)


# A random walk on a lattice of spacing sigma sqrt(dt) through the start.
# The error in the mean time is of order dt if the boundaries fall on the lattice. Otherwise the
# walk overshoots them, and it is of order sqrt(dt).


def _noise(inputs: Inputs, pair: Array) -> tuple[Array, Array]:
    first, second = uniforms(inputs.streams, 2 * pair, 2, inputs.dt.dtype)
    return first, second


def _move(inputs: Inputs, site: Array, pick: Array) -> Array:
    lean = inputs.unit.drift * inputs.stride
    # With a lean beyond 1 there is no such walk.
    return jnp.where(jnp.abs(lean) <= 1, site + jnp.where(2 * pick < 1 + lean, 1, -1), jnp.nan)


def _position(inputs: Inputs, site: Array) -> Array:
    return inputs.unit.start + inputs.stride * site


def _inside(inputs: Inputs, site: Array) -> Array:
    # A site that is on a boundary but for rounding is on it.
    x, slack = _position(inputs, site), 16 * epsilon(site)
    return (x > slack) & (x < 1 - slack)


def random_walk() -> Stepper:
    """The scheme, whose state is the number of sites above the start."""
    scheme = Scheme(lambda inputs: jnp.zeros_like(inputs.dt), _noise, _move, _inside)
    return Stepper(scheme, _position, lead=0.0)
