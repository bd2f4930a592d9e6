"""`read_trials`, and the steps that turn files or a DataFrame into a checked table of trials."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, remark, unannounced
from jaxfpt.io import (
    angles,
    cells,
    checks,
    columns,
    cuts,
    events,
    experiment_software,
    labels,
    misses,
    multiple_files,
    read_log,
    responses,
    retrying,
    selection,
    sources,
    times,
)
from jaxfpt.io.advice import argument
from jaxfpt.io.experiment_software.base import Software
from jaxfpt.io.formats import frames
from jaxfpt.io.labels import Label
from jaxfpt.io.request import Codes, Location, Request, Source, codes_by_column


def read_trials(
    source: Source,
    rt: str = "rt",
    choice: str | None = "choice",
    upper: Hashable | None = None,
    unit: str | None = None,
    where: str | None = None,
    *,
    missed: bool = False,
    missing: Codes = (),
    no_response: Codes = (),
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    match_case: bool | None = None,
    choices: Sequence[Label] | None = None,
    events: Location | pd.DataFrame | None = None,
    on: str | Sequence[str] | None = None,
    onset: str | None = None,
    duration: str | None = None,
    events_unit: str | None = None,
    angles: str | None = None,
    wrap: int | None = None,
    angle_columns: str | Sequence[str] = (),
    rating: str | None = None,
) -> pd.DataFrame:
    """A checked table of trials: `rt` in seconds, `choice` as a code, and the other columns.

    Whatever is inferred or left out is reported by the logger `jaxfpt`, on standard error unless
    logging is set up otherwise.

    Args:
        source: A file of text, JSON, xlsx, Parquet, Feather, R, MATLAB, Stata or SPSS, which may be
            compressed; a folder, a zip archive or a list of them, which adds the column `file`; or
            a pandas or polars frame, which is left unchanged.
        rt: The column of response times. The default stands for the usual names as well. A
            difference of two columns is written as `"response_at - stimulus_at"`.
        choice: The column of responses, whose default also stands for the usual names; or None for
            times alone, such as those between spikes.
        upper: The response that is the upper boundary. Not needed for 1/0, 1/-1 or booleans. If
            there are several kinds of error, they are all the lower boundary.
        unit: `"s"` or `"ms"`. By default seconds, refusing times that look like milliseconds.
        where: Which rows to keep, as for `DataFrame.query`, but with only those methods that
            compute. In it `rt` is the time in seconds, and every other column is as the source has
            it.
        missed: Whether a trial that lacks its time or its response had no response. One that lacks
            both always had none. Such trials are kept, with NaN in both, and `where` sees `inf`.
        missing: A further code for a missing value in any column, or a list of them; or a dict
            such as `{"rt": 2}`, which gives codes to single columns.
        no_response: The response that means a miss, such as 0 beside 1 and -1, or a list of them;
            or a dict such as `{"rt": 1500}`, which finds the misses by other columns.
        columns: A name for each column, in order, for a file with no header.
        encoding: The encoding of a text file that is not in Unicode or Windows-1252.
        decimal: `"."` or `","`, where the numbers do not show it.
        sheet: The sheet of a workbook, or the variable of an R or MATLAB file, where several hold
            times.
        match_case: Whether labels that differ only in case are distinct. By default they are one if
            that is a slip of typing, and are refused if they may be conditions.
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
        angles: `"degrees"` or `"radians"`, if the responses are angles, as in a continuous report.
            `choice` may then be a difference of two columns, such as `"response - target"`.
        wrap: 180 for orientations, which repeat after half a turn and are doubled; or 360 for
            directions. By default 360, refusing angles that look like orientations.
        angle_columns: Other columns of angles, such as the target, to convert in the same way.
        rating: The column of confidence ratings, which are whole numbers from 1. It becomes the
            column `rating`.

    Returns:
        A new table. Without `choices`, `choice` is 1 for the upper boundary and 0 for the lower.
        With `angles`, it is in radians from -pi to pi.

    Raises:
        ValueError: With everything that is unclear, and the call to try or the arguments to choose.

    Example:
        >>> raw = pd.DataFrame({"RT": [512, 640], "key": ["j", "f"]})
        >>> read_trials(raw, choice="key", upper="j", unit="ms")["choice"].tolist()
        [1, 0]
    """
    arguments = locals()
    request = Request(**{name: arguments[name] for name in Request._fields if name in arguments})
    spelled = partial(retrying.python_call, source, request)
    return read_in_place(source, request, spelled).reset_index(drop=True)


def read_in_place(source: Source, request: Request, spelled: retrying.Spelling) -> pd.DataFrame:
    """As `read_trials`, with an index that says where in its file each trial was."""
    request.check()
    table = retrying.read_or_advise(partial(_read, source), request, spelled)
    table.index = table.index.set_names([None] * (table.index.nlevels - 1) + [columns.SOURCE_ROW])
    return table


def _read(source: Source, request: Request) -> pd.DataFrame:
    if frames.is_frame(source):
        return _trials_in(*_from_frame(source, request))
    table = sources.table_of(source, request)
    with sources.naming(source):
        return _trials_in(table, request)


def _from_frame(source: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, Request]:
    table = frames.named(frames.as_pandas(source), request)
    if labels.LISTED in table.attrs and request.choice == "choice":
        # A table that has been read already goes back to its labels, and keeps their order.
        if request.upper is None and request.choices is None:
            request = request._replace(choices=table.attrs[labels.LISTED])
        table = labels.shown(table)
    is_about_angles = request.choice == "choice" and request.upper is None and not request.choices
    was_read = is_about_angles and angles.are_in(table)
    if was_read and angles.look_like_angles(table["choice"].dropna(), were_read=True):
        if request.angles == "degrees" or request.wrap == 180:
            raise ValueError(
                "the angles of this table have been read already, and are radians round the whole "
                f"circle. Leave out {argument('angles')} and {argument('wrap')}"
            )
        request = request._replace(angles="radians", wrap=360)
    request = request._replace(unit=request.unit or table.attrs.get(checks.UNIT))
    return cells.tidy(table, None, request.match_case), request


def _located(
    raw: pd.DataFrame, request: Request, timed_by: Hashable, candidates: list[Hashable]
) -> tuple[pd.DataFrame, Hashable, Hashable | None]:
    """The table with its missing values marked, and the columns of its times and its choices."""
    bare, by_column = codes_by_column("missing", request.missing, list(raw), {"rt": timed_by})
    table = cells.with_gaps(raw, bare, by_column, [timed_by, *candidates])
    table, rt = times.subtracted(table, timed_by, request.wanted)
    table, candidates = angles.subtracted(table, request, candidates)
    may_be_signed = rt == timed_by and request.angles is None
    table, choice = responses.located(table, request, rt, candidates, may_be_signed)
    return table, rt, choice


def _selected(
    table: pd.DataFrame,
    rt: Hashable,
    choice: Hashable | None,
    silent: pd.Series,
    where: str,
    unit: str | None,
) -> tuple[pd.DataFrame, pd.Series]:
    """The trials that pass `where`, and which of them had no response."""
    per_second = columns.PER_SECOND[unit or "s"]
    seconds = columns.as_numbers(table[rt]) / per_second
    keep = selection.select(seen := table.assign(rt=seconds.mask(silent, np.inf)), where)
    remark("Kept %d of %d trials, where %s", keep.sum(), len(table), where)
    read_log.left_out(table.index[~keep], f"that fail the test {where}")
    table = table[keep]
    table.attrs = {**table.attrs, **cuts.made_by(where, seen, {rt: per_second, "rt": 1}, choice)}
    if not keep.all() and selection.reads_any(seen, where, ["rt", rt, choice]):
        table.attrs = {**table.attrs, selection.BY_RESPONSE: where}
    if gaps := selection.interruptions(keep):
        table.attrs = {**table.attrs, selection.INTERRUPTED: (where, gaps)}
    return table, silent[keep]


def _checked(
    raw: pd.DataFrame, request: Request, timed_by: Hashable, program: Software
) -> pd.DataFrame:
    code = partial(checks.as_boundaries, upper=request.upper)
    if request.choices is not None:
        listed = labels.checked(request.choices)
        code = partial(checks.as_listed, choices=listed)
        request = request._replace(upper=listed[-1])
    candidates = responses.candidates(raw, request, timed_by, program)
    raw = misses.without_questionnaires(raw, timed_by, candidates)
    table, rt, choice = _located(raw, request, timed_by, candidates)
    if request.upper is None and choice is not None:
        code = partial(checks.as_boundaries, upper=program.upper(choice))

    if (keys := program.keys(table, timed_by)) is None:
        silent = misses.unanswered(table, rt, choice, request.allows_misses)
    else:
        silent = misses.in_program(table, rt, choice, request, keys)
    silent |= program.timed_out(raw, timed_by) | misses.coded(raw, request, timed_by, choice)
    event_table = events.joined(request, table)
    response_times = columns.as_numbers(table[rt]).mask(silent)
    unit = times.unit_of(table, response_times, request.unit, timed_by, program)
    if request.where is not None:
        table, silent = _selected(table, rt, choice, silent, request.where, unit)

    multiple_files.refuse_times_elsewhere(table, rt, silent)
    if request.where is not None and silent.all():
        raise ValueError(
            f"{argument('where', request.where)} selects only missed trials. In it, rt is in "
            "seconds, and is infinite for a miss"
        )
    program.check_one_row_a_trial(table, is_selected=request.where is not None)
    answered = table[~silent] if silent.any() else table
    misses.refuse_incomplete(answered, rt, choice, have_keys=keys is not None)
    if request.angles is not None:
        angles.check(answered, choice, request, is_new=choice not in raw.columns)
        table = angles.with_other_columns(table, request, [rt, choice])
        code = partial(angles.as_radians, request=request)
    elif choice is not None and request.choices is None:
        with angles.suggested_for(answered[choice]):
            responses.refuse_more_than_two(answered, rt, choice, program, request.upper)
    checked = checks.coded(table, rt, choice, code, unit, silent)
    if request.rating is not None:
        checked = checks.with_ratings(checked, request.rating)
    misses.announce(table, silent, program)
    multiple_files.refuse_copies(checked)
    read_log.recognised("Times", f"{rt!r}, in {'milliseconds' if unit == 'ms' else 'seconds'}")
    read_log.recognised("Choices", "none" if choice is None else repr(choice))
    return checked if event_table is None else event_table.added_to(checked, unit)


def _trials_in(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The checked trials of a table, which keep their places in its index."""
    timed_by = times.column(table, request.wanted)
    program = experiment_software.recognised(table, timed_by)
    read_log.recognised("Program", program.name or "none that is known")
    whole = program.cleaned(table, timed_by)
    trials = program.trials_only(whole, timed_by, request.allows_misses)
    try:
        times.refuse_empty(whole, trials, timed_by)
        return _checked(trials, request, timed_by, program)
    except selection.NothingSelected:
        if len(trials) == len(whole):
            raise
    with unannounced():
        read_log.forget(whole.index.difference(trials.index))
        checked = _checked(whole, request, timed_by, program)
    notice(
        "The test %s selects only rows that did not look like trials: they are read", request.where
    )
    return checked
