"""One group's objective as a function of the optimiser's coordinates."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._checks import Real
from jaxfpt.design import contaminants
from jaxfpt.design.learning import VALUES, of_choices
from jaxfpt.design.links import LINKS
from jaxfpt.design.objectives import OBJECTIVES, row_model, with_long_rows
from jaxfpt.extend import BaseProcess
from jaxfpt.fitting.batches import Group
from jaxfpt.fitting.coordinates import BoundsTransform
from jaxfpt.fitting.structure import Slot, Structure

# The widest start range keeps this far, relatively, from a boundary.
_CLEARANCE = 1e-9


class Penalty(NamedTuple):
    """A penalty of half the sum of squares of `weights @ anchor values - targets`."""

    weights: Array | np.ndarray
    targets: Array | np.ndarray


def _linear_parts(
    structure: Structure, group: Group, values: Array
) -> Iterator[tuple[Slot, int, Real]]:
    """Each parameter, the index of its first anchor, and its values on the scale of its link."""
    first = 0
    for slot in structure.slots:
        value: Real = values[first]
        if slot.name in group.bases:
            value = sum(values[first + k] * group.bases[slot.name][k] for k in range(slot.anchors))
        yield slot, first, value
        first += slot.anchors


def anchor_values(
    structure: Structure, group: Group, transform: BoundsTransform, x: Array
) -> Array:
    """The anchor values at the optimiser's coordinates.

    The upper bound of a start range moves with the start, so that the search can end on it.
    """
    values = transform.values(x, jnp)
    if structure.start is None:
        return values
    w: Real | None = group.given.get(structure.start)
    capped = np.zeros(len(x), bool)
    for slot, first, value in _linear_parts(structure, group, values):
        if slot.name == structure.start:
            w = LINKS[slot.link].inverse(value)
        capped[first : first + slot.anchors] = (
            slot.role == "start_range" and slot.link == "identity"
        )
    assert w is not None  # The start is either given or estimated.
    limit = 2 * jnp.min(jnp.minimum(w, 1 - w)) * (1 - _CLEARANCE)
    return transform._replace(
        high=jnp.where(capped, jnp.minimum(transform.high, limit), transform.high)
    ).values(x, jnp)


def arguments(
    structure: Structure, group: Group, transform: BoundsTransform, x: Array
) -> tuple[dict[str, ArrayLike], Array]:
    """The model's arguments at the optimiser's coordinates, and which rows are within bounds."""
    values: dict[str, ArrayLike] = {**group.given, **dict.fromkeys(structure.zeros, 0.0)}
    inside = jnp.array(True)
    anchors, by_step = anchor_values(structure, group, transform, x), {}
    for slot, first, value in _linear_parts(structure, group, anchors):
        if group.course is not None and slot.name in group.course.designs:
            linear = anchors[first : first + slot.anchors] @ group.course.designs[slot.name]
            by_step[slot.name] = LINKS[slot.link].inverse(linear)
        if slot.name in group.bases:
            slack = 1e-12 * jnp.abs(value)
            within = (value + slack >= transform.low[first]) & (
                value - slack <= transform.high[first]
            )
            inside &= within.all(1) if within.ndim > 1 else within
        values[slot.name] = LINKS[slot.link].inverse(value)
    if structure.rule is not None and group.course is not None and group.places is not None:
        learned = structure.rule.run(group.course, {**values, **group.course.given, **by_step})
        values[VALUES] = of_choices(learned, group.places)
    return values, inside


class Scores(NamedTuple):
    """One group's evaluation, or with a first axis those of several."""

    rows: Array  # each row's score times its weight: NaN where a parameter is out of bounds
    shares: Array  # of the contaminants, at their best for these parameters


def scores(
    structure: Structure, group: Group, transform: BoundsTransform, slack: ArrayLike, x: Array
) -> Scores:
    """Score one group at the optimiser's coordinates.

    A solver may make `slack` times its usual error.
    """
    values, inside = arguments(structure, group, transform, x)
    objective = OBJECTIVES[structure.objective]
    if not objective.is_likelihood:
        # A simulation must draw for each trial, even where all share their parameters.
        for name in values.keys() - structure.zeros:
            shape = group.rows.rt.shape + jnp.shape(values[name])[1:]
            values[name] = jnp.broadcast_to(values[name], shape)

    def make(values: dict[str, ArrayLike]) -> BaseProcess:
        process = structure.model(values)
        return process if structure.level is None else process.with_effort(structure.level, slack)

    has_lapses = "lapse" not in structure.zeros
    model = row_model(
        make, values, group.rows, has_lapses, group.lapse_times, group.missed, group.key
    )
    found = objective.scores(model, group.rows)
    found = with_long_rows(
        found, make, values, group.rows, has_lapses, group.lapse_times, group.long
    )
    found, shares = contaminants.with_best_shares(found, group.rows.contaminants, group.rows.weight)
    found = jnp.where(inside, found, jnp.nan)
    return Scores(group.rows.weight * jnp.where(group.rows.weight > 0, found, 0), shares[0])


def loss(
    structure: Structure,
    group: Group,
    transform: BoundsTransform,
    slack: ArrayLike,
    penalty: Penalty | None,
    x: Array,
) -> tuple[Array, Scores]:
    """The mean negative log-likelihood (or other score) of one group, plus any penalty; and the
    score of each row.
    """
    each = scores(structure, group, transform, slack, x)
    total = -each.rows.sum()
    if penalty is not None:
        gaps = penalty.weights @ anchor_values(structure, group, transform, x) - penalty.targets
        total += gaps @ gaps / 2
    return total / group.rows.weight.sum(), each
