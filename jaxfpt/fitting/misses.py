"""How many trials a fitted model would miss."""

import numpy as np

from jaxfpt.fitting.search import Found, Problem


def expected(problem: Problem, groups: np.ndarray, best: Found) -> np.ndarray:
    """The number of missed trials that the model expects in each group; NaN if none are scored."""
    batch = problem.batch.groups
    if batch.missed is None:
        return np.full(len(groups), np.nan)
    (capacity, room), bucket = batch.missed.shape, batch.rows.rt.shape[1]
    limits = batch.rows.limits._replace(missed=np.ones((capacity, bucket), bool))
    real, total = np.asarray(batch.rows.weight)[groups] > 0, np.zeros(len(groups))
    # The compiled search can score only `room` rows as missed, so score that many at a time.
    for first in range(0, problem.batch.counts[groups].max(), room):
        turn = np.tile(np.arange(first, first + room), (capacity, 1))
        silent = problem.with_groups(rows=batch.rows._replace(limits=limits), missed=turn)
        part = slice(first, first + room)
        total += np.exp(silent.scores_at(groups, best.x).rows[:, part]).sum(1, where=real[:, part])
    return total
