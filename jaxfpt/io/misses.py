"""Which trials had no response, and what to do about those that lack only a time or a choice."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, column_names, columns, names
from jaxfpt.io.advice import Unclear, argument, suggestion
from jaxfpt.io.experiment_software.base import Software
from jaxfpt.io.request import Request, codes_by_column

# A kind of trial that has this many rows and no response may not be a trial at all.
_NEVER_ANSWERED = 5


def _untimed(column: pd.Series) -> pd.Series:
    return column.isna() | (columns.as_numbers(column) <= 0)


def unanswered(
    table: pd.DataFrame, rt: Hashable, choice: Hashable | None, missed: bool
) -> pd.Series:
    """Mark the trials with no response.

    Those have an infinite time, or lack both a time and a choice; with `missed`, either one. A time
    that is not positive counts as lacking.
    """
    untimed, silent = _untimed(table[rt]), False if choice is None else table[choice].isna()
    is_endless = columns.as_numbers(table[rt]) == np.inf
    return is_endless | (untimed | silent if missed else untimed & silent)


def without_questionnaires(
    table: pd.DataFrame, rt: Hashable, candidates: list[Hashable]
) -> pd.DataFrame:
    """Leave out the rows that have no time, and a JSON object in a column of responses."""
    candidates = [
        x for x in table if x in candidates or names.plain(x) in ("response", "responses")
    ]
    if not candidates or not table[rt].hasnans:
        return table
    answers = table.loc[table[rt].isna(), candidates].astype(str)
    are_objects = answers.apply(lambda column: column.str.startswith('{"', na=False)).any(axis=1)
    rows = are_objects.reindex(table.index, fill_value=False)
    kept = columns.without(table, rows, "that hold the answers to a questionnaire")
    return cells.retyped(kept) if rows.any() else table


def coded(raw: pd.DataFrame, request: Request, rt: Hashable, choice: Hashable | None) -> pd.Series:
    """Mark the trials that hold a code of `no_response`, in the table as its source has it."""
    roles = {"rt": rt} | ({"choice": choice} if choice in raw.columns else {})
    bare, by_column = codes_by_column("no_response", request.no_response, list(raw.columns), roles)
    if bare and "choice" not in roles:
        raise ValueError(
            "no_response is a code in the column of choices, and there is none. Say which column "
            f"holds it, as in {argument('no_response', {'rt': bare[0]})}"
        )
    is_coded = pd.Series(False, raw.index)
    for name, codes in [*by_column.items(), *([(choice, bare)] if bare else [])]:
        column = cells.hashable(raw[name])
        for code in codes:
            if not (values := columns.matching(column.dropna().unique(), code)):
                notice("No trial has %r, the code for no response, in column %r", code, name)
            is_coded |= column.isin(values)
    return is_coded


def in_program(
    table: pd.DataFrame, rt: Hashable, choice: Hashable | None, request: Request, keys: pd.Series
) -> pd.Series:
    """As `unanswered`, for a program that also records the key, which shows who answered."""
    untimed = _untimed(table[rt])
    # A code such as -1 or "timeout" may stand where the key would, but no timed trial has it.
    keys = cells.hashable(keys)
    letters = [x for x in keys.unique() if isinstance(x, str) and len(x) == 1 and x.isalpha()]
    has_key = keys.notna() & keys.isin([*keys[~untimed].unique(), *letters])
    lacking = unanswered(table, rt, choice, request.allows_misses) | untimed
    if request.missed and (untimed & has_key).any():
        notice(
            f"{(untimed & has_key).sum()} trials have a key but no time. They count as missed, "
            f"because of {argument('missed', True)}"
        )
        has_key &= ~untimed
    return lacking & ~has_key | unanswered(table, rt, choice, False) & untimed.eq(False)


def _lacking_time(
    table: pd.DataFrame, rt: Hashable, choice: Hashable | None, may_be_missed: bool
) -> None:
    column, times = table[rt], columns.as_numbers(table[rt])
    if not (bad := ~(times > 0) | np.isinf(times)).any():
        return
    first = column[bad].iloc[0]
    if pd.isna(first):
        bad, fault = column.isna(), "a missing value {}"
    elif times[bad].iloc[0] <= 0:
        bad, fault = times <= 0, "a time that is not positive {}: {}"
    else:
        bad &= column.notna() & ~(times <= 0)
        fault = "a time that is not a finite number {}: {}"
    rows = columns.describe_rows(column, bad)
    cause = f"column {rt!r} has {fault.format(rows, columns.listed([first]))}"
    leave_out = f"To leave such trials out: {argument('where', 'rt > 0')}"
    if column_names.means_a_miss(first):
        raise suggestion(f"{cause}. If that marks missed trials", "no_response", {"rt": first})
    if not may_be_missed:
        raise Unclear(f"{cause}. They have a key, so they were answered. {leave_out}")
    if _never_ran(table, bad):
        raise Unclear(
            f"{cause}. They are the last rows and hold only zeros, so they look like trials that "
            f"never ran. {leave_out}",
            where="rt > 0",
        )
    untimed = _untimed(column)
    if untimed[bad].all() and _look_missed(table, rt, choice, bad):
        others_too = _look_missed(table, rt, choice, untimed) or pd.isna(first)
        name, value = ("missed", True) if others_too else ("no_response", {"rt": first})
        cause += ". They look like missed trials, which a fit with a deadline needs"
        raise suggestion(f"{cause}. To keep them as such", name, value)
    if untimed[bad].all():
        leave_out += f". If they had no response: {argument('missed', True)}"
    raise Unclear(f"{cause}. {leave_out}")


def _never_ran(table: pd.DataFrame, rows: pd.Series) -> bool:
    """Whether these are the unused end of arrays that were made in advance, full of zeros."""
    numbers = table.select_dtypes("number")
    is_end = rows.sum() > 2 and rows.iloc[-rows.sum() :].all()
    return bool(is_end and numbers.shape[1] > 2 and (numbers[rows] == 0).all(axis=None))


def _look_missed(
    table: pd.DataFrame, rt: Hashable, choice: Hashable | None, rows: pd.Series
) -> bool:
    """Whether rows with no time share one code for it, and are scored as no answered trial is."""
    times = columns.as_numbers(table[rt])
    if times[rows].nunique() > 1:
        return False
    if choice is None or (times[rows] < 0).all():
        return True
    scores, seen = table[choice][rows].dropna().unique(), set(table[choice][times > 0])
    return all(x not in seen or column_names.means_an_error(x) for x in scores)


def _lacking_choice(
    table: pd.DataFrame, rt: Hashable, choice: Hashable, may_be_missed: bool
) -> None:
    if not (bad := table[choice].isna()).any():
        return
    cause = f"column {choice!r} has a missing value {columns.describe_rows(table[choice], bad)}"
    times, keep = columns.as_numbers(table[rt]), argument("missed", True)
    if bad.all():
        raise ValueError(f"{cause}. Name another column with {argument('choice')}")
    if may_be_missed and times[bad].median() >= times[~bad].quantile(0.95):
        cause += ". Their times are the longest, so they look like missed trials"
        raise suggestion(f"{cause}. To keep them as such", "missed", True)
    where = names.in_a_test(choice) + ".notna() or rt == inf"
    cause += f". To leave such trials out: {argument('where', where)}"
    raise Unclear(f"{cause}. If they had no response: {keep}" if may_be_missed else cause)


def refuse_incomplete(
    answered: pd.DataFrame, rt: Hashable, choice: Hashable | None, have_keys: bool
) -> None:
    """Stop if a trial that is not known to be missed lacks its time or its choice."""
    _lacking_time(answered, rt, choice, not have_keys)
    if choice is not None:
        _lacking_choice(answered, rt, choice, not have_keys)


def announce(table: pd.DataFrame, silent: pd.Series, program: Software) -> None:
    """Give notice of the misses, and of any kind of row that has nothing else."""
    if not silent.any():
        return
    notice("%d of %d trials have no response", silent.sum(), len(table))
    for name in program.kinds(table):
        kinds = cells.hashable(table[name])
        shares = silent.groupby(kinds).agg(["mean", "size"])
        never = shares.index[(shares["mean"] == 1) & (shares["size"] >= _NEVER_ANSWERED)].tolist()
        which, test = columns.listed(never, most=5), f" not in {never!r}"
        if not never:
            if not (kinds.hasnans and silent[kinds.isna()].all()):
                continue
            which, test = "a missing value", ".notna()"
        notice(
            f"No row with {which} in column {name!r} has a response, and all count as missed "
            "trials. If they ask for none, leave them out: "
            + argument("where", names.in_a_test(name) + test)
        )
        return
