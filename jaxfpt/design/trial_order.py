"""Checks that a history is one person's, in order, and whole."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design.timeline import Timeline
from jaxfpt.io import column_names, columns, names, selection

_COUNTER = re.compile(
    r"(n|(block|exp|run|session)_?)?trials?_?"
    r"(n|nr|no|num|number|id|idx|index|count|counter|(in_?|within_?)?(block|run|session))?"
    r"|.*_this(trial)?n|t"
)
# A column counts the trials if it has this many values, and repeats one in under this share.
_FEWEST_NUMBERS, _REPEATING = 5, 0.2


def _keep_whole() -> str:
    window = typed("window=(0.2, 5)", "--window 0.2 5")
    return (
        "Give the fit every trial in its order, and leave fast or slow responses out of the "
        f"likelihood with {window}: the fit then allows for them"
    )


def _steps(history: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The rows before and after each step from one trial of an episode to the next."""
    order = np.concatenate(history.members)
    within = np.diff(history.episode[order]) == 0
    return order[:-1][within], order[1:][within]


def _rows(history: Timeline, rows: np.ndarray) -> str:
    return history.describe_rows(np.isin(history.table.index, rows))


def refuse_pooled(history: Timeline, remedy: str | None = None) -> None:
    """Stop if a column that names the person changes within an episode."""
    before, after = _steps(history)
    for name, column in history.table.items():
        if not column_names.is_of_people(name):
            continue
        person = pd.factorize(column.astype(str))[0]
        changes = person[before] != person[after]
        if changes.any() and not (column_names.may_be_of_items(name) and changes.mean() > 0.2):
            first = after[changes].min()
            usual = (
                f"give each their own with {typed(f'by={name!r}', f'--by {name}')}; or, to fit the "
                f"same parameters to all, add {name!r} to {typed('reset', '--reset')}"
            )
            raise ValueError(
                f"several people share one history: column {name!r} changes in row {first + 1}, "
                "and what one learned, or their state, would pass to the next. So "
                f"{remedy or usual}"
            )


def _refuse_filtered(
    history: Timeline, trials: pd.DataFrame, before: np.ndarray, after: np.ndarray
) -> None:
    if (where := trials.attrs.get(selection.BY_RESPONSE)) is not None:
        raise ValueError(
            f"the trials were selected by their responses, where {where}, so the others "
            f"are lost from the history. {_keep_whole()}"
        )
    labels = trials.index.get_level_values(-1)
    if labels.dtype.kind not in "iu" or trials.index.names[-1] == columns.SOURCE_ROW:
        return
    place, present = labels.to_numpy(), np.unique(labels)
    # Rows between two trials may be another group's, and so only labels that no row has count.
    absent = place - np.searchsorted(present, place)
    if (lost := absent[after] > absent[before]).any():
        first = np.flatnonzero(lost)[after[lost].argmin()]
        raise ValueError(
            f"trials are missing from the history {_rows(history, after[lost])}: the table's index "
            f"jumps from {place[before[first]]} to {place[after[first]]} there. {_keep_whole()}. "
            "If the rows that are gone do not matter, say so with trials.reset_index(drop=True)"
        )


def refuse_selected(history: Timeline, trials: pd.DataFrame) -> None:
    """Stop if `where` left gaps in a chain of states, unless a reset may explain them."""
    if (interrupted := trials.attrs.get(selection.INTERRUPTED)) is None:
        return
    where, gaps = interrupted
    is_explained = history.resets and (
        gaps == "blocks" or selection.reads_any(trials, where, history.resets)
    )
    if not is_explained:
        raise ValueError(
            f"the test {where!r} leaves out many runs of trials, but the chain of states goes "
            "through every trial. Keep them all, and let a formula read their condition. If whole "
            "blocks or people were left out, name the column of those in "
            + typed("HiddenStates(reset=)", "--reset")
        )


def _counters(history: Timeline) -> dict[Hashable, np.ndarray]:
    """The columns that number the trials."""
    (before, after), counters = _steps(history), {}
    for name, column in history.table.items():
        is_named_so = _COUNTER.fullmatch(re.sub("[ .]", "_", names.plain(name)))
        if is_named_so and column.dtype.kind in "iuf":
            numbers = column.to_numpy(float, na_value=np.nan)
            is_whole = (numbers % 1 == 0).all() and column.nunique() >= _FEWEST_NUMBERS
            if is_whole and np.mean(numbers[after] == numbers[before]) < _REPEATING:
                counters[name] = numbers
    return counters


def has_a_whole_count(history: Timeline) -> bool:
    """Whether some column counts the trials of every episode one by one."""
    before, after = _steps(history)
    return any((x[after] - x[before] == 1).all() for x in _counters(history).values())


def _go_back(numbers: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Which steps go back, other than to begin counting again, as a new block may."""
    return (numbers[after] < numbers[before]) & (numbers[after] > max(numbers.min(), 1))


def _skip(numbers: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Which steps pass over a trial that the table lacks, and not one of another episode."""
    values, counts = np.unique(numbers, return_counts=True)
    # If nothing is lost, no number is rarer than a later one.
    whole = values[counts == np.maximum.accumulate(counts[::-1])[::-1]]
    first = np.searchsorted(whole, numbers[before], "right")
    return np.searchsorted(whole, numbers[after]) - first < numbers[after] - numbers[before] - 1


def _refuse_disorder(
    history: Timeline, trials: pd.DataFrame, before: np.ndarray, after: np.ndarray
) -> None:
    """Stop if the trials' own numbers, or else the table's index, show a broken history."""
    counters, labels = _counters(history), trials.index.get_level_values(-1)
    if not counters:
        if labels.dtype.kind in "iu" and (back := _go_back(labels.to_numpy(), before, after)).any():
            raise ValueError(
                f"the table's index goes back within one history {_rows(history, after[back])}, "
                "and a history runs in the order of the rows. If they were shuffled, restore them "
                "with trials.sort_index(). If they are in order, say so with "
                "trials.reset_index(drop=True)"
            )
        return
    faults = {
        name: (_go_back(x, before, after), _skip(x, before, after)) for name, x in counters.items()
    }
    name = min(faults, key=lambda x: np.sum(faults[x]))
    back, skips = faults[name]
    if back.any():
        raise ValueError(
            f"column {name!r} goes back within one history {_rows(history, after[back])}, and "
            "a history runs in the order of the rows. Sort each person's trials into the order in "
            "which they ran. If another person or task begins there, name its column in "
            f"{typed('by', '--by')} or in {typed('reset', '--reset')}. If the column "
            "does not count the trials, drop or rename it"
        )
    # jsPsych's trial_index numbers every screen, and t may be a clock.
    counts_more = "time_elapsed" in trials if name == "trial_index" else name == "t" and skips.all()
    if skips.any() and not counts_more:
        raise ValueError(
            f"column {name!r} skips some trials {_rows(history, after[skips])}, which are lost "
            f"from the history. {_keep_whole()}. If the trials that are gone do not matter, drop "
            "or rename that column"
        )


def check(history: Timeline, trials: pd.DataFrame) -> None:
    """Check the history of the table that the user gave."""
    before, after = _steps(history)
    if not len(before):
        raise ValueError(
            "no trial follows another in one history, so nothing can pass between them: every "
            "group has one trial, or the reset changes at each"
        )
    refuse_pooled(history)
    _refuse_filtered(history, trials, before, after)
    _refuse_disorder(history, trials, before, after)
