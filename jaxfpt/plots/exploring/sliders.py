"""A slider for each coefficient: its name, its start and its range, from the declarations."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfpt.design.specification import Estimated, Specification
from jaxfpt.design.study import GroupTrials
from jaxfpt.fitting import batches, starts
from jaxfpt.plots.exploring.setup import Setup

# Where a parameter has no bound, its slider reaches this many times its typical size.
_REACH = 3.0
# A slope reaches further, since its guess is rougher.
_SLOPE_REACH = 5.0
# A slider stops short of a bound that is not allowed by this share of its length.
_MARGIN = 0.01
# How many starts are tried on the trials: with a parameter that has no guess, and without.
_BLIND_STARTS, _STARTS = 48, 4
_BLIND_SOLVES = 8


class Span(NamedTuple):
    """The ends of a slider."""

    low: float
    high: float


def names(specification: Specification) -> list[str]:
    """Such as `a`; `v: coh` for a term of a formula; and `log a` on the scale of a link."""
    found = []
    for p in specification.estimated:
        name = p.name if p.free.link in (None, "identity") else f"{p.free.link} {p.name}"
        found += [name] if p.design.is_constant else [f"{name}: {x}" for x in p.design.terms]
    return found


def _for_guesses(setup: Setup) -> Specification:
    """The specification in which guesses see the given numbers, such as the noise, as fixed."""
    specification = setup.study.specification
    given = {x: own for x, own in setup.numbers.items() if isinstance(own, float)}
    return dataclasses.replace(specification, fixed=specification.fixed | given)


def candidates(setup: Setup, group: GroupTrials) -> np.ndarray:
    """Coefficients `[candidate, term]` to start from, as a fit's would. The first is the usual."""
    specification, count = _for_guesses(setup), _STARTS
    if any(map(starts.is_blind, specification.estimated)):
        count = _BLIND_SOLVES if specification.solved else _BLIND_STARTS
    batch = batches.stack(setup.study, [group], len(group.members))
    anchors = starts.candidates(specification, batch, count if setup.has_trials else 1)[0]
    found = anchors[0] @ batch.to_terms[0].T
    for p, own in zip(specification.estimated, specification.split(found), strict=True):
        if p.name in setup.numbers:
            own[:] = setup.numbers[p.name]
        elif p.free.init is not None:
            own[:] = p.link.forward(np.array(p.free.init)) if p.design.is_constant else own[0]
        elif starts.is_blind(p) and p.design.is_constant and not setup.has_trials:
            own[:] = p.link.forward(np.array(1.0 if p.allowed.holds(1.0) else p.allowed.interior))
    return found


def _within_bounds(p: Estimated, start: float, size: float) -> Span:
    """The span of a coefficient that is itself a value of the parameter."""
    (low, high), allowed = p.linked_bounds, p.allowed
    if np.isinf(low) and np.isinf(high):
        reach = max(np.pi, abs(start)) if p.role == "angle" else _REACH * max(abs(start), size)
        return Span(-reach, reach)
    stops = np.isfinite([low, high]) & ~np.array([allowed.includes_low, allowed.includes_high])
    if np.isinf(high):
        high = low + _REACH * max(start - low, size)
    elif np.isinf(low):
        low = high - _REACH * max(high - start, size)
    inward = _MARGIN * (high - low) * stops
    return Span(min(low + inward[0], start), max(high - inward[1], start))


def _spans_of(p: Estimated, coefficients: np.ndarray, typical: float | None) -> Iterator[Span]:
    matrix = p.design.matrix
    size = abs(typical or 0) if p.free.link in (None, "identity") else 1.0
    size = size or float(np.abs(matrix @ coefficients).max()) or 1.0
    # With one term for each level of a factor, every coefficient has the parameter's bounds.
    are_values = np.isin(matrix, (0, 1)).all() and (matrix.sum(1) == 1).all()
    for start, column in zip(coefficients.tolist(), matrix.T, strict=True):
        if are_values:
            yield _within_bounds(p, start, size)
        else:
            reach = _SLOPE_REACH * max(abs(start), size / (float(np.abs(column).max()) or 1.0))
            yield Span(-reach, reach)


def spans(setup: Setup, coefficients: np.ndarray, rt: np.ndarray) -> list[Span]:
    """The span of each slider, in a group that starts at `coefficients` and has these times."""
    specification = _for_guesses(setup)
    typical = starts.typical(specification, rt)
    pairs = zip(specification.estimated, specification.split(coefficients), strict=True)
    return [span for p, own in pairs for span in _spans_of(p, own, typical.get(p.name))]
