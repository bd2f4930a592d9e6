"""Series: columns whose cells are lists or arrays, such as the fixations of each trial."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt.io import columns

_LISTS = (list, tuple, np.ndarray)


def _is_list(cell: object) -> bool:
    return isinstance(cell, _LISTS) or np.ndim(cell) > 0  # type: ignore[arg-type]


def holds_lists(column: pd.Series) -> bool:
    """Whether the first cell that is not missing is a list or an array."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return _is_list(next(iter(column.iloc[:1].dropna()), None)) or (
        column.iloc[:1].hasnans and _is_list(next(iter(column.dropna()), None))
    )


def as_text(cell: object) -> object:
    """A list as text, for a CSV file. Any other cell is left as it is."""
    return json.dumps(np.asarray(cell).tolist(), default=str) if _is_list(cell) else cell


def _from_text(cell: object) -> object:
    if not (isinstance(cell, str) and cell.startswith("[")):
        return cell
    try:
        return json.loads(cell)
    except (ValueError, RecursionError):
        return cell


def from_text(column: pd.Series) -> pd.Series:
    """The column with lists in place of text such as "[0, 0.4]", if it begins with such text."""
    first = next(iter(column.iloc[:1]), None)
    return column.astype(object).map(_from_text) if _from_text(first) is not first else column


def distinct(column: pd.Series) -> np.ndarray:
    """A number for each cell of a column of lists, which equal lists share."""
    return pd.factorize(np.array([as_text(cell) for cell in column], object))[0]


class Flat(NamedTuple):
    """The entries of all the cells of a column, end to end, and how many each cell has."""

    entries: pd.Series  # with the index of the cell that each is from
    lengths: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        """Where each cell's entries begin."""
        return np.cumsum(self.lengths) - self.lengths

    def rows(self, bad: np.ndarray | pd.Series) -> str:
        """Name the rows that have a `bad` entry, as `columns.describe_rows` does."""
        cells = np.unique(np.repeat(np.arange(len(self.lengths)), self.lengths)[bad])
        index = self.entries.index[self.firsts[cells]]
        return columns.describe_rows(pd.Series(0, index), np.ones(len(cells), bool))


def flat(column: pd.Series) -> Flat:
    """Flatten a column in which every cell must be a list with one entry or more."""
    shapes = [np.shape(np.asarray(x, object) if isinstance(x, list | tuple) else x) for x in column]
    for bad, fault in (
        (np.array([len(x) != 1 for x in shapes]), "something else than one list"),
        (np.array([x == (0,) for x in shapes]), "an empty list, so that trial has no events,"),
    ):
        if bad.any():
            raise ValueError(
                f"column {column.name!r} is a series, but holds {fault} "
                f"{columns.describe_rows(column, bad)}"
            )
    lengths = np.array(shapes, np.int64).ravel()
    are_numbers = all(isinstance(x, np.ndarray) and x.dtype.kind in "biuf" for x in column)
    cells = column if are_numbers else (np.asarray(x, object) for x in column)
    entries = pd.Series(np.concatenate(list(cells)), column.index.repeat(lengths), name=column.name)
    return Flat(entries.infer_objects(), lengths)


def as_column(entries: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Cut entries into an array for each cell."""
    cells, ends = np.empty(len(lengths), object), np.cumsum(lengths)
    for i, (first, end) in enumerate(zip(ends - lengths, ends, strict=True)):
        cells[i] = entries[first:end]
    return cells
