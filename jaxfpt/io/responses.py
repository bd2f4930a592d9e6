"""The choices of a table: their column, and the coding of two responses as the boundaries."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, labels, multiple_files, names, suggestions
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.column_names import IF_ANY
from jaxfpt.io.experiment_software.base import Program
from jaxfpt.io.request import Request

# Negative times are codes for missing ones if they are all equal, or this few whole numbers.
_MOST_CODES = 3
# Responses beyond the two commonest are stray keys if they are in no more than this share.
_STRAY = 0.15
_MOST_OPTIONS = 10


def candidates(
    table: pd.DataFrame, request: Request, rt: Hashable, program: Program
) -> list[Hashable]:
    """The columns that could hold the choices, by the usual names or by those of the program."""
    if request.choice is None:
        return []
    found = request.wanted.choices(table.columns, rt)
    if request.choice != "choice" or names.find("choice", table.columns) is not None:
        return found
    return program.choices(table, rt, [x for x in found if table[x].notna().any()]) or found


def _other_column(table: pd.DataFrame, rt: Hashable, cause: str) -> ValueError:
    timed = table[table[rt].notna()].drop(columns=[rt])
    if (guess := suggestions.choices(timed, timed.columns)) is not None:
        return Unclear(
            f"{cause}. The choices may be in {guess!r}: {argument('choice', guess)}", choice=guess
        )
    likely = suggestions.with_two_values(timed)
    return ValueError(
        f"{cause}. Name the column of choices with {argument('choice')}"
        + f". There are two values in {columns.listed(likely, most=10)}" * bool(likely)
    )


def _column(table: pd.DataFrame, request: Request, rt: Hashable, found: list[Hashable]) -> Hashable:
    if len(found) > 1 and request.upper is not None:
        holding = [x for x in found if columns.matching(table[x].dropna().unique(), request.upper)]
        found = holding or found
    if not found:
        raise _other_column(table, rt, columns.unknown("column", request.choice, table.columns))
    if len(found) > 1:
        guess = suggestions.choices(table[columns.as_numbers(table[rt]) > 0], found) or found[0]
        raise Unclear(
            f"the choices could be in any of {columns.listed(found)}. Say which: "
            + argument("choice", guess),
            choice=guess,
        )
    if request.choice == "choice" and names.plain(found[0]) != "choice":
        notice("Taking the choices from column %r", found[0])
    return found[0]


def _signs(
    table: pd.DataFrame, times: pd.Series, choice: Hashable | None, upper: Hashable | None
) -> bool:
    """Whether the sign of the time is the choice, as in HDDM. Any column of choices must agree."""
    negative = times[times < 0].unique()
    if len(negative) <= (1 if (negative > np.floor(negative)).any() else _MOST_CODES):
        return False
    if choice is None:
        return True
    below, above = (table[choice][side].dropna().unique() for side in (times < 0, times > 0))
    lower = len(below) == 1 and not columns.matching(below, 1 if upper is None else upper)
    return lower and below[0] not in list(above) and not table[choice][times < 0].isna().any()


def located(
    table: pd.DataFrame, request: Request, rt: Hashable, found: list[Hashable], may_be_signed: bool
) -> tuple[pd.DataFrame, Hashable | None]:
    """Pick the choice column among those `found`, and turn signed times into times and choices."""
    if request.choice is None or (request.choice == IF_ANY and not found):
        return table, None
    times, choice = columns.as_numbers(table[rt]), None
    is_unnamed = request.choice == "choice" and not found and request.upper is None
    if not (may_be_signed and is_unnamed and _signs(table, times, None, None)):
        choice = _column(table, request, rt, found)
    if rt == choice:
        raise ValueError(f"column {rt!r} cannot be both the time and the choice")
    if may_be_signed and _signs(table, times, choice, request.upper):
        notice(
            "Reading the %d negative times as responses at the lower boundary", (times < 0).sum()
        )
        table = table.copy(deep=False)
        if choice is None:
            table[choice := "choice"] = np.where(times < 0, 0, 1)
        table[rt] = table[rt].mask(times < 0, -times)
    return table, choice


def _code_of_a_miss(values: list[object], column: pd.Series, times: pd.Series) -> object:
    """The response that stands for a miss, by its name or by its times; or else None."""
    if named := [x for x in values if suggestions.means_a_miss(x)]:
        # Signal detection has hits and misses, which are both responses.
        return None if "hit" in map(suggestions.words, values) else named[0]
    if set(values) == {-1, 0, 1} and not (column == -1).sum() < 0.05 * len(column):
        return 0
    if len(values) > _MOST_OPTIONS:
        return None
    for value in values:
        own, others = times[column == value], times[column != value]
        if len(own) > 1 and own.min() >= others.max() and own.max() < 1.05 * own.min():
            return value
    return None


def _one_kind(table: pd.DataFrame, choice: Hashable, program: Program) -> str | None:
    """A test for the kinds of rows that have just the two commonest responses, if some have not."""
    for name in program.kinds(table):
        seen = table[choice].groupby(table[name].astype(str)).agg(frozenset)
        sizes = table[name].astype(str).value_counts()
        pairs = [x for x in sizes.index if x in seen.index and len(seen[x]) == 2]
        if pairs and table[name].notna().all():
            alike = [x for x in seen.index if seen[x] <= seen[pairs[0]]]
            kinds = labels.plain(table[name][table[name].astype(str).isin(alike)].unique())
            if len(kinds) <= _MOST_OPTIONS:
                return suggestions.test(name, f" in {kinds!r}")
    return None


def refuse_more_than_two(
    table: pd.DataFrame, rt: Hashable, choice: Hashable, program: Program, has_misses: bool
) -> None:
    """Stop if the answered trials have over two responses, and say what the others may be."""
    column = table[choice]
    if len(values := column.unique()) <= 2:
        return
    values, counts = sorted(values, key=str), column.value_counts()
    cause = (
        f"column {choice!r} holds {columns.listed(values, most=6)}: {len(values)} values, where a "
        "choice has two"
    )
    race = f"For a race between them all, list them with {argument('choices')}"
    if (code := _code_of_a_miss(values, column, columns.as_numbers(table[rt]))) is not None:
        multiple_files.refuse_different_codes(column)
        raise Unclear(
            f"{cause}. If {columns.listed([code])} means that there was no response: "
            f"{argument('no_response', code)}. {race}",
            no_response=code,
        )
    usual = sorted(labels.plain(counts.index[:2]), key=str)
    are_strays = counts.iloc[2:].sum() <= max(_STRAY * len(column), 1) < counts.iloc[1] * 10
    no_strays = suggestions.test(choice, f" in {usual!r}") + " or rt == inf" * has_misses
    scores = [x for x in table if x != choice and suggestions.is_accuracy(x)]
    guess = suggestions.choices(table, scores)
    guess = guess if guess is not None and table[guess].nunique() == 2 else None
    # If every trial is scored, they are all of one kind.
    is_scored = guess is not None and table[guess].notna().all()
    where = no_strays if are_strays else None if is_scored else _one_kind(table, choice, program)
    if where:
        raise Unclear(
            f"{cause}. To keep the trials with two of them: {argument('where', where)}. {race}",
            where=where,
        )
    if guess is not None:
        raise Unclear(
            f"{cause}. To fit correct responses against errors: {argument('choice', guess)}. "
            + race,
            choice=guess,
            upper=None,
        )
    cause += f". Name another column with {argument('choice')}, or select with {argument('where')}"
    if len(values) > _MOST_OPTIONS:
        raise ValueError(f"{cause}. {race}")
    options = labels.plain(values)
    raise Unclear(
        f"{cause}. For a race between them all, list them: {argument('choices', options)}",
        choices=options,
        upper=None,
    )


def as_upper(column: pd.Series, upper: Hashable | None) -> np.ndarray:
    """Check that there are at most two responses, and code the upper as 1 and the lower as 0."""
    values = sorted(column.unique(), key=str)
    holds = f"column {column.name!r} holds {columns.listed(values, most=6)}"
    if len(values) > 2:
        raise ValueError(
            f"{holds}: {len(values)} values, where a choice has two. Select two of them, or for a "
            f"race list them all with {argument('choices')} in read_trials"
        )
    if upper is None and any(
        all(columns.matching(usual, x) for x in values) for usual in ([0, 1], [-1, 1])
    ):
        codes = np.zeros(len(column), np.int64)
        for spelling in columns.matching(values, 1):
            codes |= (column == spelling).to_numpy(bool)
        return codes
    if upper is not None and (matches := columns.matching(values, upper)):
        return (column == matches[0]).to_numpy().astype(np.int64)
    if upper is not None:
        holds += f", but the upper boundary was given as {upper!r}"
    guess = labels.plain([suggestions.upper(values)])[0]
    if suggestions.is_accuracy(column.name) and column.dtype.kind in "iuf" and 0 not in values:
        # Of codes such as 1 and 2, the commoner is the one for a correct response.
        guess = labels.plain(column.mode())[0]
    if len(values) == 1 and (upper is not None or suggestions.means_an_error(guess)):
        raise ValueError(
            f"{holds}. To read trials that all have one response, list both with "
            + argument("choices")
        )
    raise Unclear(
        f"{holds}. Say which is the upper boundary: {argument('upper', guess)}", upper=guess
    )
