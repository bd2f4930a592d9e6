"""The peaks that contaminants give a likelihood along the non-decision time.

Responses before the non-decision time are taken for contaminants, and each count of them may make a
peak. Those are close together, so a search from afar can step over the highest. It is looked for
along the ridge on which the other coefficients make up for a change of the non-decision time.
"""

import numpy as np

from jaxfpt.design.specification import Specification
from jaxfpt.fitting.search import Found, Problem
from jaxfpt.results.estimates import Estimates

# The places on the ridge that are tried on each side, in standard errors of the non-decision time.
_DISTANCES = np.array([3.0, 4.5, 6.5, 9.0])
_SAME_PEAK = 1e-4


def higher(
    specification: Specification,
    problem: Problem,
    groups: np.ndarray,
    best: Found,
    fitted: Estimates,
    max_steps: int,
) -> tuple[np.ndarray, Found]:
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
    ends: Found[np.ndarray] = Found._make(x.reshape(len(groups), -1, *x.shape[3:]) for x in tried)
    if (falls := falls.reshape(len(groups), -1)).any():
        climbed = problem.search(groups[falls.nonzero()[0]], ends.x[falls], max_steps)
        for whole, part in zip(ends, climbed, strict=True):
            whole[falls] = part
    top = best.or_better(ends)
    which = np.flatnonzero((best.loss - top.loss) * batch.counts[groups] > _SAME_PEAK)
    return which, top.rows(which)
