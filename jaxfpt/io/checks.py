"""A table as `fit` needs it: times in seconds, and choices as codes."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, typed
from jaxfpt.io import angles, columns, labels, misses, responses
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.experiment_software.bids import NAMED_AS_BIDS
from jaxfpt.io.labels import Label

# The codes of the responses, or their angles, and the entries of `attrs` that describe them.
_Coding = tuple[np.ndarray, dict[str, list[Label]]]

# This key of a table's `attrs` marks its times as seconds, even if they look like milliseconds.
UNIT = "jaxfpt_unit"


def as_boundaries(column: pd.Series, upper: Hashable | None) -> _Coding:
    """Code two responses as 1 for the `upper` boundary and 0 for the lower."""
    codes = responses.as_upper(column, upper)
    sides = [column.iloc[rows.argmax()] for rows in (codes == 0, codes == 1) if rows.any()]
    if upper is not None and column.nunique() > 2:
        sides[0] = "any other"
    is_telling = len(sides) == 2 and sides != [0, 1]
    return codes, {labels.SIDES: labels.plain(sides)} if is_telling else {}


def as_listed(column: pd.Series, choices: list[Label]) -> _Coding:
    """Code each response by its position in `choices`."""
    advice = (
        f"Add it to {argument('choices')}, leave such trials out with {argument('where')}, or if "
        f"it means a miss say so with {argument('no_response')}"
    )
    return labels.codes(column, choices, advice), {labels.LISTED: choices}


def _as_they_stand(column: pd.Series, attrs: Mapping[str, list[Label]]) -> _Coding:
    """Keep the codes that `read_trials` gave the responses, or else code the labels found."""
    for key in (labels.LISTED, labels.SIDES):
        # A boolean column has replaced the original codes, so the stored labels no longer apply.
        if key in attrs and column.dtype.kind != "b" and labels.are_codes(column, len(attrs[key])):
            return column.to_numpy(np.int64), {key: attrs[key]}
    if angles.look_like_angles(column, were_read=labels.ANGLES in attrs):
        return column.to_numpy(float), {labels.ANGLES: attrs.get(labels.ANGLES, [])}
    if (seen := labels.found_in(column)) is None:
        return as_boundaries(column, None)
    return labels.codes(column, seen, "Some labels differ only in case"), {labels.FOUND: seen}


def coded(
    table: pd.DataFrame,
    rt: Hashable,
    choice: Hashable | None,
    code: Callable[[pd.Series], _Coding],
    unit: str | None,
    silent: pd.Series,
) -> pd.DataFrame:
    """Code the times and choices, name them `rt` and `choice`, and set both to NaN if `silent`.

    `code` gives the codes of the responses, and what the table's `attrs` are to keep of them.
    """
    if silent.all():
        raise ValueError("no trial has a response" if len(table) else "there are no trials")
    answered = table[~silent] if silent.any() else table
    times = columns.as_numbers(answered[rt])
    if unit is None:
        columns.refuse_milliseconds(times)
    checked = {"rt": times.to_numpy() / columns.PER_SECOND[unit or "s"]}
    kept: dict[str, list[Label]] = {}
    if choice is not None:
        checked["choice"], kept = code(answered[choice])
    checked = {name: pd.Series(x, answered.index) for name, x in checked.items()}
    renamed = {rt: "rt", choice: "choice"}
    for taken in sorted({"rt", "choice"} & set(table.columns) - {rt, choice}):
        renamed[taken] = f"{taken}_original"
        notice("The other column named %r is now %r", taken, renamed[taken])
    if any(old != new for old, new in renamed.items() if old is not None):
        table = table.rename(columns=renamed)
    columns.refuse_repeats(table.columns)
    table = table.assign(**checked)
    stale = (*labels.KEYS, NAMED_AS_BIDS)
    table.attrs = {key: x for key, x in table.attrs.items() if key not in stale} | kept
    if unit is not None:
        table.attrs[UNIT] = "s"
    return table


def with_ratings(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Check a column of ratings, and name it `rating`. A trial with no response has none."""
    name, answered = columns.look_up(name, table.columns, "for rating, "), table["rt"].notna()
    ratings = columns.as_numbers(table[name]).where(answered)
    if (bad := answered & ~((ratings >= 1) & (ratings % 1 == 0))).any():
        raise ValueError(
            f"column {name!r} holds {columns.listed(table[name][bad][:1])} "
            f"{columns.describe_rows(table[name], bad)}, but a rating is a whole number from 1, "
            "for the least confidence. Number the scale so, or cut a slider into a few steps"
        )
    if name != "rating" and "rating" in table:
        notice("The other column named 'rating' is now 'rating_original'")
    table = table.rename(columns={"rating": "rating_original", name: "rating"})
    return table.assign(rating=ratings.astype(np.int64) if answered.all() else ratings)


def as_fitted(trials: pd.DataFrame, missed: bool = False) -> pd.DataFrame:
    """Check a table that is passed to `fit`, and number its rows from 0. It may lack choices."""
    if not isinstance(trials, pd.DataFrame):
        raise ValueError(f"trials must be a table from read_trials, not {type(trials).__name__}")
    columns.refuse_repeats(trials.columns)
    choice = "choice" if "choice" in trials.columns else None
    if "rt" not in trials.columns:
        raise ValueError(f"{columns.unknown('column', 'rt', trials.columns)}. Use read_trials")
    table = trials.reset_index(drop=True)
    times = columns.as_numbers(table["rt"]).to_numpy()
    silent = pd.Series(False, table.index)
    if not ((times > 0) & (times < np.inf)).all() or (choice and table[choice].hasnans):
        silent = misses.unanswered(table, "rt", choice, missed)
        try:
            misses.refuse_incomplete(table[~silent], "rt", choice, have_keys=False)
        except Unclear as error:
            raise ValueError(f"{error}{typed(', in read_trials', '')}") from None
    code = partial(_as_they_stand, attrs=trials.attrs)
    return coded(table, "rt", choice, code, trials.attrs.get(UNIT), silent)
