"""The choices of a table: their column, and the coding of two responses as the boundaries."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, column_names, columns, labels, multiple_files, names
from jaxfpt.io.advice import Unclear, argument, suggestion
from jaxfpt.io.column_names import IF_ANY
from jaxfpt.io.experiment_software.base import Software
from jaxfpt.io.request import Request

# Negative times are codes for missing ones if they are all equal, or this few whole numbers.
_MOST_CODES = 3
# Responses beyond the two commonest are stray keys if they are in no more than this share.
_STRAY, _MOSTLY = 0.15, 0.7
_MOST_OPTIONS = 10


def candidates(
    table: pd.DataFrame, request: Request, rt: Hashable, program: Software
) -> list[Hashable]:
    """The columns that could hold the choices, by the usual names or by those of the program."""
    if request.choice is None:
        return []
    usual = request.wanted.choices(table.columns, rt)
    if request.choice != "choice" or names.find("choice", table.columns) is not None:
        return usual
    return program.choices(table, rt, [x for x in usual if table[x].notna().any()]) or usual


def _as_the_choice(name: Hashable) -> dict[str, object]:
    """The arguments that read a column as the choice, with any correct response as the upper."""
    return {"choice": name, "upper": 0} if column_names.marks_errors(name) else {"choice": name}


def _one_of(table: pd.DataFrame, rivals: list[Hashable], cause: str) -> Unclear:
    shown = []
    for name in rivals[:_MOST_OPTIONS]:
        counts = cells.hashable(table[name]).value_counts()
        commonest = labels.plain(counts.index[:3])
        tally = [f"{n} of {x!r}" for x, n in zip(commonest, counts, strict=False)]
        shown.append(f"{name!r} ({', '.join(tally)}{', and others' if len(counts) > 3 else ''})")
    ways = [_as_the_choice(name) for name in rivals[:_MOST_OPTIONS]]
    cause += f" could be in {' or '.join(shown)}. Say which with {argument('choice')}"
    return Unclear(cause, *ways)


def _column(
    table: pd.DataFrame, request: Request, rt: Hashable, rivals: list[Hashable]
) -> Hashable:
    if len(rivals) > 1 and request.upper is not None:
        holding = [x for x in rivals if columns.matching(table[x].dropna().unique(), request.upper)]
        rivals = holding or rivals
    rivals = [x for x in rivals if len(rivals) == 1 or table[x].notna().any()] or rivals
    if len(rivals) != 1:
        timed = table[columns.as_numbers(table[rt]).abs() > 0].drop(columns=[rt])
        counts = {x: cells.hashable(timed[x]).nunique() for x in rivals or timed}
        if not rivals:
            cause = columns.unknown("column", request.choice, table.columns)
            varied = [x for x in timed if 1 < counts[x] <= _MOST_OPTIONS]
            if likely := list(filter(column_names.is_like_choices, varied)):
                raise _one_of(timed, likely, f"{cause}. The choices")
            two = columns.listed([x for x in varied if counts[x] == 2], most=10)
            raise ValueError(
                f"{cause}. Name the column of choices with {argument('choice')}. Those with two "
                f"values are: {two}"
            )
        # A copy of the first column is no rival to it.
        first = cells.hashable(timed[rivals[0]]).astype(object)
        if not all(first.equals(cells.hashable(timed[x]).astype(object)) for x in rivals[1:]):
            raise _one_of(timed, rivals, "the choices")
    if request.choice == "choice" and names.plain(rivals[0]) != "choice":
        notice("Taking the choices from column %r", rivals[0])
    return rivals[0]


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
    table: pd.DataFrame, request: Request, rt: Hashable, rivals: list[Hashable], may_be_signed: bool
) -> tuple[pd.DataFrame, Hashable | None]:
    """Pick the choice column among the `rivals`, and turn signed times into times and choices."""
    if request.choice is None or (request.choice == IF_ANY and not rivals):
        return table, None
    times, choice = columns.as_numbers(table[rt]), None
    is_unnamed = request.choice == "choice" and not rivals and request.upper is None
    if not (may_be_signed and is_unnamed and _signs(table, times, None, None)):
        choice = _column(table, request, rt, rivals)
    if rt == choice:
        raise ValueError(f"column {rt!r} cannot be both the time and the choice")
    if may_be_signed and _signs(table, times, choice, request.upper):
        notice(f"Reading the {(times < 0).sum()} negative times as responses at the lower boundary")
        table = table.copy(deep=False)
        if choice is None:
            table[choice := "choice"] = np.where(times < 0, 0, 1)
        table[rt] = table[rt].mask(times < 0, -times)
    return table, choice


def _codes_of_a_miss(values: list[object], column: pd.Series, times: pd.Series) -> list[object]:
    """The responses that may stand for a miss, by their names, their times or their signs."""
    if named := [x for x in values if column_names.means_a_miss(x)]:
        # Signal detection has hits and misses, which are both responses.
        return [] if "hit" in map(names.words, values) else named[:1]
    for value in values if len(values) <= _MOST_OPTIONS else ():
        # A key may be logged just past the deadline, so a few other times can be as long.
        its_times, others = times[column == value], times[column != value]
        is_late = (others > 0.99 * its_times.min()).sum() <= len(its_times) // 4
        if len(its_times) > 1 and is_late and its_times.max() < 1.05 * its_times.min():
            return [value]
    return [0, -1] if set(values) == {-1, 0, 1} else []


def _tasks(table: pd.DataFrame, choice: Hashable, program: Software) -> list[dict[str, str]]:
    """A test for each set of the kinds of rows that share their responses, if there are several."""
    for name in (x for x in program.kinds(table) if table[x].notna().all()):
        seen = table[choice].groupby(cells.hashable(table[name]), observed=True).agg(frozenset)
        widest = [x for x in seen.unique() if len(seen) <= _MOST_OPTIONS and not any(seen > x)]
        if len(widest) > 1:
            kinds = (labels.plain(seen.index[seen <= x]) for x in widest)
            return [{"where": f"{names.in_a_test(name)} in {x!r}"} for x in kinds]
    return []


def refuse_more_than_two(
    table: pd.DataFrame, rt: Hashable, choice: Hashable, program: Software, upper: Hashable | None
) -> None:
    """Stop if the answered trials have over two responses, unless `upper` is against the rest."""
    column = table[choice]
    if len(values := column.unique()) <= 2:
        return
    values, counts = sorted(values, key=str), column.value_counts()
    cause = (
        f"column {choice!r} holds {columns.listed(values, most=6)}: {len(values)} values, where a "
        "choice has two"
    )
    multiple_files.refuse_different_codes(column)
    race = f"For a race between them all, list them with {argument('choices')}"
    if codes := _codes_of_a_miss(values, column, columns.as_numbers(table[rt])):
        which = " or ".join(argument("no_response", code) for code in codes)
        raise Unclear(
            f"{cause}. If one means that there was no response: {which}. {race}",
            *({"no_response": code} for code in codes),
        )
    scores = [x for x in table if x != choice and column_names.is_accuracy(x)]
    scores = [x for x in scores if cells.hashable(table[x]).nunique(dropna=False) == 2]
    ways: list[dict[str, object]] = [{"upper": None, **_as_the_choice(x)} for x in scores]
    correct = [x for x in values if isinstance(x, str) and names.words(x).startswith("correct")]
    # Keys are pressed about equally often, whereas correct responses outnumber all the errors.
    is_usual = counts.iloc[0] > _MOSTLY * len(column) and columns.matching(counts.index[:1], upper)
    are_scores = column_names.is_accuracy(choice) or bool(correct or is_usual)
    if len(values) > _MOST_OPTIONS:
        cause += f". Name another column with {argument('choice')}. {race}"
        raise Unclear(cause, *ways) if ways else ValueError(cause)
    if tasks := _tasks(table, choice, program):
        cause += f". They answer different questions, so select one with {argument('where')}"
        raise Unclear(cause, *tasks, *ways)
    if not are_scores and counts.iloc[2:].sum() <= max(_STRAY * len(column), 1):
        usual = sorted(labels.plain(counts.index[:2]), key=str)
        test = f"{names.in_a_test(choice)} in {usual!r} or rt == inf"
        cause += f". If the others are stray keys, leave them out with {argument('where', test)}"
        raise Unclear(f"{cause}. {race}", *ways)
    if upper is None:
        ways += [{"upper": x} for x in correct] or [{"choices": labels.plain(values)}]
        raise Unclear(f"{cause}. For one against the rest, give {argument('upper')}. {race}", *ways)
    if matches := columns.matching(values, upper):
        others = [x for x in values if x != matches[0]]
        notice("The lower boundary stands for %s", columns.listed(others))


def as_upper(column: pd.Series, upper: Hashable | None) -> np.ndarray:
    """Code the upper response as 1, and any other as 0."""
    values = sorted(column.unique(), key=str)
    holds = f"column {column.name!r} holds {columns.listed(values, most=6)}"
    if len(values) > 2 and upper is None:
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
    ranks = [(not column_names.means_an_error(x), column_names.means_correct(x)) for x in values]
    guess = labels.plain(values)[max(range(len(values)), key=lambda i: (ranks[i], i))]
    if column_names.is_accuracy(column.name) and column.dtype.kind in "iuf" and 0 not in values:
        # Of codes such as 1 and 2, the commoner is the one for a correct response.
        guess = labels.plain(column.mode())[0]
    if len(values) == 1 and (upper is not None or column_names.means_an_error(guess)):
        raise ValueError(
            f"{holds}. To read trials that all have one response, list both with "
            + argument("choices")
        )
    raise suggestion(f"{holds}. Say which is the upper boundary", "upper", guess)
