"""The base class for a program's conventions, and the tests of columns and screens they share."""

import re
from collections.abc import Hashable
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, names, read_log
from jaxfpt.io.advice import argument

# A person may end these with a key. A condition can have such a label too, but then it is common.
_BETWEEN_BLOCKS = re.compile(
    r"\b(instr(uct(ions?)?)?|intro(duction)?|welcome|good ?bye|farewell|debrief(ing)?|consent"
    r"|break|pause|rest|(get )?ready|thanks?|finish(ed)?|summary|demographics?)\d*\b|^end$"
)
_RARE = 0.1
# These are screens only if they are never answered.
_WITHIN_TRIALS = re.compile(
    r"\b(fix(ation)?|cross|feedback|fb|cue|mask|prime|blank|iti|isi|delay|interval|jitter|outcome"
    r"|countdown|baseline|null|start|end|trigger|pulse)\d*\b"
)
_UNANSWERED_TRIALS = re.compile(r"\b(no ?go|stop|catch|miss(ed)?|time ?out|omission|no resp\w*)\b")


def named(table: pd.DataFrame, *wanted: str) -> list[Hashable]:
    """The columns with these names, in this order, also as R or a spreadsheet respells them."""
    by_words = {names.words(x): x for x in reversed(table.columns)}
    return [by_words[x] for x in wanted if x in by_words]


def texts(table: pd.DataFrame, *wanted: str) -> pd.Series:
    """The first of these columns that there is, as lower-case text that is empty where missing."""
    if not (present := named(table, *wanted)):
        return pd.Series("", table.index, dtype=object)
    codes, values = pd.factorize(cells.hashable(table[present[0]]))
    lowered = np.array([*(str(x).lower() for x in values), ""], object)
    return pd.Series(lowered[codes], table.index, dtype=object)


def is_timed(table: pd.DataFrame, rt: Hashable) -> pd.Series:
    column = cells.hashable(table[rt])
    return column.notna() if column.dtype.kind in "bmMc" else columns.as_numbers(column) > 0


def siblings(table: pd.DataFrame, rt: Hashable) -> dict[str, Hashable]:
    """The columns `X.a`, `X.b` of the component `X` that timed the response, by their suffixes."""
    owner = str(rt).casefold().rpartition(".")[0]
    members = [x for x in table.columns if owner and str(x).casefold().startswith(f"{owner}.")]
    return {str(x).casefold()[len(owner) + 1 :]: x for x in members}


def did_not_run(rt: Hashable) -> str:
    return f"rows in which {str(rt).rpartition('.')[0]!r} did not run"


def lacks_component(table: pd.DataFrame, rt: Hashable) -> pd.Series:
    """Mark the rows with no data from the component that timed the response."""
    return table[list(siblings(table, rt).values())].isna().all(axis=1)


def column_or_blank(table: pd.DataFrame, name: Hashable | None) -> pd.Series:
    return pd.Series(None, table.index, dtype=object) if name is None else table[name]


def _emptied_files(timed: pd.Series, dropped: np.ndarray) -> list[str]:
    """The files that have rows with times, all of which are dropped."""
    kept = (timed & ~dropped)[timed].groupby(level=0).any()
    return kept.index[~kept].tolist()


class Software:
    """The conventions of one program. These defaults are those of a plain table."""

    name: ClassVar[str | None] = None
    in_milliseconds: ClassVar[bool] = False
    # A table is this program's if it has all the columns of one of these sets, in `named`'s words.
    signatures: ClassVar[tuple[set[str], ...]] = ()
    # The column of times, in `named`'s words, if the program always gives it one name.
    time_column: ClassVar[str | None] = None
    # The columns that say what kind of screen or trial a row is.
    labels: ClassVar[tuple[str, ...]] = ()

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        """`rt` is the column of times, if that is known yet."""
        header = set(map(names.words, table.columns)) if self.signatures else set()
        return any(map(header.issuperset, self.signatures))

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        """The columns that may hold the times, where the usual names do not settle it."""
        return named(table, self.time_column) if self.time_column else []

    def more_times(self, table: pd.DataFrame) -> list[Hashable]:
        """Further columns that may hold the times, even beside one with a usual name."""
        return []

    def choices(self, table: pd.DataFrame, rt: Hashable, usual: list[Hashable]) -> list[Hashable]:
        """The columns that may hold the choices, given those with the usual names."""
        return usual

    def upper(self, choice: Hashable) -> Hashable | None:
        """The response that is the upper boundary, if the program has a code for correct."""
        return None

    def cleaned(self, table: pd.DataFrame, rt: Hashable) -> pd.DataFrame:
        """The table with plain values in place of the program's own notation."""
        return table

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        """The rows that are not trials, by what they are. A missed trial is never among them."""
        return {}

    def doubtful(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        """Mark those of the `others` that may as well be missed trials."""
        return pd.Series(False, table.index)

    def keys(self, table: pd.DataFrame, rt: Hashable) -> pd.Series | None:
        """The key of each trial, for a program in which a miss has neither a key nor a time."""
        return None

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        """Mark the trials that the program says had no response, whatever their times."""
        return pd.Series(False, table.index)

    def kinds(self, table: pd.DataFrame) -> list[Hashable]:
        return named(table, *self.labels) if self.labels else []

    def check_one_row_a_trial(self, table: pd.DataFrame, is_selected: bool) -> None:
        """Stop if the rows may mix different questions, unless the user has selected among them."""

    def trials_only(self, table: pd.DataFrame, rt: Hashable, expects_misses: bool) -> pd.DataFrame:
        """Leave out the rows that are not trials, and say so."""
        dropped, reasons = np.zeros(len(table), bool), []
        doubtful = self.doubtful(table, rt).to_numpy(bool)
        for reason, rows in self.others(table, rt).items():
            if (new := rows.to_numpy(bool) & ~dropped & ~(doubtful & expects_misses)).any():
                read_log.left_out(table.index[new], f"that are not trials, but {reason}")
                reasons.append(f"{reason} ({new.sum()})")
                dropped |= new
        if not reasons:
            return table
        notice(
            f"Left out {dropped.sum()} of {len(table)} rows of this {self.name} table that are not "
            f"trials: {'; '.join(reasons)}"
        )
        if (doubtful & dropped).any():
            notice(
                f"{(doubtful & dropped).sum()} of those rows are in the same loops as the trials. "
                "If they are trials that had no response, as in a go/no-go task, say so: "
                + argument("missed", True)
            )
        if table.index.nlevels > 1 and (lost := _emptied_files(is_timed(table, rt), dropped)):
            notice(
                "No response is left of %s, since every one was taken for a screen. If that is "
                "from another version of the experiment, read it by itself",
                columns.listed(lost, most=5),
            )
        return cells.retyped(cells.tidy(table[~dropped], cells.Decimal(), match_case=True))


def withholds(label: object) -> bool:
    """Whether a label names trials that go unanswered, such as no-go trials."""
    return isinstance(label, str) and bool(_UNANSWERED_TRIALS.search(names.words(label)))


def screens_by_label(labels: pd.Series, answered: pd.Series) -> pd.Series:
    """Mark the rows whose label names a screen, such as "instructions" or "fixation"."""
    labels = cells.hashable(labels)
    answers = answered.groupby(labels.to_numpy(), sort=False).sum()
    most = _RARE * answers.sum()

    def is_screen(label: object, count: int) -> bool:
        words = names.words(label)
        is_named = _BETWEEN_BLOCKS.search(words) or (not count and _WITHIN_TRIALS.search(words))
        return bool(is_named) and count <= max(most, 1) and not withholds(label)

    marked = labels.isin([label for label, count in answers.items() if is_screen(label, count)])
    return marked & (2 * answered[marked].sum() < answered.sum())


def never_answered(labels: pd.Series, answered: pd.Series) -> pd.Series:
    """Mark the rows whose label no answered row has."""
    labels = cells.hashable(labels).astype(object).where(labels.notna(), "")
    kept = [*labels[answered].unique(), *filter(withholds, labels.unique())]
    return ~labels.isin(kept)
