"""Checks on the columns of a table, and the coding of times and choices."""

import difflib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, typed
from jaxfpt.trials import names

PER_SECOND = {"s": 1.0, "ms": 1000.0}
# The name of an index that says where in its file each row was.
SOURCE_ROW = "jaxfpt_row"

# No experiment on choices has a median time this long in seconds, or this short in milliseconds.
_LONGEST_MEDIAN = 50.0


def listed(values: Iterable[Any], most: int = 30) -> str:
    """Values as they read in a sentence."""
    shown = [repr(x.item() if isinstance(x, np.generic) else x) for x in values]
    if len(shown) > most:
        shown[most:] = [f"{len(shown) - most} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]])) or "none"


def unknown(kind: str, name: Any, known: Iterable[Any]) -> str:
    """A message for a name that is not among the known ones."""
    known = list(known)
    by_spelling = {str(x).strip().lower(): x for x in known}
    close = difflib.get_close_matches(str(name).lower(), by_spelling, n=1, cutoff=0.75)
    hint = f" (did you mean {by_spelling[close[0]]!r}?)" if close else ""
    return f"there is no {kind} {name!r}{hint}. The {kind}s are {listed(known)}"


def row_number(label: Any) -> str:
    """A row as people count it, from its index in a table that is numbered from 0 in each file."""
    return f"{label[1] + 1} of {label[0]}" if isinstance(label, tuple) else str(label + 1)


def describe_rows(column: pd.Series, bad: Any) -> str:
    """How many rows are bad and the first of them, in a table indexed from 0 within each file."""
    count, row = int(np.sum(bad)), row_number(column.index[int(np.argmax(bad))])
    return f"in row {row}" if count == 1 else f"in {count} rows, first in row {row}"


def without(table: pd.DataFrame, rows: Any, which: str) -> pd.DataFrame:
    """The table less some rows, with a notice of how many and why."""
    if not rows.any():
        return table
    notice("Left out %d of %d rows %s", rows.sum(), len(table), which)
    return table[~rows]


def refuse_repeats(known: pd.Index) -> None:
    if known.has_duplicates:
        raise ValueError(f"more than one column is named {known[known.duplicated()][0]!r}")


def complete(table: pd.DataFrame, name: str, other: str = "") -> pd.Series:
    """A column that must exist and have no gaps. `other` ends the message about one."""
    if name not in table.columns:
        raise ValueError(unknown("column", name, table.columns))
    column = table[name]
    missing = column.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"column {name!r} has a missing value {describe_rows(column, missing)}. "
            f'To leave such trials out: --where "`{name}`.notna()"{other}'
        )
    return column


def as_numbers(column: pd.Series) -> pd.Series:
    """Floats, with NaN for whatever is not a number."""
    values = column if column.dtype.kind in "mM" else pd.to_numeric(column, errors="coerce")
    if column.dtype.kind == "b" or values.dtype.kind in "mMc":
        raise ValueError(f"column {column.name!r} holds {values.dtype} values, not plain numbers")
    return values.astype(float)


def looks_like_milliseconds(times: pd.Series) -> bool:
    values = times.to_numpy()
    return bool(2 * np.count_nonzero(values > _LONGEST_MEDIAN) > np.count_nonzero(values > 0))


def refuse_milliseconds(times: pd.Series) -> None:
    """Stop at times of no stated unit that are too long to be seconds."""
    if looks_like_milliseconds(times):
        raise ValueError(
            f"the times in column {times.name!r} look like milliseconds: their median is "
            f"{times[times > 0].median():g}. Say which they are: --unit ms or --unit s"
        )


def refuse_grouped(times: pd.Series) -> None:
    """Stop at whole milliseconds whose thousands were read as decimals: 1.250 beside 830."""
    fractions = times[times > np.floor(times)]
    if len(fractions) and fractions.max() < 100 <= times.max() < 1000:
        raise ValueError(
            f"column {times.name!r} holds {fractions.iloc[0]:.3f} among whole milliseconds, so its "
            "point may mark thousands. If so: --decimal ,"
        )


def seconds(column: pd.Series, unit: str | None) -> np.ndarray:
    """Checked response times."""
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


def matching(values: Iterable[Any], typed: Any) -> list[Any]:
    """The values that are this one, allowing for its having been typed on a command line."""

    def same(value: Any) -> bool:
        if not isinstance(value, str | complex):
            with suppress(TypeError, ValueError):
                return float(value) == float(typed)
        return names.plain(value) == names.plain(typed)

    found = list(filter(same, values))
    return [x for x in found if x == typed] or found


def upper_responses(column: pd.Series, upper: Any) -> np.ndarray:
    """Checked choices: 1 for the upper boundary and 0 for the lower."""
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
