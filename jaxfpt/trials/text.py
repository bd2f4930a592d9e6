"""A table from text, whatever its encoding, separator and decimal mark."""

import codecs
import csv
import re
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.trials import cells, columns, names
from jaxfpt.trials.cells import Decimal
from jaxfpt.trials.conventions import Wanted
from jaxfpt.trials.parsing import parse

# The byte order marks of UTF-32 begin as those of UTF-16 do, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# A space stands for any run of white space.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# The header and the dialect are found from this much of the beginning.
_HEAD_LINES, _HEAD_BYTES = 300, 2**20


def _encoding(data: bytes) -> str | None:
    """Detect the encoding from a byte order mark, or from the zero bytes of UTF-16."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    return (
        None if abs(even - odd) <= len(data[:400]) / 4 else f"utf-16-{'be' if even > odd else 'le'}"
    )


def _western(data: bytes) -> str:
    """Decode as UTF-8 where that is valid and as Windows-1252 elsewhere: a file may mix them."""

    def letters(match: re.Match[str]) -> str:
        return match[0].encode(errors="surrogateescape").decode("cp1252")

    try:
        return data.decode()
    except UnicodeDecodeError:
        if b"\0" not in data:
            notice("Reading text that is not UTF-8 as Windows-1252. For another: --encoding")
        return re.sub("[\udc80-\udcff]+", letters, data.decode(errors="surrogateescape"))


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    name = _encoding(data) or encoding
    if name is None and data.isascii():
        return data
    try:
        return (_western(data) if name is None else data.decode(name)).encode()
    except LookupError:
        raise ValueError(f"there is no encoding {name!r}. Give one such as cp1250") from None
    except UnicodeError:
        raise ValueError(
            f"this is not text in {name or 'cp1252'}. If it is text, name its encoding: "
            "--encoding cp1250"
        ) from None


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


class _Header(NamedTuple):
    line: int
    separator: str
    names: list[str]


def _header(lines: list[str], wanted: Wanted) -> _Header:
    """Find the header line and the separator, by looking for the name of a time column.

    A title above the header may seem to name the times too, so the later line is preferred.
    """
    found, fallback = [], []
    # Cells repeat, and so do the lines that several separators leave whole.
    is_time = cache(lambda cell: bool(wanted.times([cell])))
    for separator in _SEPARATORS:
        rows = [_fields(line.lstrip("#\ufeff"), separator) for line in lines]
        rows = [list(map(names.trimmed, row)) for row in rows]
        timed = [
            i for i, row in enumerate(rows) if any(map(str.strip, row)) and any(map(is_time, row))
        ]
        both = [i for i in timed if wanted.choices(rows[i], wanted.times(rows[i])[0])]
        both = both if wanted.choice is not None else []
        spoken = [i for i in both or timed if not lines[i].startswith("#")] or both or timed
        widths = Counter(len(row) for row in rows if row)
        if spoken:
            # A cell such as 'slow rt' seems to name the times too, but its row holds numbers.
            worded = [i for i in spoken if not any(map(cells.is_number, rows[i]))]
            row = rows[(worded or spoken[:1])[-1]]
            first = next(i for i in spoken if rows[i] == row)
            fitting = [abs(len(x) - len(row)) <= (len(x) > 1) for x in rows[first + 1 :] if x]
            rank = (
                2 * sum(fitting) >= len(fitting),
                bool(both),
                separator != " " and len(row) > 1,
                len(row) > 1,
            )
            found.append((rank, _Header(first, separator, row)))
        elif widths:
            width, count = widths.most_common(1)[0]
            first = next(i for i, row in enumerate(rows) if len(row) == width)
            fallback.append(
                ((width > 1, separator != " ", count), _Header(first, separator, rows[first]))
            )
    if not found + fallback:
        raise ValueError("the file is empty")
    return max(found or fallback, key=lambda pair: pair[0])[1]


def _blank(table: pd.DataFrame, body: bytes, separator: str) -> np.ndarray:
    """Mark the blank rows.

    A row that says NA is not blank but a trial with no response. So is a row with a separator and
    no values, in a table of just two columns.
    """
    blank = table[0].isna().to_numpy(copy=True)
    if blank.any():
        blank &= table.isna().all(axis=1).to_numpy()
        lines = body.split(b"\n")
        if len(lines) != len(table):  # Some cells span lines.
            lines = re.sub(rb'"[^"]*"', lambda x: x[0].replace(b"\n", b" "), body).split(b"\n")
        filling = b" \t" + (b'"' + separator.encode()) * (table.shape[1] > 2)
        for i in np.flatnonzero(blank[: len(lines)]):
            blank[i] = not lines[i].strip(filling)
    return blank


def _rows_only(body: bytes, separator: str, header: list[str], decimal: Decimal) -> pd.DataFrame:
    """The table, without blank rows, comments and repeats of the header."""
    table, spaced = parse(body, separator, len(header), decimal), separator == " "
    first, last, count = table[0], table[len(header) - 1], len(table)
    short = last.eq("") if spaced and last.dtype.kind == "O" else pd.Series(False, table.index)
    if short.any():
        table = table.mask(table.eq(""))
    table = columns.without(table, _blank(table, body, separator), "that are blank")
    if first.dtype.kind == "O" and len(table) and b"#" in body:
        marked = table[
            table[0].isin([x for x in first.unique().tolist() if str(x).startswith("#")])
        ]
        comments = marked.index[marked.iloc[:, 1:].isna().all(axis=1)]
        table = columns.without(table, table.index.isin(comments), "that are comments")
    if all(table[i].dtype.kind == "O" for i, name in enumerate(header) if name):
        same = [table[i].astype(str).str.strip('\ufeff" ') == x for i, x in enumerate(header) if x]
        table = columns.without(
            table, pd.concat(same, axis=1).all(axis=1), "that repeat the header"
        )
    if (short := short[table.index]).any():
        raise ValueError(
            f"there are fewer fields than names {columns.describe_rows(short, short)}. Between "
            "spaces an empty cell cannot be told from the next: write NA there"
        )
    return table if len(table) == count else cells.retyped(table)


def read(data: bytes, wanted: Wanted, decimal: str | None) -> tuple[pd.DataFrame, Decimal]:
    """The table in UTF-8 text, indexed by row from 0 below its header; and its decimal mark."""
    if b"\0" in data:
        raise ValueError("this is not text, xlsx or Parquet. Export it as one of those")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    head = data[:_HEAD_BYTES].split(b"\n", _HEAD_LINES)[:_HEAD_LINES]
    lines = [line.decode(errors="replace") for line in head]
    line, separator, header = _header(lines, wanted)
    if not any(header):
        raise ValueError("there is no header that names the columns")
    if above := sum(bool(x.strip()) for x in lines[:line]):
        notice("Skipped %d %s above the header", above, "line" if above == 1 else "lines")
    below = [x for x in lines[line + 1 :] if x.strip()]
    rows = [_fields(x, separator) for x in below]
    # R leaves no place in the header for its row names. Between commas it quotes them.
    numbered = bool(rows) and all(len(row) == len(header) + 1 and row[-1].strip() for row in rows)
    numbered &= separator != "," or all(x.startswith('"') for x in below)
    if numbered and len({row[0] for row in rows}) == len(rows):
        header = ["", *header]
    times = [i for i, name in enumerate(header) if name in wanted.times(header)]
    own = [row[i] for row in rows for i in times if i < len(row)]
    mark = (
        Decimal(decimal, True) if decimal else cells.decimal_in(own, (x for r in rows for x in r))
    )
    end = len(data)
    while data.endswith((b"\n", b"\x1a"), 0, end):
        end -= 1
    body = data[sum(map(len, head[: line + 1])) + line + 1 : end]
    if not body or body.isspace():
        raise ValueError("there are no trials")
    table = _rows_only(body, separator, header, mark)
    table = table[[i for i, name in enumerate(header) if name or table[i].notna().any()]]
    return table.set_axis([header[i] or f"Unnamed: {i}" for i in table.columns], axis=1), mark
