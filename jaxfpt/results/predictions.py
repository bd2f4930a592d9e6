"""A fitted model's predicted probabilities and response times in given conditions."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.design import arguments
from jaxfpt.design.learning.rule import VALUES
from jaxfpt.design.specification import Specification
from jaxfpt.design.states.chain import STATE, with_each_state
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.io import columns
from jaxfpt.results import learning

Conditions: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]


def _placed(conditions: Conditions, labels: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Repeat each condition for every group that it matches, and give each row's group number."""
    try:
        table = pd.DataFrame(conditions).reset_index(drop=True)
    except (ValueError, TypeError):
        table = pd.DataFrame()
    if not len(table):
        raise ValueError(
            f"conditions must be a table or a dict of lists, with rows, but are {conditions!r:.80}"
        )
    groups = labels.assign(_group=np.arange(len(labels)))
    if not (named := [name for name in labels if name in table]):
        table = groups.merge(table, how="cross")
    else:
        table = table.astype(dict.fromkeys(named, object))
        table = table.merge(groups.astype(dict.fromkeys(named, object)), "left", named)
        if (unknown := table["_group"].isna()).any():
            raise ValueError(f"no group has {table[unknown][named].iloc[0].to_dict()}")
    return table.drop(columns="_group").infer_objects(), table["_group"].to_numpy(int)


def _determined(study: Study, new: Specification, group: np.ndarray) -> np.ndarray:
    """Whether each new row is estimable: in the row space of its group's design matrices."""
    estimable, members = np.ones(len(group), bool), study.members()
    for old, parameter in zip(study.specification.estimated, new.estimated, strict=True):
        sizes = np.maximum(np.abs(old.design.matrix).max(0), 1e-300)
        for i in np.unique(group):
            seen = old.design.matrix[old.design.places(members[i])]
            asked = parameter.design.matrix[np.repeat(group == i, parameter.design.width)] / sizes
            missing = asked - asked @ np.linalg.pinv(seen / sizes, 1e-9) @ (seen / sizes)
            spanned = np.abs(missing).max(1) <= 1e-6 * np.abs(asked).max(1)
            estimable[group == i] &= spanned.reshape(-1, parameter.design.width).all(1)
    return estimable


def _fitted_conditions(study: Study, coefficients: np.ndarray) -> pd.DataFrame:
    """The distinct conditions of the fitted trials. With series or learning, in their own order."""
    specification, table = study.specification, study.table
    reads = [*study.by, *specification.reads, *specification.series_columns]
    fitted = table[list(dict.fromkeys(reads))]
    if specification.learning is not None:
        scored = specification.learning.history.scored
        values = learning.learned_values(study, coefficients)[scored]
        # A group that was not fitted has no values, and gets no prediction whatever they are.
        values[np.isnan(values).all(1)] = 0
        return fitted.assign(**{VALUES: list(values)})
    if specification.series is not None:
        return fitted[~pd.Series(group_numbers(fitted, list(fitted))).duplicated()]
    distinct = fitted.drop_duplicates() if fitted.size else fitted[:1]
    return distinct.sort_values(list(distinct))


def predict(
    study: Study,
    groups: pd.DataFrame,
    coefficients: np.ndarray,
    conditions: Conditions | None,
    quantiles: Sequence[float],
) -> pd.DataFrame:
    """See `FitResult.predict`."""
    study.refuse_copies()
    levels = np.ravel(_checks.checked("quantiles", quantiles, _checks.FRACTION))
    if conditions is None:
        conditions = _fitted_conditions(study, coefficients)
    table, group = _placed(conditions, groups[study.by])
    if (states := study.specification.states) is not None and STATE not in table:
        table, group = with_each_state(table, states.chain.n), group.repeat(states.chain.n)
    converged = groups["converged"].to_numpy()[group]
    specification = study.specification.on(table)
    estimable = _determined(study, specification, group) & ~np.isnan(coefficients[group]).any(1)
    rows, process = np.flatnonzero(estimable), None
    if rows.size:
        process = arguments.process(specification, coefficients, group[rows], rows)
    labels, numbers = specification.responses.predicted(process, levels, specification.options)
    if taken := {*labels, *numbers} & {*table}:
        raise ValueError(f"the conditions have {columns.listed(taken)}, which the result has too")
    count = max(map(len, labels.values()), default=1)
    table = table.loc[table.index.repeat(count)].reset_index(drop=True)
    table = table.assign(**{name: names * len(group) for name, names in labels.items()})
    for name, values in numbers.items():
        column = np.full((count, len(group)), np.nan)
        column[:, rows] = values
        table[name] = column.T.ravel()
    return table.assign(converged=converged.repeat(count))
