"""lab.js, which writes a row for every component, with its `duration` in milliseconds."""

from collections.abc import Hashable
from typing import ClassVar

import pandas as pd

from jaxfpt.io import columns
from jaxfpt.io.experiment_software import screens
from jaxfpt.io.experiment_software.base import Program, named, texts

# A screen that is answered this much less often than the commonest is not part of the task.
_SPARSE = 10


class LabJs(Program):
    name = "lab.js"
    in_milliseconds = True
    signatures: ClassVar = ({"sender", "ended on", "duration"},)
    labels = ("sender",)

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        return named(table, "duration")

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
        is_flow &= screens.never_answered(senders, endings == "response")
        answered = ((endings == "response") | (responses != "")) & ~is_flow
        counts = senders[answered].value_counts()
        common = senders.isin(counts.index[counts * _SPARSE > counts.max()])
        is_like_trials = answered & responses.isin(responses[common & answered].unique())
        goes_on = responses.isin(["continue", "next", "ok", "start"])
        is_prompt = screens.never_answered(senders, answered & ~goes_on) & answered
        return {
            "loops, sequences and frames": is_flow,
            "screens that were skipped or aborted": endings.str.match("skip|abort"),
            "screens that are never answered": screens.never_answered(senders, answered),
            "screens that only ask to go on": is_prompt & (answered & ~goes_on).any(),
            "screens, as 'sender' says": screens.by_label(
                table[named(table, "sender")[0]], answered
            ),
            "rare screens with responses of their own": screens.never_answered(
                senders, is_like_trials
            ),
        }
