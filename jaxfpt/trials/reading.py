"""`read_trials`, which turns files or a DataFrame into a checked table of trials."""

import logging
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt.trials import cells, checks, columns, conventions, labels, names, selection, sources
from jaxfpt.trials.conventions import Wanted
from jaxfpt.trials.events import Events, joined
from jaxfpt.trials.labels import Label

_log = logging.getLogger("jaxfpt")

_Path = str | os.PathLike[str]
_Codes = Label | Sequence[Label] | set[Label]
_Missing = _Codes | Mapping[str, _Codes]

# Negative times are codes for missing ones if they are all equal, or this few whole numbers.
_MOST_CODES = 3


@contextmanager
def _naming(source: object) -> Iterator[None]:
    """Put the path of the source, if it is one, in front of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise ValueError(f"{os.fspath(source)}: {error}") from None


def read_trials(
    source: _Path | Sequence[_Path] | pd.DataFrame,
    rt: str = "rt",
    choice: str | None = "choice",
    upper: Hashable | None = None,
    unit: str | None = None,
    where: str | None = None,
    *,
    missed: bool = False,
    missing: _Missing = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    match_case: bool = False,
    choices: Sequence[Label] | None = None,
    events: _Path | pd.DataFrame | None = None,
    on: str | Sequence[str] | None = None,
    onset: str | None = None,
    duration: str | None = None,
    events_unit: str | None = None,
) -> pd.DataFrame:
    """A checked table of trials: `rt` in seconds, `choice` as a code, and the other columns.

    Whatever is inferred or left out is reported by the logger `jaxfpt`, on standard error unless
    logging is set up otherwise.

    Args:
        source: A file of text, xlsx or Parquet; a folder or a list of them, which adds the column
            `file`; or a pandas or polars frame, which is left unchanged.
        rt: The column of response times. The default stands for the usual names as well.
        choice: The column of responses, whose default also stands for the usual names; or None for
            times alone, such as those between spikes.
        upper: The response that is the upper boundary. Not needed for 1/0, 1/-1 or booleans.
        unit: `"s"` or `"ms"`. By default seconds, refusing times that look like milliseconds.
        where: Which rows to keep, as for `DataFrame.query`, but with only those methods that
            compute. In it `rt` is the time in seconds, and every other column is as the source has
            it.
        missed: Whether a trial that lacks its time or its response had no response. One that lacks
            both always had none. Such trials are kept, with NaN in both, and `where` sees `inf`.
        missing: A further code for a missing value in any column, or a list of them; or a dict
            such as `{"rt": 2}`, which gives codes to single columns.
        encoding: The encoding of a text file that has no byte order mark and is not UTF-8.
        decimal: `"."` or `","`, where the numbers do not show it.
        sheet: The sheet of a workbook, where several hold times.
        match_case: Whether labels that differ only in case are distinct.
        choices: The responses of a race, two or more, in the order of their codes from 0. The table
            keeps these labels in its `attrs`, and results and pictures show them.
        events: A file or a frame with a row for each fixation or pulse, in order within each trial.
            Each of its columns becomes a series: a column with an array for each trial.
        on: The columns that identify a trial in both tables; by default all that they share.
        onset: The column of the events that holds when each begins. It gives the series `onsets`,
            in seconds.
        duration: The column that holds how long each lasts. By itself it gives `onsets` for events
            laid end to end from 0. With `onset`, each gap is filled by an event of zeros.
        events_unit: `"s"` or `"ms"`, if the events' times are not in the unit of the responses.

    Returns:
        A new table. Without `choices`, `choice` is 1 for the upper boundary and 0 for the lower.

    Raises:
        ValueError: With the cause, and the argument that settles it spelled as its flag.

    Example:
        >>> raw = pd.DataFrame({"RT": [512, 640], "key": ["j", "f"]})
        >>> read_trials(raw, choice="key", upper="j", unit="ms")["choice"].tolist()
        [1, 0]
    """
    options = sources.Options(Wanted(rt, choice), encoding, decimal, sheet, match_case)
    asked = Events(events, on, onset, duration, events_unit)
    table = read_in_place(source, options, upper, unit, where, missed, missing, choices, asked)
    return table.reset_index(drop=True)


def read_in_place(
    source: _Path | Sequence[_Path] | pd.DataFrame,
    options: sources.Options,
    upper: Hashable | None,
    unit: str | None,
    where: str | None,
    missed: bool,
    missing: _Missing,
    choices: Sequence[Label] | None = None,
    events: Events = Events(),  # noqa: B008
) -> pd.DataFrame:
    """As `read_trials`, with an index that says where in its file each trial was."""
    wanted, decimal = options.wanted, options.decimal
    for option, value, known in (("unit", unit, ("s", "ms")), ("decimal", decimal, (".", ","))):
        if value is not None:
            _checks.one_of(option, value, known)
    if wanted.choice is None and upper is not None:
        raise ValueError("upper names a response, so it needs their column: --choice")
    if choices is not None and (upper is not None or wanted.choice is None):
        raise ValueError(
            "choices lists the responses, so it needs their column, and cannot go with upper. Of "
            "two choices the second is the upper boundary"
        )
    if sources.is_frame(source):
        table = sources.frame(source)
        if labels.LISTED in table.attrs and wanted.choice == "choice":
            # A table that has been read already goes back to its labels, and keeps their order.
            choices = table.attrs[labels.LISTED] if upper is None and choices is None else choices
            table = labels.shown(table)
        table = cells.tidy(table, None, options.match_case)
        unit = unit or table.attrs.get(checks.UNIT)
    else:
        table = _from_files(source, options)
    code = partial(checks.as_boundaries, upper=upper)
    if choices is not None:
        choices = labels.checked(choices)
        code, upper = partial(checks.as_listed, choices=choices), choices[-1]
    with _naming(source):
        table, rt = _trials(table, wanted, missing)
        table, choice = _responses(table, wanted, rt, upper)
        own_events = joined(events, table, options)
        table, unit = _selected(table, rt, choice, code, unit, where, missed)
        table = table if own_events is None else own_events.added_to(table, unit)
    table.index = table.index.set_names([None] * (table.index.nlevels - 1) + [columns.SOURCE_ROW])
    return table


def _from_files(source: _Path | Sequence[_Path], options: sources.Options) -> pd.DataFrame:
    tables = {}
    for name, path in sources.files(source).items():
        with _naming(source if name is None else path):
            # Labels are merged over all the files at once.
            own = options if name is None else options._replace(match_case=True)
            tables[name] = table = sources.read_file(path, own)
            if not options.wanted.times(table.columns):
                conventions.time_column(table, options.wanted)
    return table if None in tables else cells.tidy(sources.joined(tables), None, options.match_case)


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


def _unit(table: pd.DataFrame, times: pd.Series) -> str | None:
    """Infer "ms" if both the size of the times and the columns imply it; None means seconds.

    Each file is judged alone. Times that only look like milliseconds are an error.
    """
    parts = [x for _, x in times.groupby(level=0)] if times.index.nlevels > 1 else [times]
    long = [columns.looks_like_milliseconds(x) for x in parts if (x > 0).any()]
    if long and all(long) and conventions.says_milliseconds(table, times.name):
        notice("Reading the times in column %r as milliseconds", times.name)
        return "ms"
    if any(long) and not all(long):
        odd = next(x for x in parts if columns.looks_like_milliseconds(x))
        raise ValueError(
            f"the times in {odd.index[0][0]} look like milliseconds, and those in other files like "
            "seconds. Read them apart; or, if they share a unit, give --unit"
        )
    columns.refuse_milliseconds(times)
    return None


def _codes_of_columns(
    missing: _Missing, known: list[Hashable], rt: Hashable
) -> dict[Hashable, list[object]]:
    """Expand the argument `missing` into a list of missing-value codes for each column."""

    def listed(codes: object) -> list[object]:
        return list(codes) if isinstance(codes, list | tuple | set) else [codes]

    def column(name: Hashable) -> Hashable | None:
        return rt if name == "rt" else names.find(name, known)

    found: dict[Hashable, list[object]] = {name: [] for name in known}
    if isinstance(missing, Mapping):
        for name, codes in missing.items():
            if column(name) is None:
                raise ValueError(f"in missing, {columns.unknown('column', name, known)}")
            found[column(name)] += listed(codes)
        return found
    for code in listed(missing):
        name, named, own = str(code).partition("=")
        if named and column(name) is not None:
            found[column(name)].append(own)
        else:
            for of_column in found.values():
                of_column.append(code)
    return found


def _trials(
    table: pd.DataFrame, wanted: Wanted, missing: _Missing
) -> tuple[pd.DataFrame, Hashable]:
    """Keep the rows that are trials, with NaN for missing values; and name the time column."""
    rt, count = conventions.time_column(table, wanted), len(table)
    table = conventions.trials_only(table, rt)
    if len(table) < count:
        table = cells.retyped(cells.tidy(table, cells.Decimal(), match_case=True))
    codes = _codes_of_columns(missing, list(table.columns), rt)
    return cells.with_gaps(table, codes, [rt, *wanted.choices(table.columns, rt)]), rt


def _responses(
    table: pd.DataFrame, wanted: Wanted, rt: Hashable, upper: Hashable | None
) -> tuple[pd.DataFrame, Hashable | None]:
    """Find the choice column, and turn signed times into positive times and choices."""
    if wanted.choice == conventions.IF_ANY:
        wanted = wanted._replace(choice="choice" if wanted.choices(table.columns, rt) else None)
    if wanted.choice is None:
        return table, None
    times, choice = columns.as_numbers(table[rt]), None
    unnamed = wanted.choice == "choice" and not wanted.choices(table.columns, rt)
    if not (unnamed and upper is None and _signs(table, times, None, None)):
        choice = conventions.choice_column(table, wanted, rt, upper)
    if rt == choice:
        raise ValueError(f"column {rt!r} cannot be both the time and the choice")
    if _signs(table, times, choice, upper):
        notice(
            "Reading the %d negative times as responses at the lower boundary", (times < 0).sum()
        )
        table = table.copy(deep=False)
        if choice is None:
            table[choice := "choice"] = np.where(times < 0, 0, 1)
        table[rt] = table[rt].mask(times < 0, -times)
    return table, choice


def _selected(
    table: pd.DataFrame,
    rt: Hashable,
    choice: Hashable | None,
    code: Callable[[pd.Series], checks.Coding],
    unit: str | None,
    where: str | None,
    missed: bool,
) -> tuple[pd.DataFrame, str | None]:
    """Settle the unit of time, keep the rows that `where` selects, and code the responses."""
    silent = checks.unanswered(table, rt, choice, missed)
    if conventions.program(table, rt):
        # These programs leave out the time, or write 0, only where there was no response.
        silent |= checks.unanswered(table, rt, None, missed=True)
    times = columns.as_numbers(table[rt]).mask(silent)
    unit = unit or _unit(table, times)
    if unit == "ms":
        columns.refuse_grouped(times)
    if where is not None:
        seconds = times.mask(silent, np.inf) / columns.PER_SECOND[unit or "s"]
        keep = selection.select(seen := table.assign(rt=seconds), where)
        _log.info("Kept %d of %d trials, where %s", keep.sum(), len(table), where)
        table, silent = table[keep], silent[keep]
        if not keep.all() and selection.reads_any(seen, where, ["rt", rt, choice]):
            table.attrs = {**table.attrs, selection.BY_RESPONSE: where}
    table = checks.coded(table, rt, choice, code, unit, silent)
    if silent.any():
        notice("%d of %d trials have no response", silent.sum(), len(table))
    return table, unit
