"""Guesses, from names and values, at the columns and labels that the user means.

A guess is only ever offered in an error. Nothing is read on the strength of one.
"""

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxfpt.io import cells, columns, names, quoting

# In the order of their likelihood, as are the tiers below.
_TIMES = (r"\brts?\b|(reaction|resp|response|decision) ?time|latency", r"\btime\b|duration")
# Moments on a clock, from which that of the stimulus is then subtracted.
_MOMENTS = r"\b(resp(onse)?|choice|key|press|feedback)\b.*\b(times|onsets?|at|timestamp)$"
_ACCURACY = r"\b(is ?)?(correct(ness)?|corr?|acc|accuracy|hit|success)\b"
_CHOICES = (r"choice|chosen|decision", _ACCURACY, r"\b(resp|response|keys?|button|answer)\b")
_THE_RIGHT_ANSWER = r"(corr?|correct|expected|target|right|true) ?(resp|key|ans|button|choice|side)"
_UPPER = "correct|corr?|right|true|hit|yes|y|upper|word|old|go|accept"
_LOWER = "in ?correct|incorr?|errors?|err|wrong|false|miss|no|n|lower|non ?word|new|reject"
_MISSED = (
    r"timed? ?outs?|miss(ed|ing)?|omission|omitted|none|too (slow|late)|nr|no ?(resp(onse)?|key)"
    r"|no ?answer|"
)
_ONSET = r"stim.*\bon|onset|start"


def words(name: object) -> str:
    """A name as words in lower case: `stimOn_times` is "stim on times"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def varies(column: pd.Series) -> bool:
    return cells.hashable(column).nunique() > 1


def _timed_rows(column: pd.Series) -> int:
    """How many rows of a column could hold a response time. None do if it is constant."""
    if column.dtype.kind in "bmMc" or not varies(column):
        return 0
    texts = column.astype(str).str.strip("[]") if column.dtype.kind == "O" else column
    return int((columns.as_numbers(texts) > 0).sum())


def fullest_times(table: pd.DataFrame, found: Sequence[Hashable]) -> Hashable:
    """Of several columns of times, the first of those that time the most rows."""
    return max(found, key=lambda name: _timed_rows(table[name]))


def times(table: pd.DataFrame) -> Hashable | None:
    """The column whose name and values best suit response times, if any does."""
    for tier in _TIMES:
        found = [x for x in table if re.search(tier, words(x)) and _timed_rows(table[x])]
        if found := [x for x in found if not re.search("elapsed|total|av(era)?g", words(x))]:
            return fullest_times(table, found)
    found = [x for x in table if re.search(_MOMENTS, words(x)) and _timed_rows(table[x])]
    return min(found, key=lambda x: "feedback" in words(x), default=None)


def onsets(table: pd.DataFrame, moments: pd.Series) -> Hashable | None:
    """A column of moments that each fall between one of these and the one before it."""
    later, gaps = moments.to_numpy(), {}
    for name, column in table.items():
        if column.dtype.kind in "iuf" and name != moments.name:
            own = column.to_numpy(float, na_value=np.nan)
            if np.mean((later[:-1] <= own[1:]) & (own[1:] < later[1:])) > 0.8:
                gaps[name] = np.nanmedian(later - own)
    return min(gaps, key=lambda x: (not re.search(_ONSET, words(x)), gaps[x]), default=None)


def is_accuracy(name: Hashable) -> bool:
    return bool(re.search(_ACCURACY, words(name))) and not re.search(_THE_RIGHT_ANSWER, words(name))


def with_two_values(table: pd.DataFrame) -> list[Hashable]:
    return [x for x in table if cells.hashable(table[x]).nunique() == 2]


def choices(table: pd.DataFrame, known: Iterable[Hashable]) -> Hashable | None:
    """The one of these columns whose name and values best suit choices, if any does."""
    known = [x for x in known if not re.search(_THE_RIGHT_ANSWER, words(x))]
    ranks = {}
    for name in known:
        tiers = [i for i, tier in enumerate(_CHOICES) if re.search(tier, words(name))]
        if not tiers or len(counts := cells.hashable(table[name]).value_counts()) < 2:
            continue
        # A few stray keys or codes for misses do not disqualify a column.
        if counts.iloc[:2].sum() >= 0.8 * counts.sum() or len(counts) <= 10:
            ranks[name] = len(counts) > 2, tiers[0], -counts.sum()
    return min(ranks, key=ranks.__getitem__, default=None)


def means_an_error(label: object) -> bool:
    return bool(re.fullmatch(_LOWER, words(label))) or bool(columns.matching([label], 0))


def means_a_miss(label: object) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(_MISSED, words(label)))


def upper(values: Sequence[object]) -> object:
    """The label that convention puts at the upper boundary: "correct", and never "incorrect"."""
    return max(
        reversed(values),
        key=lambda x: (not means_an_error(x), bool(re.fullmatch(_UPPER, words(x)))),
    )


def test(name: Hashable, condition: str) -> str:
    """A test of one column, for `where`."""
    text = names.trimmed(str(name))
    # Words with spaces or dots between them need no backticks, which shells make hard to quote.
    is_plain = re.fullmatch(r"[A-Za-z]\w*([. ]\w+)+", text, re.ASCII)
    return (text if is_plain else quoting.written(text)) + condition
