"""`read_trials`."""

import csv
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfpt.trials import columns

_log = logging.getLogger("jaxfpt")


def read_trials(
    source: str | os.PathLike[str] | pd.DataFrame,
    rt: str = "rt",
    choice: str | None = "choice",
    upper: Any = None,
    unit: str | None = None,
    where: str | None = None,
) -> pd.DataFrame:
    """A checked table of trials: `rt` in seconds, `choice` as 1 or 0, and the other columns.

    Args:
        source: A CSV file in UTF-8 with a header row, or a DataFrame, which is left unchanged.
        rt: The column of response times.
        choice: The column of responses; None for times alone, such as those between spikes.
        upper: The response that is the upper boundary. Not needed for 1/0, 1/-1 or booleans.
        unit: `"s"` or `"ms"`. By default seconds, refusing times that look like milliseconds.
        where: Which rows to keep, as for `DataFrame.query`. In it `rt` is the time in seconds, and
            every other column is as the source has it.

    Raises:
        ValueError: With the cause, and the argument that settles it spelled as its flag.
    """
    if unit is not None and unit not in columns.PER_SECOND:
        raise ValueError(f"unit must be 's' or 'ms', but is {unit!r}")
    if isinstance(source, pd.DataFrame):
        return _checked(source.reset_index(drop=True), rt, choice, upper, unit, where)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"trials must be a path or a DataFrame, not {type(source).__name__}")
    try:
        return _checked(
            _read_csv(Path(source), None if choice else rt), rt, choice, upper, unit, where
        )
    except ValueError as error:
        raise ValueError(f"{os.fspath(source)}: {error}") from None


def as_fitted(trials: pd.DataFrame) -> pd.DataFrame:
    """A table checked as it stands, with choices or without."""
    absent = isinstance(trials, pd.DataFrame) and "choice" not in trials.columns
    return read_trials(trials, choice=None if absent else "choice")


def _read_csv(path: Path, alone: str | None) -> pd.DataFrame:
    """The table in a file. Only the column `alone` may be all that it has."""
    try:
        with path.expanduser().open(encoding="utf-8-sig", newline="") as file:
            # pandas would rename a repeated name, and so hide that it is ambiguous.
            names = next(filter(None, csv.reader(iter(file.readline, ""))), [])
            if not names:
                raise ValueError("the file is empty")
            if len(names) == 1 and names[0] != alone:
                raise ValueError(
                    f"the first row must be comma-separated names, but is {names[0]!r:.80}"
                )
            _refuse_repeats(pd.Index([name for name in names if name]))
            file.seek(0)
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                return pd.read_csv(file, index_col=False, low_memory=False)
    except UnicodeDecodeError:
        raise ValueError("this is not UTF-8 text. Save it as 'CSV UTF-8'") from None
    except pd.errors.ParserWarning:
        raise ValueError("some rows have more fields than the header has names") from None
    except (pd.errors.ParserError, csv.Error) as error:
        raise ValueError(f"this is not a well-formed CSV file: {str(error).strip()}") from None


def _refuse_repeats(names: pd.Index) -> None:
    if names.has_duplicates:
        raise ValueError(f"more than one column is named {names[names.duplicated()][0]!r}")


def select(table: pd.DataFrame, where: str) -> pd.Series:
    """The rows for which an expression over the columns is true. There must be some."""
    try:
        keep = table.eval(where, engine="python", local_dict={}, global_dict={})
    except pd.errors.UndefinedVariableError as error:
        known = columns.listed(table.columns)
        raise ValueError(f"in where={where!r}, {error}. The columns are {known}") from None
    except Exception as error:  # An expression can fail in as many ways as Python can.
        raise ValueError(f"cannot evaluate where={where!r}: {error}") from None
    if not isinstance(keep, pd.Series) or not pd.api.types.is_bool_dtype(keep):
        raise ValueError(f"where={where!r} must be true or false for each row, such as 'rt < 2'")
    if not keep.any():
        raise ValueError(f"where={where!r} selects none of the {len(table)} trials")
    return keep.fillna(False).astype(bool)


def _checked(
    table: pd.DataFrame,
    rt: str,
    choice: str | None,
    upper: Any,
    unit: str | None,
    where: str | None,
) -> pd.DataFrame:
    _refuse_repeats(table.columns)
    for name, flag in ((rt, "--rt"), (choice, "--choice")):
        if name is not None and name not in table.columns:
            raise ValueError(
                f"{columns.unknown('column', name, table.columns)}. Name one with {flag}"
            )
    if rt == choice:
        raise ValueError(f"column {rt!r} cannot be both the time and the choice")
    if choice is None and upper is not None:
        raise ValueError("upper names a response, so it needs their column: --choice")
    if table.empty:
        raise ValueError("there are no trials")
    # A table that has been through here keeps the word that its long times are seconds.
    unit = unit or table.attrs.get("jaxfpt_unit")
    if where is not None:
        times = columns.as_numbers(table[rt]) / columns.PER_SECOND[unit or "s"]
        if unit is None:
            # A window in seconds would select nothing from milliseconds: name the real cause.
            columns.refuse_milliseconds(times)
        keep = select(table.assign(rt=times), where)
        _log.info("Kept %d of %d trials, where %s", keep.sum(), len(table), where)
        table = table[keep]
    seconds = columns.seconds(columns.complete(table, rt), unit)
    checked = {"rt": seconds}
    if choice is not None:
        checked["choice"] = columns.upper_responses(columns.complete(table, choice), upper)

    names = {rt: "rt", choice: "choice"}
    for taken in sorted({"rt", "choice"} & set(table.columns) - {rt, choice}):
        names[taken] = f"{taken}_original"
        _log.info("The other column named %r is now %r", taken, names[taken])
    table = table.rename(columns=names)
    _refuse_repeats(table.columns)
    table = table.assign(**checked).reset_index(drop=True)
    if unit is not None:
        table.attrs["jaxfpt_unit"] = "s"
    return table
