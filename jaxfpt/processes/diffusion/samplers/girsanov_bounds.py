"""The drift and Girsanov's weight on a grid of cells, and their bounds, for the exact samplers.

The process must not change with time. In the Lamperti coordinate, with drift b, Girsanov's theorem
weighs a Brownian path by exp(beta(end) - beta(start) - integral of gamma), where beta' = b and
gamma = (b^2 + b') / 2.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.numerics import pieces
from jaxfpt.numerics.special import epsilon
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.domain_truncation import reach
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model, coefficient_fault

# Between its nodes, a parabola exceeds their values by at most 4% of their range.
_MARGIN = 0.1
# The most that the two highest terms of a cell may add to beta. What is left out is far smaller.
_MISFIT = 1e-7
_NEARBY = (np.arange(32) + 0.5) / 32


class Survey(NamedTuple):
    """One set of parameters, on equal cells from the near boundary to the far one or a cut."""

    length: Array
    start: Array
    drift: Array  # [cell, node]
    gamma: Array  # [cell, node]
    beta: Array  # [cell, power]
    positions: Array | None  # [cell, power], if the noise depends on position
    fault: Array


def bounds(values: Array) -> tuple[Array, Array]:
    """A lower and an upper bound for each cell, from the values at its nodes."""
    low, high = values.min(-1), values.max(-1)
    margin = _MARGIN * (high - low) + 64 * epsilon(values) * jnp.abs(values).max(-1)
    return low - margin, high + margin


def value_at(table: Array, which: Array | int, z: Array, length: Array) -> Array:
    """The value of table number `which` at the coordinate `z`."""
    return pieces.look_up(table, which, z * (table.shape[-2] / length))


def position(
    model: Model, table: Array | None, which: Array | int, z: Array, length: Array
) -> Array:
    """The position at the coordinate `z`, by table number `which` if there are any."""
    if table is None:
        return model.near() + z * model.noise(model.near())
    return value_at(table, which, z, length)


def _is_rough(drift: Array, width: Array) -> Array:
    misfit, rounding = pieces.misfit(drift), 200 * epsilon(drift) * jnp.abs(drift).max()
    left, right = pieces.at_edges(drift).T
    # A jump may fall between the nodes of two cells, and leave each of them smooth.
    jumps = jnp.abs(left[1:] - right[:-1]) > 30 * (misfit[1:] + misfit[:-1]) + rounding + _MISFIT
    return jumps.any() | jnp.any(misfit > _MISFIT / width + rounding)


def survey(model: Model, until: Array, tolerance: float, cells: int) -> Survey:
    """An open side is cut where it matters by the time `until` with probability `tolerance`."""
    if model.is_open:
        length, fault = reach(model, until, tolerance, light_tail=False)
    else:
        length = lamperti.distance(model, model.far())
        fault = first_of((~(length < jnp.inf), Fault.NOISE))
    positions = lamperti.positions(model, length, cells) if model.warped else None
    width = length / cells
    z = width * (np.arange(cells)[:, None] + pieces.FRACTIONS).astype(model.dtype)
    x = position(model, positions, 0, z, length)
    drift, gamma = lamperti.drift_and_gamma(model, x)
    beta = pieces.integrate(drift * width)
    rises = beta.sum(-1)
    beta = beta.at[:, 0].add(jnp.cumsum(rises) - rises)
    start = lamperti.distance(model, model.start)
    rough = ~jnp.isfinite(gamma).all() | _is_rough(drift, width)
    if model.is_open:
        # A cut that is very far leaves the start, and all that happens near it, between two nodes.
        z = start * _NEARBY.astype(model.dtype)
        z = jnp.concatenate([z, start * (length / start) ** _NEARBY.astype(model.dtype)])
        _, seen = jax.jvp(lambda z: value_at(beta, 0, z, length), (z,), (jnp.ones_like(z),))
        true = lamperti.unit_drift(model, position(model, positions, 0, z, length))
        gap = jnp.abs(seen - true) - 200 * epsilon(z) * jnp.abs(drift).max()
        rough |= jnp.any(gap * jnp.minimum(z, width) > 10 * _MISFIT)
    fault = first_of(
        model.fault(), fault, coefficient_fault(drift, model.noise(x)).max(), (rough, Fault.ROUGH)
    )
    return Survey(length, start, drift, gamma, beta, positions, fault)


def log_occupation(model: Model, survey: Survey) -> Array:
    """Roughly, the log of the mean time that a path spends in each cell: Green's function."""
    cells = len(survey.beta)
    rate, log_width = -2 * survey.beta[:, 0], jnp.log(survey.length / cells)
    below = jnp.logaddexp.accumulate(rate)
    above = jnp.logaddexp.accumulate(rate[::-1])[::-1]
    index, first = np.arange(cells), pieces.cell_of(survey.start / survey.length * cells, cells)
    green = below[jnp.minimum(index, first)]
    if not model.is_open:
        green += above[jnp.maximum(index, first)] - below[-1]
    # A drift that is strong on the scale of a cell carries the path through it sooner.
    haste = jnp.log1p(2 * jnp.abs(survey.drift).mean(-1) * survey.length / cells)
    return math.log(2) + 2 * log_width + green - rate - haste
