"""A table from delimited text: its header, separator and decimal mark, and the rows that count."""

import csv
import re
import tempfile
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, experiment_software, names, read_log
from jaxfpt.io.cells import Decimal
from jaxfpt.io.column_names import Wanted
from jaxfpt.io.experiment_software import toolboxes
from jaxfpt.io.formats import frames, limits
from jaxfpt.io.formats.faults import Empty, NoHeader
from jaxfpt.io.request import Request

# A space stands for any run of white space.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# The header and the dialect are found from this much of the beginning.
_HEAD_LINES, _HEAD_BYTES = 300, 2**20
_BLOCK_BYTES = 2**18
_RULE = re.compile(rb'[-=_+*:|,; \t"]++')
_UNIT = re.compile(r"(?i)[(\[]?(in )?(ms|msec|s|secs?|(milli)?seconds)[)\]]?")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|mean|average|median|std|stdev|count)( \w+)?:?")


class _Header(NamedTuple):
    above: int  # the number of lines above the header
    body: int  # the line at which the rows begin
    separator: str
    names: list[str]


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    return [list(map(names.trimmed, _fields(x.lstrip("#\ufeff"), separator))) for x in lines]


def _naming_times(
    lines: list[str], rows: list[list[str]], separator: str, wanted: Wanted
) -> tuple[tuple[bool, ...], _Header] | None:
    """The line that names a column of times, and a rank to compare it with other separators'.

    A title above the header may seem to name the times too, so the later line is preferred.
    """
    # Cells repeat.
    is_time = cache(lambda cell: bool(wanted.times([cell])))
    timed = [i for i, row in enumerate(rows) if any(row) and any(map(is_time, row))]
    both = [i for i in timed if wanted.choices(rows[i], wanted.times(rows[i])[0])]
    both = both if wanted.choice is not None else []
    spoken = [i for i in both or timed if not lines[i].startswith("#")] or both or timed
    if not spoken:
        return None
    # A cell such as 'slow rt' seems to name the times too, but its row holds numbers.
    worded = [i for i in spoken if not any(map(cells.is_number, rows[i]))]
    row = rows[(worded or spoken[:1])[-1]]
    first = next(i for i in spoken if rows[i] == row)
    fitting = [abs(len(x) - len(row)) <= (len(x) > 1) for x in rows[first + 1 :] if x]
    is_split = len(row) > 1
    rank = (2 * sum(fitting) >= len(fitting), bool(both), separator != " " and is_split, is_split)
    return rank, _Header(first, first + 1, separator, row)


def _by_width(split: dict[str, list[list[str]]]) -> _Header:
    """The first line that has the usual number of fields."""
    ranked = []
    for separator, rows in split.items():
        if widths := Counter(len(row) for row in rows if row):
            width, count = widths.most_common(1)[0]
            first = next(i for i, row in enumerate(rows) if len(row) == width)
            rank = (width > 1, separator != " ", count)
            ranked.append((rank, _Header(first, first + 1, separator, rows[first])))
    if not ranked:
        raise Empty("the file is empty")
    return max(ranked, key=lambda pair: pair[0])[1]


def _refuse_unnamed(header: _Header, rows: list[list[str]]) -> None:
    """Stop if the line that would be the header has numbers just where the next row has."""
    limits.check_shape(0, len(header.names), 0)
    rows = [x for x in rows[header.above :] if len(x) == len(header.names)]
    numeric = [list(map(cells.is_number, row)) for row in rows[:2]]
    if any(numeric[0]) and (numeric[0] == numeric[-1] or 2 * sum(numeric[0]) > sum(numeric[-1])):
        raise NoHeader(rows[0])


def _stated_header(lines: list[str], request: Request, stated: list[str]) -> _Header:
    """Find the separator that gives as many fields as there are names."""
    lines = ["" if x.startswith("#") else x for x in lines]
    split = {x: _rows(lines, x) for x in _SEPARATORS}
    usual = _by_width(split)
    for separator in (usual.separator, *_SEPARATORS):
        rows = [(i, row) for i, row in enumerate(split[separator]) if any(row)]
        widths = [len(row) - (len(row) > len(stated) and not row[-1]) for _, row in rows]
        fitting = [pair for pair, width in zip(rows, widths, strict=True) if width == len(stated)]
        if 2 * len(fitting) > len(rows) and (len(stated) > 1 or len(usual.names) == 1):
            break
    else:
        raise frames.wrong_count(len(usual.names), request)
    # A first row that lacks some fields is still a trial, if it has a number and two fields.
    first, row = next(
        (i, row)
        for i, row in rows
        if i == fitting[0][0] or (len(row) > 1 and cells.is_number(row[0]))
    )
    others = {cell for i, later in fitting if i > first for cell in later}
    is_header = not any(cells.is_number(x) or x in cells.MISSING[1:] or x in others for x in row)
    if is_header:
        notice("The given names replace those of the header, %s", ", ".join(row)[:200])
    is_wider = len(row) > len(stated)
    return _Header(first, first + is_header, separator, [*stated, ""] if is_wider else stated)


def _find_header(lines: list[str], request: Request) -> _Header:
    if request.columns is not None:
        return _stated_header(lines, request, list(map(names.trimmed, request.columns)))
    # All the separators that are absent give the same rows, so the first stands for the rest.
    absent = [x for x in _SEPARATORS if x != " " and not any(x in line for line in lines)]
    split = {x: _rows(lines, x) for x in _SEPARATORS if x not in absent[1:]}
    for separator, rows in split.items():
        if experiment_software.is_header(rows[0]) or toolboxes.is_fastdm_header(rows[0]):
            return _Header(0, 1, separator, rows[0])
    # If the column that was asked for is absent, the usual names may still show the header.
    for wanted in dict.fromkeys([request.wanted, Request().wanted]):
        headers = [_naming_times(lines, rows, x, wanted) for x, rows in split.items()]
        if ranked := list(filter(None, headers)):
            return max(ranked, key=lambda pair: pair[0])[1]
    header = _by_width(split)
    _refuse_unnamed(header, split[header.separator])
    return header


def _has_leading_zero(body: bytes) -> bool:
    """Whether any number is written as 01 is."""
    for first in range(0, len(body), _BLOCK_BYTES):
        codes = np.frombuffer(body[max(first - 2, 0) : first + _BLOCK_BYTES], np.uint8)
        is_digit = codes - ord("0") < 10
        begins = ~is_digit[:-2] & (codes[:-2] != ord("."))
        if (begins & (codes[1:-1] == ord("0")) & is_digit[2:]).any():
            return True
    return body[:1] == b"0" and body[1:2].isdigit()


def _parsed(body: bytes, header: _Header, decimal: Decimal) -> pd.DataFrame:
    """Parse the text below a header into numbered columns, keeping blank lines as rows."""
    separator, width = header.separator, len(header.names)
    missing: dict[int, tuple[str, ...]] = dict.fromkeys(range(width), cells.MISSING)
    if separator == " ":
        # Between spaces, an empty cell can only be the end of a row that is too short.
        missing[width - 1] = cells.MISSING[1:]
    # Skipping spaces nearly doubles the time, so it is asked for only where it may matter.
    is_spaced = b" " in body and (separator.encode() + b" " in body or b"\n " in b"\n" + body)
    parse = partial(
        pd.read_csv,
        sep=r"\s+" if separator == " " else separator,
        names=range(width),
        index_col=False,
        # Between commas, a decimal comma is in quotes, and is read later.
        decimal="." if separator == "," else decimal.mark,
        keep_default_na=False,
        na_values=missing,
        skipinitialspace=is_spaced,
        skip_blank_lines=False,
    )
    try:
        # Pandas parses a file on disk in parallel pieces, which it does not do for bytes.
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            (path := Path(folder, "body")).write_bytes(body)
            table = parse(path)
            people = [i for i, x in enumerate(header.names) if cells.holds_codes_of_people(x)]
            kinds = {table[i].dtype.kind for i in people}
            # Pieces may disagree on a type, and numbers may merge codes such as 1.1 and 1.10.
            if said or "f" in kinds or ("i" in kinds and _has_leading_zero(body)):
                table = parse(path, dtype=dict.fromkeys(people, str), low_memory=False)
            return table
    except pd.errors.ParserWarning:
        raise ValueError("some rows have more fields than the header has names") from None
    except pd.errors.ParserError as error:
        cause = str(error).strip().rpartition("C error: ")[2]
        if long := re.match(r"Expected \d+ fields in line (\d+)", cause):
            cause = f"row {long[1]} has more fields than the header has names"
        raise ValueError(f"this is not a well-formed table: {cause}") from None


def _rows_labelled(table: pd.DataFrame, places: range, pattern: re.Pattern[str]) -> np.ndarray:
    """Mark the rows at these places that have such a label, in a column where that is odd.

    It is odd if no other row has it, and the other cells are numbers or labels that recur. So a
    word in a column of stimuli is not.
    """
    marked = np.zeros(len(table), bool)
    for (row, place), cell in np.ndenumerate(table.iloc[list(places)].to_numpy(object)):
        if isinstance(cell, str) and pattern.fullmatch(cell.strip()):
            counts = table.iloc[:, place].astype(object).value_counts()
            lone = [str(x).strip() for x in counts.index[counts == 1]]
            if counts[cell] == 1 and all(cells.is_number(x) or pattern.fullmatch(x) for x in lone):
                marked[places[row]] = len(table) > 1
    return marked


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
        filling = b' \t"' + separator.encode() if table.shape[1] > 2 else b" \t"
        for i in np.flatnonzero(blank[: len(lines)]):
            blank[i] = not lines[i].strip(filling)
    return blank


def _is_rule(line: bytes) -> bool:
    return bool(_RULE.fullmatch(line) and re.search(rb"--|==|__|-.-.-", line))


def _begins_with_rule(body: bytes) -> bool:
    """Whether a line of dashes underlines the header. One that recurs is a missed trial."""
    line = body[: max(body.find(b"\n"), 0)]
    return _is_rule(line) and body.find(b"\n" + line + b"\n", len(line)) < 0


def _is_footer(line: bytes, header: _Header, is_ruled: bool) -> bool:
    """Whether the last line is a rule, or a remark such as END OF FILE."""
    if _is_rule(line):
        return is_ruled
    text = line.decode(errors="replace").strip()
    is_alone = header.separator not in text and '"' not in text and len(header.names) > 1
    is_remark = re.search(r"[^\W\d]{2}", text) and (" " in text or len(header.names) > 2)
    return bool(is_alone and is_remark and not text.startswith("#"))


def _alone(table: pd.DataFrame, pattern: str) -> np.ndarray:
    """Mark the rows that have only a first cell, which matches a pattern."""
    lone = table[0][table[table.shape[1] - 1].isna()] if table.shape[1] > 1 else table[0]
    texts = [x for x in lone.unique().tolist() if isinstance(x, str) and re.match(pattern, x)]
    if not texts:
        return np.zeros(len(table), bool)
    marked = table[table[0].isin(texts)]
    return table.index.isin(marked.index[marked.iloc[:, 1:].isna().all(axis=1)])


def _rows_only(body: bytes, header: _Header, decimal: Decimal) -> pd.DataFrame:
    """The table, without blank rows, rules, comments, repeats of the header and any footer."""
    separator, titles = header.separator, header.names
    if is_ruled := _begins_with_rule(body):
        body = body[body.find(b"\n") :]
    end = body.rfind(b"\n")
    footer = body[end + 1 :] if end != 0 and _is_footer(body[end + 1 :], header, is_ruled) else None
    if footer == body:
        raise Empty("there are no trials")
    body = body if footer is None else body[:end]
    limits.check_shape(body.count(b"\n") if len(titles) > 10 else 0, len(titles), len(body))
    table = _parsed(body, header, decimal)
    first, last, count = table[0], table[len(titles) - 1], len(table)
    if footer is not None:
        notice("Left out the last line, which is not a row: %.60r", footer.decode(errors="replace"))
        read_log.left_out(pd.Index([count]), "that are a footer")
    is_spaced = separator == " " and last.dtype.kind == "O"
    short = last.eq("") if is_spaced else pd.Series(False, table.index)
    if short.any():
        table = table.mask(table.eq(""))
    blank, rules = _blank(table, body, separator), (table.index == 0) & is_ruled
    if first.dtype.kind == "O" and len(titles) > 1:
        rules |= _alone(table, r"[-=_*`~]{3,}$")
    table = columns.without(table, rules, "that are a rule of dashes")
    table = columns.without(table, blank[~rules], "that are blank")
    if first.dtype.kind == "O" and len(table) and b"#" in body:
        table = columns.without(table, _alone(table, "#"), "that are comments")
    if all(table[i].dtype.kind == "O" for i, name in enumerate(titles) if name):
        same = [table[i].astype(str).str.strip('\ufeff" ') == x for i, x in enumerate(titles) if x]
        is_header = pd.concat(same, axis=1).all(axis=1)
        table = columns.without(table, is_header, "that repeat the header")
    is_worded = len(table) and not any(map(cells.is_number, map(str, table.iloc[0])))
    units = _rows_labelled(table, range(1 if is_worded else 0), _UNIT)
    # A dash stands for no unit. A trial with no response would still have its conditions.
    units[:1] |= bool(is_worded) and len(titles) > 2 and set(table.iloc[0].dropna()) == {"-"}
    table = columns.without(table, units, "that give the units")
    totals = _rows_labelled(table, range(len(table))[-6:], _TOTAL)
    table = columns.without(table, totals, "that are totals")
    if (short := short[table.index]).any():
        raise ValueError(
            f"there are fewer fields than names {columns.describe_rows(short, short)}. Between "
            "spaces an empty cell cannot be told from the next: write NA there"
        )
    return table if len(table) == count else cells.retyped(table)


def _has_row_names(header: _Header, lines: list[str], rows: list[list[str]]) -> bool:
    """R leaves no place in the header for its row names. Between commas it quotes them."""
    are_longer = all(len(row) == len(header.names) + 1 and row[-1].strip() for row in rows)
    are_quoted = header.separator != "," or all(x.startswith('"') for x in lines)
    return bool(rows) and are_longer and are_quoted and len({row[0] for row in rows}) == len(rows)


def read(data: bytes, request: Request) -> pd.DataFrame:
    """The tidied table in UTF-8 text, indexed by row from 0 below its header."""
    head = data[:_HEAD_BYTES].split(b"\n", _HEAD_LINES)[:_HEAD_LINES]
    if len(head) == 1 and len(data) > _HEAD_BYTES:
        raise ValueError("the first line is over a megabyte long, so this is not a table of trials")
    lines = [line.decode(errors="replace") for line in head]
    header = _find_header(lines, request)
    if not any(header.names):
        raise ValueError("there is no header that names the columns")
    limits.check_shape(0, len(header.names), len(data))
    if above := sum(bool(x.strip()) for x in lines[: header.above]):
        place = "the header" if header.body > header.above else "the first row"
        notice("Skipped %d %s above %s", above, "line" if above == 1 else "lines", place)
    below = [x for x in lines[header.body :] if x.strip()]
    rows = [_fields(x, header.separator) for x in below]
    if request.columns is None and _has_row_names(header, below, rows):
        header = header._replace(names=["", *header.names])
    timed = set(request.wanted.times(header.names))
    times = [x for row in rows for x, name in zip(row, header.names, strict=False) if name in timed]
    decimal = cells.decimal_in(times, (x for row in rows for x in row), stated=request.decimal)
    end = len(data)
    while data.endswith((b"\n", b"\x1a"), 0, end):
        end -= 1
    body = data[sum(map(len, head[: header.body])) + header.body : end]
    if not body or body.isspace() or not len(table := _rows_only(body, header, decimal)):
        raise Empty("there are no trials")
    table = table[[i for i, name in enumerate(header.names) if name or table[i].notna().any()]]
    table = table.set_axis([header.names[i] or f"Unnamed: {i}" for i in table.columns], axis=1)
    table = frames.named(table, request._replace(columns=None))
    return cells.tidy(table, decimal, request.match_case)
