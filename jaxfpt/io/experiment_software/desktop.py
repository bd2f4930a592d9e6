"""Inquisit and OpenSesame, which run experiments on a laboratory's computers."""

from collections.abc import Hashable
from typing import ClassVar

import pandas as pd

from jaxfpt.io import cells
from jaxfpt.io.experiment_software.base import Software, named, screens_by_label, texts

# Inquisit's responses for a time-out, and OpenSesame's column of times.
_NO_RESPONSE = ("0", "0.0", "noresponse")
_TIME = "response_time"


class Inquisit(Software):
    """Inquisit's `latency` is in milliseconds. A time-out has the response 0, and is scored 0."""

    name = "Inquisit"
    in_milliseconds = True
    signatures: ClassVar = ({"latency", "trialcode"}, {"latency", "blockcode"})
    time_column = "latency"
    labels = ("trialcode", "blockcode")

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        responses = texts(table, "response")
        # Responses that are all 0 or 1 have been recoded since Inquisit wrote them.
        is_recoded = set(responses.unique()) - {"0", "0.0", ""} in ({"1"}, {"1.0"})
        return responses.isin(_NO_RESPONSE) & (not is_recoded)

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        answered = ~self.timed_out(table, rt)
        reasons = {
            "the experimenter's key to abort or skip": texts(table, "response").str.match(r"ctrl\+")
        }
        for name in self.kinds(table):
            reasons[f"screens, as {name!r} says"] = screens_by_label(table[name], answered)
        return reasons


def _beside(table: pd.DataFrame, rt: Hashable, prefix: str) -> list[Hashable]:
    """The column with this prefix, of the item that gave the times."""
    name = prefix + str(rt).removeprefix(_TIME)
    return [name] if str(rt).startswith(_TIME) and name in table.columns else []


class OpenSesame(Software):
    """OpenSesame and OSWeb, which log a row for each trial, in milliseconds.

    An item `X` logs `response_time_X`, `response_X` and `correct_X`. The same names without `_X`
    are those of the last item. After a time-out the response is None, and the time is the limit.
    """

    name = "OpenSesame"
    in_milliseconds = True
    signatures: ClassVar = tuple(
        {"response time", x}
        for x in ("opensesame version", "experiment file", "total responses", "subject nr")
    )

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        items = [x for x in table.columns if str(x).startswith(f"{_TIME}_")]
        # The time of an instruction screen is logged again with every later trial.
        logged = {name: cells.hashable(table[name]) for name in items}
        changes = {name: x.ne(x.shift())[x.notna()].sum() for name, x in logged.items()}
        items = [name for name in items if changes[name] > len(table) / 3]
        last = named(table, "response time")
        return last if all(logged[x].equals(table[last[0]]) for x in items) else items

    def choices(self, table: pd.DataFrame, rt: Hashable, usual: list[Hashable]) -> list[Hashable]:
        return _beside(table, rt, "response") + _beside(table, rt, "correct") or usual

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        responses = table[_beside(table, rt, "response")].rename(columns=lambda _: "response")
        is_none = texts(responses, "response").isin(["none", ""])
        return is_none & (not is_none.all())
