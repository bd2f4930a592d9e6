"""The table in a file, whose format is told from its content and never from its name."""

import re
from collections.abc import Callable, Collection
from pathlib import PurePath

import pandas as pd

from jaxfpt.io import cells, read_log, times
from jaxfpt.io.experiment_software import eprime, fastdm, jspsych
from jaxfpt.io.formats import (
    archives,
    arrow,
    encodings,
    frames,
    json_trials,
    labelled,
    limits,
    matlab,
    r_data,
    records,
    text,
    workbook,
)
from jaxfpt.io.request import Request

# Each format has a pattern for its first bytes.
_READ: dict[str, tuple[bytes, Callable[[bytes, Request], pd.DataFrame]]] = {
    "Parquet": (rb"PAR1", arrow.parquet),
    "Feather": (rb"ARROW1\0\0|FEA1\0", arrow.feather),
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", labelled.stata),
    "SPSS": (rb"\$FL[23]@", labelled.spss),
    "R": (rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", r_data.read),
    "MATLAB": (rb"MATLAB 5\.0 MAT-file", matlab.read),
}
_AS_CSV = "Export the trials as CSV"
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
    rb"CDF[\x01\x02\x05]": f"a netCDF file. {_AS_CSV}",
    rb"\x93NUMPY": "a NumPy array. Load it with numpy.load, and pass a DataFrame",
    rb"SQLite format 3\0": "an SQLite database. Query it with pandas.read_sql, and pass the result",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS data set. Load it with pandas.read_sas, and pass the result",
    rb"SR_RESEARCH": f"an EyeLink recording (.edf). {_AS_CSV}",
    rb"%PDF-": f"a PDF document. {_AS_CSV}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "a picture, not a table",
    rb"RIFF.{4}(WAVE|AVI )|OggS\0|\0\0\0.ftyp": "a recording of sound or video, not a table",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]": (
        "a 7z, RAR, Zstandard or tar archive. Unpack it first"
    ),
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch them with git lfs pull",
    rb"(\.\./|/)*+(\.git/)?annex/objects/": (
        "a git-annex pointer, not the data. Fetch them with datalad get"
    ),
    rb"(?i:\s*+<(!doctype html|html))": "a web page, not a table. Download the raw file",
}
_OTHER_ZIPS = {
    "word/document.xml": f"a Word document. {_AS_CSV}",
    "META-INF/manifest.xml": f"an OpenDocument file, such as .ods. {_AS_CSV}",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb). Save it as xlsx",
    "Index/Document.iwa": f"a Numbers document. {_AS_CSV}",
}


def is_workbook(members: Collection[PurePath]) -> bool:
    """Whether a zip archive is an xlsx file. Other documents that are archives are refused."""
    for name, what in _OTHER_ZIPS.items():
        if PurePath(name) in members:
            raise ValueError(f"this is {what}")
    if members and all(x.suffix == ".npy" for x in members):
        raise ValueError("this is a NumPy archive. Load it with numpy.load, and pass a DataFrame")
    return PurePath("[Content_Types].xml") in members or PurePath("xl/workbook.xml") in members


def _has_times(table: pd.DataFrame, request: Request) -> bool:
    return bool(times.candidates(table, request.wanted))


def _delimited(data: bytes, request: Request) -> pd.DataFrame:
    if len(pieces := jspsych.pieces(data)) == 1:
        return text.read(fastdm.with_plain_header(data), request)
    tables = [text.read(x, request._replace(match_case=True)) for x in pieces]
    width = len({name for table in tables for name in table.columns})
    limits.check_shape(sum(map(len, tables)), width, len(data))
    whole = pd.concat(tables, ignore_index=True)
    return cells.tidy(whole, cells.Decimal(), request.match_case)


def _from_text(data: bytes, request: Request) -> tuple[str, pd.DataFrame]:
    if eprime.is_log(data):
        return "E-Prime's log", records.table(eprime.frames(data), request, len(data))
    fault: ValueError | None = None
    if re.match(rb'\s*+(\{|\[\s*+[\[{\]]|"(\[\{|\{)\\")', data):
        try:
            return "JSON", json_trials.read(data, request)
        except json_trials.Malformed as error:
            fault = error  # A table may have a line of JSON above its header.
    table = None
    try:
        if _has_times(table := _delimited(data, request), request):
            return "text", table
    except ValueError as error:
        fault = fault or error
    if (inner := json_trials.within_cells(data, request)) is not None:
        return "JSON in the cells of text", inner
    if fault is not None:
        raise fault
    return "text", table


def _recognised(data: bytes, request: Request) -> tuple[str, pd.DataFrame]:
    for kind, (mark, read) in _READ.items():
        if re.match(mark, data):
            table = frames.named(read(data, request), request)
            table = cells.tidy(table, None, request.match_case)
            # These keep their own types. The others store whole numbers as floats.
            return kind, table if kind in ("Parquet", "Feather") else cells.retyped(table)
    for mark, what in _NOT_READ.items():
        if re.match(mark, data, re.DOTALL):
            raise ValueError(f"this is {what}")
    if archives.is_zip(data):
        sheet = encodings.as_utf8(workbook.as_text(data, request), "utf-8")
        return "xlsx", text.read(sheet, request)
    return _from_text(encodings.as_utf8(data, request.encoding), request)


def table_in(data: bytes, request: Request) -> pd.DataFrame:
    """The tidied table in a file that has been taken out of any archive."""
    kind, table = _recognised(data, request)
    read_log.recognised("Format", kind)
    return table
