"""Column names and non-trial rows in the files of HDDM, HSSM, PsychoPy, jsPsych and E-Prime."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.trials import columns, names

_TIME = re.compile(
    r"(.+\.)?(rt|(reaction|response)[ _]?time)([ _.]?[(\[]?(ms|msec|s|sec)[)\]]?)?|.+[ _]rt"
)
_IN_MILLISECONDS = re.compile(r".*(?<![a-z])(ms|msec)[)\]]?")
_RESPONSES = ("response", "resp", "key_press")
_ACCURACIES = ("correct", "acc", "accuracy")
# What follows the name of a PsychoPy component or an E-Prime object.
_SUFFIXES = ("keys", "resp", "corr", "acc")
# A time column this much emptier than the fullest is that of an instruction screen.
_SPARSE = 10

_JSPSYCH_OTHERS = (
    r"instructions|preload|fullscreen|call-function|browser-check|external-html|virtual-chinrest"
    r"|resize|pavlovia|pipe|(survey|webgazer|initialize).*"
)
# A screen shown this often and never answered, such as a fixation cross, asked for no answer.
_NEVER_ANSWERED = 10

# Given as `choice`, this reads a column of responses if there is one, and otherwise only times.
IF_ANY = "\0"


class Wanted(NamedTuple):
    """The column names that the user asked for. The defaults also match conventional names."""

    rt: str
    choice: str | None

    def times(self, known: Iterable[Hashable]) -> list[Hashable]:
        """The known columns that could hold the response times."""
        known = list(known)
        plain, asked = list(map(names.plain, known)), names.plain(self.rt)
        alike = [x for x, name in zip(known, plain, strict=True) if name == asked]
        if alike or self.rt != "rt":
            return [self.rt] if self.rt in known else alike
        return [x for x, name in zip(known, plain, strict=True) if _TIME.fullmatch(name)]

    def choices(self, known: Iterable[Hashable], rt: Hashable) -> list[Hashable]:
        """The known columns that could hold the choices that go with the time column `rt`."""
        known, owner = list(known), names.plain(rt).rpartition(".")[0]
        if self.choice == IF_ANY:
            return [x for x in known if names.plain(x) in ("choice", "response")]
        if self.choice in known:
            return [self.choice]
        usual = [[f"{owner}.{x}" for x in _SUFFIXES], _RESPONSES, _ACCURACIES]
        for tier in [[names.plain(self.choice)], *(usual if self.choice == "choice" else [])]:
            if found := [x for x in known if names.plain(x) in tier]:
                return found
        return []


def _only(table: pd.DataFrame, found: list[Hashable], asked: str, what: str, flag: str) -> Hashable:
    """Return the single candidate column, or raise an error that names the `flag` to pick one."""
    if not found:
        raise ValueError(f"{columns.unknown('column', asked, table.columns)}. Name one with {flag}")
    if len(found) > 1:
        raise ValueError(
            f"the {what} could be in any of {columns.listed(found)}. Say which: "
            f"{flag} {found[-1]!r}"
        )
    if names.plain(found[0]) != names.plain(asked):
        notice("Taking the %s from column %r", what, found[0])
    return found[0]


def time_column(table: pd.DataFrame, wanted: Wanted) -> Hashable:
    counts = table[wanted.times(table.columns)].count()
    found = list(counts.index[counts * _SPARSE >= counts.max()])
    return _only(table, found, wanted.rt, "times", "--rt")


def choice_column(
    table: pd.DataFrame, wanted: Wanted, rt: Hashable, upper: Hashable | None
) -> Hashable:
    found = wanted.choices(table.columns, rt)
    if len(found) > 1 and upper is not None:
        found = [x for x in found if columns.matching(table[x].dropna().unique(), upper)] or found
    return _only(table, found, str(wanted.choice), "choices", "--choice")


def _siblings(table: pd.DataFrame, rt: Hashable) -> list[Hashable]:
    """The columns of the component or object that timed the response."""
    owner = names.plain(rt).rpartition(".")[0]
    return [x for x in table.columns if owner and names.plain(x).startswith(f"{owner}.")]


def program(table: pd.DataFrame, rt: Hashable) -> str | None:
    """Name the experiment software that wrote the table, if its columns show it."""
    suffixes = {names.plain(x).rpartition(".")[2] for x in _siblings(table, rt)}
    if {"trial_type", "trial_index", "time_elapsed"} <= set(table.columns):
        return "jsPsych"
    if suffixes & {"resp", "acc", "onsettime"}:
        return "E-Prime"
    return "PsychoPy" if suffixes & {"keys", "corr", "started"} else None


def says_milliseconds(table: pd.DataFrame, rt: Hashable) -> bool:
    """Whether the time column's name, or the software that wrote it, implies milliseconds."""
    named = _IN_MILLISECONDS.fullmatch(names.plain(rt))
    return bool(named) or program(table, rt) in ("jsPsych", "E-Prime")


def _jspsych_others(table: pd.DataFrame, rt: Hashable) -> pd.Series:
    """Mark the rows of a jsPsych table that are not trials."""
    others = table["trial_type"].astype(str).str.fullmatch(_JSPSYCH_OTHERS)
    answered = columns.as_numbers(table[rt]).notna() & ~others
    if task := next((x for x in ("task", "test_part") if x in table.columns), None):
        answers = answered.groupby(table[task].astype(str), dropna=False).transform("sum")
        labelled = table[task].notna()
        # A screen with no label is a welcome or a farewell only if the trials have one.
        unlabelled = ~labelled & (answered[labelled].sum() > answered[~labelled].sum())
        return others | (answers == 0) | unlabelled
    if "stimulus" in table.columns:
        screens = answered.groupby(table["stimulus"].astype(str), dropna=False)
        others |= (screens.transform("sum") == 0) & (screens.transform("size") >= _NEVER_ANSWERED)
    return others


def trials_only(table: pd.DataFrame, rt: Hashable) -> pd.DataFrame:
    """Drop the rows that are not trials, such as instructions. A trial with no response stays."""
    source = program(table, rt)
    if source is None:
        return table
    if source == "jsPsych":
        others, why = _jspsych_others(table, rt), "instructions, surveys, fixations and the like"
    else:
        others = table[_siblings(table, rt)].isna().all(axis=1)
        why = f"{str(rt).rpartition('.')[0]!r} did not run in them"
    return columns.without(table, others, f"of this {source} table that are not trials: {why}")
