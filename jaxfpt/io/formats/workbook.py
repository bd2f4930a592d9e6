"""Excel workbooks, by openpyxl."""

import csv
import io

import pandas as pd

from jaxfpt.io import cells, column_names, experiment_software
from jaxfpt.io.formats import faults, limits, sheets, text
from jaxfpt.io.request import Request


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
        known = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in known.values():
            sheet.reset_dimensions()  # Some programs declare too few rows.
        heads = {
            title: [] if request.sheet else list(x.iter_rows(max_row=50, values_only=True))
            for title, x in known.items()
        }
    timed = [title for title, rows in heads.items() if any(_names_times(x, request) for x in rows)]
    rows = known[sheets.chosen("sheet", known, timed, request)].iter_rows(values_only=True)
    found: list[tuple[object, ...]] = []
    widest = 0
    while True:
        with faults.opening("xlsx"):
            if (row := next(rows, None)) is None:
                # Empty cells at the end of a row are not stored. A short title stays short.
                return [
                    x + (None,) * (widest - len(x)) if 2 * len(x) > widest else x for x in found
                ]
        found.append(tuple(row))
        # A cell far to the right costs a few bytes in the file, and a long row here.
        limits.check_shape(len(found), widest := max(widest, len(row)), 10 * len(data))


def read(data: bytes, request: Request) -> pd.DataFrame:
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
