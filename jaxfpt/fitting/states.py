"""What a search needs for hidden states: starts in which they differ, and an end in one order."""

import numpy as np

from jaxfpt.design.specification import Specification
from jaxfpt.design.states import labels
from jaxfpt.fitting.batches import Batch
from jaxfpt.fitting.coordinates import BoundsTransform, bounds
from jaxfpt.fitting.descent import SearchResult
from jaxfpt.fitting.search import Problem

# How far the first and the last state start from the common guess, in the optimiser's coordinates:
# for most parameters, and for one with two bounds.
_REACH, _BOUNDED_REACH = 0.7, 0.2
# A non-decision time only grows from its guess, by up to twice this many times that.
_LATER = 0.75


def more_starts(specification: Specification) -> int:
    """The factor on the usual number of starts, for the peaks that hidden states add."""
    if specification.states is None:
        return 1
    chain = specification.states.chain
    differing = set(chain.by_state) - chain.parameters.keys()
    return (chain.n - 1) * (2 if len(differing) > 2 else 1)


def spread_apart(
    specification: Specification, batch: Batch, values: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The starts `[group, start, anchor]`, with each state's values unlike the others'.

    States that begin alike would stay so. In the first start every parameter grows from state to
    state, and in the others each does so or shrinks.
    """
    assert specification.states is not None
    chain, rng = specification.states.chain, np.random.default_rng(0)
    transform = BoundsTransform(*bounds(specification), sizes[:, 0]).rows(np.c_[: len(sizes)])
    points = transform.coordinates(values)
    parts = zip(specification.estimated, batch.anchors, specification.split(points), strict=True)
    for parameter, anchors, own in parts:
        if parameter.name not in chain.by_state or parameter.name in chain.parameters:
            continue
        width = parameter.design.width
        weights = np.abs(anchors.basis).reshape(
            *anchors.active.shape, -1, chain.n, width // chain.n
        )
        places = np.linspace(-1, 1, chain.n)[weights.sum((2, 4)).argmax(2)]
        signs = np.r_[1, rng.choice([-1, 1], own.shape[1] - 1)]
        reach = _BOUNDED_REACH if np.isfinite(parameter.linked_bounds).all() else _REACH
        shifts = signs[:, None] * places[:, None]
        if parameter.role == "non_decision":
            shifts = (shifts + 1) * _LATER  # The guess is for the fastest state.
        own += np.copysign(reach, own) * shifts
    return transform.values(points)


def in_order(
    specification: Specification, problem: Problem, groups: np.ndarray, best: SearchResult
) -> SearchResult:
    """The same optima, with their states renumbered."""
    to_terms = problem.batch.to_terms[groups]
    coefficients = labels.in_order(specification, np.matvec(to_terms, best.values))
    return problem.adopt(groups, np.matvec(np.linalg.pinv(to_terms), coefficients), best)
