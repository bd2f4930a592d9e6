"""The distribution of a likelihood ratio where the simpler model is true, found by simulation.

The statistic is a sum over independent units, which are the people if both fits are by person. Its
mean and variance are therefore sums too, and a few replicas of each of many units determine them as
well as many replicas of one.
"""

import jax
import numpy as np
from scipy.special import gammaincc

from jaxfpt._progress import progress_bar
from jaxfpt.checking.nesting import matching_rows
from jaxfpt.checking.resampling import ROUND
from jaxfpt.design import simulation
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.results.contrasts import replica_key
from jaxfpt.results.result import Fitted

# There are at least this many replicas of each unit, of all units, and of all groups.
_OF_EACH_UNIT, _OF_ALL_UNITS, _OF_ALL_GROUPS = 10, 60, 300
# A first few of them are enough, unless they put p in this range.
_DOUBTFUL = 1e-8, 0.3
# A unit's variance needs this many replicas.
_FEWEST_CONVERGED = 3
# A statistic under this is 0: the fuller fit has ended on the bound.
ZERO = 1e-3


def _refitted(
    study: Study, unit: np.ndarray, responses: np.ndarray, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Fit times and choices `[2, replica, trial]`, in the trials whose `unit` is not -1.

    Returns the log-likelihoods `[replica, unit]`, and whether their fits all converged.
    """
    members = [rows for rows in study.members() if unit[rows[0]] >= 0]
    count, (rt, choice) = responses.shape[1], responses[..., np.concatenate(members)].reshape(2, -1)
    groups = study.with_responses(members * count, rt, choice, key)
    fits, units = estimate(study, groups, Effort()), unit[[x[0] for x in members]]
    loglik, failures = np.zeros((2, unit.max() + 1, count))
    np.add.at(loglik, units, fits.score.reshape(count, -1).T)
    np.add.at(failures, units, ~fits.converged.reshape(count, -1).T)
    return loglik.T, failures.T == 0


def _statistics(
    fitted: Fitted, simpler: Study, fuller: Study, unit: np.ndarray, count: int, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics `[replica, unit]` of this many replicas, and whether both fits converged.

    With learning, replicas keep the values that the recorded history teaches.
    """
    kept, matching = unit >= 0, matching_rows(simpler, fuller)
    specification, (draws, fits) = simpler.specification, jax.random.split(key)
    rows, in_simpler = np.tile(matching[kept], count), np.argsort(matching)
    group = group_numbers(simpler.table, simpler.by)[rows]
    arguments_of = specification.arguments if specification.learning else specification.numbers
    truth = arguments_of(fitted.coefficients, group, rows), fitted.contaminants.of(group)
    responses = np.full((2, count, len(unit)), np.nan)
    responses[..., kept] = np.reshape(
        simulation._draw(simpler, rows, *truth, draws), (2, count, -1)
    )
    high, fuller_converged = _refitted(fuller, unit, responses, fits)
    low, simpler_converged = _refitted(simpler, unit[in_simpler], responses[..., in_simpler], fits)
    return 2 * np.maximum(high - low, 0), fuller_converged & simpler_converged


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


def simulated_p(
    statistic: float,
    fitted: Fitted,
    simpler: Study,
    fuller: Study,
    unit: np.ndarray,
    progress: bool,
) -> float:
    """The p-value of a statistic, from replicas of the `fitted` simpler model.

    `unit` is that of each trial of `fuller`, or -1 if the test leaves it out.
    """
    group_count = len(np.unique(group_numbers(fuller.table, fuller.by)[unit >= 0]))
    count = max(_OF_EACH_UNIT, _OF_ALL_UNITS // (unit.max() + 1), _OF_ALL_GROUPS // group_count)
    first = max(_FEWEST_CONVERGED, count // 10, _OF_ALL_UNITS // 3 // (unit.max() + 1))
    most, rounds, done = max(ROUND // len(unit), 1), [], 0
    with progress_bar(progress, total=count, unit="replica") as bar:
        for wanted in (first, count):
            while size := min(wanted - done, most):
                key = jax.random.fold_in(replica_key(fitted.digest), done)
                rounds.append(_statistics(fitted, simpler, fuller, unit, size, key))
                done += size
                bar.update(size)
            simulated, converged = map(np.concatenate, zip(*rounds, strict=True))
            # The test leaves out what does not converge, and so must its replicas.
            is_usable = converged | (converged.sum(0) < _FEWEST_CONVERGED)
            p = p_value(statistic, np.where(is_usable, simulated, np.nan))
            if not _DOUBTFUL[0] < p < _DOUBTFUL[1]:
                break
    return p
