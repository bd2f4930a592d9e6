"""Solving a process whose start or drift varies across trials, as a mixture of plain solves.

A range of starts takes a few solves (`start_average`). A normal drift takes none more if it factors
out (`tilting`), and otherwise a sum of them (`drift_average`). The result is a `table`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt.diffusion import drift_average, solver, start_average, table
from jaxfpt.diffusion.faults import Fault, first_of
from jaxfpt.diffusion.mixer import Mixer, is_within
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solver import Resolution, negligible
from jaxfpt.diffusion.table import Table
from jaxfpt.numerics.special import log

# The mean and the variance are allowed this many times the accuracy, relatively.
_FOR_MOMENTS = 10.0


def _tabulated(mixer: Mixer) -> Table:
    model, accuracy = mixer.model, mixer.settings.accuracy
    is_summed = model.sv is not None and not model.spread_factors_out
    total = drift_average.summed(mixer) if is_summed else mixer.part(None, None)
    (values, rest), (spans, touches) = total.densities, mixer.spans(total.guide)
    found = table.through(spans, values, total.guide.end, touches)

    spans = spans._replace(taken=found.taken)
    limits = mixer.allowed(spans, total.densities)
    errors = total.errors.values + table.misfit(lax.stop_gradient(values))[..., None]
    is_accurate = is_within(errors, limits.values)
    fault = first_of(lax.stop_gradient(model).fault(), total.fault)
    if not mixer.density_only:
        found, is_whole = _with_probabilities(model, found, rest, accuracy)
        is_balanced = jnp.abs(found.log_total) <= mixer.slack * accuracy
        is_balanced &= is_within(total.errors.rest, limits.rest)
        is_accurate &= is_balanced | jnp.logical_not(mixer.whole)
        unended = Fault.ENDLESS if model.is_open else Fault.OUT_OF_STEPS
        fault = first_of(fault, (mixer.whole & ~is_whole, Fault.SPREAD if is_summed else unended))
        of_moments = _FOR_MOMENTS * mixer.allowed(spans, total.densities, 2).values
        has_moments = is_within(errors, of_moments) & _leaves_little(model, found, accuracy)
        found = found._replace(has_moments=has_moments)
    return found._replace(fault=first_of(fault, (~is_accurate, Fault.UNRESOLVED)))


def _leaves_little(model: Model, found: Table, accuracy: float) -> Array:
    """Whether the trials that outlast the table are too few to change the variance."""
    real = jnp.arange(len(found.times)) < found.taken
    squares = jnp.where(real, jnp.exp(found.log_masses[:, 0]) * found.times**2, 0).sum()
    is_little = jnp.exp(found.log_left) * found.end**2 <= accuracy * squares
    return is_little | model.two_ends | (found.end >= model.horizon * (1 - 1e-6))


def _with_probabilities(
    model: Model, found: Table, rest: Array, accuracy: float
) -> tuple[Table, Array]:
    """The table with its probabilities, and whether it reaches the horizon or the last trial."""
    masses, (left, escaped) = table.log_masses(model, found), rest
    if model.is_open:
        masses = masses.at[0, 1].set(escaped)
    ended = jnp.exp(masses).sum()
    # Where much is left, the difference is the more accurate.
    is_much = (ended < 0.95) & (left > -3)
    left = jnp.where(is_much, log(jnp.where(is_much, 1 - ended, 1)), left)
    is_whole = (left < math.log(negligible(accuracy))) | (found.end >= model.horizon * (1 - 1e-6))
    total = log(ended + jnp.exp(left))
    return found._replace(log_masses=masses, log_left=left, log_total=total), is_whole


def solve(
    model: Model,
    settings: Resolution,
    slack: Array,
    until: ArrayLike,
    whole: Array | bool,
    density_only: bool,
) -> table.Solved:
    """As `solver.solve`, for any model."""
    if not model.varies:
        return solver.solve(model, settings, slack, until, whole, density_only)
    starts = None if model.sx0 is None else start_average.of(model, settings.starts)
    until = jnp.asarray(until, model.dtype)
    return _tabulated(Mixer(model, settings, slack, until, whole, density_only, starts))
