"""A drift that is constant in regions, each left by an exact Wiener draw (Drugowitsch 2016).

A lattice divides the space between the boundaries. From a site, the path runs to a neighbour at
that site's drift. The error is of the order of the square of the spacing.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics import pieces
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.streams import Streams
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model, coefficient_fault
from jaxfpt.processes.diffusion.samplers.draws import MAX_ROUNDS, Draws, Sets, by_horizon
from jaxfpt.processes.wiener.samplers import inverse_gaussian
from jaxfpt.processes.wiener.unit import Unit


class _LatticeSet(NamedTuple):
    spacing: Array
    start: Array  # counting sites
    fault: Array


class _LatticePath(NamedTuple):
    place: Array
    time: Array
    steps: Array


# What each lane is given: its random streams, its horizon, and the number and scalars of its set.
_Inputs = tuple[Streams, Array, Array, _LatticeSet]


def _prepare(regions: int, model: Model, _: None) -> tuple[_LatticeSet, Array]:
    length = lamperti.distance(model, model.far())
    sites = lamperti.positions(model, length, regions).sum(-1)[:-1]
    drift, spacing = lamperti.unit_drift(model, sites), length / regions
    fault = first_of(
        model.fault(),
        (~(length < jnp.inf), Fault.NOISE),
        coefficient_fault(drift, model.noise(sites)).max(),
    )
    start = lamperti.distance(model, model.start) / spacing
    return _LatticeSet(spacing, start, fault), drift[:, None]


def sample(sets: Sets, streams: Streams, *, regions: int = 16) -> Draws:
    """Approximate draws between two boundaries."""
    which, scalars, drifts = sets.each(partial(_prepare, regions))

    def begin(inputs: _Inputs) -> _LatticePath:
        _, start, fault = inputs[-1]
        return _LatticePath(start, jnp.zeros_like(start), jnp.zeros_like(fault))

    def advance(inputs: _Inputs, path: _LatticePath, round_: Array) -> tuple[_LatticePath, Array]:
        streams, horizon, which, scalars = inputs
        site = jnp.clip(jnp.round(path.place), 1, regions - 1)
        (drift,) = pieces.row(drifts, which, site.astype(jnp.int32) - 1)
        width = 2 * scalars.spacing
        unit = Unit(drift * width, (path.place - site + 1) / 2)
        signed, accepted = inverse_gaussian.propose((streams, unit), path.time, round_)
        place = jnp.where(accepted, site + jnp.where(jnp.signbit(signed), -1, 1), path.place)
        time = path.time + jnp.where(accepted, jnp.abs(signed) * width**2, 0)
        inside = (place > 0) & (place < regions) & (time <= horizon)
        return _LatticePath(place, time, path.steps + accepted), ~inside | (scalars.fault > 0)

    inputs = (streams, sets.model.horizon, which, scalars)
    path, rounds = repeat_until_done(begin, advance, inputs, MAX_ROUNDS)
    time = jnp.where(rounds > 0, by_horizon(sets.model, path.time), jnp.nan)
    return Draws(time, path.place > 0, Cost(path.steps, rounds, rounds, 0 * rounds), scalars.fault)
