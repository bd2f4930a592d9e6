"""`cell_means`, and the one way in for all that takes either a result or a posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.io import columns
from jaxfpt.io.column_names import is_of_people
from jaxfpt.results import estimates, means
from jaxfpt.results.result import Fitted, checked_result, is_posterior

# A mean over so few groups is taken only if they are known to be people.
_FEW_GROUPS = 4

if TYPE_CHECKING:
    from jaxfpt.bayes.fitted import FittedPosterior


def fitted_posterior(posterior: Any, trials: pd.DataFrame | None) -> "FittedPosterior":
    # NumPyro and ArviZ are optional, so nothing imports them until there is a posterior.
    from jaxfpt.bayes.fitted import FittedPosterior

    return FittedPosterior(posterior, trials)


def fitted_of(fit: Any, trials: pd.DataFrame | None = None) -> Fitted:
    """A result or a posterior, with its model. Only a posterior may need its `trials` for that."""
    if isinstance(fit, Fitted):
        return fit
    return fitted_posterior(fit, trials) if is_posterior(fit) else Fitted(checked_result(fit))


def _person_column(labels: pd.DataFrame, across: str | None) -> str:
    """The one of the `by` columns that tells people apart."""
    if across is not None:
        return columns.look_up(across, labels.columns, "for across, ", "by column")
    named = [x for x in labels if is_of_people(x) or labels.shape[1] == 1]
    if len(named) != 1:
        raise ValueError(
            f"the fit is by {columns.listed(labels.columns)}. Say which of these are the people, "
            f"as in across={labels.nunique().idxmax()!r}"
        )
    return named[0]


def cell_means(
    fitted: Any,
    people: bool = False,
    *,
    across: str | None = None,
    trials: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Give each parameter in its own units, in each cell of the factors that its formula reads.

    Links are undone and group effects included. Quantities from `extend.derived` follow. A numeric
    column with over eight values is held at its mean, which the table shows.

    Args:
        fitted: The result of `fit`, or a posterior from `bayes.fit`.
        people: Whether to give each person's values, under the `by` columns. Otherwise they are
            means over the population. For separate fits, those are taken after each person's
            small-sample bias is removed, as in `FitResult.contrast`.
        across: For separate fits with several `by` columns, the one that tells people apart, if its
            name does not show that. The others then make cells.
        trials: The table that was fitted. Only a posterior from jaxfpt 0.2 needs it.

    Returns:
        The factors, which are NaN for a parameter that does not read them; the `parameter`; its
        `estimate`; and a 95% interval from `lower` to `upper`.

    Example:
        >>> table = cell_means(result, people=True)
    """
    people = _checks.flag("people", people)
    with double_precision():
        if is_posterior(fitted):
            from jaxfpt.bayes import means as posterior_means

            return posterior_means.table(fitted_posterior(fitted, trials), people)
        fit = Fitted(result := checked_result(fitted, "fitted"))
        study = fit.study()
        usable = estimates.at_optimum(result.table, result.groups)
        coefficients = np.where(usable, fit.coefficients, np.nan)
        if people or len(coefficients) == 1:
            return means.of_groups(study, coefficients, fit.covariance())
        person = _person_column(study.labels(), across)
        if not is_of_people(person) and across is None and len(coefficients) <= _FEW_GROUPS:
            raise ValueError(
                f"the {len(coefficients)} levels of {person!r} may be conditions and not people. "
                f"For each one's values, say people=True; for their mean, across={person!r}"
            )
        return means.of_population(study, coefficients, fit.biases(), person)
