"""From the end of a search to estimates, their errors, and whether to believe them."""

from typing import NamedTuple

import numpy as np

from jaxfpt.design.specification import Specification
from jaxfpt.fitting.cusps import Profiles
from jaxfpt.fitting.descent import SearchResult, Stencil
from jaxfpt.fitting.search import SOLVER_STEP, Problem
from jaxfpt.results.estimates import Estimates

# The optimiser's coordinates are of order 1. At this step, central differences of the exact
# gradient are good to about 1e-8, and need no second, far slower, compilation.
STEP = 1e-6
# An eigenvalue of the Hessian, scaled to unit diagonal, is zero below this.
_FLAT = 1e-6
# A coordinate with less curvature than this changes the log-likelihood by nothing that matters.
_NO_CURVATURE, _NO_SOLVED_CURVATURE = 1e-6, 1e-3
# The most log-likelihood that a Newton step may still promise at convergence.
_GAIN = 1e-5


class Curvature(NamedTuple):
    """What the Hessian of each group says about its estimates.

    A coordinate that is held fixed has no variance, and is neither flat nor unsettled.
    """

    covariance: np.ndarray  # over the directions that are determined
    scale: np.ndarray  # each coordinate's standard error if the others were known
    flat: np.ndarray  # [group, coordinate, direction]: undetermined directions in units of `scale`
    unsettled: np.ndarray  # the coordinates that could still lower the loss; none at an optimum


def examine(
    matrix: np.ndarray, gradient: np.ndarray, free: np.ndarray, least: float = _NO_CURVATURE
) -> Curvature:
    """Find each group's covariance, flat directions and coordinates that have not converged.

    `matrix` and `gradient` are the Hessians and gradients of the total loss. Only the coordinates
    marked in `free` are examined, and one with less than the `least` curvature is flat.
    """
    both, identity = free[:, None] & free[:, :, None], np.eye(free.shape[1])
    matrix, gradient = np.where(both, matrix, identity), np.where(free, gradient, 0)
    broken = ~np.isfinite(np.diagonal(matrix, 0, 1, 2) + gradient)
    unknown = broken.any(1) | ~np.isfinite(matrix).all((1, 2))
    matrix = np.where(unknown[:, None, None], identity, matrix)
    gradient = np.where(unknown[:, None], 0, gradient)

    diagonal = np.abs(np.diagonal(matrix, 0, 1, 2))
    curved = diagonal > least
    scale = 1 / np.sqrt(np.where(curved, diagonal, 1))
    scaled = (matrix + matrix.mT) / 2 * (scale * curved)[:, None] * (scale * curved)[:, :, None]
    values, vectors = np.linalg.eigh(scaled)
    flat = np.abs(values) < _FLAT
    along = np.sum(vectors * (scale * gradient)[:, :, None], axis=1)
    gains = along**2 / (2 * np.where(flat, 1, np.abs(values)))
    open_ = (values <= -_FLAT) | (gains > _GAIN)
    shares = np.sum(vectors**2 * open_[:, None], axis=2) * free.sum(1, keepdims=True)
    directions = vectors * scale[:, :, None]
    covariance = (directions / np.where(flat, np.inf, values)[:, None]) @ directions.mT * both
    blamed = broken | (free & ~broken.any(1, keepdims=True))
    return Curvature(
        covariance=np.where(unknown[:, None, None], np.nan, covariance),
        scale=scale,
        flat=vectors * flat[:, None],
        unsettled=np.where(unknown[:, None], blamed, shares > 0.5),
    )


def undetermined(curvature: Curvature, loadings: np.ndarray) -> np.ndarray:
    """Mark the linear functions that change along a flat direction, and so are not identified.

    `loadings` holds their weights, as `[group, function, coordinate]`.
    """
    scaled = loadings * curvature.scale[:, None]
    return np.linalg.norm(scaled @ curvature.flat, axis=2) > 1e-2 * np.linalg.norm(scaled, axis=2)


# An anchor this near a bound, relative to its size, is moved onto it if that costs next to nothing.
_NEAR_BOUND, _BOUND_COST = 0.05, 1e-4
_LAST_STEPS = 100
# Nearer than this, it is on the bound even if the model is not defined there.
_ON_BOUND = 1e-5
# A non-decision time this near to the fastest response is held there, at no more than this cost.
_NEAR_FASTEST, _WALL_COST = 1e-3, 1e-2


def _named(specification: Specification, which: np.ndarray, terms: bool = True) -> str:
    names = [
        f"{name} ({term})" if terms and term != "Intercept" else name
        for (name, term), chosen in zip(specification.terms, which, strict=True)
        if chosen
    ]
    return ", ".join(dict.fromkeys(names))


def _settle_on_bounds(problem: Problem, groups: np.ndarray, best: SearchResult) -> np.ndarray:
    """Place anchors that have run to a bound on it, in `best` itself, and say which they are."""
    transform, active = problem.transform.rows(groups), problem.batch.active[groups]
    values = transform.values(best.x)
    bound = np.where(
        values - transform.low < transform.high - values, transform.low, transform.high
    )
    gap = np.abs(values - bound) / np.minimum(transform.size, transform.high - transform.low)
    on_bound, near = active & (gap < _ON_BOUND), active & (gap < _NEAR_BOUND)
    for k in np.flatnonzero(near.any(0)):
        rows = np.flatnonzero(near[:, k])
        moved = best.x[rows]
        moved[:, k] = transform.coordinates(bound)[rows, k]
        there = problem.search(groups[rows], moved, 1)
        cheap = (there.loss - best.loss[rows]) * problem.batch.counts[groups[rows]] < _BOUND_COST
        on_bound[rows[cheap], k] = True
        best.put(rows[cheap], there._replace(on_ridge=best.on_ridge[rows]).rows(cheap))
    shifted = np.flatnonzero((on_bound & (gap >= _ON_BOUND)).any(1))
    if shifted.size and not (problem.is_solved or problem.structure.has_cusps):
        # The other anchors' best values have moved a little too.
        held = on_bound[shifted]
        best.put(shifted, problem.search(groups[shifted], best.x[shifted], _LAST_STEPS, held=held))
    return on_bound


def _at_a_wall(
    specification: Specification, problem: Problem, group: int, values: np.ndarray
) -> list[str]:
    """Parameters whose formula reaches a bound in some trial."""
    names, batch = [], problem.batch
    for parameter, own, part in zip(
        specification.estimated, batch.anchors, specification.split(values), strict=True
    ):
        if parameter.design.is_constant:
            continue
        trials = (part @ own.basis[group])[np.repeat(batch.real[group], parameter.design.width)]
        gaps = np.abs(trials[:, None] - parameter.linked(parameter.searched))
        if gaps.min() <= 1e-4 * np.abs(trials).max():
            names.append(parameter.name)
    return names


def _curvature(
    problem: Problem,
    groups: np.ndarray,
    best: SearchResult,
    free: np.ndarray,
    profiles: Profiles | None,
) -> tuple[Curvature, np.ndarray]:
    """The curvature at each optimum, and the anchors' slopes `[group, anchor, coordinate]`."""
    step = SOLVER_STEP if problem.is_solved else STEP
    stencil, counts = Stencil.around(best.x, step), problem.batch.counts[groups][:, None]
    around = problem.search(groups[:, None, None], stencil.points, 1)
    gradients = np.where(np.isfinite(around.loss)[..., None], around.gradient, np.nan)
    hessian = counts[:, None] * stencil.slopes(gradients)
    gradient, slopes = counts * best.gradient, stencil.slopes(around.values).mT
    if profiles is not None:
        hessian = profiles.hessian(hessian, np.diagonal(slopes, 0, 1, 2))
        gradient = np.where(profiles.held, 0, gradient)
    curvature = examine(
        hessian, gradient, free, _NO_SOLVED_CURVATURE if problem.is_solved else _NO_CURVATURE
    )
    if problem.structure.likelihood.objective == "simulation":
        # Huber's sandwich. Each trial has simulations of its own, so it covers their noise as well.
        for i, group in enumerate(groups):
            own = Stencil.around(best.x[i], step)
            scores = np.array(
                [problem.scores_at(np.full(len(x), group), x).rows for x in own.points]
            )
            influence = curvature.covariance[i] @ np.where(free[i, :, None], own.slopes(scores), 0)
            curvature.covariance[i] = influence @ influence.T
    return curvature, slopes * free[:, None]


def at_the_fastest_response(
    specification: Specification, problem: Problem, group: int, best: SearchResult, max_steps: int
) -> Estimates | None:
    """The estimates of a group whose non-decision time has run up to its fastest response.

    Where the density does not vanish at its onset, the likelihood is highest there, and falls to
    nothing just beyond. So that time is made a bound, on which the search can end. The result is
    None if this is not what kept the group from converging.
    """
    places = specification.split(np.arange(best.values.shape[1]))
    for parameter, place in zip(specification.estimated, places, strict=True):
        if parameter.role != "non_decision" or len(place) > 1:
            continue
        # Responses before the non-decision time are contaminants, and set it no limit.
        rt, reached = problem.batch.rt[group], parameter.link.inverse(best.values[0, place[0]])
        fastest = rt[rt >= reached].min(initial=rt.max()) * (1 - _ON_BOUND / 10)
        high, wall = problem.transform.high.copy(), parameter.link.forward(fastest)
        if not (abs(best.values[0, place[0]] - wall) < _NEAR_FASTEST and wall < high[place[0]]):
            continue
        high[place], groups = wall, np.array([group])
        problem = problem._replace(transform=problem.transform._replace(high=high))
        start = problem.transform.rows(groups).coordinates(best.values)
        found = problem.search(groups, start, max_steps)
        if (found.loss - best.loss) * problem.batch.counts[group] < _WALL_COST:
            estimates = judge(specification, problem, groups, found)
            return estimates if estimates.settled[0] else None
    return None


def judge(
    specification: Specification,
    problem: Problem,
    groups: np.ndarray,
    best: SearchResult,
    profiles: Profiles | None = None,
) -> Estimates:
    """The estimates of these groups of the batch, from the best point found in each."""
    batch, on_bound = problem.batch, _settle_on_bounds(problem, groups, best)
    active, to_terms = batch.active[groups], batch.to_terms[groups]
    curvature, slopes = _curvature(problem, groups, best, active & ~on_bound, profiles)
    loadings = to_terms @ slopes
    collinear = ~np.concatenate([own.estimable[groups] for own in batch.anchors], axis=1)
    weights = np.abs(to_terms) * problem.transform.size[groups, None]
    bounded = ~collinear & (np.sum(weights * on_bound[:, None], axis=2) > 1e-8 * weights.sum(2))
    settled = np.asarray(~curvature.unsettled.any(1))
    flat = ~collinear & undetermined(curvature, loadings) & settled[:, None]
    covariance = loadings @ curvature.covariance @ loadings.mT

    def message(i: int) -> str:
        notes = []
        if not settled[i]:
            open_ = _named(specification, curvature.unsettled[i], terms=False)
            ridge = f"the data do not determine {open_} (other values fit as well; fix one)"
            is_ridge = best.on_ridge[i] and np.isfinite(curvature.covariance[i]).all()
            notes.append(ridge if is_ridge else f"did not converge in {open_}")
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
    known = identified & ~bounded & settled[:, None]
    shares = best.shares.copy()
    return Estimates(
        coefficients=np.sum(to_terms * best.values[:, None], axis=2),
        identified=identified,
        bounded=bounded,
        covariance=np.where(
            known[:, None] & known[..., None], (covariance + covariance.mT) / 2, np.nan
        ),
        shares=shares,
        score=-batch.counts[groups] * best.loss,
        dimension=active.sum(1) - curvature.flat.any(1).sum(1) * settled + (shares > 0).sum(1),
        settled=settled,
        message=np.array([message(i) for i in range(len(groups))], object),
    )
