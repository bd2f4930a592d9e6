"""Fitting one group: several starts, then a verdict on the best."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxfpt.fitting import coordinates, search, starts, uncertainty
from jaxfpt.fitting.coordinates import Anchors, Folding
from jaxfpt.fitting.objectives import OBJECTIVES
from jaxfpt.fitting.optimiser import Minimum
from jaxfpt.fitting.specification import Specification, build

# Candidates screened for each start, with and without a parameter that nothing is known of.
_BLIND_CANDIDATES, _CANDIDATES = 48, 2
_BLIND_SOLVES = 8
# A solver may make this many times its usual error on the way to the optimum, but not there.
_SLACK, _ROUGH_SLACK = 100.0, 1000.0
# Its loss is smooth to this, so that searches end sooner: at first only to tell the best start.
_SOLVER_NOISE, _SOLVER_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 3e-6, 5e-4
_SOLVER_LEVELS = 3
# An anchor this near a bound, relative to its size, is moved onto it if that costs next to nothing.
_NEAR_BOUND, _BOUND_COST = 0.05, 1e-4
# Nearer than this, it is on the bound even if the model is not defined there.
_ON_BOUND = 1e-5


class _Problem(NamedTuple):
    structure: search.Structure
    group: search.Group
    folding: Folding
    trials: int

    def search(self, starts: np.ndarray, max_steps: int, rough: bool = False) -> Minimum:
        stop = search.Stop(max_steps)
        if self.structure.level is not None:
            stop = search.Stop(
                max_steps, _ROUGH_TOLERANCE if rough else _SOLVER_TOLERANCE, _SOLVER_NOISE
            )
        return search.search(self.structure, self.group, self.folding, starts, stop)

    def with_slack(self, slack: float) -> "_Problem":
        return self._replace(group=self.group._replace(slack=jax.device_put(np.float64(slack))))

    def refined(self, level: int) -> "_Problem":
        return self._replace(structure=dataclasses.replace(self.structure, level=level))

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
    if np.all(trials.rows.limits.missed):
        return _failure(specification, "no trial has a response")
    if np.all(trials.rows.rt == np.inf):
        return _failure(specification, "no condition has enough trials for quantiles")
    group = search.gather(specification, trials, anchors, bucket)
    low, high = search.bounds(specification)

    blind = any(map(starts.is_blind, specification.estimated))
    each = _BLIND_SOLVES if specification.solved else _BLIND_CANDIDATES
    tried = start_count * (each if blind else _CANDIDATES)
    values, sizes = starts.candidates(specification, anchors, trials.rt, trials.choice, tried)
    problem = _Problem(structure, group, Folding(low, high, sizes[0]), count).with_slack(
        _ROUGH_SLACK
    )
    losses = problem.search(problem.folding.coordinates(values), 1).loss
    order = np.argsort(losses) if blind else np.arange(tried)
    order = order[np.isfinite(losses[order])][:start_count]
    if not order.size:
        refusal = _refusal(specification, problem, values[0]) if np.isnan(losses).all() else None
        impossible = (
            "some trial is impossible at every starting value. If t0 cannot go below the fastest "
            f"time, {trials.rt.min():g} s, add a lapse; otherwise check the bounds or give an init"
        )
        return _failure(specification, refusal or impossible)

    problem = problem._replace(folding=Folding(low, high, sizes[order[0]]))
    minima = problem.search(problem.folding.coordinates(values[order]), max_steps, rough=True)
    best = _row(minima, int(np.nanargmin(minima.loss)))
    resolved = True
    if specification.solved:
        problem, best, resolved = _polish(problem, best, max_steps)
    found = _verdict(specification, anchors, problem, *_settle_on_bounds(problem, best, active))
    if resolved:
        return found
    notes = ["the solver does not reach its accuracy at this optimum", found.message]
    return found._replace(converged=False, message="; ".join(filter(None, notes)))


def _refusal(specification: Specification, problem: _Problem, values: np.ndarray) -> str | None:
    """What the process itself says against these values, once they are concrete."""
    x = problem.folding.coordinates(values)
    arguments, _ = search.arguments(problem.structure, problem.group, problem.folding, x)
    try:
        build(specification.model, arguments).logpdf(
            problem.group.rows.rt, problem.group.rows.choice
        )
    except ValueError as error:
        return f"no starting value gives a density. At the first, {error}"
    return None


def _polish(problem: _Problem, best: Minimum, max_steps: int) -> tuple[_Problem, Minimum, bool]:
    """The optimum by a solver that is accurate there, refined if need be, and whether it is."""
    for level in range(_SOLVER_LEVELS):
        finer = problem.refined(level).with_slack(_SLACK)
        found = _row(finer.search(best.params[None], max_steps), 0)
        if np.isfinite(found.loss):
            problem, best = finer, found
            if np.isfinite(problem.with_slack(1).search(best.params[None], 1).loss[0]):
                return problem, best, True
    return problem, best, False


def _curvature(problem: _Problem, best: Minimum, free: np.ndarray) -> uncertainty.Curvature:
    step = uncertainty.STEP if problem.structure.level is None else uncertainty.SOLVER_STEP
    hessian = uncertainty.differences(problem.gradients, best.params, free, step)[:, free]
    curvature = uncertainty.examine(hessian, problem.trials * best.gradient[free])
    if OBJECTIVES[problem.structure.objective].is_likelihood:
        return curvature
    # Huber's sandwich. Each trial has simulations of its own, so it covers their noise as well.
    influence = curvature.covariance @ uncertainty.differences(
        problem.scores, best.params, free, step
    )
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
