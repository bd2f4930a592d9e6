"""Gorilla, lab.js and PsyToolkit, which run experiments in a browser."""

from collections.abc import Hashable
from typing import ClassVar

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, labels, names
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.experiment_software.base import (
    Software,
    named,
    never_answered,
    screens_by_label,
    texts,
)

# Gorilla's columns that identify a trial, and a screen.
_TRIAL = ("file", "participant private id", "tree node key", "display", "trial number")
_SCREEN = ("display", "screen name", "screen number", "screen", "screen counter")
_YES = ("1", "1.0", "true")
# In lab.js, a screen answered this much less often than the commonest is not part of the task.
_SPARSE = 10
# PsyToolkit's column of scores, and its codes.
_STATUS = "status"
_CORRECT, _WRONG, _TIMED_OUT = 1, 2, 3
# Under this share of the responses come at the very time of a deadline.
_RARE = 0.03


def _combined(table: pd.DataFrame, wanted: tuple[str, ...]) -> pd.Series:
    """One code for each combination of the values of these columns."""
    parts = pd.DataFrame({x: texts(table, x) for x in wanted})
    return pd.util.hash_pandas_object(parts, index=False)


def _runs(table: pd.DataFrame, wanted: tuple[str, ...]) -> pd.Series:
    """Number the runs of rows that agree in these columns."""
    codes = _combined(table, wanted)
    return (codes != codes.shift(fill_value=0)).cumsum()


def _is_limit(table: pd.DataFrame) -> pd.Series:
    by_zone = texts(table, "zone type").str.startswith("timelimit")
    by_type = texts(table, "response type") == "timedout"
    return by_zone | by_type | texts(table, "timed out").isin(_YES)


class Gorilla(Software):
    """Gorilla, which writes a row for every event, in milliseconds, and scores them all as 0.

    Task Builder 1 says what a row is in `Zone Type`, and Task Builder 2 in `Response Type`.
    """

    name = "Gorilla"
    in_milliseconds = True
    signatures: ClassVar = (
        {"zone type", "reaction time"},
        {"response type", "reaction time", "event index"},
        {"response type", "reaction time", "participant private id"},
    )
    time_column = "reaction time"
    labels = ("zone type", "screen name", "screen", "zone name", "object name", "display")

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        zones, is_limit = texts(table, "zone type"), _is_limit(table)
        is_response = zones.str.startswith("response") | (
            (zones == "") & (texts(table, "response type") == "response")
        )
        answered = is_response & ~is_limit
        # A time limit also ends fixations and feedback. It is a miss where a response was due.
        screen, showing = _combined(table, _SCREEN), _runs(table, _TRIAL + _SCREEN)
        is_due = screen.isin(screen[answered].unique()) | is_response
        missed = is_limit & is_due & ~showing.isin(showing[answered].unique())
        missed &= missed.groupby(showing.to_numpy()).cumsum() == 1
        attempts = pd.to_numeric(texts(table, "attempt"), errors="coerce")
        return {
            "audio, buttons, fixations and other events": ~(answered | missed),
            "screens, as 'display' says": screens_by_label(texts(table, "display"), answered),
            "further attempts, after the first response": answered & (attempts > 1),
        }

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        return _is_limit(table)

    def check_one_row_a_trial(self, table: pd.DataFrame, is_selected: bool) -> None:
        answered = table[~(is_limit := _is_limit(table))]
        repeated = _runs(answered, _TRIAL).duplicated()
        repeats = repeated.sum() if named(table, "trial number") else 0
        if not repeats and (is_selected or texts(answered, "zone type").nunique() < 2):
            return
        differing = [x for x in self.kinds(answered) if answered[x].nunique() > 1]
        if is_selected or not differing:
            notice("%d responses follow another of the same trial number", repeats)
            return
        name = differing[0]
        screens_seen = labels.plain(answered[name].dropna().unique())
        # A time-out is in a zone of its own, but on the screen of the response that it stands for.
        misses = " or rt == inf" if is_limit.any() and "zone" in names.words(name) else ""
        raise Unclear(
            f"the responses answer different questions: column {name!r} holds "
            f"{columns.listed(screens_seen, most=6)}. Select one with {argument('where')}",
            *({"where": f"{names.in_a_test(name)} == {x!r}{misses}"} for x in screens_seen),
        )


class LabJs(Software):
    """lab.js, which writes a row for every component, with its `duration` in milliseconds."""

    name = "lab.js"
    in_milliseconds = True
    signatures: ClassVar = ({"sender", "ended on", "duration"},)
    time_column = "duration"
    labels = ("sender",)

    def cleaned(self, table: pd.DataFrame, rt: Hashable) -> pd.DataFrame:
        """The duration is no response time if the screen stayed on after the response."""
        stayed = (texts(table, "ended on") == "timeout") & (texts(table, "response") != "")
        if rt not in self.times(table) or not stayed.any():
            return table
        return columns.replaced(table, {rt: table[rt].mask(stayed)})

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        """A sequence that takes the responses ends by completion if there is none."""
        ran_out = texts(table, "ended on").isin(["timeout", "completion"])
        return ran_out & (texts(table, "response") == "")

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        senders, endings, responses = (texts(table, x) for x in ("sender", "ended on", "response"))
        is_flow = texts(table, "sender type").str.match(r"flow\.|(html|canvas)\.frame|core\.dummy")
        is_flow &= never_answered(senders, endings == "response")
        answered = ((endings == "response") | (responses != "")) & ~is_flow
        counts = senders[answered].value_counts()
        common = senders.isin(counts.index[counts * _SPARSE > counts.max()])
        is_like_trials = answered & responses.isin(responses[common & answered].unique())
        goes_on = responses.isin(["continue", "next", "ok", "start"])
        is_prompt = never_answered(senders, answered & ~goes_on) & answered
        as_written = table[named(table, "sender")[0]]
        return {
            "loops, sequences and frames": is_flow,
            "screens that were skipped or aborted": endings.str.match("skip|abort"),
            "screens that are never answered": never_answered(senders, answered),
            "screens that only ask to go on": is_prompt & (answered & ~goes_on).any(),
            "screens, as 'sender' says": screens_by_label(as_written, answered),
            "rare screens with responses of their own": never_answered(senders, is_like_trials),
        }


def _is_status(column: pd.Series, times: pd.Series) -> bool:
    """Whether a column has PsyToolkit's codes, with a deadline as the time of a time-out."""
    if column.dtype.kind not in "iuf" or times.dtype.kind not in "iuf":
        return False
    late = column == _TIMED_OUT
    # Blocks may differ in their deadlines, so a time-out need not be among the longest times.
    are_limits = (times[late] % 10 == 0).all() or 4 * times[late].nunique() <= late.sum()
    are_limits = are_limits and times[~late].isin(times[late].unique()).mean() < _RARE
    are_longest = not late.any() or times[late].median() >= times[~late].quantile(0.9)
    return bool(column.isin([_CORRECT, _WRONG, _TIMED_OUT]).all() and (are_limits or are_longest))


class PsyToolkit(Software):
    """PsyToolkit saves no header. Its STATUS is 1 if correct, 2 if wrong and 3 if timed out."""

    name = "PsyToolkit"
    in_milliseconds = True

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        status = [] if rt is None else named(table, _STATUS)
        return bool(status) and _is_status(table[status[0]], table[rt])

    def choices(self, table: pd.DataFrame, rt: Hashable, usual: list[Hashable]) -> list[Hashable]:
        return usual or named(table, _STATUS)

    def upper(self, choice: Hashable) -> Hashable | None:
        return _CORRECT if str(choice).lower() == _STATUS else None

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        return table[named(table, _STATUS)[0]] == _TIMED_OUT
