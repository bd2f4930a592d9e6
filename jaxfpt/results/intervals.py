"""A result's table of estimates, with their Wald intervals."""

from statistics import NormalDist

import pandas as pd

from jaxfpt.design.study import Study
from jaxfpt.results.estimates import Estimates

Z95 = NormalDist().inv_cdf(0.975)


def table_of(labels: pd.DataFrame, study: Study, estimates: Estimates) -> pd.DataFrame:
    """Build a result's `table`, with a row for each group and term, and Wald intervals."""
    parameters, terms = zip(*study.specification.terms, strict=True)
    value, se = estimates.values.ravel(), estimates.se.ravel()
    table = labels.loc[labels.index.repeat(len(terms))].reset_index(drop=True)
    return table.assign(
        parameter=list(parameters) * len(labels),
        term=list(terms) * len(labels),
        estimate=value,
        se=se,
        lower=value - Z95 * se,
        upper=value + Z95 * se,
    )
