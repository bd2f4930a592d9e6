"""The distribution of a likelihood ratio where the simpler model is true, found by simulation.

The statistic is a sum over independent units, which are the people if both fits are by person. Its
mean and variance are therefore sums too, and a few replicas of each of many units determine them as
well as many replicas of one.
"""

import jax
import numpy as np
from scipy.special import gammaincc

from jaxfpt._progress import progress_bar
from jaxfpt.design import simulation
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.judging.nesting import matching_rows
from jaxfpt.judging.resampling import ROUND
from jaxfpt.results.result import Fitted

# There are at least this many replicas of each unit, of all units, and of all groups.
_OF_EACH_UNIT, _OF_ALL_UNITS, _OF_ALL_GROUPS = 10, 60, 300
# A unit's variance needs this many replicas.
_FEWEST_CONVERGED = 3
# A statistic under this is 0: the fuller fit has ended on the bound.
ZERO = 1e-3


def _refitted(
    study: Study, unit: np.ndarray, rt: np.ndarray, choice: np.ndarray, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Fit responses `[replica, trial]`, in the trials whose `unit` is not -1.

    Returns the log-likelihoods `[replica, unit]`, and whether their fits all converged.
    """
    members = [rows for rows in study.members() if unit[rows[0]] >= 0]
    rows, count = np.concatenate(members), len(rt)
    groups = study.with_responses(
        members * count, rt[:, rows].ravel(), choice[:, rows].ravel(), key
    )
    fits, units = estimate(study, groups, Effort()), unit[[x[0] for x in members]]
    loglik, failures = np.zeros((2, unit.max() + 1, count))
    np.add.at(loglik, units, fits.score.reshape(count, -1).T)
    np.add.at(failures, units, ~fits.converged.reshape(count, -1).T)
    return loglik.T, failures.T == 0


def simulated_statistics(
    fitted: Fitted, simpler: Study, fuller: Study, unit: np.ndarray, key: jax.Array, progress: bool
) -> np.ndarray:
    """The statistics `[replica, unit]` of trials that are drawn from the simpler fit.

    `unit` is that of each trial of `fuller`, or -1 if it is left out. A replica that the test would
    have left out is NaN. With learning, replicas keep the values that the recorded history teaches.
    """
    kept, matching = unit >= 0, matching_rows(simpler, fuller)
    group_count = len(np.unique(group_numbers(fuller.table, fuller.by)[kept]))
    count = max(_OF_EACH_UNIT, _OF_ALL_UNITS // (unit.max() + 1), _OF_ALL_GROUPS // group_count)
    specification, in_simpler = simpler.specification, np.argsort(matching)
    arguments_of = specification.arguments if specification.learning else specification.numbers
    rounds, statistics, converged = -(-count * len(unit) // ROUND), [], []
    with progress_bar(progress, total=count, unit="replica") as bar:
        for i, replicas in enumerate(np.array_split(np.arange(count), min(rounds, count))):
            draws, fits = jax.random.split(jax.random.fold_in(key, i))
            rows = np.tile(matching[kept], len(replicas))
            group = group_numbers(simpler.table, simpler.by)[rows]
            truth = arguments_of(fitted.coefficients, group, rows), fitted.contaminants.of(group)
            responses = np.full((2, len(replicas), len(unit)), np.nan)
            drawn = simulation.draw(simpler, rows, *truth, draws)
            responses[..., kept] = np.reshape(drawn, (2, len(replicas), -1))
            high, fuller_converged = _refitted(fuller, unit, *responses, fits)
            low, simpler_converged = _refitted(
                simpler, unit[in_simpler], *responses[..., in_simpler], fits
            )
            statistics.append(2 * np.maximum(high - low, 0))
            converged.append(fuller_converged & simpler_converged)
            bar.update(len(replicas))
    is_usable = np.concatenate(converged)
    is_usable |= is_usable.sum(0) < _FEWEST_CONVERGED
    return np.where(is_usable, np.concatenate(statistics), np.nan)


def p_value(statistic: float, simulated: np.ndarray) -> float:
    """The tail of a scaled chi-squared distribution with an atom at 0, matched to the replicas."""
    counts = np.isfinite(simulated).sum(0)
    # The mean is itself an estimate, whose variance adds to that of the statistic.
    variance = np.sum(np.nanvar(simulated, 0, ddof=1) * (1 + 1 / counts))
    mean, positive = np.nanmean(simulated, 0).sum(), 1 - np.prod((simulated < ZERO).sum(0) / counts)
    if positive * len(simulated) < _FEWEST_CONVERGED:
        return float((1 + np.sum(np.nansum(simulated, 1) >= statistic)) / (1 + len(simulated)))
    positive_mean = mean / positive
    scale = (variance + mean**2) / mean - positive_mean
    return float(positive * gammaincc(positive_mean / scale, statistic / scale))
