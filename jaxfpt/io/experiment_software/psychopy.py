"""PsychoPy and Pavlovia, which write the columns `X.rt`, `X.keys` and `X.corr` of a component."""

import re
from collections.abc import Hashable

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns
from jaxfpt.io.experiment_software.base import (
    Software,
    column_or_blank,
    did_not_run,
    is_timed,
    lacks_component,
    named,
    siblings,
)

# A column with no more times than this may be that of a screen of instructions.
_MOST_SCREENS = 2
# The first item of a list as Python or JavaScript prints it.
_FIRST = re.compile(r"""\[\s*+(?:np\.\w+\()?u?('[^']*+'|"[^"]*+"|[^,)\]]*+)\)?\s*+([,\]])""")


def _first(cell: object) -> tuple[object, bool]:
    """The first item of a cell that is a list, and whether it has more."""
    if not (isinstance(cell, str) and (match := _FIRST.match(cell))):
        return cell, False
    item = match[1][1:-1] if match[1].startswith(("'", '"')) else match[1]
    return item or None, match[2] == ","


def _firsts(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    column = cells.hashable(column)
    parsed = {x: _first(x) for x in column.dropna().unique()}
    items = column.map({x: first for x, (first, _) in parsed.items()}).astype(object)
    return items, column.isin([x for x, (_, has_more) in parsed.items() if has_more])


def _rescored(table: pd.DataFrame, keys: Hashable, corr: Hashable, several: pd.Series) -> pd.Series:
    """The accuracy of each first key. PsychoPy scores a whole list, and so calls several wrong.

    The right answer is in whichever column explains the other scores. Failing that, it is unknown.
    """
    pressed, is_single = table[keys].astype(str), table[keys].notna() & ~several
    is_right = table[corr][is_single] == 1
    for name in table.columns.drop(keys) if is_right.any() else ():
        matches = cells.hashable(table[name]).astype(str) == pressed
        if (matches[is_single] == is_right).all():
            return table[corr].mask(several, 1 * matches)
    return table[corr].mask(several & (table[corr] == 0))


def _missed_online(table: pd.DataFrame, rt: Hashable) -> pd.Series:
    """Mark the misses among rows with none of the component's data.

    Online, a miss leaves the keys and the time empty. Unless the component stores something else,
    only the counters of the loops show that it ran.
    """
    answered, silent = is_timed(table, rt), lacks_component(table, rt)
    loops = [x for x in table.columns if str(x).endswith((".thisN", ".thisTrialN"))]
    if not loops or {"corr", "started"} & siblings(table, rt).keys() or (~silent & ~answered).any():
        return pd.Series(False, table.index)
    within = pd.util.hash_pandas_object(table[loops].notna(), index=False)
    missed = silent & within.isin(within[answered].unique()) & table[loops].notna().any(axis=1)
    # A loop may run another routine in place of this one.
    for name in table.columns:
        if str(name).endswith(".keys") and table[name][answered].isna().all():
            missed &= table[name].isna()
    return missed


def _refuse_unanswered(table: pd.DataFrame, rt: Hashable) -> None:
    """A component that is never answered has no column of times, which leaves only a screen's."""
    if (count := is_timed(table, rt).sum()) > _MOST_SCREENS:
        return
    for name in table.columns:
        fields = siblings(table, name) if str(name).endswith(".corr") else {}
        if fields and "rt" not in fields and table[name].count() > 5 * max(count, 1):
            raise ValueError(
                f"no trial of {str(name).rpartition('.')[0]!r} has a response, so it has no column "
                f"of times. Those in {rt!r} are of another screen"
            )


class PsychoPy(Software):
    name = "PsychoPy"

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        fields = siblings(table, rt).keys()
        is_slider = "response" in fields and bool(named(table, "psychopy version"))
        return is_slider or bool({"keys", "corr", "started", "clicked_name"} & fields)

    def choices(self, table: pd.DataFrame, rt: Hashable, usual: list[Hashable]) -> list[Hashable]:
        return usual or [x for suffix, x in siblings(table, rt).items() if suffix == "response"]

    def cleaned(self, table: pd.DataFrame, rt: Hashable) -> pd.DataFrame:
        """A component that stores all keys writes lists, whose first items are the response."""
        if table[rt].dtype.kind != "O":
            _refuse_unanswered(table, rt)
            return table
        distinct = cells.hashable(table[rt]).unique()
        if not any(str(x).startswith("[") and x != "[]" for x in distinct):
            return table
        fields, (times, several) = siblings(table, rt), _firsts(table[rt])
        if several.any():
            if fields.get("rt") != rt:
                raise ValueError(
                    f"column {rt!r} holds several times {columns.describe_rows(times, several)}. "
                    "Add a column with the one that is the response"
                )
            notice("%d trials have several key presses. The first is the response", several.sum())
        lists = [fields[x] for x in ("keys", "clicked_name", "duration") if x in fields]
        first = pd.DataFrame({x: _firsts(table[x])[0] for x in lists} | {rt: times})
        first = cells.tidy(first, cells.Decimal(), match_case=True)
        table = columns.replaced(table, dict(first.items()))
        if several.any() and {"keys", "corr"} <= fields.keys():
            scores = _rescored(table, fields["keys"], fields["corr"], several)
            table = columns.replaced(table, {fields["corr"]: scores})
        return table

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        absent = lacks_component(table, rt) & ~_missed_online(table, rt) | self.doubtful(table, rt)
        return {did_not_run(rt): absent}

    def doubtful(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        """If most of a loop's rows are empty, the component may be a probe that seldom ran."""
        missed = _missed_online(table, rt)
        return missed & (missed.sum() >= is_timed(table, rt).sum())

    def keys(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        return column_or_blank(table, siblings(table, rt).get("keys"))
