"""The Lamperti coordinate: distance from the near boundary, in units of the local noise at time 0.

In it the noise is 1. Each function here is of one set of parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._xla import loops
from jaxfpt.numerics import pieces
from jaxfpt.processes.diffusion.model import Model

# Panels crowd towards the ends, where a noise that is about to vanish would be.
_EDGES = np.sin(np.linspace(0, np.pi / 2, 49)) ** 2
_WEIGHTS = np.outer(np.diff(_EDGES), np.polynomial.legendre.leggauss(pieces.ORDER)[1] / 2).ravel()
_PLACES = (_EDGES[:-1, None] + np.outer(np.diff(_EDGES), pieces.FRACTIONS)).ravel()

# Picard's iteration gains a power of the cell's width each time.
_ITERATIONS = 14


def distance(model: Model, x: Array) -> Array:
    """The coordinate of the position `x`; NaN if the noise on the way is not positive."""
    near = model.near()
    if not model.warped:
        return (x - near) / model.noise(near)
    noise = model.noise(near + (x - near) * _PLACES.astype(model.dtype))
    return (x - near) * jnp.sum(_WEIGHTS.astype(model.dtype) / jnp.where(noise > 0, noise, jnp.nan))


def positions(model: Model, length: Array, cells: int) -> Array:
    """Polynomial pieces of the position, for coordinates from 0 to `length`."""

    def cell(x: Array, _: None) -> tuple[Array, Array]:
        def improve(_: int, coefficients: Array) -> Array:
            slopes = model.noise(pieces.at_nodes(coefficients)) * (length / cells)
            return pieces.integrate(slopes) + level

        level = x * (np.arange(pieces.ORDER + 1) == 0)
        coefficients = loops.fori_loop(0, _ITERATIONS, improve, level)
        return coefficients.sum(), coefficients

    return loops.scan(cell, model.near(), length=cells)[1]


def unit_drift(model: Model, x: Array) -> Array:
    """The drift of the coordinate, at the position `x`."""
    if not model.warped:
        return model.drift(x) / model.noise(x)
    noise, slope = jax.jvp(model.noise, (x,), (jnp.ones_like(x),))
    return model.drift(x) / noise - slope / 2


def drift_and_gamma(model: Model, x: Array) -> tuple[Array, Array]:
    """That drift b, and (b^2 + b') / 2."""
    b, slope = jax.jvp(lambda x: unit_drift(model, x), (x,), (model.noise(x),))
    return b, (b * b + slope) / 2
