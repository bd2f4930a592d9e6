"""Checks on the columns of a table, and the coding of times and choices."""

import difflib
import shlex
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, typed
from jaxfpt.trials import names, quoting

_Value = TypeVar("_Value")

PER_SECOND = {"s": 1.0, "ms": 1000.0}
# The name of an index that says where in its file each row was.
SOURCE_ROW = "jaxfpt_row"

# No experiment on choices has a median time this long in seconds, or this short in milliseconds.
_LONGEST_MEDIAN = 50.0


def listed(values: Iterable[object], most: int = 30) -> str:
    """Format values as a list in a sentence, such as "1, 2 and 3", showing at most `most`."""
    shown = [repr(x.item() if isinstance(x, np.generic) else x) for x in values]
    if len(shown) > most:
        shown[most:] = [f"{len(shown) - most} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]])) or "none"


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """A message for a name that is not among the known ones."""
    known = list(known)
    by_spelling = {str(x).strip().lower(): x for x in known}
    close = difflib.get_close_matches(str(name).lower(), by_spelling, n=1, cutoff=0.75)
    hint = f" (did you mean {by_spelling[close[0]]!r}?)" if close else ""
    return f"there is no {kind} {name!r}{hint}. The {kind}s are {listed(known)}"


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
    return table[~rows]


def refuse_repeats(known: pd.Index) -> None:
    if known.has_duplicates:
        raise ValueError(f"more than one column is named {known[known.duplicated()][0]!r}")


def complete(table: pd.DataFrame, name: Hashable, other: str = "") -> pd.Series:
    """Return a column that must exist and have no missing value.

    `other` is further advice, appended to the error about a missing value.
    """
    if name not in table.columns:
        raise ValueError(unknown("column", name, table.columns))
    column = table[name]
    missing = column.isna().to_numpy()
    if missing.any():
        test = f"{quoting.written(str(name))}.notna()"
        # A shell would run a name in backticks as a command if it stood between double quotes.
        argument = shlex.quote(test) if "`" in test else f'"{test}"'
        raise ValueError(
            f"column {name!r} has a missing value {describe_rows(column, missing)}. "
            f"To leave such trials out: --where {argument}{other}"
        )
    return column


def as_numbers(column: pd.Series) -> pd.Series:
    """Convert a column to floats, with NaN for whatever is not a number."""
    values = column if column.dtype.kind in "mM" else pd.to_numeric(column, errors="coerce")
    if column.dtype.kind == "b" or values.dtype.kind in "mMc":
        raise ValueError(f"column {column.name!r} holds {values.dtype} values, not plain numbers")
    return values.astype(float)


def looks_like_milliseconds(times: pd.Series) -> bool:
    """Whether most of the positive times are too long to be seconds."""
    values = times.to_numpy()
    return bool(2 * np.count_nonzero(values > _LONGEST_MEDIAN) > np.count_nonzero(values > 0))


def refuse_milliseconds(times: pd.Series) -> None:
    """Raise an error if times of no stated unit are too long to be seconds."""
    if looks_like_milliseconds(times):
        raise ValueError(
            f"the times in column {times.name!r} look like milliseconds: their median is "
            f"{times[times > 0].median():g}. Say which they are: unit='ms' or unit='s' in "
            "read_trials, or --unit ms or --unit s on the command line"
        )


def refuse_grouped(times: pd.Series) -> None:
    """Raise an error if a thousands mark was read as a decimal point, as in 1.250 beside 830."""
    fractions = times[times > np.floor(times)]
    if len(fractions) and fractions.max() < 100 <= times.max() < 1000:
        raise ValueError(
            f"column {times.name!r} holds {fractions.iloc[0]:.3f} among whole milliseconds, so its "
            "point may mark thousands. If so: --decimal ,"
        )


def seconds(column: pd.Series, unit: str | None) -> np.ndarray:
    """Check that response times are finite and positive, and convert them to seconds."""
    times = as_numbers(column).to_numpy()
    for bad, fault in ((~np.isfinite(times), "a finite number"), (times <= 0, "positive")):
        if bad.any():
            raise ValueError(
                f"column {column.name!r} has a time that is not {fault} "
                f"{describe_rows(column, bad)}: {listed(column[bad][:1])}. "
                'To leave such trials out: --where "rt > 0"'
            )
    if unit is None:
        refuse_milliseconds(pd.Series(times, name=column.name))
    return times / PER_SECOND[unit or "s"]


def matching(values: Iterable[_Value], typed: Any) -> list[_Value]:
    """Find the values that equal `typed`, which may be text from a command line.

    Numbers are compared as numbers, and text without its case or spacing. If some values match
    exactly, only those are returned.
    """

    def same(value: Any) -> bool:
        if not isinstance(value, str | complex):
            with suppress(TypeError, ValueError):
                return float(value) == float(typed)
        return names.plain(value) == names.plain(typed)

    found = list(filter(same, values))
    return [x for x in found if x == typed] or found


def upper_responses(column: pd.Series, upper: Hashable | None) -> np.ndarray:
    """Check that there are at most two responses, and code the upper as 1 and the lower as 0."""
    values = sorted(column.unique(), key=str)
    holds = f"column {column.name!r} holds {listed(values, most=6)}"
    if len(values) > 2:
        raise ValueError(
            f"{holds}: {len(values)} values, where a choice has two. Name another column with "
            "--choice, or select two of the values with --where. For a race between them all, list "
            f"them: {typed(f'choices={sorted(map(str, values))[:6]}', '--choices')}"
        )
    if upper is None:
        if not (set(values) <= {0, 1} or set(values) <= {-1, 1}):
            raise ValueError(f"{holds}. Say which is the upper boundary: --upper {values[-1]}")
        return (column == 1).to_numpy().astype(np.int64)
    matches = matching(values, upper)
    if not matches:
        raise ValueError(f"{holds}, but the upper boundary was given as {upper!r}")
    return (column == matches[0]).to_numpy().astype(np.int64)
