"""Fitting one group: several starts, then a verdict on the best."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxfpt.fitting import coordinates, search, starts, uncertainty
from jaxfpt.fitting.coordinates import Anchors, Folding
from jaxfpt.fitting.objectives import OBJECTIVES
from jaxfpt.fitting.optimiser import Minimum
from jaxfpt.fitting.specification import Specification

# Candidates screened for each start, with and without a parameter that nothing is known of.
_BLIND_CANDIDATES, _CANDIDATES = 48, 2
# An anchor this near a bound, relative to its size, is moved onto it if that costs next to nothing.
_NEAR_BOUND, _BOUND_COST = 0.05, 1e-4
# Nearer than this, it is on the bound even if the model is not defined there.
_ON_BOUND = 1e-5


class _Problem(NamedTuple):
    structure: search.Structure
    group: search.Group
    folding: Folding
    trials: int

    def search(self, starts: np.ndarray, max_steps: int) -> Minimum:
        return search.search(self.structure, self.group, self.folding, starts, max_steps)

    def gradients(self, points: np.ndarray) -> np.ndarray:
        found = self.search(points, 1)
        return self.trials * np.where(np.isfinite(found.loss)[:, None], found.gradient, np.nan)

    def values(self, points: np.ndarray) -> np.ndarray:
        if self.structure.start is None:
            return self.folding.values(points)
        return np.array(
            [search.anchor_values(self.structure, self.group, self.folding, x) for x in points]
        )

    def scores(self, points: np.ndarray) -> np.ndarray:
        return np.array(
            [search.scores(self.structure, self.group, self.folding, x) for x in points]
        )


class Estimate(NamedTuple):
    """One group's result, with an entry for each term in the arrays."""

    coefficients: np.ndarray  # one solution, where there are many
    identified: np.ndarray
    se: np.ndarray
    score: float  # the total of the objective: a log-likelihood, where it is one
    dimension: int  # free parameters, for AIC and BIC
    converged: bool
    message: str


def _failure(specification: Specification, message: str) -> Estimate:
    blank = np.full(len(specification.terms), np.nan)
    return Estimate(blank, np.isfinite(blank), blank, np.nan, 0, False, f"not fitted: {message}")


def _named(specification: Specification, which: np.ndarray, terms: bool = True) -> str:
    names = [
        f"{name} ({term})" if terms and term != "Intercept" else name
        for (name, term), chosen in zip(specification.terms, which, strict=True)
        if chosen
    ]
    return ", ".join(dict.fromkeys(names))


def _row(minima: Minimum, i: int) -> Minimum:
    return Minimum(*(part[i] for part in minima))


def _settle_on_bounds(
    problem: _Problem, best: Minimum, active: np.ndarray
) -> tuple[Minimum, np.ndarray]:
    """The optimum with anchors that have run to a bound placed on it, and which those are."""
    folding = problem.folding
    values = folding.values(best.params)
    bound = np.where(values - folding.low < folding.high - values, folding.low, folding.high)
    gap = np.abs(values - bound) / np.minimum(folding.size, folding.high - folding.low)
    on_bound = active & (gap < _ON_BOUND)
    for i in np.flatnonzero(active & (gap < _NEAR_BOUND)):
        moved = best.params.copy()
        moved[i] = folding.coordinates(bound)[i]
        there = _row(problem.search(moved[None], 1), 0)
        if (there.loss - best.loss) * problem.trials < _BOUND_COST:
            best, on_bound[i] = there, True
    return best, on_bound


def _at_a_wall(
    specification: Specification, anchors: list[Anchors], values: np.ndarray
) -> list[str]:
    """Parameters whose value in some trial is at a bound."""
    names = []
    ends = np.cumsum([len(own.active) for own in anchors])[:-1]
    for parameter, own, part in zip(
        specification.estimated, anchors, np.split(values, ends), strict=True
    ):
        trials = part @ own.basis
        gaps = np.abs(trials[:, None] - coordinates.linked_bounds(parameter))
        if gaps.min() <= 1e-4 * np.abs(trials).max():
            names.append(parameter.name)
    return names


def estimate(
    specification: Specification,
    structure: search.Structure,
    trials: search.GroupTrials,
    bucket: int,
    start_count: int,
    max_steps: int,
) -> Estimate:
    """Fit one group."""
    count = len(trials.members)
    anchors = [
        coordinates.anchors(p.design.matrix[trials.members]) for p in specification.estimated
    ]
    active = np.concatenate([own.active for own in anchors])
    if count <= active.sum():
        return _failure(specification, f"{count} trials are too few for {active.sum()} parameters")
    if np.all(trials.rows.rt == np.inf):
        return _failure(specification, "no condition has enough trials for quantiles")
    group = search.gather(specification, trials, anchors, bucket)
    low, high = search.bounds(specification)

    blind = any(map(starts.is_blind, specification.estimated))
    tried = start_count * (_BLIND_CANDIDATES if blind else _CANDIDATES)
    values, sizes = starts.candidates(specification, anchors, trials.rt, trials.choice, tried)
    problem = _Problem(structure, group, Folding(low, high, sizes[0]), count)
    losses = problem.search(problem.folding.coordinates(values), 1).loss
    order = np.argsort(losses) if blind else np.arange(tried)
    order = order[np.isfinite(losses[order])][:start_count]
    if not order.size:
        return _failure(
            specification,
            "some trial is impossible at every starting value. If t0 cannot go below the fastest "
            f"time, {trials.rt.min():g} s, add a lapse; otherwise check the bounds or give an init",
        )

    problem = problem._replace(folding=Folding(low, high, sizes[order[0]]))
    minima = problem.search(problem.folding.coordinates(values[order]), max_steps)
    best = _row(minima, int(np.nanargmin(minima.loss)))
    return _verdict(specification, anchors, problem, *_settle_on_bounds(problem, best, active))


def _curvature(problem: _Problem, best: Minimum, free: np.ndarray) -> uncertainty.Curvature:
    hessian = uncertainty.differences(problem.gradients, best.params, free)[:, free]
    curvature = uncertainty.examine(hessian, problem.trials * best.gradient[free])
    if OBJECTIVES[problem.structure.objective].is_likelihood:
        return curvature
    # Huber's sandwich. Each trial has simulations of its own, so it covers their noise as well.
    influence = curvature.covariance @ uncertainty.differences(problem.scores, best.params, free)
    return curvature._replace(covariance=influence @ influence.T)


def _verdict(
    specification: Specification,
    anchors: list[Anchors],
    problem: _Problem,
    best: Minimum,
    on_bound: np.ndarray,
) -> Estimate:
    folding, count = problem.folding, problem.trials
    active = np.concatenate([own.active for own in anchors])
    free = active & ~on_bound
    curvature = _curvature(problem, best, free)

    values = problem.values(best.params[None])[0]
    to_terms = scipy.linalg.block_diag(*(own.to_terms for own in anchors))
    loadings = to_terms @ uncertainty.differences(problem.values, best.params, free).T
    collinear = ~np.concatenate([own.estimable for own in anchors])
    weights = np.abs(to_terms) * folding.size
    bounded = ~collinear & (weights[:, on_bound].sum(1) > 1e-8 * weights.sum(1))
    settled = not curvature.unsettled.any()
    flat = ~collinear & uncertainty.undetermined(curvature, loadings) & settled
    variance = np.sum(loadings @ curvature.covariance * loadings, axis=1)

    notes = []
    if not settled:
        unsettled = np.zeros_like(free)
        unsettled[free] = curvature.unsettled
        notes.append(f"did not converge in {_named(specification, unsettled, terms=False)}")
        if walls := _at_a_wall(specification, anchors, values):
            notes.append(f"{', '.join(walls)} ran into a bound in some trials (a link avoids that)")
    if collinear.any():
        notes.append(
            f"not identified: {_named(specification, collinear)} (collinear or absent terms)"
        )
    if flat.any():
        notes.append(
            f"not identified: {_named(specification, flat)} (other values fit as well; fix one)"
        )
    if bounded.any():
        notes.append(f"on a bound: {_named(specification, bounded)}")
    identified = ~collinear & ~flat
    return Estimate(
        coefficients=to_terms @ values,
        identified=identified,
        se=np.sqrt(np.where(identified & ~bounded & settled, variance, np.nan)),
        score=-count * float(best.loss),
        dimension=int(active.sum()) - (curvature.flat.shape[1] if settled else 0),
        converged=settled and bool(identified.all()),
        message="; ".join(notes),
    )
