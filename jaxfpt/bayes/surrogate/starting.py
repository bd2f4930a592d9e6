"""A mode for a solved model, found without a separate fit of each person.

Those fits would take longer than the sampling, since one person's trials leave long ridges in such
a likelihood. The population and the priors close the ridges, so the climb is for everyone at once.
"""

from functools import lru_cache

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.bayes import mode
from jaxfpt.bayes.building import Built
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.priors import typical_values
from jaxfpt.bayes.reparameterisation import Derivatives, LaplaceApproximation
from jaxfpt.bayes.surrogate.exact import Exact
from jaxfpt.design.states import labels
from jaxfpt.design.study import GroupTrials
from jaxfpt.fitting import batches, starts

# Starting values that are tried for each person, with and without a parameter that has no guess.
_BLIND_CANDIDATES, _CANDIDATES = 32, 6
# Most trials' log densities are within this of their median.
_USUAL_DEPTH = 4.0
# The climb may stop early, since the rounds that train the surrogate improve on its result.
_SETTLED = 0.05


def _candidates(model: Hierarchy, groups: list[GroupTrials]) -> np.ndarray:
    """The starts that `fit` would try, as `theta[candidate, person, coefficient]`."""
    specification = model.study.specification
    is_blind = any(map(starts.is_blind, specification.estimated))
    batch = batches.stack(
        model.study, groups, batches.Size(len(groups), max(len(x.members) for x in groups))
    )
    values, _ = starts.candidates(
        specification, batch, _BLIND_CANDIDATES if is_blind else _CANDIDATES
    )
    theta = (values @ batch.to_terms.mT).swapaxes(0, 1)
    for pooled in model.population:
        unbounded = pooled.scale.forward(theta[..., pooled.place])
        # A cell in which a person has no trials is left at 0, which may be a bound.
        theta[..., pooled.place] = np.where(np.isfinite(unbounded), unbounded, 0)
    return theta


def _best(exact: Exact, candidates: np.ndarray) -> np.ndarray:
    """The candidate that suits most people, or for a person whom it cannot explain, their best."""
    totals = np.full(candidates.shape[:2], np.nan)
    for level in exact.ladder:
        totals = np.where(np.isnan(totals), exact.rough_scores(candidates, level).sum(2), totals)
        if (np.isfinite(totals).any(0) | ~np.isnan(totals).any(0)).all():
            break
    totals = np.where(np.isfinite(totals), totals, -np.inf)
    if np.isinf(totals).all(0).any():
        raise ValueError(
            "the sampler has no start, since some trial is impossible at every starting value. If "
            "the non-decision time cannot go below the fastest response, or the process must end "
            f"before the slowest, leave out {typed('lapse=', '--lapse')}; otherwise check the "
            "bounds or give an init"
        )
    common = np.median(totals, axis=1).argmax()
    chosen = np.where(np.isfinite(totals[common]), common, totals.argmax(0))
    return candidates[chosen, np.arange(len(chosen))]


def _surface(exact: Exact, start: np.ndarray) -> mode.Surface:
    """The solver's log-likelihood. Its information is the sum of the squares of the gradients."""

    @lru_cache(maxsize=2)
    def remembered(theta: bytes) -> np.ndarray:
        point = np.frombuffer(theta).reshape(start.shape)
        # A step that goes too far for the solver is halved, which is cheaper than refining it.
        return exact.expansions(point[None], refine=np.array_equal(point, start))[0]

    def derivatives(point: mode.Point) -> tuple[np.ndarray, np.ndarray, list[Derivatives]]:
        expansion = np.nan_to_num(remembered(point.theta.tobytes()))
        scores, slopes = expansion[..., :1], expansion[..., 1:]
        # Far out in a tail, the square overstates a trial's curvature by about its depth.
        depth = np.maximum(np.median(scores, axis=1, keepdims=True) - scores - _USUAL_DEPTH, 1)
        return slopes.sum(1), slopes.mT @ (slopes / depth), []

    return mode.Surface(lambda at: float(remembered(at.theta.tobytes())[..., 0].sum()), derivatives)


def find(built: Built, exact: Exact, place: mode.Placing) -> tuple[Hierarchy, LaplaceApproximation]:
    """Set the model's priors, with the defaults scaled to the data, and climb to a mode."""
    model = built.model
    theta, used = _best(exact, _candidates(model, built.groups)), None
    # A parameter with no guess has its default prior scaled to its estimates, and hidden states
    # are numbered by theirs, so we climb twice.
    for _ in range(2):
        ordered = labels.in_order(model.study.specification, found := model.coefficients(theta))
        fitted, typical = typical_values(model.study, ordered)
        if typical == used and np.array_equal(ordered, found):
            break
        model, used = model.with_priors(typical), typical
        start = mode.starting_point(model, built.blocks, fitted, typical)
        laplace = mode.climb(model, _surface(exact, start.theta), place, start, _SETTLED)
        theta = np.asarray(laplace.theta)
    return model, laplace
