"""Comparisons of models fitted to the same trials: AIC, BIC and the likelihood-ratio test."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, softmax

from jaxfpt.design.censoring import Censoring
from jaxfpt.results.result import FitResult, Fitted, likelihood_fit

# Rounding may leave the fuller model's log-likelihood this far below the simpler's, per group.
_ROUNDING = 1e-3


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio`.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        df: Its degrees of freedom: how many more parameters the fuller model has in all groups.
        p: Its p-value under the chi-squared distribution.
    """

    statistic: float
    df: int
    p: float


def _parameters(result: FitResult) -> int:
    """The number of free parameters in all groups, recovered from the AIC."""
    return round(result.aic / 2 + result.loglik)


def _check_comparable(results: Mapping[str, FitResult]) -> None:
    """Refuse fits that have no likelihood, or that differ in their trials or their censoring."""
    for name, result in results.items():
        likelihood_fit(result, name)
        if np.isnan(result.loglik):
            raise ValueError(f"{name} has a group that was not fitted, so it has no likelihood")
    (first, one), *others = results.items()
    for name, other in others:
        counts = [x.groups["n"].sum() for x in (one, other)]
        if counts[0] != counts[1] or len({Fitted(one).digest, Fitted(other).digest} - {None}) > 1:
            raise ValueError(
                f"{first} and {name} were fitted to different trials ({counts[0]} and "
                f"{counts[1]}), so their likelihoods cannot be compared"
                + ". Are their choices coded in the same order?"
                * int(counts[0] == counts[1])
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
        `_delta` from the best, and its `_weight`, the model's share of the evidence.

    Raises:
        ValueError: If the fits differ in their trials or censoring, or a group was not fitted.

    Example:
        >>> biased = fpt.fit(trials, {"v": "1 + coh"}, by="subject")
        >>> table = compare({"proportional": result, "biased": biased})
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must be a dict of fits, such as {'plain': one, 'leaky': other}")
    _check_comparable({repr(name): result for name, result in results.items()})
    rows = [(name, _parameters(x), x.loglik, x.converged) for name, x in results.items()]
    table = pd.DataFrame(rows, columns=["model", "parameters", "loglik", "converged"])
    for criterion in ("aic", "bic"):
        table[criterion] = values = np.array([getattr(x, criterion) for x in results.values()])
        table[f"{criterion}_delta"] = values - values.min()
        table[f"{criterion}_weight"] = softmax(-values / 2)
    return table.sort_values("aic", kind="stable", ignore_index=True)


def likelihood_ratio(simpler: FitResult, fuller: FitResult) -> LikelihoodRatio:
    """Test a model against a fuller one of which it is a special case.

    If the special case is on a bound, as `sv = 0` is, `p` is too large: by half for one parameter.

    Args:
        simpler: The fit of the special case.
        fuller: A fit to the same trials of a model that has more parameters and contains it.

    Returns:
        A `LikelihoodRatio` with the `statistic`, its `df` and `p`, over all groups together.

    Raises:
        ValueError: If the fits cannot be compared, or `fuller` has no more parameters than
            `simpler`, or fits worse.

    Warns:
        RuntimeWarning: If either fit did not converge.

    Example:
        >>> biased = fpt.fit(trials, {"v": "1 + coh"}, by="subject")
        >>> statistic, df, p = likelihood_ratio(result, biased)
    """
    _check_comparable({"simpler": simpler, "fuller": fuller})
    df, gain = _parameters(fuller) - _parameters(simpler), fuller.loglik - simpler.loglik
    if df <= 0:
        raise ValueError(
            f"fuller must have more parameters than simpler, but they have {_parameters(fuller)} "
            f"and {_parameters(simpler)}"
        )
    if gain < -_ROUNDING * len(fuller.groups):
        raise ValueError(
            f"fuller fits worse than simpler, by {-gain:.4g}. Either they are not nested (use "
            "compare), or its search missed the optimum (give it more starts)"
        )
    if not (simpler.converged and fuller.converged):
        warnings.warn("a fit did not converge, so the test may be off", RuntimeWarning, 2)
    statistic = 2 * max(gain, 0.0)
    return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))
