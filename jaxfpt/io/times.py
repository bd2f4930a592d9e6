"""The response times of a table: their column, their unit, and whether they are times at all."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, column_names, columns, experiment_software, names, read_log
from jaxfpt.io.advice import Unclear, argument, one_of
from jaxfpt.io.column_names import Wanted
from jaxfpt.io.experiment_software.base import Program

_IN_MILLISECONDS = re.compile(r".*(?<![a-z])(ms|msec)[)\]]?")
# A time column this much emptier than the fullest is that of an instruction screen.
_SPARSE = 10
_MOST_OFFERED = 8
# Fewer response times than this often increase by chance.
_FEWEST_RISING = 6


def candidates(table: pd.DataFrame, wanted: Wanted) -> list[Hashable]:
    """The columns that could hold the times, by the usual names or by those of the program."""
    found = wanted.times(table.columns)
    if wanted.rt != "rt":
        return found
    program = experiment_software.recognised(table, None)
    return (found if len(found) == 1 else program.times(table) or found) + program.more_times(table)


def _positive(column: pd.Series) -> pd.Series:
    """The values of a column that could be response times. None could if it is constant."""
    if column.dtype.kind in "bmMc" or cells.hashable(column).nunique() < 2:
        return pd.Series([], dtype=float)
    texts = column.astype(str).str.strip("[]") if column.dtype.kind == "O" else column
    return (values := columns.as_numbers(texts))[values > 0]


def plausible(
    table: pd.DataFrame, patterns: Sequence[str] = column_names.LIKE_TIMES
) -> list[Hashable]:
    """The columns whose names and values suit response times."""
    for pattern in patterns:
        named = (x for x in table if column_names.is_like_times(x, pattern))
        if found := [x for x in named if len(_positive(table[x]))]:
            return found
    return []


def _one_of(table: pd.DataFrame, found: list[Hashable], cause: str) -> Unclear:
    each = {name: _positive(table[name]) for name in found[:_MOST_OFFERED]}
    shown = [f"{name!r} ({len(x)} times, median {x.median():.4g})" for name, x in each.items()]
    more = f" or {len(found) - len(each)} more" if len(found) > len(each) else ""
    return one_of(f"{cause} could be in {' or '.join(shown)}{more}", "rt", each)


def _other_column(table: pd.DataFrame, cause: str) -> ValueError:
    if found := plausible(table):
        return _one_of(table, found, f"{cause}. The times")
    return ValueError(f"{cause}. Name the column of times with {argument('rt')}")


def column(table: pd.DataFrame, wanted: Wanted) -> Hashable:
    """The column of the times; or, of a difference, the column of the later moments."""
    found = candidates(table, wanted)
    if len(found) > 1:
        # A column of zeros, or one that repeats the time of a single screen, is no rival.
        found = [name for name in found if _positive(table[name]).nunique() > 1] or found
    counts = table[found].count()
    found = list(counts.index[(counts * _SPARSE > counts.max()) | (counts == counts.max())])
    # The choices of a component, such as `key.corr`, go with that component's times.
    owner = names.plain(wanted.choice).rpartition(".")[0]
    found = [x for x in found if owner and names.plain(x).rpartition(".")[0] == owner] or found
    if not found:
        is_difference = " - " in str(wanted.rt)
        asked = wanted.differences()[0][0] if is_difference else wanted.rt
        cause = columns.unknown("column", asked, table.columns)
        raise ValueError(cause) if is_difference else _other_column(table, cause)
    if wanted.rt == "rt" and not owner and names.words(found[0]).endswith(" rt"):
        # Beside `confidence_rt`, the decision's time may have a less usual name.
        found += plausible(table.drop(columns=counts.index), column_names.LIKE_TIMES[:1])
    if len(found) > 1:
        raise _one_of(table, found, "the times")
    if wanted.rt == "rt" and names.plain(found[0]) != "rt":
        notice("Taking the times from column %r", found[0])
    return found[0]


def refuse_empty(whole: pd.DataFrame, trials: pd.DataFrame, rt: Hashable) -> None:
    """Stop if no trial has a time, and look among all the rows for the column that has them."""
    if len(whole) and trials[rt].isna().all():
        cause = f"no trial has a response: column {rt!r} is empty"
        if whole[rt].notna().any():
            cause += ", but for rows that are not trials, such as instructions and surveys"
        raise _other_column(whole.drop(columns=[rt]), cause)


def subtracted(
    table: pd.DataFrame, later: Hashable, wanted: Wanted
) -> tuple[pd.DataFrame, Hashable]:
    """Add the difference that `wanted.rt` asks for, if it does; and name the column of times."""
    earlier = [b for a, b in wanted.differences() if names.plain(a) == names.plain(later)]
    if not earlier:
        return table, later
    if (onset := names.find(earlier[0], table.columns)) is None:
        raise ValueError(columns.unknown("column", earlier[0], table.columns))
    moments = table[later], table[onset]
    if all(x.dtype.kind == "M" for x in moments):
        return table.assign(**{wanted.rt: (moments[0] - moments[1]).dt.total_seconds()}), wanted.rt
    ends, starts = map(columns.as_numbers, moments)
    for own, numbers in zip(moments, (ends, starts), strict=True):
        if (is_text := own.notna() & numbers.isna()).any():
            raise ValueError(
                f"column {own.name!r} holds {columns.listed(own[is_text][:1])} "
                f"{columns.describe_rows(own, is_text)}, which is not a number. If that stands for "
                f"a missing value, say so with {argument('missing')}"
            )
    if (ends < starts).sum() > (ends > starts).sum():
        exchanged = f"{onset} - {later}"
        raise Unclear(
            f"{later!r} is mostly earlier than {onset!r}. The later moment comes first: "
            + argument("rt", exchanged),
            rt=exchanged,
        )
    return table.assign(**{wanted.rt: ends - starts}), wanted.rt


def _onsets(table: pd.DataFrame, moments: pd.Series) -> list[Hashable]:
    """The columns of moments that each fall between one of these and the one before it."""
    later, found = moments.to_numpy(), []
    for name, column in table.select_dtypes("number").items():
        own = column.to_numpy(float, na_value=np.nan)
        if np.mean((later[:-1] <= own[1:]) & (own[1:] < later[1:])) > 0.8:
            found.append(name)
    return found[:_MOST_OFFERED]


def refuse_clock(table: pd.DataFrame, times: pd.Series, unit: str | None) -> None:
    """Stop if the times are moments on a clock. Response times that were sorted also increase."""
    is_timed = times.to_numpy() > 0
    rises = np.diff(times.to_numpy()[is_timed]) > 0
    # A clock starts again with each person or run.
    if rises.size + 1 < _FEWEST_RISING or rises.mean() < 0.85:
        return
    cause = f"the times in column {times.name!r} increase from trial to trial, as a clock's do"
    if onsets := _onsets(table[is_timed], times[is_timed]):
        ways = [{"rt": f"{times.name} - {onset}", "unit": None} for onset in onsets]
        which = " or ".join(argument("rt", way["rt"]) for way in ways)
        raise Unclear(f"{cause}. Subtract the onset of the stimulus: {which}", *ways)
    if columns.looks_like_milliseconds(times) and (rises.all() or rises.size > 30):
        remedy = f"subtract the column of onsets, as in {argument('rt', f'{times.name} - ONSET')}"
        if unit is None:
            raise ValueError(
                f"{cause}. If they are moments, {remedy}. If they are response times that were "
                f"sorted, give their unit with {argument('unit')}"
            )
        notice("%s. Unless they are response times that were sorted, %s", f"T{cause[1:]}", remedy)


def declared_unit(name: Hashable, program: Program) -> str | None:
    """The unit that a column's name, or the program that wrote it, implies."""
    return (
        "ms" if program.in_milliseconds or _IN_MILLISECONDS.fullmatch(names.plain(name)) else None
    )


def unit_of(times: pd.Series, declared: str | None) -> str | None:
    """Infer "ms" if it is declared and suits the size of the times; None means seconds.

    Each file is judged alone. Times that only look like milliseconds are an error.
    """
    parts = [x for _, x in times.groupby(level=0)] if times.index.nlevels > 1 else [times]
    long = [columns.looks_like_milliseconds(x) for x in parts if (x > 0).any()]
    if long and all(long) and declared == "ms":
        notice("Reading the times in column %r as milliseconds", times.name)
        return "ms"
    if any(long) and not all(long):
        odd = next(x for x in parts if columns.looks_like_milliseconds(x))
        raise ValueError(
            f"the times in {odd.index[0][0]} look like milliseconds, and those in other files like "
            f"seconds. Read them apart; or, if they share a unit, give {argument('unit')}"
        )
    columns.refuse_milliseconds(times)
    return None


def record(rt: Hashable, unit: str | None) -> None:
    read_log.recognised("Times", f"{rt!r}, in {'milliseconds' if unit == 'ms' else 'seconds'}")
