"""Comparisons of models fitted to the same trials: AIC, BIC and the likelihood-ratio test."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from jaxfpt._notices import notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.checking import null_distribution
from jaxfpt.checking.nesting import is_regular_case, matching_rows
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.io import columns
from jaxfpt.results.result import FitResult, Fitted, likelihood_fit

# Rounding may leave the fuller model's log-likelihood this far below the simpler's, per group.
_ROUNDING = 1e-3
# A likelihood ratio leaves out at most this share of the people for not having converged.
_MOST_LEFT_OUT = 0.2
# Large-sample theory is trusted while it misplaces the statistic by about this many of its
# standard deviations at most. benchmarks/levels.py measures the test on both sides of the limit.
_SAFE_SHIFT = 0.1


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


def _parameters(groups: pd.DataFrame) -> int:
    """The number of free parameters in these groups, recovered from the AIC."""
    return round((groups["aic"] / 2 + groups["loglik"]).sum())


def _shares(groups: pd.DataFrame) -> int:
    """How many of those parameters are shares of contaminants."""
    return int((groups.filter(SHARES) > 0).sum(axis=1).sum())


def _check_comparable(results: Mapping[str, FitResult]) -> None:
    """Refuse fits that have no likelihood, or that differ in their trials or their censoring."""
    for name, result in results.items():
        likelihood_fit(result, name)
    (first, one), *others = results.items()
    for name, other in others:
        counts = [x.groups["n"].sum() for x in (one, other)]
        if counts[0] != counts[1] or len({Fitted(one).digest, Fitted(other).digest} - {None}) > 1:
            hint = ". Are their choices coded in the same order?" if counts[0] == counts[1] else ""
            raise ValueError(
                f"{first} and {name} were fitted to different trials ({counts[0]} and "
                f"{counts[1]}), so their likelihoods cannot be compared{hint}"
            )
        if Censoring.of(one.specification) != Censoring.of(other.specification):
            raise ValueError(f"{first} and {name} differ in deadline, window or go_no_go")


def compare(results: Mapping[str, FitResult]) -> pd.DataFrame:
    """Rank fits of the same trials by AIC and BIC.

    Args:
        results: Fits by likelihood, each under a name of your choice.

    Returns:
        A table with a row for each fit, the lowest AIC first. The columns are `model`,
        `parameters`, `loglik`, `converged`; and for each of `aic` and `bic`, its value, its
        `_delta` from the best, and its `_weight`, the model's share of the evidence. A fit that
        did not converge comes last, with NaN for all of those.

    Raises:
        ValueError: If the fits differ in their trials or censoring.

    Example:
        >>> biased = fpt.fit(trials, {"v": "1 + coh"}, by="subject")
        >>> table = compare({"proportional": result, "biased": biased})
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must be a dict of fits, such as {'plain': one, 'leaky': other}")
    _check_comparable({repr(name): result for name, result in results.items()})
    rows = [(name, _parameters(x.groups), x.loglik, x.converged) for name, x in results.items()]
    table = pd.DataFrame(rows, columns=["model", "parameters", "loglik", "converged"])
    ranked = table["converged"]
    if not ranked.all():
        notice(
            "The ranking leaves out %s, which did not converge in every group. Each fit's groups "
            "say why. Mend that, or fit every model without those groups.",
            columns.listed(table["model"][~ranked]),
        )
    for criterion in ("aic", "bic"):
        values = pd.Series([getattr(x, criterion) for x in results.values()]).where(ranked)
        table[criterion], table[f"{criterion}_delta"] = values, values - values.min()
        odds = np.exp(-table[f"{criterion}_delta"] / 2)
        table[f"{criterion}_weight"] = odds / odds.sum()
    return table.sort_values("aic", kind="stable", ignore_index=True)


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
        notice(
            "The test leaves %d of %d groups out of both fits, since %s.",
            *(np.sum(~kept), len(kept), " and ".join(causes)),
        )
    return kept


def _is_large_sample(groups: pd.DataFrame, df: int) -> bool:
    """Whether the fuller fit's groups have enough trials for the chi-squared distribution.

    Each group's statistic is too large by a factor of about 1 + parameters / trials (Bartlett
    1937). Over many groups these errors add up faster than the standard deviation does.
    """
    excess = np.mean(_parameters(groups) / len(groups) / groups["n"])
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
    _check_comparable(results := {"simpler": simpler, "fuller": fuller})
    with double_precision():
        studies = Fitted(simpler).study(), Fitted(fuller).study()
        units = _units(*studies)
        kept = _converged_units(results, units)
        low, high = simpler.groups[kept[units[0]]], fuller.groups[kept[units[1]]]
        counts = [_parameters(groups) - _shares(groups) for groups in (low, high)]
        if (df := counts[1] - counts[0]) <= 0:
            raise ValueError(
                f"fuller must have more parameters than simpler, but they have {counts[1]} and "
                f"{counts[0]}. Rank models that are not nested with compare"
            )
        unit = np.where(kept, np.cumsum(kept) - 1, -1)[units[1]]
        unit = unit[group_numbers(studies[1].table, studies[1].by)]
        is_regular = is_regular_case(Fitted(simpler), *studies, np.flatnonzero(unit >= 0))
        sums = [
            np.bincount(x, y.groups["loglik"]) for x, y in zip(units, results.values(), strict=True)
        ]
        gains = (sums[1] - sums[0])[kept]
        if gains.sum() < -_ROUNDING * len(high):
            raise ValueError(
                f"fuller fits worse than simpler, by {-gains.sum():.4g}, so its search missed the "
                "optimum. Fit it again with more starts"
            )
        if (statistic := float(2 * np.maximum(gains, 0).sum())) < null_distribution.ZERO:
            return LikelihoodRatio(statistic, df, 1.0)
        # Leaving groups out changes the distribution, as do contaminants that only one fit pools.
        is_regular &= bool(kept.all()) and (len(low) == len(high) or not _shares(high))
        if is_regular and _is_large_sample(high, df):
            return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))
        p = null_distribution.simulated_p(statistic, Fitted(simpler), *studies, unit, progress)
    return LikelihoodRatio(statistic, df, p)
