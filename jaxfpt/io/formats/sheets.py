"""Files of several tables: a workbook's sheets, by openpyxl, and the variables of R or MATLAB."""

import csv
import io
from collections.abc import Collection, Mapping

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, column_names, columns, experiment_software, times
from jaxfpt.io.advice import one_of
from jaxfpt.io.formats import faults, frames, limits, text
from jaxfpt.io.formats.faults import NoHeader, NoTrials
from jaxfpt.io.request import Request


def _chosen(kind: str, titles: Collection[str], timed: list[str], request: Request) -> str:
    """The name that was asked for; or the only one of those `timed`; or else the first."""
    if not titles:
        raise NoTrials(f"this file has no {kind} that is a table")
    if request.sheet is not None:
        return columns.look_up(request.sheet, titles, kind=kind)
    if len(timed) > 1:
        raise one_of(f"the {kind}s {columns.listed(timed)} all hold times", "sheet", timed)
    return (timed or list(titles))[0]


def _is_unnamed(table: pd.DataFrame) -> bool:
    return isinstance(table.columns, pd.RangeIndex)


def variable(tables: Mapping[str, pd.DataFrame], request: Request) -> pd.DataFrame:
    """The table of trials among the variables of R or MATLAB. A matrix has numbered columns."""
    tables = dict(sorted(tables.items(), key=lambda pair: -len(pair[1])))
    named = {name: x for name, x in tables.items() if not _is_unnamed(x)}
    if request.columns is not None:
        timed = [name for name, x in tables.items() if x.shape[1] == len(request.columns)]
    else:
        timed = [name for name, x in named.items() if times.candidates(x, request.wanted)]
        timed = timed or [name for name, x in named.items() if times.plausible(x)]
    table = tables[name := _chosen("variable", tables, timed, request)]
    if len(tables) > 1 and request.sheet is None:
        notice("Taking the trials from the variable %r, of %s", name, columns.listed(tables, 10))
    if _is_unnamed(table) and request.columns is None:
        raise NoHeader(table.head(1).to_numpy().ravel().tolist())
    return frames.in_plain_types(table)


def _names_times(row: tuple[object, ...], request: Request) -> bool:
    if request.wanted.times(row) or experiment_software.is_header(row):
        return True
    # In a row of names, unlike one of notes on the columns, each is a word or two.
    is_header = all(isinstance(x, str) and len(x.split()) <= 3 for x in row if x is not None)
    is_header = is_header and request.rt == "rt" and sum(x is not None for x in row) > 1
    return is_header and any(map(column_names.is_like_times, row))


def _rows(data: bytes, request: Request) -> list[tuple[object, ...]]:
    """The cells of the sheet that holds the trials."""
    import openpyxl

    with faults.opening("xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # Some programs declare too few rows.
        heads = {
            title: [] if request.sheet else list(x.iter_rows(max_row=50, values_only=True))
            for title, x in sheets.items()
        }
    timed = [title for title, rows in heads.items() if any(_names_times(x, request) for x in rows)]
    rows = sheets[_chosen("sheet", sheets, timed, request)].iter_rows(values_only=True)
    grid: list[tuple[object, ...]] = []
    widest = 0
    while True:
        with faults.opening("xlsx"):
            if (row := next(rows, None)) is None:
                break
        grid.append(tuple(row))
        # A cell far to the right costs a few bytes in the file, and a long row here.
        limits.check_shape(len(grid), widest := max(widest, len(row)), 10 * len(data))
    # Empty cells at the end of a row are not stored. A short title stays short.
    return [x + (None,) * (widest - len(x)) if 2 * len(x) > widest else x for x in grid]


def workbook(data: bytes, request: Request) -> pd.DataFrame:
    """Read a sheet as text is read, so that titles, units and totals are treated alike."""
    rows = _rows(data, request)
    # Only numbers that were typed as text have a decimal mark. The others are written with theirs.
    typed = cells.decimal_in(cell for row in rows for cell in row if isinstance(cell, str))
    if request.decimal is None and typed.certain:
        request = request._replace(decimal=typed.mark)
    csv.writer(written := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(
        [repr(x).replace(".", request.decimal or ".") if isinstance(x, float) else x for x in row]
        for row in rows
    )
    return text.read(written.getvalue().replace("\r", "").encode(), request)
