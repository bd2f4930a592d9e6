"""Tables as CSV that a spreadsheet opens without running anything in them."""

import os

import pandas as pd

from jaxfpt import _files
from jaxfpt.io import labels, series
from jaxfpt.io.cells import is_number

_FORMULA_STARTS = ("=", "+", "-", "@")


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip()
    # A lone sign and a signed number are not formulas.
    live = text.startswith(_FORMULA_STARTS) and len(text) > 1 and not is_number(text)
    return f"'{cell}" if live else cell


def as_csv(table: pd.DataFrame) -> str:
    safe = labels.shown(table).copy(deep=False)
    for i, (_, column) in enumerate(list(safe.items())):
        if column.dtype.kind == "O":
            safe.isetitem(i, column.astype(object).map(series.as_text).map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n", na_rep="NA")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8, replacing an existing file whole or not at all.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. The choices of a
    table that was read with `choices=` are written as their labels, and a series as text such as
    `[0, 0.4]`, which a fit reads back. A file of trials is replaced only by other trials.

    Args:
        table: Such as a result's `table`, or simulated trials.
        path: The file to write.

    Example:
        >>> write_csv(pd.DataFrame({"rt": [0.52, 0.61], "choice": [1, 0]}), "two_trials.csv")
    """
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"table must be a DataFrame, not {type(table).__name__}")
    text = as_csv(table)
    with _files.replacing(path) as file:
        # Excel needs the byte order mark to read anything but ASCII.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
