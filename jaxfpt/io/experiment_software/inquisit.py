"""Inquisit, whose `latency` is in milliseconds. A time-out has the response 0, and is scored 0."""

from collections.abc import Hashable
from typing import ClassVar

import pandas as pd

from jaxfpt.io.experiment_software import screens
from jaxfpt.io.experiment_software.base import Program, named, texts

_NO_RESPONSE = ("0", "0.0", "noresponse")


class Inquisit(Program):
    name = "Inquisit"
    in_milliseconds = True
    signatures: ClassVar = ({"latency", "trialcode"}, {"latency", "blockcode"})
    labels = ("trialcode", "blockcode")

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        return named(table, "latency")

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        responses = texts(table, "response")
        # Responses that are all 0 or 1 have been recoded since Inquisit wrote them.
        is_recoded = set(responses.unique()) - {"0", "0.0", ""} in ({"1"}, {"1.0"})
        return responses.isin(_NO_RESPONSE) & (not is_recoded)

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        answered = ~self.timed_out(table, rt)
        found = {
            "the experimenter's key to abort or skip": texts(table, "response").str.match(r"ctrl\+")
        }
        for name in self.kinds(table):
            found[f"screens, as {name!r} says"] = screens.by_label(table[name], answered)
        return found
