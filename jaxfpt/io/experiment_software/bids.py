"""BIDS: a tree with a table of events for each run, whose `response_time` is in seconds."""

import io
import re
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from pathlib import PurePath
from typing import ClassVar

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, column_names, columns
from jaxfpt.io.advice import argument
from jaxfpt.io.experiment_software.base import (
    Software,
    column_or_blank,
    is_timed,
    named,
    never_answered,
    screens_by_label,
    texts,
)

_EVENTS = re.compile(r"sub-[^_]++_(.*_)?(events|beh)\.tsv(\.gz)?")
_ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
_PEOPLE = "participants.tsv"
# This key of a table's `attrs` says that its files have the names of the standard.
NAMED_AS_BIDS = "jaxfpt_named_as_bids"


def is_root(entries: Iterable[PurePath]) -> bool:
    """Whether a folder with these entries is the top of a tree, or one subject's part of it."""
    names = [x.name for x in entries]
    has_subjects = any(re.fullmatch(r"(sub|ses)-[^._]+|func|beh", x) for x in names)
    standard = r"participants\.|dataset_description|sub-.*_(scans|sessions)"
    return has_subjects and any(re.match(standard, x) for x in names)


def holds_events(path: PurePath) -> bool:
    is_raw = not {"derivatives", "sourcedata", "code"} & set(path.parts)
    return is_raw and bool(_EVENTS.fullmatch(path.name))


def _people(root: PurePath, reader: Callable[[PurePath], Callable[[], bytes]]) -> dict[str, dict]:
    """What the table of participants says of each, if there is one that can be read."""
    with suppress(OSError, ValueError, KeyError):
        data = io.BytesIO(reader(root / _PEOPLE)())
        table = pd.read_csv(data, sep="\t", encoding_errors="replace")
        return table.set_index("participant_id").to_dict("index")
    return {}


def facts(
    paths: list[PurePath], reader: Callable[[PurePath], Callable[[], bytes]]
) -> dict[PurePath, dict[str, object]]:
    """The subject, session, task and run in each file's name, and that participant's own data."""
    above = next((i for i, x in enumerate(paths[0].parts) if x.startswith("sub-")), 0)
    people, by_path = _people(PurePath(*paths[0].parts[:above]), reader), {}
    for path in paths:
        pairs = dict(x.partition("-")[::2] for x in path.name.split("_"))
        named: dict[str, object] = {name: pairs[x] for x, name in _ENTITIES.items() if x in pairs}
        if re.fullmatch("[0-9]{1,9}", pairs.get("run", "")):
            named["run"] = int(pairs["run"])
        by_path[path] = people.get(f"sub-{pairs['sub']}", {}) | named
    return by_path


def with_facts(table: pd.DataFrame, facts: dict[str, object]) -> pd.DataFrame:
    """Add a column for each fact. A column of the file that has such a name gets `_original`."""
    table = cells.with_numeric_people(table)
    table = table.rename(columns={x: f"{x}_original" for x in facts if x in table.columns})
    return pd.concat([pd.DataFrame(facts, table.index), table], axis=1)


class Bids(Software):
    name = "BIDS"
    signatures: ClassVar = tuple({"onset", "duration", x} for x in ("response time", "trial type"))
    time_column = "response time"
    labels = ("trial type", "event type", "stim type")

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        return super().wrote(table, rt) or NAMED_AS_BIDS in table.attrs

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        answered = is_timed(table, rt)
        reasons = {
            f"other events, as {name!r} says": screens_by_label(table[name], answered)
            & never_answered(table[name], answered)
            for name in self.kinds(table)
        }
        times = pd.to_numeric(table[rt], errors="coerce")
        # A whole number such as -1 is a code for a miss, as is one that most negative times share.
        counts = times[times < 0].value_counts()
        codes = counts.index[(counts.index % 1 == 0) | (counts > max(counts.sum() / 2, 1))]
        early = (times < 0) & ~times.isin(codes)
        reasons["anticipations, whose response came before the event"] = early
        for name in self.kinds(table):
            # A type that describes the response is missing from the misses too.
            is_blank = table[name].isna()
            if not (is_blank & answered).any() and (~is_blank & ~answered).any():
                reasons[f"events with no {name!r}, such as blank intervals"] = is_blank
        return reasons

    def trials_only(self, table: pd.DataFrame, rt: Hashable, expects_misses: bool) -> pd.DataFrame:
        """A label such as 01 stays text, as it does where no row is left out."""
        trials = super().trials_only(table, rt, expects_misses)
        kept = [x for x in _ENTITIES.values() if x in table.columns and "file" in table.columns]
        return columns.replaced(trials, {x: table[x][trials.index] for x in kept})

    def keys(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        """The standard says that a missing time is a missed response."""
        present = named(table, "response", "key", "button", "key press", "choice")
        keys = cells.hashable(column_or_blank(table, present[0] if present else None))
        errors = [x for x in keys.dropna().unique() if column_names.means_an_error(x)]
        return keys.mask(keys.isin(errors))

    def check_one_row_a_trial(self, table: pd.DataFrame, is_selected: bool) -> None:
        if "file" in table.columns and texts(table, "task").nunique() > 1:
            tasks = columns.listed(table[named(table, "task")[0]].dropna().unique())
            notice(
                f"The trials are of the tasks {tasks}. Select one with {argument('where')}, or fit "
                "each as a group"
            )
