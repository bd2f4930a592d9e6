"""One group's objective as a function of the optimiser's coordinates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.fitting.batches import Group
from jaxfpt.fitting.coordinates import Folding
from jaxfpt.fitting.objectives import OBJECTIVES, scene_of
from jaxfpt.fitting.specification import LINKS, build
from jaxfpt.fitting.structure import Slot, Structure

# The widest start range keeps this far, relatively, from a boundary.
_CLEARANCE = 1e-9


class Pull(NamedTuple):
    """A penalty of half the sum of squares of `weights @ anchor values - targets`."""

    weights: Any
    targets: Any


def _linear_parts(
    structure: Structure, group: Group, values: Any
) -> Iterator[tuple[Slot, int, Any]]:
    """Each parameter, the index of its first anchor, and its values on the scale of its link."""
    first = 0
    for slot in structure.slots:
        value = values[first]
        if slot.name in group.bases:
            value = sum(values[first + k] * group.bases[slot.name][k] for k in range(slot.anchors))
        yield slot, first, value
        first += slot.anchors


def anchor_values(structure: Structure, group: Group, folding: Folding, x: Array) -> Array:
    """The anchor values at the optimiser's coordinates.

    The upper bound of a start range moves with the start, so that the search can end on it.
    """
    values = folding.values(x, jnp)
    if structure.start is None:
        return values
    w: Any = group.given.get(structure.start)
    capped = np.zeros(len(x), bool)
    for slot, first, value in _linear_parts(structure, group, values):
        if slot.name == structure.start:
            w = LINKS[slot.link].inverse(value)
        capped[first : first + slot.anchors] = slot.field == "sw" and slot.link == "identity"
    limit = 2 * jnp.min(jnp.minimum(w, 1 - w)) * (1 - _CLEARANCE)
    return folding._replace(
        high=jnp.where(capped, jnp.minimum(folding.high, limit), folding.high)
    ).values(x, jnp)


def arguments(
    structure: Structure, group: Group, folding: Folding, x: Any
) -> tuple[dict[str, Any], Array]:
    """The model's arguments at the optimiser's coordinates, and which rows are within bounds."""
    values: dict[str, Any] = {**group.given, **dict.fromkeys(structure.zeros, 0.0)}
    inside = jnp.array(True)
    for slot, first, value in _linear_parts(
        structure, group, anchor_values(structure, group, folding, x)
    ):
        if slot.name in group.bases:
            slack = 1e-12 * jnp.abs(value)
            inside &= (value + slack >= folding.low[first]) & (value - slack <= folding.high[first])
        values[slot.name] = LINKS[slot.link].inverse(value)
    return values, inside


def scores(structure: Structure, group: Group, folding: Folding, slack: Any, x: Array) -> Array:
    """Each row's score times its weight: NaN where a parameter is out of bounds.

    A solver may make `slack` times its usual error.
    """
    values, inside = arguments(structure, group, folding, x)
    objective = OBJECTIVES[structure.objective]
    if not objective.is_likelihood:
        # A simulation must draw for each trial, even where all share their parameters.
        for name in values.keys() - structure.zeros:
            values[name] = jnp.broadcast_to(values[name], group.rows.rt.shape)
    lapse = None if "lapse" in structure.zeros else values["lapse"]

    def make(values: dict[str, Any]) -> Any:
        process: Any = build(structure.model, values)
        return process if structure.level is None else process._with_effort(structure.level, slack)

    scene = scene_of(make, values, group.rows, lapse, group.lapse_times, group.missed, group.key)
    found = jnp.where(inside, objective.scores(scene, group.rows), jnp.nan)
    return group.rows.weight * jnp.where(group.rows.weight > 0, found, 0)


def loss(
    structure: Structure, group: Group, folding: Folding, slack: Any, pull: Pull | None, x: Array
) -> tuple[Array, Array]:
    """The mean negative score of one group's trials, plus any penalty; and each row's score."""
    each = scores(structure, group, folding, slack, x)
    total = -each.sum()
    if pull is not None:
        gaps = pull.weights @ anchor_values(structure, group, folding, x) - pull.targets
        total += gaps @ gaps / 2
    return total / group.rows.weight.sum(), each
