"""Where the header of a text is, and what separates its fields."""

import csv
from collections import Counter
from functools import cache
from typing import NamedTuple

from jaxfpt._notices import notice
from jaxfpt.io import cells, experiment_software, names
from jaxfpt.io.column_names import Wanted
from jaxfpt.io.experiment_software import fastdm
from jaxfpt.io.formats import frames, limits
from jaxfpt.io.formats.faults import Empty, NoHeader
from jaxfpt.io.request import Request

# A space stands for any run of white space.
_SEPARATORS = ("\t", ";", ",", "|", " ")


class Header(NamedTuple):
    above: int  # the number of lines above the header
    body: int  # the line at which the rows begin
    separator: str
    names: list[str]


def fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    return [list(map(names.trimmed, fields(x.lstrip("#\ufeff"), separator))) for x in lines]


def _naming_times(
    lines: list[str], rows: list[list[str]], separator: str, wanted: Wanted
) -> tuple[tuple[bool, ...], Header] | None:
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
    return rank, Header(first, first + 1, separator, row)


def _by_width(split: dict[str, list[list[str]]]) -> Header:
    """The first line that has the usual number of fields."""
    found = []
    for separator, rows in split.items():
        if widths := Counter(len(row) for row in rows if row):
            width, count = widths.most_common(1)[0]
            first = next(i for i, row in enumerate(rows) if len(row) == width)
            rank = (width > 1, separator != " ", count)
            found.append((rank, Header(first, first + 1, separator, rows[first])))
    if not found:
        raise Empty("the file is empty")
    return max(found, key=lambda pair: pair[0])[1]


def _refuse_unnamed(header: Header, rows: list[list[str]]) -> None:
    """Stop if the line that would be the header has numbers just where the next row has."""
    limits.check_shape(0, len(header.names), 0)
    rows = [x for x in rows[header.above :] if len(x) == len(header.names)]
    numeric = [list(map(cells.is_number, row)) for row in rows[:2]]
    if any(numeric[0]) and (numeric[0] == numeric[-1] or 2 * sum(numeric[0]) > sum(numeric[-1])):
        raise NoHeader(rows[0])


def _given(lines: list[str], request: Request, given: list[str]) -> Header:
    """Find the separator that gives as many fields as there are names."""
    lines = ["" if x.startswith("#") else x for x in lines]
    split = {x: _rows(lines, x) for x in _SEPARATORS}
    usual = _by_width(split)
    for separator in (usual.separator, *_SEPARATORS):
        rows = [(i, row) for i, row in enumerate(split[separator]) if any(row)]
        widths = [len(row) - (len(row) > len(given) and not row[-1]) for _, row in rows]
        fitting = [pair for pair, width in zip(rows, widths, strict=True) if width == len(given)]
        if 2 * len(fitting) > len(rows) and (len(given) > 1 or len(usual.names) == 1):
            break
    else:
        raise frames.wrong_count(len(usual.names), request)
    # A first row that lacks some fields is still a trial, if it has a number and two fields.
    first, row = next(
        (i, row)
        for i, row in rows
        if i == fitting[0][0] or (len(row) > 1 and cells.is_number(row[0]))
    )
    others = {cell for i, own in fitting if i > first for cell in own}
    is_header = not any(cells.is_number(x) or x in cells.MISSING[1:] or x in others for x in row)
    if is_header:
        notice("The given names replace those of the header, %s", ", ".join(row)[:200])
    return Header(first, first + is_header, separator, given + [""] * (len(row) > len(given)))


def find(lines: list[str], request: Request) -> Header:
    if request.columns is not None:
        return _given(lines, request, list(map(names.trimmed, request.columns)))
    # All the separators that are absent give the same rows, so the first stands for the rest.
    absent = [x for x in _SEPARATORS if x != " " and not any(x in line for line in lines)]
    split = {x: _rows(lines, x) for x in _SEPARATORS if x not in absent[1:]}
    for separator, rows in split.items():
        if experiment_software.is_header(rows[0]) or fastdm.is_header(rows[0]):
            return Header(0, 1, separator, rows[0])
    # If the column that was asked for is absent, the usual names may still show the header.
    for wanted in dict.fromkeys([request.wanted, Request().wanted]):
        found = [_naming_times(lines, rows, x, wanted) for x, rows in split.items()]
        if ranked := list(filter(None, found)):
            return max(ranked, key=lambda pair: pair[0])[1]
    header = _by_width(split)
    _refuse_unnamed(header, split[header.separator])
    return header
