"""Excel workbooks, by openpyxl."""

import csv
import io

from jaxfpt.io import experiment_software
from jaxfpt.io.formats import faults, limits, sheets
from jaxfpt.io.request import Request


def as_text(data: bytes, request: Request) -> bytes:
    """Convert the sheet that holds the trials to tab-separated UTF-8."""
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
    timed = [
        title
        for title, rows in heads.items()
        if any(request.wanted.times(row) or experiment_software.is_header(row) for row in rows)
    ]
    rows = known[sheets.chosen("sheet", known, timed, request)].iter_rows(values_only=True)
    writer, count, widest = csv.writer(written := io.StringIO(), delimiter="\t"), 0, 0
    while True:
        with faults.opening("xlsx"):
            if (row := next(rows, None)) is None:
                return written.getvalue().encode()
            writer.writerow(row)
        # A cell far to the right costs a few bytes in the file, and a long row here.
        count, widest = count + 1, max(widest, len(row))
        limits.check_shape(count, widest, 10 * len(data))
