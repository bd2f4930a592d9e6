"""Following a parameter, such as the non-decision time, in which the likelihood has many peaks."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxfpt.design.specification import Specification
from jaxfpt.fitting.descent import SearchResult
from jaxfpt.fitting.search import Problem
from jaxfpt.results.estimates import Estimates

# Fitting a parameter in which the likelihood has cusps.
# Where the drift changes at an onset, the density begins to change as the root of the time since.
# So the likelihood has a cusp wherever the non-decision time puts some trial's response at an
# onset, and many of those are small peaks. A gradient says little there, and a Hessian nothing.
# Such a parameter is found by its profile instead: it is held at each point of a grid while the
# others, in which the likelihood is smooth, are fitted. A parabola through that profile gives its
# standard error.

# A search with everything free only finds the neighbourhood, or climbs the nearest cusp.
FREE_STEPS = 40
_HELD_STEPS, _HELD_TOLERANCE = 25, 1e-4
_GRID = np.linspace(-1, 1, 11)
# A grid first reaches this share of a typical value, and in the end this many standard errors.
_FIRST_REACH, _STANDARD_ERRORS, _ROUNDS = 0.2, 2.2, 5
# The parabola goes through the points that are within this much log-likelihood of the best.
_DEEPEST = 4.0


def anchors_of(specification: Specification) -> np.ndarray:
    """Mark the anchors of the parameters that move the responses against the onsets."""
    timing = specification.model.traits.timing
    return np.array([name in timing for name, _ in specification.terms])


class Profiles(NamedTuple):
    """Each group's profile in each of its `held` anchors, in the anchor's own units."""

    held: np.ndarray
    curvature: np.ndarray  # [group, anchor, anchor]: off the diagonal, with the others not refitted
    ridge: np.ndarray  # [group, anchor, coordinate]: how the optimum moves with the anchor

    def hessian(self, smooth: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Each group's Hessian, from one that is right in the other coordinates.

        `slopes[group, anchor]` is that of each anchor's value in its coordinate.
        """
        others = np.where(np.outer(~self.held, ~self.held), smooth, 0)
        ridge = self.ridge * ~self.held * slopes[:, :, None]
        cross = -ridge @ others
        regained = -np.sum(cross * ridge, axis=2)[:, None] * np.eye(len(self.held))
        own = self.curvature * slopes[:, None] * slopes[:, :, None]
        return others + cross + cross.mT + own + regained


def _moved(
    problem: Problem, groups: np.ndarray, best: SearchResult, shifts: np.ndarray
) -> np.ndarray:
    """Coordinates `[group, point, coordinate]` with the anchors' values shifted from the best."""
    moved = problem.transform.rows(groups[:, None]).coordinates(best.values[:, None] + shifts)
    return np.where(shifts != 0, moved, best.x[:, None])


def _parabola(values: np.ndarray, drops: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The curvature of one profile near its top, and the slope of the coordinates `x` along it."""
    values, first = np.unique(values, return_index=True)
    drops, x = np.nan_to_num(drops[first], nan=np.inf), x[first]
    near = np.argsort(drops)[: max(3, np.count_nonzero(drops < _DEEPEST))]
    if len(near) < 3 or not np.isfinite(drops[near]).all():
        return np.inf, np.zeros(x.shape[1])
    offsets = values[near] - values[near[0]]
    return 2 * np.polyfit(offsets, drops[near], 2)[0], np.polyfit(offsets, x[near], 1)[0]


def refine(
    problem: Problem, groups: np.ndarray, best: SearchResult, held: np.ndarray, max_steps: int
) -> tuple[SearchResult, Profiles]:
    """The optimum of each of these groups, from a point near it; and its profiles there."""
    counts, size = problem.batch.counts[groups], np.asarray(problem.transform.size)[groups]
    curvature, ridge = np.zeros((2, len(groups), len(held), len(held)))
    reach, unit = _FIRST_REACH * size, np.eye(len(held))

    def scan(which: np.ndarray, k: int, offsets: np.ndarray) -> SearchResult:
        starts = _moved(problem, groups[which], best.rows(which), offsets[..., None] * unit[k])
        starts += offsets[..., None] * (ridge[which, k] * ~held)[:, None]
        found = problem.search(
            groups[which, None], starts, _HELD_STEPS, tolerance=_HELD_TOLERANCE, held=held
        )
        best.put(which, best.rows(which).or_better(found))
        return found

    for k in np.flatnonzero(held).tolist():
        which = active = np.flatnonzero(problem.batch.active[groups, k])
        for _ in range(_ROUNDS):
            if not which.size:
                break
            centre = best.values[which, k]
            found = scan(which, k, reach[which, k, None] * _GRID)
            drops = (found.loss - best.loss[which, None]) * counts[which, None]
            for i, *own in zip(which, found.values[..., k], drops, found.x, strict=True):
                curvature[i, k, k], ridge[i, k] = _parabola(*own)
            wanted = _STANDARD_ERRORS / np.sqrt(np.maximum(curvature[which, k, k], 1e-12))
            ratio = np.clip(wanted / reach[which, k], 0.2, 3)
            at_the_edge = np.abs(best.values[which, k] - centre) > 0.7 * reach[which, k]
            again = (ratio < 0.6) | (ratio > 1.5) | at_the_edge
            reach[which[again], k] *= ratio[again]
            which = which[again]
        # The highest cusp may lie between the points of the grid.
        if active.size:
            scan(active, k, reach[active, k, None] * _GRID * 0.23)
    best = best.or_better(problem.search(groups[:, None], best.x[:, None], FREE_STEPS))
    best = problem.search(groups, best.x, max_steps, held=held)
    for j, k in itertools.combinations(np.flatnonzero(held).tolist(), 2):
        signs, steps = (
            np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]]),
            reach / (2 * _STANDARD_ERRORS),
        )
        corners = _moved(problem, groups, best, (signs @ unit[[j, k]]) * steps[:, None])
        mixed = problem.search(groups[:, None], corners, 1).loss @ signs.prod(1) * counts
        curvature[:, j, k] = curvature[:, k, j] = mixed / (4 * steps[:, j] * steps[:, k])
    return best, Profiles(held, curvature, ridge)


# The peaks that contaminants give a likelihood along the non-decision time.
# Responses before the non-decision time are taken for contaminants, and each count of them may make
# a peak. Those are close together, so a search from afar can step over the highest. It is looked
# for along the ridge on which the other coefficients make up for a change of the non-decision time.

# The places on the ridge that are tried on each side, in standard errors of the non-decision time.
_DISTANCES = np.array([1.0, 1.5, 2.0, 2.5, 3.0, 4.5, 6.5, 9.0])
_SAME_PEAK = 1e-4


def higher_peaks(
    specification: Specification,
    problem: Problem,
    groups: np.ndarray,
    best: SearchResult,
    fitted: Estimates,
    max_steps: int,
) -> tuple[np.ndarray, SearchResult]:
    """The places among the `groups` of those that have a higher peak than `best`, and that peak."""
    roles = [p.role for p in specification.estimated for _ in p.design.terms]
    timing, batch = np.array([role == "non_decision" for role in roles]), problem.batch
    # `[group, term of the non-decision time, anchor]`: the change for one standard error.
    ridges = np.nan_to_num(fitted.covariance[:, timing] / fitted.se[:, timing, None])
    ridges = ridges @ np.linalg.pinv(batch.to_terms[groups]).mT
    steps = np.concatenate([ridges, -ridges], axis=1)[:, :, None] * _DISTANCES[:, None]
    each = groups[:, None, None]
    points = problem.transform.rows(each).coordinates(best.values[:, None, None] + steps)
    tried = problem.search(each, points, 1)
    # Where the loss falls on the way out, or has fallen since the last place, a new peak begins.
    path = np.insert(points, 0, best.x[:, None], axis=2)
    losses = np.insert(tried.loss, 0, best.loss[:, None], axis=2)
    with np.errstate(invalid="ignore"):
        falls = np.sum(tried.gradient * np.diff(path, axis=2), axis=3) < 0
    falls |= losses[..., 1:] < losses[..., :-1]
    falls &= np.isfinite(tried.loss) & steps.any(3)
    ends: SearchResult = SearchResult._make(x.reshape(len(groups), -1, *x.shape[3:]) for x in tried)
    if (falls := falls.reshape(len(groups), -1)).any():
        climbed = problem.search(groups[falls.nonzero()[0]], ends.x[falls], max_steps)
        ends.put(falls, climbed)
    top = best.or_better(ends)
    which = np.flatnonzero((best.loss - top.loss) * batch.counts[groups] > _SAME_PEAK)
    return which, top.rows(which)
