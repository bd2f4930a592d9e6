"""A constant in the drift, taken out of the solve by Girsanov's theorem.

If the noise is a constant `s` and the drift `v + b(t)` ignores the position, then the density at a
boundary `B(t)` is that for `v = 0` times `exp((v D - v^2 t / 2) / s^2)`. Here `D` is the distance
`B(t) - x0`, less the integral of `b`. So lanes that differ only in `v` share one solve. The mean
of that factor over a normal `v` is closed too, so `sv` needs no further solves.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._checks import NOT_NEGATIVE
from jaxfpt._xla import forms
from jaxfpt._xla.lanes import lane_shape
from jaxfpt.extend.laws import Law
from jaxfpt.numerics.quadrature import gauss_legendre
from jaxfpt.numerics.special import log
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import OUTSET, Model
from jaxfpt.processes.diffusion.solver import law
from jaxfpt.processes.diffusion.solver import solution as steps
from jaxfpt.processes.diffusion.solver.solution import Solved

# The solver's steps are so short that the drift is nearly a cubic within each.
_NODES = 4


class Tilt(NamedTuple):
    """What was taken out of the drift: constant terms, and a standard deviation across trials."""

    terms: tuple[ArrayLike, ...]
    sv: ArrayLike | None

    def fault(self) -> Array:
        is_invalid = self.sv is not None and ~NOT_NEGATIVE.holds(jnp.asarray(self.sv))
        return first_of((~jnp.isfinite(sum(self.terms)), Fault.DRIFT), (is_invalid, Fault.ARGUMENT))


def is_even(model: Model) -> bool:
    """Whether any constant that is added to the drift would factor out."""
    return model.two_ends and not (model.user_drift.uses[0] or any(model.user_noise.uses))


def split(model: Model) -> tuple[Tilt | None, Model]:
    """What can be taken out of the drift for a density, if anything, and the model without it."""
    terms, rest = forms.split_constant(model.user_drift)
    if not is_even(model) or model.sx0 is not None or not (terms or model.sv is not None):
        return None, model
    plain = dataclasses.replace(model.at(model.user_start, None), user_drift=rest)
    return Tilt(tuple(terms), model.sv), dataclasses.replace(plain, is_tilted=np.True_)


def _carried(model: Model, solution: Solved, t: Array) -> Array:
    """The integral of the drift up to the times `t`, which are within the solution."""
    if not model.user_drift.uses[1]:
        return model.drift(model.start) * t

    def over(first: Array, length: Array) -> Array:
        nodes, weights = gauss_legendre(_NODES, first)
        drift = model.drift(model.start, jnp.maximum(first + length * nodes, OUTSET))
        return length * (weights * drift).sum(0)

    is_taken = jnp.arange(len(solution.rows)) < solution.taken
    first, length = (jnp.where(is_taken, solution.rows[:, k], solution.rows[0, k]) for k in (0, 1))
    whole, step = over(first, length), steps.step_at(solution, t)
    return (jnp.cumsum(whole) - whole)[step] + over(first[step], t - first[step])


def log_factor(
    model: Model,
    solution: Solved,
    t: Array,
    at_far: Array,
    start: Array,
    v: Array | float,
    sv: Array | None,
) -> Array:
    """The factor on the density for a normal addition to the drift, within the solution's times."""
    t, variance = jnp.maximum(t, OUTSET), model.noise(model.start) ** 2
    distance = jnp.where(at_far, model.far(t), model.near(t)) - start - _carried(model, solution, t)
    steady = v * (distance - v * t / 2) / variance
    if sv is None:
        return steady
    widening = 1 + sv**2 * t / variance
    return (steady + (sv * distance / variance) ** 2 / 2) / widening - log(widening) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TiltedDensity(Law):
    """The density of a solved model, with a normal number added to its drift."""

    solved: law.SolvedDensity
    v: Array
    sv: Array | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return lane_shape(self.v, self.sv)

    def log_density_at(self, t: Array, at_far: Array) -> Array:
        model, solution = self.solved.model, self.solved.solution
        inside, value = law.clipped(solution, t), self.solved.log_density_at(t, at_far)
        tilt = log_factor(model, solution, inside, at_far, model.start, self.v, self.sv)
        return value + jnp.where(value == -jnp.inf, 0, tilt)
