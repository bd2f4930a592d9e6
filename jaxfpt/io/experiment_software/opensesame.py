"""OpenSesame and OSWeb, which log a row for each trial, in milliseconds.

An item `X` logs `response_time_X`, `response_X` and `correct_X`. The same names without `_X` are
those of the last item. After a time-out the response is None, and the time is the limit.
"""

from collections.abc import Hashable
from typing import ClassVar

import pandas as pd

from jaxfpt.io import cells
from jaxfpt.io.experiment_software.base import Program, named, texts

_TIME = "response_time"


def _beside(table: pd.DataFrame, rt: Hashable, prefix: str) -> list[Hashable]:
    """The column with this prefix, of the item that gave the times."""
    name = prefix + str(rt).removeprefix(_TIME)
    return [name] if str(rt).startswith(_TIME) and name in table.columns else []


class OpenSesame(Program):
    name = "OpenSesame"
    in_milliseconds = True
    signatures: ClassVar = tuple(
        {"response time", own}
        for own in ("opensesame version", "experiment file", "total responses", "subject nr")
    )

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        items = [x for x in table.columns if str(x).startswith(f"{_TIME}_")]
        # The time of an instruction screen is logged again with every later trial.
        own = {x: cells.hashable(table[x]) for x in items}
        items = [
            x for x in items if own[x].ne(own[x].shift())[own[x].notna()].sum() > len(table) / 3
        ]
        last = named(table, "response time")
        return last if all(own[x].equals(table[last[0]]) for x in items) else items

    def choices(self, table: pd.DataFrame, rt: Hashable, found: list[Hashable]) -> list[Hashable]:
        return _beside(table, rt, "response") + _beside(table, rt, "correct") or found

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        own = table[_beside(table, rt, "response")]
        is_none = texts(own.set_axis(["response"] * own.shape[1], axis=1), "response").isin(
            ["none", ""]
        )
        return is_none & (not is_none.all())
