"""The unit problem that every Wiener kernel solves: unit noise between boundaries at 0 and 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Unit(NamedTuple):
    """Parameters of the unit problem, whose time `u` is decision time over (a / sigma)^2."""

    drift: Array  # v a / sigma^2
    start: Array  # w
    # Each variability is None if the model has none.
    drift_variance: Array | None = None  # (sv a / sigma^2)^2
    start_range: Array | None = None  # sw
    delay_range: Array | None = None  # st0 / (a / sigma)^2


def or_zero(variability: Array | None, like: Array) -> Array:
    """A variability as a number."""
    return jnp.zeros((), like.dtype) if variability is None else variability


class Side(NamedTuple):
    """The unit problem as seen from the boundary of one choice."""

    away: Array  # drift away from this boundary
    distance: Array  # from the start to this boundary
    other: Array  # from the start to the other one; exact when it is small, as 1 - distance is not
    margin: Array  # the smaller of the two, which does not depend on the choice
    near: Array  # whether this boundary is the nearer


def side(unit: Unit, upper: Array) -> Side:
    """The view from the upper boundary where `upper` is true, and from the lower elsewhere."""
    w = unit.start
    low = w <= 0.5
    return Side(
        away=jnp.where(upper, -unit.drift, unit.drift),
        distance=jnp.where(upper, 1 - w, w),
        other=jnp.where(upper, w, 1 - w),
        margin=jnp.where(low, w, 1 - w),
        near=low != upper,
    )


def both_choices(rank: int) -> Array:
    """`upper` for the lower and the upper choice, on a new axis in front of `rank` others."""
    return jnp.array([False, True]).reshape((2,) + (1,) * rank)
