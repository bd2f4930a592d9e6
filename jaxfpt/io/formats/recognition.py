"""The table in a file, whose format is told from its content and never from its name."""

import re
from collections.abc import Callable, Collection
from pathlib import PurePath

import pandas as pd

from jaxfpt.io import cells, read_log, times
from jaxfpt.io.experiment_software import eprime, jspsych, toolboxes
from jaxfpt.io.formats import (
    binary,
    frames,
    json_trials,
    limits,
    matlab,
    r_data,
    sheets,
    text,
    unpacking,
)
from jaxfpt.io.request import Request

# Each format has a pattern for its first bytes.
_READ: dict[str, tuple[bytes, Callable[[bytes, Request], pd.DataFrame]]] = {
    "Parquet": (rb"PAR1", binary.parquet),
    "Feather": (rb"ARROW1\0\0|FEA1\0", binary.feather),
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", binary.stata),
    "SPSS": (rb"\$FL[23]@", binary.spss),
    "R": (rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", r_data.read),
    "MATLAB": (rb"MATLAB 5\.0 MAT-file", matlab.read),
}
_AS_CSV = "Export the trials as CSV"
# The files that researchers are apt to have in place of their trials, and what to do then.
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": (
        "an old Excel workbook (.xls) or an E-Prime data file (.edat). Save it as xlsx, or export "
        "it from E-DataAid as text; E-Prime's .txt log can be read as it is"
    ),
    rb"MATLAB 7\.3": "a MATLAB file of version 7.3. Save it again there with save(..., '-v7')",
    rb"\x80[\x02-\x05]|\(dp[01]\n|ccopy_reg\n": (
        "a Python pickle, such as PsychoPy's .psydat, which could run code if it were opened. Use "
        "the CSV file that is saved beside it, or export one"
    ),
    rb"\x89HDF\r\n": f"an HDF5 file, such as NWB or netCDF. {_AS_CSV}",
    rb"\x93NUMPY": "a NumPy array. Load it with numpy.load, and pass a DataFrame",
    rb"%PDF-": f"a PDF document. {_AS_CSV}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch them with git lfs pull",
    rb"(\.\./|/)*+(\.git/)?annex/objects/": (
        "a git-annex pointer, not the data. Fetch them with datalad get"
    ),
    rb"(?i:\s*+<(!doctype html|html))": "a web page, not a table. Download the raw file",
}


def is_workbook(members: Collection[PurePath]) -> bool:
    """Whether a zip archive is an office document, of which only an xlsx file can be read."""
    is_document = {PurePath("[Content_Types].xml"), PurePath("META-INF/manifest.xml")} & {*members}
    if is_document and PurePath("xl/workbook.xml") not in members:
        raise ValueError(f"this is an office document, but no xlsx workbook. {_AS_CSV}")
    return PurePath("xl/workbook.xml") in members


def _delimited(data: bytes, request: Request) -> pd.DataFrame:
    if len(pieces := jspsych.pieces(data)) == 1:
        return text.read(toolboxes.with_plain_header(data), request)
    tables = [text.read(x, request._replace(match_case=True)) for x in pieces]
    width = len({name for table in tables for name in table.columns})
    limits.check_shape(sum(map(len, tables)), width, len(data))
    whole = pd.concat(tables, ignore_index=True)
    return cells.tidy(whole, cells.Decimal(), request.match_case)


def _from_text(data: bytes, request: Request) -> tuple[str, pd.DataFrame]:
    if eprime.is_log(data):
        return "E-Prime's log", frames.from_records(eprime.frames(data), request, len(data))
    fault: ValueError | None = None
    if re.match(rb'\s*+(\{|\[\s*+[\[{\]]|"(\[\{|\{)\\")', data):
        try:
            return "JSON", json_trials.read(data, request)
        except json_trials.Malformed as error:
            fault = error  # A table may have a line of JSON above its header.
    table = None
    try:
        if times.candidates(table := _delimited(data, request), request.wanted):
            return "text", table
    except ValueError as error:
        fault = fault or error
    if (inner := json_trials.within_cells(data, request)) is not None:
        return "JSON in the cells of text", inner
    if fault is not None:
        raise fault
    return "text", table


def table_in(data: bytes, request: Request) -> pd.DataFrame:
    """The tidied table in a file that has been taken out of any archive."""
    for kind, (mark, read) in _READ.items():
        if re.match(mark, data):
            table = frames.named(read(data, request), request)
            table = cells.tidy(table, None, request.match_case)
            read_log.recognised("Format", kind)
            # These keep their own types. The others store whole numbers as floats.
            return table if kind in ("Parquet", "Feather") else cells.retyped(table)
    for mark, what in _NOT_READ.items():
        if re.match(mark, data, re.DOTALL):
            raise ValueError(f"this is {what}")
    if unpacking.is_zip(data):
        kind, table = "xlsx", sheets.workbook(data, request)
    else:
        kind, table = _from_text(unpacking.as_utf8(data, request.encoding), request)
    table.attrs[cells.FROM_TEXT] = True
    read_log.recognised("Format", kind)
    return table
