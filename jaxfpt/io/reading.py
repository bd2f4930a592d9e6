"""`read_trials`, which turns files or a DataFrame into a checked table of trials."""

from collections.abc import Hashable, Sequence
from functools import partial

import pandas as pd

from jaxfpt.io import angles as angular
from jaxfpt.io import cells, checks, labels, pipeline, retrying, sources
from jaxfpt.io.columns import SOURCE_ROW
from jaxfpt.io.formats import frames
from jaxfpt.io.labels import Label
from jaxfpt.io.request import Codes, Location, Request, Source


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
    given = locals()
    request = Request(**{name: given[name] for name in Request._fields if name in given})
    spelled = partial(retrying.python_call, source, request)
    return read_in_place(source, request, spelled).reset_index(drop=True)


def read_in_place(source: Source, request: Request, spelled: retrying.Spelling) -> pd.DataFrame:
    """As `read_trials`, with an index that says where in its file each trial was."""
    request.check()
    table = retrying.read_or_advise(partial(_read, source), request, spelled)
    table.index = table.index.set_names([None] * (table.index.nlevels - 1) + [SOURCE_ROW])
    return table


def _read(source: Source, request: Request) -> pd.DataFrame:
    if frames.is_frame(source):
        return pipeline.trials_in(*_from_frame(source, request))
    table = sources.table_of(source, request)
    with sources.naming(source):
        return pipeline.trials_in(table, request)


def _from_frame(source: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, Request]:
    table = frames.named(frames.as_pandas(source), request)
    if labels.LISTED in table.attrs and request.choice == "choice":
        # A table that has been read already goes back to its labels, and keeps their order.
        if request.upper is None and request.choices is None:
            request = request._replace(choices=table.attrs[labels.LISTED])
        table = labels.shown(table)
    is_about_angles = request.choice == "choice" and request.upper is None and not request.choices
    was_read = is_about_angles and angular.are_in(table)
    if was_read and angular.stand_in(table["choice"].dropna(), were_read=True):
        request = angular.of_table_read(request)
    request = request._replace(unit=request.unit or table.attrs.get(checks.UNIT))
    return cells.tidy(table, None, request.match_case), request
