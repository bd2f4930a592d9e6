"""Checks that a history is one person's, in order, and whole."""

import re

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, typed
from jaxfpt.design.history import History
from jaxfpt.trials import columns, names, selection

_COUNTER = re.compile(r".*trial.*|t")
# A column counts the trials if it rises by one in this share of the steps.
_COUNTING = 0.5


def _keep_whole() -> str:
    window = typed("window=(0.2, 5)", "--window 0.2 5")
    return (
        "Give the fit every trial in its order, and leave fast or slow responses out of the "
        f"likelihood with {window}: they then still teach what they taught"
    )


def _steps(history: History) -> tuple[np.ndarray, np.ndarray]:
    """The rows before and after each step from one trial of an episode to the next."""
    order = np.concatenate(history.members)
    within = np.diff(history.episode[order]) == 0
    return order[:-1][within], order[1:][within]


def _rows(history: History, rows: np.ndarray) -> str:
    table = history.table
    return columns.describe_rows(pd.Series(0, table.index), np.isin(np.arange(len(table)), rows))


def refuse_pooled(history: History, remedy: str | None = None) -> None:
    """Stop if a column that names the person changes within an episode."""
    before, after = _steps(history)
    for name, column in history.table.items():
        if not names.is_of_people(name):
            continue
        person = pd.factorize(column.astype(str))[0]
        # A column such as `id` may number the trials, or the stimuli.
        is_vague = names.plain(name) in ("id", "file")
        changes = person[before] != person[after]
        if changes.any() and not (is_vague and changes.mean() > 0.2):
            first = after[changes].min()
            usual = (
                f"give each their own with {typed(f'by={name!r}', f'--by {name}')}; or, to fit the "
                f"same parameters to all, add {name!r} to {typed('reset', '--reset')}"
            )
            raise ValueError(
                f"several people share one history: column {name!r} changes in row {first + 1}, "
                f"and what one learned would pass to the next. So {remedy or usual}"
            )


def _refuse_filtered(
    history: History, given: pd.DataFrame, before: np.ndarray, after: np.ndarray
) -> None:
    if (where := given.attrs.get(selection.BY_RESPONSE)) is not None:
        raise ValueError(
            f"the trials were selected by their responses, where {where}, so what the others "
            f"taught is lost. {_keep_whole()}"
        )
    labels = given.index.get_level_values(-1)
    if labels.dtype.kind not in "iu" or given.index.names[-1] == columns.SOURCE_ROW:
        return
    place, present = labels.to_numpy(), np.unique(labels)
    # Rows between two trials may be another group's, and so only labels that no row has count.
    absent = place - np.searchsorted(present, place)
    if (lost := absent[after] > absent[before]).any():
        first = np.flatnonzero(lost)[after[lost].argmin()]
        raise ValueError(
            f"trials are missing from the history {_rows(history, after[lost])}: the table's index "
            f"jumps from {place[before[first]]} to {place[after[first]]} there. {_keep_whole()}. "
            "If the rows that are gone taught nothing, say so with trials.reset_index(drop=True)"
        )


def _notice_counters(history: History, before: np.ndarray, after: np.ndarray) -> None:
    """Give notice if a column that numbers the trials shows them out of order, or some missing."""
    found = []
    for name, column in history.table.items():
        if _COUNTER.fullmatch(names.plain(name)) and column.dtype.kind in "iuf":
            steps = np.diff(column.to_numpy(float, na_value=np.nan)[[before, after]], axis=0)[0]
            is_shuffled = column.nunique() > 20 and np.mean(steps < 0) > 0.3
            if np.mean(steps == 1) > _COUNTING or (is_shuffled and (column % 1 == 0).all()):
                found.append((np.count_nonzero(steps != 1), name, steps))
    if not found or not (best := min(found, key=lambda own: own[0]))[0]:
        return
    _, name, steps = best
    if (back := steps < 1).any():
        notice(
            "Column %r goes back within one history %s, and learning runs in the order of the "
            "rows. If the trials are out of order, sort them. If another person or task begins "
            "there, name its column in by or in the learner's reset.",
            *(name, _rows(history, after[back])),
        )
    else:
        notice(
            "Column %r skips some trials %s, and what they taught is lost. %s.",
            *(name, _rows(history, after[steps != 1]), _keep_whole()),
        )


def check(history: History, given: pd.DataFrame) -> None:
    """Check the history of the table that the user gave."""
    before, after = _steps(history)
    if not len(before):
        raise ValueError(
            "no trial follows another in one history, so nothing can be learned: every group has "
            "one trial, or the learner's reset changes at each"
        )
    refuse_pooled(history)
    _refuse_filtered(history, given, before, after)
    _notice_counters(history, before, after)
