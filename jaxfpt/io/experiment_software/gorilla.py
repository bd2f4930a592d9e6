"""Gorilla, which writes a row for every event, in milliseconds, and scores them all as 0.

Task Builder 1 says what a row is in `Zone Type`, and Task Builder 2 in `Response Type`.
"""

from collections.abc import Hashable
from typing import ClassVar

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, labels, names
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.experiment_software import screens
from jaxfpt.io.experiment_software.base import Program, named, texts

_TRIAL = ("file", "participant private id", "tree node key", "display", "trial number")
_SCREEN = ("display", "screen name", "screen number", "screen", "screen counter")
_YES = ("1", "1.0", "true")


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


class Gorilla(Program):
    name = "Gorilla"
    in_milliseconds = True
    signatures: ClassVar = (
        {"zone type", "reaction time"},
        {"response type", "reaction time", "event index"},
        {"response type", "reaction time", "participant private id"},
    )
    labels = ("zone type", "screen name", "screen", "zone name", "object name", "display")

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        return named(table, "reaction time")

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
            "screens, as 'display' says": screens.by_label(texts(table, "display"), answered),
            "further attempts, after the first response": answered & (attempts > 1),
        }

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        return _is_limit(table)

    def check_one_row_a_trial(self, table: pd.DataFrame, is_selected: bool) -> None:
        answered = table[~(is_limit := _is_limit(table))]
        repeated = _runs(answered, _TRIAL).duplicated() & bool(named(table, "trial number"))
        if not repeated.any() and (is_selected or texts(answered, "zone type").nunique() < 2):
            return
        differing = [x for x in self.kinds(answered) if answered[x].nunique() > 1]
        if is_selected or not differing:
            notice("%d responses follow another of the same trial number", repeated.sum())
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
