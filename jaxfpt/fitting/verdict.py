"""From the end of a search to estimates, their errors, and whether to believe them."""

from typing import NamedTuple

import numpy as np

from jaxfpt.fitting import coordinates, uncertainty
from jaxfpt.fitting.objectives import OBJECTIVES
from jaxfpt.fitting.search import Found, Problem
from jaxfpt.fitting.specification import Specification
from jaxfpt.fitting.uncertainty import Curvature, Stencil

# An anchor this near a bound, relative to its size, is moved onto it if that costs next to nothing.
_NEAR_BOUND, _BOUND_COST = 0.05, 1e-4
# Nearer than this, it is on the bound even if the model is not defined there.
_ON_BOUND = 1e-5


class Estimates(NamedTuple):
    """A row for each group. The first four have a column for each term."""

    coefficients: np.ndarray  # one solution, where there are many
    identified: np.ndarray
    bounded: np.ndarray  # whether it rests on a bound
    se: np.ndarray
    score: np.ndarray  # the total of the objective: a log-likelihood, where it is one
    dimension: np.ndarray  # free parameters, for AIC and BIC
    settled: np.ndarray  # whether the search reached an optimum
    message: np.ndarray

    @classmethod
    def blank(cls, groups: int, terms: int) -> "Estimates":
        return cls(
            coefficients=np.full((groups, terms), np.nan),
            identified=np.zeros((groups, terms), bool),
            bounded=np.zeros((groups, terms), bool),
            se=np.full((groups, terms), np.nan),
            score=np.full(groups, np.nan),
            dimension=np.zeros(groups, int),
            settled=np.zeros(groups, bool),
            message=np.full(groups, "", object),
        )

    @property
    def converged(self) -> np.ndarray:
        return self.settled & self.identified.all(1)

    @property
    def values(self) -> np.ndarray:
        """The coefficients that the data determine."""
        return np.where(self.identified, self.coefficients, np.nan)


def _named(specification: Specification, which: np.ndarray, terms: bool = True) -> str:
    names = [
        f"{name} ({term})" if terms and term != "Intercept" else name
        for (name, term), chosen in zip(specification.terms, which, strict=True)
        if chosen
    ]
    return ", ".join(dict.fromkeys(names))


def _settle_on_bounds(problem: Problem, groups: np.ndarray, best: Found) -> np.ndarray:
    """Place anchors that have run to a bound on it, in `best` itself, and say which they are."""
    folding, active = problem.folding.rows(groups), problem.batch.active[groups]
    values = folding.values(best.x)
    bound = np.where(values - folding.low < folding.high - values, folding.low, folding.high)
    gap = np.abs(values - bound) / np.minimum(folding.size, folding.high - folding.low)
    on_bound, near = active & (gap < _ON_BOUND), active & (gap < _NEAR_BOUND)
    for k in np.flatnonzero(near.any(0)):
        rows = np.flatnonzero(near[:, k])
        moved = best.x[rows]
        moved[:, k] = folding.coordinates(bound)[rows, k]
        there = problem.search(groups[rows], moved, 1)
        cheap = (there.loss - best.loss[rows]) * problem.batch.counts[groups[rows]] < _BOUND_COST
        on_bound[rows[cheap], k] = True
        for whole, part in zip(best, there, strict=True):
            whole[rows[cheap]] = part[cheap]
    return on_bound


def _at_a_wall(
    specification: Specification, problem: Problem, group: int, values: np.ndarray
) -> list[str]:
    """Parameters whose value in some trial is at a bound."""
    names, batch = [], problem.batch
    for parameter, own, part in zip(
        specification.estimated, batch.anchors, specification.split(values), strict=True
    ):
        trials = (part @ own.basis[group])[batch.real[group]]
        gaps = np.abs(trials[:, None] - coordinates.linked_bounds(parameter))
        if gaps.min() <= 1e-4 * np.abs(trials).max():
            names.append(parameter.name)
    return names


def _curvature(
    problem: Problem, groups: np.ndarray, best: Found, free: np.ndarray
) -> tuple[Curvature, np.ndarray]:
    """With the slopes `[group, anchor, coordinate]` of the anchor values."""
    step = uncertainty.STEP if problem.structure.level is None else uncertainty.SOLVER_STEP
    stencil, counts = Stencil.around(best.x, step), problem.batch.counts[groups][:, None]
    around = problem.search(groups[:, None, None], stencil.points, 1)
    gradients = np.where(np.isfinite(around.loss)[..., None], around.gradient, np.nan)
    hessian = counts[:, None] * stencil.slopes(gradients)
    curvature = uncertainty.examine(hessian, counts * best.gradient, free)
    if not OBJECTIVES[problem.structure.objective].is_likelihood:
        # Huber's sandwich. Each trial has simulations of its own, so it covers their noise as well.
        for i, group in enumerate(groups):
            own = Stencil.around(best.x[i], step)
            scores = np.array([problem.scores(group, side) for side in own.points])
            influence = curvature.covariance[i] @ np.where(free[i, :, None], own.slopes(scores), 0)
            curvature.covariance[i] = influence @ influence.T
    return curvature, stencil.slopes(around.values).mT * free[:, None]


def judge(
    specification: Specification, problem: Problem, groups: np.ndarray, best: Found
) -> Estimates:
    """The estimates of these groups of the batch, from the best point found in each."""
    batch, on_bound = problem.batch, _settle_on_bounds(problem, groups, best)
    active, to_terms = batch.active[groups], batch.to_terms[groups]
    curvature, slopes = _curvature(problem, groups, best, active & ~on_bound)
    loadings = to_terms @ slopes
    collinear = ~np.concatenate([own.estimable[groups] for own in batch.anchors], axis=1)
    weights = np.abs(to_terms) * problem.folding.size[groups, None]
    bounded = ~collinear & (np.sum(weights * on_bound[:, None], axis=2) > 1e-8 * weights.sum(2))
    settled = np.asarray(~curvature.unsettled.any(1))
    flat = ~collinear & uncertainty.undetermined(curvature, loadings) & settled[:, None]
    variance = np.sum(loadings @ curvature.covariance * loadings, axis=2)

    def message(i: int) -> str:
        notes = []
        if not settled[i]:
            open_ = _named(specification, curvature.unsettled[i], terms=False)
            notes.append(f"did not converge in {open_}")
            if walls := ", ".join(_at_a_wall(specification, problem, groups[i], best.values[i])):
                notes.append(f"{walls} ran into a bound in some trials (a link avoids that)")
        for which, note in (
            (collinear[i], "not identified: {} (collinear or absent terms)"),
            (flat[i], "not identified: {} (other values fit as well; fix one)"),
            (bounded[i], "on a bound: {}"),
        ):
            if which.any():
                notes.append(note.format(_named(specification, which)))
        return "; ".join(notes)

    identified = ~collinear & ~flat
    return Estimates(
        coefficients=np.sum(to_terms * best.values[:, None], axis=2),
        identified=identified,
        bounded=bounded,
        se=np.sqrt(np.where(identified & ~bounded & settled[:, None], variance, np.nan)),
        score=-batch.counts[groups] * best.loss,
        dimension=active.sum(1) - curvature.flat.any(1).sum(1) * settled,
        settled=settled,
        message=np.array([message(i) for i in range(len(groups))], object),
    )
