"""A constant in the drift, taken out of the solve by Girsanov's theorem.

If the noise is a constant `s` and the drift `v + b(t)` ignores the position, then the density at a
boundary `B(t)` is that for `v = 0` times `exp((v D - v^2 t / 2) / s^2)`. Here `D` is the distance
`B(t) - x0`, less the integral of `b`. So lanes that differ only in `v` share one solve.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.diffusion import law
from jaxfpt.diffusion import solution as steps
from jaxfpt.diffusion.model import OUTSET, Model
from jaxfpt.diffusion.solution import Solution
from jaxfpt.numerics import forms
from jaxfpt.numerics.quadrature import gauss_legendre

# The solver's steps are so short that the drift is nearly a cubic within each.
_NODES = 4


def applies(model: Model) -> bool:
    """Whether the drift has a constant term that can be taken out."""
    is_even = not (model.user_drift.uses[0] or any(model.user_noise.uses))
    return model.two_ends and is_even and bool(forms.added_terms(model.user_drift))


def split(model: Model) -> tuple[list[ArrayLike], Model]:
    """The constant terms of the drift, and the model without them."""
    terms, rest = forms.split_constant(model.user_drift)
    return terms, dataclasses.replace(model, user_drift=rest, is_tilted=np.True_)


def _carried(model: Model, solution: Solution, t: Array) -> Array:
    """The integral of the drift up to the times `t`, which are within the solution."""

    def over(first: Array, length: Array) -> Array:
        nodes, weights = gauss_legendre(_NODES, first)
        drift = model.drift(model.start, jnp.maximum(first + length * nodes, OUTSET))
        return length * (weights * drift).sum(0)

    is_taken = jnp.arange(len(solution.rows)) < solution.taken
    first, length = (jnp.where(is_taken, solution.rows[:, k], solution.rows[0, k]) for k in (0, 1))
    whole, step = over(first, length), steps.step_at(solution, t)
    return (jnp.cumsum(whole) - whole)[step] + over(first[step], t - first[step])


def log_density(model: Model, solution: Solution, t: Array, at_far: Array, v: Array) -> Array:
    """The joint log density with `v` added to the drift of the model that was solved."""
    inside = jnp.maximum(law.clipped(solution, t), OUTSET)
    distance = jnp.where(at_far, model.far(inside), model.near(inside)) - model.start
    if model.user_drift.uses[1]:
        distance -= _carried(model, solution, inside)
    tilt = v * (distance - v * inside / 2) / model.noise(model.start) ** 2
    value = law.log_density(model, solution, t, at_far)
    return value + jnp.where(value == -jnp.inf, 0, tilt)
