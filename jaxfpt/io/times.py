"""The response times of a table: their column, their unit, and whether they are times at all."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, column_names, columns, experiment_software, names
from jaxfpt.io.advice import Unclear, argument, one_of, suggestion
from jaxfpt.io.column_names import Wanted
from jaxfpt.io.experiment_software.base import Software

_IN_MILLISECONDS = re.compile(r".*(?<![a-z])(ms|msec)[)\]]?")
# A time column this much emptier than the fullest is that of an instruction screen.
_SPARSE = 10
_MOST_OFFERED = 8
# Fewer response times than this often increase by chance.
_FEWEST_RISING = 6


def candidates(table: pd.DataFrame, wanted: Wanted) -> list[Hashable]:
    """The columns that could hold the times, by the usual names or by those of the program."""
    usual = wanted.times(table.columns)
    if wanted.rt != "rt":
        return usual
    program = experiment_software.recognised(table, None)
    return (usual if len(usual) == 1 else program.times(table) or usual) + program.more_times(table)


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
        if timed := [x for x in named if len(_positive(table[x]))]:
            return timed
    return []


def _one_of(table: pd.DataFrame, rivals: list[Hashable], cause: str) -> Unclear:
    offered = {name: _positive(table[name]) for name in rivals[:_MOST_OFFERED]}
    shown = [f"{name!r} ({len(x)} times, median {x.median():.4g})" for name, x in offered.items()]
    more = f" or {len(rivals) - len(offered)} more" if len(rivals) > len(offered) else ""
    return one_of(f"{cause} could be in {' or '.join(shown)}{more}", "rt", offered)


def _other_column(table: pd.DataFrame, cause: str) -> ValueError:
    if likely := plausible(table):
        return _one_of(table, likely, f"{cause}. The times")
    return ValueError(f"{cause}. Name the column of times with {argument('rt')}")


def column(table: pd.DataFrame, wanted: Wanted) -> Hashable:
    """The column of the times; or, of a difference, the column of the later moments."""
    rivals = candidates(table, wanted)
    if len(rivals) > 1:
        # A column of zeros, or one that repeats the time of a single screen, is no rival.
        rivals = [name for name in rivals if _positive(table[name]).nunique() > 1] or rivals
    counts = table[rivals].count()
    rivals = list(counts.index[(counts * _SPARSE > counts.max()) | (counts == counts.max())])
    # The choices of a component, such as `key.corr`, go with that component's times.
    owner = names.plain(wanted.choice).rpartition(".")[0]
    rivals = [x for x in rivals if owner and names.plain(x).rpartition(".")[0] == owner] or rivals
    if not rivals:
        is_difference = " - " in str(wanted.rt)
        asked = wanted.differences()[0][0] if is_difference else wanted.rt
        cause = columns.unknown("column", asked, table.columns)
        raise ValueError(cause) if is_difference else _other_column(table, cause)
    if wanted.rt == "rt" and not owner and names.words(rivals[0]).endswith(" rt"):
        # Beside `confidence_rt`, the decision's time may have a less usual name.
        rivals += plausible(table.drop(columns=counts.index), column_names.LIKE_TIMES[:1])
    if len(rivals) > 1:
        raise _one_of(table, rivals, "the times")
    if wanted.rt == "rt" and names.plain(rivals[0]) != "rt":
        notice("Taking the times from column %r", rivals[0])
    return rivals[0]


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
    onset = columns.look_up(earlier[0], table.columns)
    moments = table[later], table[onset]
    if all(x.dtype.kind == "M" for x in moments):
        return table.assign(**{wanted.rt: (moments[0] - moments[1]).dt.total_seconds()}), wanted.rt
    ends, starts = map(columns.only_numbers, moments)
    if (ends < starts).sum() > (ends > starts).sum():
        cause = f"{later!r} is mostly earlier than {onset!r}"
        raise suggestion(f"{cause}. The later moment comes first", "rt", f"{onset} - {later}")
    return table.assign(**{wanted.rt: ends - starts}), wanted.rt


def _onsets(table: pd.DataFrame, moments: pd.Series) -> list[Hashable]:
    """The columns of moments that each fall between one of these and the one before it."""
    later, onsets = moments.to_numpy(), []
    for name, column in table.select_dtypes("number").items():
        starts = column.to_numpy(float, na_value=np.nan)
        if np.mean((later[:-1] <= starts[1:]) & (starts[1:] < later[1:])) > 0.8:
            onsets.append(name)
    return onsets[:_MOST_OFFERED]


def _refuse_clock(table: pd.DataFrame, times: pd.Series, unit: str | None) -> None:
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
        notice(f"T{cause[1:]}. Unless they are response times that were sorted, {remedy}")


def _inferred_unit(times: pd.Series, declared: str | None) -> str | None:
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


def _refuse_grouped(times: pd.Series) -> None:
    """Raise an error if a thousands mark was read as a decimal point, as in 1.250 beside 830."""
    fractions = times[times > np.floor(times)]
    if len(fractions) and fractions.max() < 100 <= times.max() < 1000:
        cause = f"column {times.name!r} holds {fractions.iloc[0]:.3f} among whole milliseconds"
        raise suggestion(f"{cause}, so its point may mark thousands. If so", "decimal", ",")


def unit_of(
    table: pd.DataFrame, times: pd.Series, stated: str | None, timed_by: Hashable, program: Software
) -> str | None:
    """The unit that the user stated, or else the one inferred. None means seconds."""
    is_declared = program.in_milliseconds or _IN_MILLISECONDS.fullmatch(names.plain(timed_by))
    declared = "ms" if is_declared else None
    _refuse_clock(table, times, stated or declared)
    unit = stated or _inferred_unit(times, declared)
    if unit == "s" and declared == "ms" and columns.looks_like_milliseconds(times):
        notice("The times are read as seconds, as asked, but look like milliseconds")
    if unit == "ms":
        _refuse_grouped(times)
    return unit
