"""The likelihood-ratio test of two nested models."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc, gammaincc

from jaxfpt._notices import notice
from jaxfpt._progress import progress_bar
from jaxfpt._xla.settings import double_precision
from jaxfpt.checking.comparison import check_comparable, parameter_count
from jaxfpt.checking.nesting import is_regular_case, matching_rows
from jaxfpt.checking.resampling import ROUND
from jaxfpt.design import arguments, simulation
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.states import paths
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.results.result import FitResult, Fitted

# A simulated p has at least this many replicas of each unit, of all units, and of all groups.
_OF_EACH_UNIT, _OF_ALL_UNITS, _OF_ALL_GROUPS = 10, 60, 300
# A first few of them are enough, unless they put p in this range.
_DOUBTFUL = 1e-8, 0.3
# A unit's variance needs this many replicas.
_FEWEST_CONVERGED = 3
# A statistic under this is 0: the fuller fit has ended on the bound.
_ZERO = 1e-3

# Rounding may leave the fuller model's log-likelihood this far below the simpler's, per group.
_ROUNDING = 1e-3
# A likelihood ratio leaves out at most this share of the people for not having converged.
_MOST_LEFT_OUT = 0.2
# Large-sample theory is trusted while it misplaces the statistic by about this many of its
# standard deviations at most. benchmarks/levels.py measures the test on both sides of the limit.
_SAFE_SHIFT = 0.1


def _refit_replicas(
    study: Study, unit: np.ndarray, responses: np.ndarray, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Fit responses `[column, replica, trial]`, in the trials whose `unit` is not -1.

    Returns the log-likelihoods `[replica, unit]`, and whether their fits all converged.
    """
    members = [rows for rows in study.members() if unit[rows[0]] >= 0]
    count, parts = responses.shape[1], responses[..., np.concatenate(members)]
    by_name = {name: x.ravel() for name, x in zip(study.kind.columns, parts, strict=True)}
    groups = study.with_responses(members * count, by_name, key)
    fits, units = estimate(study, groups, Effort()), unit[[x[0] for x in members]]
    loglik, failures = np.zeros((2, unit.max() + 1, count))
    np.add.at(loglik, units, fits.score.reshape(count, -1).T)
    np.add.at(failures, units, ~fits.converged.reshape(count, -1).T)
    return loglik.T, failures.T == 0


def _replica_statistics(
    fitted: Fitted, simpler: Study, fuller: Study, unit: np.ndarray, count: int, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics `[replica, unit]` of this many replicas, and whether both fits converged.

    With learning, replicas keep the values that the recorded history teaches.
    """
    kept, matching = unit >= 0, matching_rows(simpler, fuller)
    specification, (draws, fits) = simpler.specification, jax.random.split(key)
    rows, in_simpler = np.tile(matching[kept], count), np.argsort(matching)
    group = group_numbers(simpler.table, simpler.by)[rows]
    replica = np.arange(len(rows)) // kept.sum() * len(fitted.coefficients) + group
    owners = np.tile(np.arange(len(fitted.coefficients)), count)
    truth = fitted.coefficients[owners], fitted.contaminants.longest[owners]
    states = paths.drawn(simpler, rows, replica, *truth, draws)
    values = arguments.without_series(specification, fitted.coefficients, group, rows, states)
    drawn = simulation.draw_responses(simpler, rows, values, fitted.contaminants.of(group), draws)
    responses = np.full((len(drawn), count, len(unit)), np.nan)
    responses[..., kept] = np.reshape([*drawn.values()], (len(drawn), count, -1))
    high, fuller_converged = _refit_replicas(fuller, unit, responses, fits)
    low, simpler_converged = _refit_replicas(
        simpler, unit[in_simpler], responses[..., in_simpler], fits
    )
    return 2 * np.maximum(high - low, 0), fuller_converged & simpler_converged


def p_value(statistic: float, simulated: np.ndarray) -> float:
    """The tail of a scaled chi-squared distribution with an atom at 0, matched to the replicas."""
    counts = np.isfinite(simulated).sum(0)
    # The mean is itself an estimate, whose variance adds to that of the statistic.
    variance = np.sum(np.nanvar(simulated, 0, ddof=1) * (1 + 1 / counts))
    mean, positive = (
        np.nanmean(simulated, 0).sum(),
        1 - np.prod((simulated < _ZERO).sum(0) / counts),
    )
    if positive * len(simulated) < _FEWEST_CONVERGED:
        return float((1 + np.sum(np.nansum(simulated, 1) >= statistic)) / (1 + len(simulated)))
    positive_mean = mean / positive
    scale = (variance + mean**2) / mean - positive_mean
    return float(positive * gammaincc(positive_mean / scale, statistic / scale))


def _simulated_p(
    statistic: float, fit: Fitted, simpler: Study, fuller: Study, unit: np.ndarray, progress: bool
) -> float:
    """The p-value of a statistic, from replicas of the `fit` of the simpler model.

    The statistic is a sum over independent units, which are the people if both fits are by person.
    Its mean and variance are therefore sums too, and a few replicas of each of many units determine
    them as well as many replicas of one.

    `unit` is that of each trial of `fuller`, or -1 if the test leaves it out.
    """
    group_count = len(np.unique(group_numbers(fuller.table, fuller.by)[unit >= 0]))
    count = max(_OF_EACH_UNIT, _OF_ALL_UNITS // (unit.max() + 1), _OF_ALL_GROUPS // group_count)
    first = max(_FEWEST_CONVERGED, count // 10, _OF_ALL_UNITS // 3 // (unit.max() + 1))
    most, rounds, done = max(ROUND // len(unit), 1), [], 0
    with progress_bar(progress, total=count, unit="replica") as bar:
        for wanted in (first, count):
            while size := min(wanted - done, most):
                key = jax.random.fold_in(fit.replica_key(), done)
                rounds.append(_replica_statistics(fit, simpler, fuller, unit, size, key))
                done += size
                bar.update(size)
            simulated, converged = map(np.concatenate, zip(*rounds, strict=True))
            # The test leaves out what does not converge, and so must its replicas.
            is_usable = converged | (converged.sum(0) < _FEWEST_CONVERGED)
            p = p_value(statistic, np.where(is_usable, simulated, np.nan))
            if not _DOUBTFUL[0] < p < _DOUBTFUL[1]:
                break
    return p


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio`.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        df: How many more parameters the fuller model has in all groups.
        p: The probability of so large a statistic if the simpler model is true.
    """

    statistic: float
    df: int
    p: float


def _shares(groups: pd.DataFrame) -> int:
    """How many of those parameters are shares of contaminants."""
    return int((groups.filter(SHARES) > 0).sum(axis=1).sum())


def _units(simpler: Study, fuller: Study) -> tuple[np.ndarray, np.ndarray]:
    """Number the smallest sets of trials that both fits treat apart, for each group of each fit."""
    first = group_numbers(simpler.table, simpler.by)[matching_rows(simpler, fuller)]
    second = group_numbers(fuller.table, fuller.by) + first.max() + 1
    links = coo_array((np.ones(len(first)), (first, second)), shape=(second.max() + 1,) * 2)
    unit = connected_components(links, directed=False)[1]
    return unit[: first.max() + 1], unit[first.max() + 1 :]


def _converged_units(results: Mapping[str, FitResult], units: tuple[np.ndarray, ...]) -> np.ndarray:
    """Mark the units in which both fits converged, and refuse if too few did."""
    kept, causes = np.ones(units[0].max() + 1, bool), []
    for (name, result), unit in zip(results.items(), units, strict=True):
        failed = ~result.groups["converged"].to_numpy()
        kept[unit[failed]] = False
        if failed.any():
            causes.append(
                f"{name} did not converge in {failed.sum()} of {len(failed)} groups (first: "
                f"{result.groups['message'][failed].iloc[0]})"
            )
    if np.mean(~kept) > _MOST_LEFT_OUT:
        raise ValueError(
            f"{' and '.join(causes)}, so the likelihoods cannot be tested. Fit again with more "
            "starts or max_steps, or fix a parameter that the trials do not determine"
        )
    if causes:
        message = "The test leaves %d of %d groups out of both fits, since %s."
        notice(message, np.sum(~kept), len(kept), " and ".join(causes))
    return kept


def _is_large_sample(groups: pd.DataFrame, df: int) -> bool:
    """Whether the fuller fit's groups have enough trials for the chi-squared distribution.

    Each group's statistic is too large by a factor of about 1 + parameters / trials (Bartlett
    1937). Over many groups these errors add up faster than the standard deviation does.
    """
    excess = np.mean(parameter_count(groups) / len(groups) / groups["n"])
    return bool(excess * np.sqrt(df) < _SAFE_SHIFT)


def likelihood_ratio(
    simpler: FitResult, fuller: FitResult, *, progress: bool = False
) -> LikelihoodRatio:
    """Test a model against a fuller one of which it is a special case.

    `p` is from the chi-squared distribution where that holds. On a bound, such as `sv = 0`, or with
    small or many groups, it comes from fitting both models to replicas of `simpler`.

    Args:
        simpler: The fit of the special case.
        fuller: A fit to the same trials of a model that has more parameters and contains it.
        progress: Whether to show a progress bar of any replicas on standard error.

    Returns:
        A `LikelihoodRatio` with the `statistic`, its `df` and `p`, over all groups together. A few
        groups that did not converge are left out of both fits, with a notice.

    Raises:
        ValueError: If the fits cannot be compared, are not nested, or did not converge.

    Example:
        >>> biased = fpt.fit(trials, {"v": "1 + coh"}, by="subject")
        >>> statistic, df, p = likelihood_ratio(result, biased)
    """
    check_comparable(results := {"simpler": simpler, "fuller": fuller})
    with double_precision():
        studies = Fitted(simpler).study(), Fitted(fuller).study()
        units = _units(*studies)
        kept = _converged_units(results, units)
        low, high = simpler.groups[kept[units[0]]], fuller.groups[kept[units[1]]]
        counts = [parameter_count(groups) - _shares(groups) for groups in (low, high)]
        if (df := counts[1] - counts[0]) <= 0:
            raise ValueError(
                f"fuller must have more parameters than simpler, but they have {counts[1]} and "
                f"{counts[0]}. Rank models that are not nested with compare"
            )
        unit = np.where(kept, np.cumsum(kept) - 1, -1)[units[1]]
        unit = unit[group_numbers(studies[1].table, studies[1].by)]
        is_regular = is_regular_case(Fitted(simpler), *studies, np.flatnonzero(unit >= 0))
        simpler_sums = np.bincount(units[0], simpler.groups["loglik"])
        gains = (np.bincount(units[1], fuller.groups["loglik"]) - simpler_sums)[kept]
        if gains.sum() < -_ROUNDING * len(high):
            raise ValueError(
                f"fuller fits worse than simpler, by {-gains.sum():.4g}, so its search missed the "
                "optimum. Fit it again with more starts"
            )
        if (statistic := float(2 * np.maximum(gains, 0).sum())) < _ZERO:
            return LikelihoodRatio(statistic, df, 1.0)
        # Leaving groups out changes the distribution, as do contaminants that only one fit pools.
        is_regular &= bool(kept.all()) and (len(low) == len(high) or not _shares(high))
        if is_regular and _is_large_sample(high, df):
            return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))
        p = _simulated_p(statistic, Fitted(simpler), *studies, unit, progress)
    return LikelihoodRatio(statistic, df, p)
