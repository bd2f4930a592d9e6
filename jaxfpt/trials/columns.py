"""Checks on the columns of a table, and the coding of times and choices."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

PER_SECOND = {"s": 1.0, "ms": 1000.0}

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


def describe_rows(column: pd.Series, bad: Any) -> str:
    """How many rows are bad and the first of them, in a table indexed by position from 0."""
    count, first = int(np.sum(bad)), column.index[int(np.argmax(bad))] + 1
    return f"in row {first}" if count == 1 else f"in {count} rows, first in row {first}"


def complete(table: pd.DataFrame, name: str) -> pd.Series:
    """A column that must exist and have no gaps."""
    if name not in table.columns:
        raise ValueError(unknown("column", name, table.columns))
    column = table[name]
    missing = column.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"column {name!r} has a missing value {describe_rows(column, missing)}. "
            f'To leave such trials out: --where "`{name}`.notna()"'
        )
    return column


def as_numbers(column: pd.Series) -> pd.Series:
    """Floats, with NaN for whatever is not a number."""
    if column.dtype.kind in "mMb":
        raise ValueError(f"column {column.name!r} holds {column.dtype} values, not plain numbers")
    return pd.to_numeric(column, errors="coerce").astype(float)


def refuse_milliseconds(times: pd.Series) -> None:
    """Stop at times of no stated unit that are too long to be seconds."""
    median = times[times > 0].median()
    if median > _LONGEST_MEDIAN:
        raise ValueError(
            f"the times in column {times.name!r} look like milliseconds: their median is "
            f"{median:g}. Say which they are: --unit ms or --unit s"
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


def _same_response(value: Any, upper: Any) -> bool:
    """Equality, allowing for `upper` having been typed on a command line."""
    if isinstance(value, str):
        return value == str(upper)
    try:
        return float(value) == float(upper)
    except (TypeError, ValueError):
        return str(value).lower() == str(upper).lower()


def upper_responses(column: pd.Series, upper: Any) -> np.ndarray:
    """Checked choices: 1 for the upper boundary and 0 for the lower."""
    values = sorted(column.unique(), key=str)
    holds = f"column {column.name!r} holds {listed(values, most=6)}"
    if len(values) > 2:
        raise ValueError(
            f"{holds}: {len(values)} values, where a choice has two. Name another column with "
            "--choice, or select two of the values with --where"
        )
    if upper is None:
        if not (set(values) <= {0, 1} or set(values) <= {-1, 1}):
            raise ValueError(f"{holds}. Say which is the upper boundary: --upper {values[-1]}")
        return (column == 1).to_numpy().astype(np.int64)
    matches = [value for value in values if _same_response(value, upper)]
    if not matches:
        raise ValueError(f"{holds}, but the upper boundary was given as {upper!r}")
    return (column == matches[0]).to_numpy().astype(np.int64)
