"""One group's objective as a function of the optimiser's coordinates."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.design.formulas.links import LINKS
from jaxfpt.design.layout import Blocks
from jaxfpt.design.likelihood import Likelihood, Scores, Values, within_bounds
from jaxfpt.design.study import Study
from jaxfpt.fitting.coordinates import BoundsTransform

# The widest start range keeps this far, relatively, from a boundary.
_CLEARANCE = 1e-9


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that the compiled search depends on. Equal structures share their compilations."""

    likelihood: Likelihood
    owners: tuple[str, ...]  # the parameter that each anchor belongs to
    capped: tuple[bool, ...]  # whether each anchor is a range of starts, which the start limits
    start: str | None  # the argument that is that start
    has_cusps: bool  # whether the likelihood has cusps in some estimated parameter

    @classmethod
    def of(cls, study: Study) -> Self:
        specification = study.specification
        likelihood = Likelihood.of(specification, study.objective).for_any_values()
        anchors = [p for p in specification.estimated for _ in p.design.terms]
        return cls(
            likelihood.at_level(0 if specification.solved else None),
            owners=tuple(p.name for p in anchors),
            capped=tuple(p.role == "start_range" and p.link is LINKS["identity"] for p in anchors),
            start=specification.argument_with("start"),
            has_cusps=any(p.name in specification.model.traits.timing for p in anchors),
        )

    def place(self, name: str) -> slice:
        """Where a parameter's anchors are among them all."""
        return slice(first := self.owners.index(name), first + self.owners.count(name))


class Penalty(NamedTuple):
    """A penalty of half the sum of squares of `weights @ anchor values - targets`."""

    weights: Array | np.ndarray
    targets: Array | np.ndarray


def anchor_values(
    structure: Structure, block: Blocks, transform: BoundsTransform, x: Array
) -> Array:
    """The anchor values at the optimiser's coordinates.

    The upper bound of a start range moves with the start, so that the search can end on it.
    """
    values, name = transform.values(x, jnp), structure.start
    if name is None or not any(structure.capped):
        return values
    if (link := dict(structure.likelihood.links).get(name)) is None:
        w: Any = block.covariates[name]
    else:
        w = LINKS[link].inverse(block.predictor(name, values[structure.place(name)]))
    limit = 2 * jnp.min(jnp.minimum(w, 1 - w)) * (1 - _CLEARANCE)
    high = jnp.where(np.array(structure.capped), jnp.minimum(transform.high, limit), transform.high)
    return transform._replace(high=high).values(x, jnp)


def arguments(
    structure: Structure, block: Blocks, transform: BoundsTransform, x: Array
) -> tuple[Values, Array]:
    """The model's arguments at the optimiser's coordinates, and which rows are within bounds."""
    anchors, inside = anchor_values(structure, block, transform, x), jnp.array(True)
    coefficients = {name: anchors[structure.place(name)] for name, _ in structure.likelihood.links}
    predictors = {name: block.predictor(name, x) for name, x in coefficients.items()}
    for name in block.designs:
        first = structure.place(name).start
        inside &= within_bounds(
            predictors[name], transform.low[first], transform.high[first], block.rows
        )
    return structure.likelihood.arguments(block, coefficients, predictors), inside


def scores(
    structure: Structure, block: Blocks, transform: BoundsTransform, slack: ArrayLike, x: Array
) -> Scores:
    """Score one group at the optimiser's coordinates. A row that is out of bounds gets NaN."""
    values, inside = arguments(structure, block, transform, x)
    rows, (shares,) = structure.likelihood.scores(block, values, slack)
    return Scores(jnp.where(inside, rows, jnp.nan), shares)


def loss(
    structure: Structure,
    block: Blocks,
    transform: BoundsTransform,
    slack: ArrayLike,
    penalty: Penalty | None,
    x: Array,
) -> tuple[Array, Scores]:
    """Minus the mean score of one group, plus any penalty; and the score of each row."""
    each = scores(structure, block, transform, slack, x)
    total = -each.rows.sum()
    if penalty is not None:
        gaps = penalty.weights @ anchor_values(structure, block, transform, x) - penalty.targets
        total += gaps @ gaps / 2
    return total / block.rows.weight.sum(), each
