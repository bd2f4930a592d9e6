"""A table as `fit` needs it: times in seconds, and choices as 1 or 0."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.trials import columns

# A table that has been checked keeps the word that its long times are seconds.
UNIT = "jaxfpt_unit"
_OR_MISSED = ". If they had no response: --missed"


def unanswered(table: pd.DataFrame, rt: Any, choice: Any, missed: bool) -> pd.Series:
    """The trials that lack both a time and a response; or, if `missed`, either."""
    times = columns.as_numbers(table[rt])
    untimed = table[rt].isna() | (times <= 0)
    silent = False if choice is None else table[choice].isna()
    return (times == np.inf) | (untimed | silent if missed else untimed & silent)


def coded(
    table: pd.DataFrame, rt: Any, choice: Any, upper: Any, unit: str | None, silent: pd.Series
) -> pd.DataFrame:
    """With the checked columns named `rt` and `choice`, and NaN in both where `silent`."""
    if silent.all():
        raise ValueError("no trial has a response" if len(table) else "there are no trials")
    answered = table[~silent] if silent.any() else table
    checked = {"rt": columns.seconds(columns.complete(answered, rt, _OR_MISSED), unit)}
    if choice is not None:
        checked["choice"] = columns.upper_responses(
            columns.complete(answered, choice, _OR_MISSED), upper
        )
    checked = {name: pd.Series(x, answered.index) for name, x in checked.items()}
    renamed = {rt: "rt", choice: "choice"}
    for taken in sorted({"rt", "choice"} & set(table.columns) - {rt, choice}):
        renamed[taken] = f"{taken}_original"
        notice("The other column named %r is now %r", taken, renamed[taken])
    table = table.rename(columns=renamed)
    columns.refuse_repeats(table.columns)
    table = table.assign(**checked)
    if unit is not None:
        table.attrs[UNIT] = "s"
    return table


def as_fitted(trials: pd.DataFrame, missed: bool = False) -> pd.DataFrame:
    """A table checked as it stands, with choices or without, and numbered from 0."""
    if not isinstance(trials, pd.DataFrame):
        raise ValueError(f"trials must be a table from read_trials, not {type(trials).__name__}")
    columns.refuse_repeats(trials.columns)
    choice = "choice" if "choice" in trials.columns else None
    if "rt" not in trials.columns:
        raise ValueError(f"{columns.unknown('column', 'rt', trials.columns)}. Use read_trials")
    table = trials.reset_index(drop=True)
    silent = unanswered(table, "rt", choice, missed)
    return coded(table, "rt", choice, None, trials.attrs.get(UNIT), silent)
