"""Responses that are labelled options: their codes, and how a table keeps their labels."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.io import columns

Label = str | int | float | bool

# These keys of a table's `attrs` hold the labels of its choices, in the order of their codes: as
# the user listed them, as the lower and the upper boundary, or as they were found in the column.
LISTED, SIDES, FOUND = "jaxfpt_choices", "jaxfpt_sides", "jaxfpt_found_choices"
# This key marks choices that are angles. It holds their unit and where they wrapped, as they were
# read; or nothing, if `fit` found them in a table that had not been read.
ANGLES = "jaxfpt_angles"
KEYS = LISTED, SIDES, FOUND, ANGLES
# A column with more distinct values than this is not taken for choices unless they are listed.
MOST_FOUND = 20


def plain(values: Iterable[object]) -> list[Label]:
    """Convert labels to JSON's types. Whole floats, as missing values leave them, become ints."""
    items = (x.item() if isinstance(x, np.generic) else x for x in values)
    wholes = (int(x) if isinstance(x, float) and x.is_integer() else x for x in items)
    return [x if isinstance(x, Label) else str(x) for x in wholes]


def checked(choices: Sequence[Label]) -> list[Label]:
    """Check that the argument `choices` lists two or more distinct labels, and return them."""
    name = typed("choices", "--choices")
    is_list = np.iterable(choices) and not isinstance(choices, str | set | dict)
    if not is_list or len(choices) < 2:
        example = typed("['left', 'middle', 'right']", "left,middle,right")
        raise ValueError(
            f"{name} must list two responses or more, in order, such as {example}, but is "
            f"{choices!r:.80}"
        )
    labels = plain(list(choices))
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} lists a response twice: {columns.listed(labels)}")
    return labels


def are_codes(column: pd.Series, count: int) -> bool:
    """Whether every value that is not missing is a whole number from 0 to `count - 1`."""
    is_numeric = column.dtype.kind in "biuf"
    return is_numeric and bool(column.dropna().astype(float).isin(range(count)).all())


def codes(column: pd.Series, labels: Sequence[Label], advice: str) -> np.ndarray:
    """Code a column with no missing value by each label's position in `labels`.

    `advice` is appended to the error about a value that is not among the labels.
    """
    numbers, values = pd.factorize(column)
    matches = [[i for i, x in enumerate(labels) if columns.matching([y], x)] for y in values]
    exact = [[i for i in x if labels[i] == y] or x for x, y in zip(matches, values, strict=True)]
    if unknown := [k for k, places in enumerate(exact) if len(places) != 1]:
        rows = columns.describe_rows(column, np.isin(numbers, unknown))
        raise ValueError(
            f"column {column.name!r} holds {columns.listed(values[unknown], most=6)} {rows}, which "
            f"is not among the choices {columns.listed(labels)}. {advice}"
        )
    return np.array([places[0] for places in exact], np.int64)[numbers]


def found_in(column: pd.Series) -> list[Label] | None:
    """Infer the labels of a column of choices; None if it codes two boundaries or has too many."""
    values = column.dropna().unique()
    if set(values) <= {0, 1} or set(values) <= {-1, 1} or len(values) > MOST_FOUND:
        return None
    if are_codes(column, MOST_FOUND) and min(values) == 0:
        return list(range(int(max(values)) + 1))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return plain([x for x in column.cat.categories if x in set(values)])
    return plain(sorted(values, key=None if column.dtype.kind in "iuf" else str))


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """The table with labels in place of the codes of its choices, if it has listed any."""
    labels = table.attrs.get(LISTED)
    if not labels or "choice" not in table or not are_codes(table["choice"], len(labels)):
        return table
    return table.assign(choice=table["choice"].map(pd.Series(labels, dtype=object)))
