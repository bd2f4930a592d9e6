"""Checks on the columns of a table, and the phrases that name their values and rows in errors."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, typed
from jaxfpt.io import names, quoting, read_log
from jaxfpt.io.advice import Unclear, argument

_Name = TypeVar("_Name", bound=Hashable)
_Value = TypeVar("_Value")

PER_SECOND = {"s": 1.0, "ms": 1000.0}
# The name of an index that says where in its file each row was.
SOURCE_ROW = "jaxfpt_row"

# No experiment on choices has a median time this long in seconds, or this short in milliseconds.
_LONGEST_MEDIAN = 50.0
_LONGEST_SHOWN = 100


def listed(values: Iterable[object], most: int = 30) -> str:
    """Format values as a list in a sentence, such as "1, 2 and 3", showing at most `most`."""
    values = list(values)
    shown = [repr(x.item() if isinstance(x, np.generic) else x) for x in values[:most]]
    shown = [x if len(x) <= _LONGEST_SHOWN else f"{x[:_LONGEST_SHOWN]}..." for x in shown]
    if len(values) > most:
        shown.append(f"{len(values) - most} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]])) or "none"


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """A message for a name that is not among the known ones."""
    known = list(known)
    by_spelling = {str(x).strip().lower(): x for x in known}
    close = difflib.get_close_matches(str(name).lower(), by_spelling, n=1, cutoff=0.75)
    hint = f" (did you mean {by_spelling[close[0]]!r}?)" if close else ""
    return f"there is no {kind} {name!r}{hint}. The {kind}s are {listed(known)}"


def look_up(name: _Name, known: Iterable[_Name], context: str = "", kind: str = "column") -> _Name:
    """Find a name in any case and spacing. `context` begins the error if there is no such name."""
    if (match := names.find(name, known)) is None:
        raise ValueError(context + unknown(kind, name, known))
    return match


def row_number(label: int | np.integer | tuple[str, int]) -> str:
    """Format an index label as a row number from 1, with its file if the label has one."""
    return f"{label[1] + 1} of {label[0]}" if isinstance(label, tuple) else str(label + 1)


def describe_rows(column: pd.Series, bad: np.ndarray | pd.Series) -> str:
    """How many rows are bad and the first of them, in a table indexed from 0 within each file."""
    count, row = int(np.sum(bad)), row_number(column.index[int(np.argmax(bad))])
    return f"in row {row}" if count == 1 else f"in {count} rows, first in row {row}"


def without(table: pd.DataFrame, rows: np.ndarray | pd.Series, which: str) -> pd.DataFrame:
    """The table less some rows, with a notice of how many and why."""
    if not rows.any():
        return table
    notice("Left out %d of %d rows %s", rows.sum(), len(table), which)
    read_log.left_out(table.index[np.asarray(rows)], which)
    return table[~rows]


def refuse_repeats(header: pd.Index) -> None:
    if header.has_duplicates:
        raise ValueError(f"more than one column is named {header[header.duplicated()][0]!r}")


def complete(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column that must exist and have no missing value."""
    if name not in table.columns:
        raise ValueError(unknown("column", name, table.columns))
    column = table[name]
    missing = column.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"column {name!r} has a missing value {describe_rows(column, missing)}. To leave such "
            f"trials out: {argument('where', f'{quoting.written(str(name))}.notna()')}"
            + typed(" in read_trials", "")
        )
    return column


def replaced(table: pd.DataFrame, new: Mapping[Hashable, pd.Series]) -> pd.DataFrame:
    """The table with some of its columns replaced, in a time that is linear in their number."""
    if not new:
        return table.copy(deep=False)
    parts = {i: new.get(name, column) for i, (name, column) in enumerate(table.items())}
    whole = pd.DataFrame(parts, copy=False).set_axis(table.columns, axis=1)
    whole.attrs = table.attrs
    return whole


def as_numbers(column: pd.Series) -> pd.Series:
    """Convert a column to floats, with NaN for whatever is not a number."""
    values = column if column.dtype.kind in "fmM" else pd.to_numeric(column, errors="coerce")
    if column.dtype.kind == "b" or values.dtype.kind in "mMc":
        raise ValueError(f"column {column.name!r} holds {values.dtype} values, not plain numbers")
    return values.astype(float)


def only_numbers(column: pd.Series, kind: str = "a number", advice: str = "") -> pd.Series:
    """Convert a column to floats, and refuse any text in it."""
    values = as_numbers(column)
    if (is_text := column.notna() & values.isna()).any():
        raise ValueError(
            f"column {column.name!r} holds {listed(column[is_text][:1])} "
            f"{describe_rows(column, is_text)}, which is not {kind}. If that stands for a missing "
            f"value, say so with {argument('missing')}{advice}"
        )
    return values


def looks_like_milliseconds(times: pd.Series) -> bool:
    """Whether most of the positive times are too long to be seconds."""
    values = times.to_numpy()
    return bool(2 * np.count_nonzero(values > _LONGEST_MEDIAN) > np.count_nonzero(values > 0))


def refuse_milliseconds(times: pd.Series) -> None:
    """Raise an error if times of no stated unit are too long to be seconds."""
    if looks_like_milliseconds(times):
        raise Unclear(
            f"the times in column {times.name!r} look like milliseconds: their median is "
            f"{times[times > 0].median():g}. Say which they are: {argument('unit', 'ms')} or "
            f"{argument('unit', 's')}{typed(' in read_trials', '')}",
            unit="ms",
        )


def matching(values: Iterable[_Value], typed: Any) -> list[_Value]:
    """Find the values that equal `typed`, which may be text from a command line.

    Numbers are compared as numbers, and text without its case or spacing. If some values match
    exactly, only those are returned.
    """

    def same(value: Any) -> bool:
        # A number is text in a column that also holds words.
        is_code = isinstance(value, str) and isinstance(typed, int | float)
        if is_code or not isinstance(value, str | complex):
            with suppress(TypeError, ValueError, OverflowError):
                return float(value) == float(typed)
        return names.plain(value) == names.plain(typed)

    alike = list(filter(same, values))
    return [x for x in alike if x == typed] or alike
