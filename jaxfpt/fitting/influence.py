"""Trials that decide a fit by themselves, such as one fast guess or one very slow response.

A trial is a suspect if the fitted model makes it far less likely than the least likely of so many
trials should be; or if it stands apart at either end of the times, where a small group's fit can
bend to take it in. The group is then fitted again without its suspects. They are influential if the
other trials clearly prefer the new estimates (Cook's likelihood displacement, 1986), and some
coefficient has moved by an amount that matters. All of it reuses the search that is compiled.
"""

from typing import NamedTuple

import numpy as np

from jaxfpt.design.specification import Specification
from jaxfpt.fitting.search import Found, Problem
from jaxfpt.results.estimates import MOST_NAMED, Estimates, Influence

# A suspect's log density, per unit of log time, is this far below -log(number of trials).
_SURPRISE = 2.5
# "A few" trials are at most this share of them, or this many.
_MOST_SHARE, _FEW = 0.05, 3
# The fastest stand apart if the gap after them is this share of the way on to the first quartile,
# and the slowest if the gap before them is this many times the way back to the median.
_FAST_GAP, _SLOW_GAP = 1.0, 1.5
# One contaminant can hide the next, so suspects are sought again after each refit.
_ROUNDS = 4
_TOLERANCE, _MOST_STEPS = 1e-4, 200
# Twice the gain in the log-likelihood of the other trials must pass the first of these, plus the
# second over the number of trials: in a small group, the fastest trial always matters much to t0.
_DISPLACEMENT, _FOR_FEW_TRIALS = 4.0, 200.0
# A coefficient must move by both of these.
_STANDARD_ERRORS, _SHARE_OF_VALUE = 1.5, 0.05


class _Trials(NamedTuple):
    """The padded rows `[group, row]` of the groups that were fitted."""

    real: np.ndarray
    time: np.ndarray  # infinite where there is no response
    log_time: np.ndarray  # 0 there, since the score is then a probability

    @classmethod
    def of(cls, problem: Problem, groups: np.ndarray) -> "_Trials":
        rows = problem.batch.groups.rows
        real, time = np.asarray(rows.weight)[groups] > 0, np.asarray(rows.rt)[groups]
        if rows.limits.missed is None:
            return cls(real, time, np.log(time))
        missed = np.asarray(rows.limits.missed)[groups]
        return cls(real, np.where(missed, np.inf, time), np.log(np.where(missed, 1, time)))

    def surprise(self, scores: np.ndarray, which: np.ndarray) -> np.ndarray:
        """How far each trial of some groups is beyond the limit for a suspect."""
        real = self.real[which]
        limit = np.log(real.sum(1, keepdims=True)) + _SURPRISE
        return np.where(real, -scores - self.log_time[which] - limit, -np.inf)

    def apart(self) -> np.ndarray:
        """Which trials are among a few that a wide gap divides from the other times."""
        timed = self.real & (self.time < np.inf)
        ordered = np.sort(np.where(timed, self.time, np.nan), axis=1)
        last, ranks = timed.sum(1, keepdims=True) - 1, np.arange(_FEW + 1)

        def at(places: np.ndarray) -> np.ndarray:
            return np.take_along_axis(ordered, np.maximum(places, 0), axis=1)

        fast, slow = ordered[:, : _FEW + 1], at(last - ranks)
        quartiles, few = at(ranks[1:] + (last - ranks[1:]) // 4), 8 * ranks[1:] <= last
        early = few & (np.diff(fast) > _FAST_GAP * (quartiles - fast[:, 1:]))
        late = few & (-np.diff(slow) > _SLOW_GAP * (slow[:, 1:] - at(last // 2)))
        low = fast[:, :-1].max(1, where=early, initial=-np.inf, keepdims=True)
        high = slow[:, :-1].min(1, where=late, initial=np.inf, keepdims=True)
        return timed & ((self.time <= low) | (self.time >= high))


def _suspects(surprise: np.ndarray, counts: np.ndarray) -> np.ndarray:
    found = surprise > 0
    most = np.minimum(np.maximum(_MOST_SHARE * counts, _FEW), counts / 4).astype(int)
    for i in np.flatnonzero(found.sum(1) > most):
        found[i, np.argsort(-surprise[i], kind="stable")[most[i] :]] = False
    return found


def _refitted(
    specification: Specification,
    problem: Problem,
    groups: np.ndarray,
    values: np.ndarray,
    kept: np.ndarray,
    fastest: np.ndarray,
) -> tuple[Found, Problem]:
    """Fit the `kept` rows again, starting from these anchor values.

    Returns the optimum, and the problem of all the rows in the coordinates of that optimum.
    """
    weight, size = np.array(problem.batch.groups.rows.weight), problem.transform.size.copy()
    weight[groups], values = kept, values.copy()
    # A fast guess leaves t0 on its bound, where it has no slope, and in steps of the guess's size.
    places = specification.split(np.arange(values.shape[1]))
    for parameter, place in zip(specification.estimated, places, strict=True):
        if parameter.role == "non_decision":
            floor = np.minimum(fastest, parameter.allowed.high)[:, None] / 2
            values[:, place] = np.maximum(values[:, place], parameter.link.forward(floor))
            size[np.ix_(groups, place)] = np.maximum(size[np.ix_(groups, place)], floor)
    problem = problem._replace(transform=problem.transform._replace(size=size))
    without = problem.with_groups(rows=problem.batch.groups.rows._replace(weight=weight))
    starts = problem.transform.rows(groups).coordinates(values)
    return without.search(groups, starts, _MOST_STEPS, tolerance=_TOLERANCE), problem


def _moved(specification: Specification, fitted: Estimates, without: np.ndarray) -> np.ndarray:
    """Mark the coefficients that change by an amount that matters, other than the lapse's."""
    own = [parameter for parameter in specification.estimated for _ in parameter.design.terms]
    linked = [parameter.free.link in ("log", "logit") for parameter in own]
    size = np.where(linked, 1, np.maximum(np.abs(without), np.abs(fitted.coefficients)))
    least = np.fmax(_STANDARD_ERRORS * fitted.se, _SHARE_OF_VALUE * size)
    counted = fitted.identified & [parameter.name != "lapse" for parameter in own]
    return counted & (np.abs(without - fitted.coefficients) > least)


def find(
    specification: Specification,
    problem: Problem,
    groups: np.ndarray,
    best: Found,
    fitted: Estimates,
) -> Influence:
    """The influential trials of these groups of a batch, whose optimum is `best`."""
    trials, counts = _Trials.of(problem, groups), problem.batch.counts[groups]
    first, going = problem.scores_at(groups, best.x).rows, np.arange(len(groups))
    surprise, values = trials.surprise(first, going), best.values.copy()
    surprise = np.where(trials.apart(), np.maximum(surprise, 1), surprise)
    left_out, displacement = np.zeros_like(trials.real), np.zeros(len(groups))
    for _ in range(_ROUNDS):
        suspects = _suspects(surprise[going], counts[going])
        changed = (suspects != left_out[going]).any(1) & suspects.any(1)
        going, suspects = going[changed], suspects[changed]
        kept = trials.real[going] & ~suspects
        fastest = trials.time[going].min(1, where=kept, initial=np.inf)
        if not going.size or not np.isfinite(fastest).all():
            break
        found, whole = _refitted(
            specification, problem, groups[going], values[going], kept, fastest
        )
        gain = -found.loss * kept.sum(1) - first[going].sum(1, where=kept)
        better = gain > 0
        if not (going := going[better]).size:
            break
        left_out[going], displacement[going] = suspects[better], 2 * gain[better]
        values[going] = found.values[better]
        surprise[going] = trials.surprise(
            whole.scores_at(groups[going], found.x[better]).rows, going
        )

    influence = Influence.blank(*values.shape)
    if not (displaced := displacement > _DISPLACEMENT + _FOR_FEW_TRIALS / counts).any():
        return influence
    without = np.sum(problem.batch.to_terms[groups] * values[:, None], axis=2)
    moved = _moved(specification, fitted, without) & displaced[:, None]
    for i in np.flatnonzero(moved.any(1)):
        rows = np.flatnonzero(left_out[i])
        usual = np.median(trials.log_time[i, trials.real[i]])
        distance = np.abs(np.log(trials.time[i, rows]) - usual)
        named = rows[np.argsort(-distance, kind="stable")][:MOST_NAMED]
        influence.number[i], influence.trials[i, : len(named)] = len(rows), named
        influence.without[i, moved[i]] = without[i, moved[i]]
    return influence
