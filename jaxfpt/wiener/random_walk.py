"""A random walk on a lattice of spacing sigma sqrt(dt) through the start.

The error in the mean time is of order dt if the boundaries fall on the lattice. Otherwise the walk
overshoots them, and it is of order sqrt(dt).
"""

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.special import epsilon
from jaxfpt.numerics.stepping import Scheme
from jaxfpt.numerics.streams import uniforms
from jaxfpt.wiener.stepped import Inputs, Stepper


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


def stepper() -> Stepper:
    """The scheme, whose state is the number of sites above the start."""
    scheme = Scheme(lambda inputs: jnp.zeros_like(inputs.dt), _noise, _move, _inside)
    return Stepper(scheme, _position, lead=0.0)
