"""How many trials a fitted model would miss, beside how many had no response."""

import numpy as np
from scipy.special import bdtr, bdtrc

from jaxfpt.fitting.search import Found, Problem

# A mismatch is told if chance gives one as large less often than this, and if the smaller count is
# at most this share of the larger.
_CHANCE, _LARGEST_RATIO = 0.001, 0.85


def expected(problem: Problem, groups: np.ndarray, best: Found) -> np.ndarray:
    """The number of missed trials that the model expects in each group; NaN if none are scored."""
    batch = problem.batch.groups
    if batch.missed is None:
        return np.full(len(groups), np.nan)
    (capacity, room), bucket = batch.missed.shape, batch.rows.rt.shape[1]
    limits = batch.rows.limits._replace(missed=np.ones((capacity, bucket), bool))
    real, total = np.asarray(batch.rows.weight)[groups] > 0, np.zeros(len(groups))
    # The compiled search has room for only some rows to be missed, so they take turns.
    for first in range(0, problem.batch.counts[groups].max(), room):
        turn = np.tile(np.arange(first, first + room), (capacity, 1))
        silent = problem.with_groups(rows=batch.rows._replace(limits=limits), missed=turn)
        part = slice(first, first + room)
        total += np.exp(silent.scores_at(groups, best.x)[:, part]).sum(1, where=real[:, part])
    return total


def disagree(observed: np.ndarray, predicted: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Whether each count is far from its prediction, by a binomial test that allows for several."""
    share = np.clip(predicted / trials, 0, 1)
    tail = np.minimum(bdtr(observed, trials, share), bdtrc(observed - 1, trials, share))
    apart = np.minimum(observed, predicted) < _LARGEST_RATIO * np.maximum(observed, predicted)
    return apart & (2 * tail * len(trials) < _CHANCE)
