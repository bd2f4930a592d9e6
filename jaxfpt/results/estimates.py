"""The estimates of each group: as arrays, and as a table with their Wald intervals."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.specification import Estimated, Specification
from jaxfpt.design.study import Study

Z95 = NormalDist().inv_cdf(0.975)


class Estimates(NamedTuple):
    """The outcome of the search, with a row for each group.

    `coefficients`, `identified` and `bounded` also have a column for each term.
    """

    coefficients: np.ndarray  # an arbitrary solution, if the optimum is not unique
    identified: np.ndarray  # whether the data determine the coefficient
    bounded: np.ndarray  # whether the coefficient is on a bound
    covariance: np.ndarray  # [group, term, term], NaN for a term with no standard error
    shares: np.ndarray  # [group, share] of the contaminants; 0 for those that the model lacks
    score: np.ndarray  # the total of the objective: a log-likelihood, where it is one
    dimension: np.ndarray  # free parameters, for AIC and BIC
    settled: np.ndarray  # whether the search reached an optimum
    message: np.ndarray

    @classmethod
    def blank(cls, groups: int, terms: int) -> "Estimates":
        return cls(
            coefficients=np.full((groups, terms), np.nan),
            identified=np.zeros((groups, terms), bool),
            bounded=np.zeros((groups, terms), bool),
            covariance=np.full((groups, terms, terms), np.nan),
            shares=np.zeros((groups, len(SHARES))),
            score=np.full(groups, np.nan),
            dimension=np.zeros(groups, int),
            settled=np.zeros(groups, bool),
            message=np.full(groups, "", object),
        )

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, 0, 1, 2))

    @property
    def converged(self) -> np.ndarray:
        return self.settled & self.identified.all(1)

    @property
    def values(self) -> np.ndarray:
        """The coefficients, with NaN for those that are not identified."""
        return np.where(self.identified, self.coefficients, np.nan)


def _term_ranges(parameter: Estimated) -> np.ndarray:
    """The lowest and the highest value `[term, side]` of each of a parameter's coefficients.

    A coefficient is bounded if it alone sets the parameter in some trial, as the mean of a
    condition does. So is an intercept, unless it lies outside the values of the covariates.
    """
    matrix, bounds = parameter.design.matrix, np.array(parameter.linked_bounds)
    ranges = np.tile([-np.inf, np.inf], (matrix.shape[1], 1))
    if np.isinf(bounds).all():
        return ranges
    is_alone = np.count_nonzero(matrix, axis=1) == 1
    spans_zero = (matrix.min(0) <= 0) & (matrix.max(0) >= 0)
    for term, column in enumerate(matrix.T):
        is_intercept = (column == 1).all() and np.delete(spans_zero, term).all()
        factors = np.ones(1) if is_intercept else column[is_alone & (column != 0)]
        ends = np.sort(bounds / factors[:, None], axis=1)
        ranges[term] = ends[:, 0].max(initial=-np.inf), ends[:, 1].min(initial=np.inf)
    return ranges


def coefficient_ranges(specification: Specification) -> np.ndarray:
    """The `_term_ranges` of all the free parameters."""
    return np.concatenate([_term_ranges(parameter) for parameter in specification.estimated])


def within_range(table: pd.DataFrame | Mapping[str, Any], ranges: np.ndarray) -> dict[str, Any]:
    """The `lower` and `upper` of a table, cut to these `ranges`, which each group's rows have."""
    estimate = table["estimate"]
    low, high = np.tile(ranges, (len(estimate) // len(ranges), 1)).T
    # A group that lacks the trials which bound a coefficient may have its estimate beyond them.
    low, high = np.fmin(low, estimate), np.fmax(high, estimate)
    return {"lower": np.maximum(table["lower"], low), "upper": np.minimum(table["upper"], high)}


def links_of(specification: Mapping[str, Any]) -> dict[str, str]:
    """The link of each estimated parameter, from a result's specification."""
    settings = {**specification["params"], "lapse": specification["lapse"]}
    return {x: y.get("link") or "identity" for x, y in settings.items() if isinstance(y, dict)}


def with_links(table: pd.DataFrame, links: Mapping[str, str]) -> pd.DataFrame:
    """A table of coefficients, with a column of their links after `upper` if any has one."""
    if set(links.values()) != {"identity"} and "link" not in table:
        column = table["parameter"].map(lambda name: links.get(name, "identity"))
        table.insert(list(table).index("upper") + 1, "link", column.astype(table["term"].dtype))
    return table


def marked(table: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """A table with as many rows for each of these groups, and `converged` as its last column."""
    converged = np.repeat(groups["converged"].to_numpy(), len(table) // len(groups))
    return table.drop(columns="converged", errors="ignore").assign(converged=converged)


def at_optimum(table: pd.DataFrame, groups: pd.DataFrame) -> np.ndarray:
    """Mark the estimates `[group, term]` around which an interval can be built.

    A group that has not converged has some if its only trouble is a term that is not identified.
    Its other terms then have standard errors.
    """
    estimate, se = (table[x].to_numpy().reshape(len(groups), -1) for x in ("estimate", "se"))
    is_settled = groups["converged"].to_numpy() | ~np.isnan(se).all(1)
    return is_settled[:, None] & ~np.isnan(estimate)


def reached_optimum(table: pd.DataFrame, groups: pd.DataFrame) -> np.ndarray:
    """Which groups have their highest likelihood, even if some term of theirs is not identified."""
    return at_optimum(table, groups).any(1)


def table_of(labels: pd.DataFrame, study: Study, estimates: Estimates) -> pd.DataFrame:
    """Build a result's `table`, with a row for each group and term, and Wald intervals."""
    parameters, terms = zip(*study.specification.terms, strict=True)
    value, se = estimates.values.ravel(), estimates.se.ravel()
    columns = {
        "parameter": list(parameters) * len(labels),
        "term": list(terms) * len(labels),
        "estimate": value,
        "se": se,
        "lower": value - Z95 * se,
        "upper": value + Z95 * se,
        "converged": np.repeat(estimates.converged, len(terms)),
    }
    columns |= within_range(columns, coefficient_ranges(study.specification))
    links = {p.name: p.free.link or "identity" for p in study.specification.estimated}
    return with_links(beside(labels, columns, len(terms)), links)


def beside(labels: pd.DataFrame, columns: Mapping[str, Any], repeats: int = 1) -> pd.DataFrame:
    """A table of the groups' labels and these columns. Adding each in turn takes far longer."""
    rows = np.repeat(np.arange(len(labels)), repeats)
    repeated = {name: x.iloc[rows].reset_index(drop=True) for name, x in labels.items()}
    table = pd.DataFrame({**repeated, **columns})
    table.attrs = labels.attrs
    return table
