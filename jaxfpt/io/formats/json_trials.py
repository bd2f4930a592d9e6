"""The trials in JSON, however a program or its host has wrapped them.

A trial is an object that has a name for the times, or that stands among such objects. Each takes
the plain values of the objects around it, such as the participant's code.
"""

import io
import json
import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, experiment_software
from jaxfpt.io.formats import frames, limits
from jaxfpt.io.formats.faults import Empty, NoTrials
from jaxfpt.io.request import Request

Record = dict[str, Any]

# Where a file has several lists of trials, this column says which each trial was in.
_PART = "json_part"

# The columns of psiTurk's trialdata.csv, whose first is "worker:assignment".
_PSITURK = ("participant", "current_trial", "timestamp", "trialdata")

_BETWEEN = re.compile(r"[\s,]*+")
_EMBEDDED = re.compile(r'\s*+(\[\s*+)?\{\s*+"')
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


class Malformed(ValueError):
    """Text that is not JSON."""


def _depth(data: bytes) -> int:
    """How deeply brackets nest outside strings."""
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    brackets = marks[~np.logical_xor.accumulate(marks == ord('"')) & (marks != ord('"'))]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(np.where(opens, 1, -1)).max(initial=0))


def _documents(text: str) -> list[Any]:
    """The values in a text: one, or one on each line, or several end to end."""
    if _depth(text.encode(errors="replace")) > limits.MOST_JSON_DEPTH:
        raise ValueError(f"this JSON is nested over the limit of {limits.MOST_JSON_DEPTH} levels")
    decoder, values, at = json.JSONDecoder(strict=False), [], 0
    while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, at = decoder.raw_decode(text, at)
        except ValueError as error:
            raise Malformed(f"this JSON is damaged or cut short: {error}") from None
        values.append(value)
    return values


def _is_plain(value: object) -> bool:
    return not (
        isinstance(value, list | dict) or (isinstance(value, str) and _EMBEDDED.match(value))
    )


def _by_column(value: Record) -> list[Record] | None:
    """The rows of an object that has a list for each column, as R and pandas can write."""
    names, rows = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(rows, list):
        fitting = [x for x in rows if isinstance(x, list) and len(x) == len(names)]
        if len(fitting) == len(rows):
            return [dict(zip(map(str, names), x, strict=True)) for x in rows]
    if value and all(isinstance(x, dict) and all(map(str.isdigit, x)) for x in value.values()):
        by_label: dict[str, Record] = {}
        for name, column in value.items():
            for label, cell in column.items():
                by_label.setdefault(label, {})[name] = cell
        return list(by_label.values())
    return None


class _TrialFinder:
    """Collects the trials of a document in their order."""

    def __init__(self, request: Request, size: int) -> None:
        self._size, self._inherited = size, 0
        self._is_time = cache(lambda name: bool(request.wanted.times([name])))
        self._is_header = cache(experiment_software.is_header)
        self._shared: set[str] = set()
        self.rows: list[Record] = []
        # These lack a name for the times. Some are missed trials, and others are no rows at all.
        # Each is listed by its place, with the names that it had before it inherited any.
        self.doubtful: dict[int, set[str]] = {}

    def _has_times(self, value: object) -> bool:
        return isinstance(value, dict) and any(map(self._is_time, value))

    def _is_trial(self, value: object) -> bool:
        if not isinstance(value, dict):
            return False
        if self._is_header(tuple(value)):
            return True
        times = [x for name, x in value.items() if self._is_time(name)]
        inner = (x for field in value.values() if isinstance(field, list) for x in field)
        is_single = any(not isinstance(x, list | dict) for x in times)
        return is_single and not any(map(self._has_times, inner))

    def _count(self) -> int:
        return len(self.rows) - len(self.doubtful)

    def _share(self, values: Record, first: int) -> None:
        """Give the rows from `first` on the values that they lack."""
        if not values or first == len(self.rows):
            return
        self._shared |= values.keys()
        self._inherited += len(values) * (len(self.rows) - first)
        limits.check_shape(self._inherited // len(values), len(values), self._size)
        for row in self.rows[first:]:
            row.update({name: x for name, x in values.items() if name not in row})

    def parts(self, items: Iterable[tuple[object, Any]], wrappings: int) -> bool:
        """Search each value, and say whether any held trials."""
        spans = {}
        for key, value in items:
            first, before = len(self.rows), self._count()
            self.visit(value, wrappings)
            if self._count() > before:
                spans[key] = first, len(self.rows)
        if sum(end - first > 1 for first, end in spans.values()) > 1:
            for key, (first, end) in spans.items():
                for row in self.rows[first:end]:
                    row[_PART] = f"{key!s:.100}/{row[_PART]}" if _PART in row else f"{key!s:.100}"
        return bool(spans)

    def _columns(self, value: Record) -> bool:
        """Take an object with a list of times as a table, whose columns are its lists."""
        times = [x for name, x in value.items() if self._is_time(name) and isinstance(x, list)]
        if not times or any(isinstance(x, dict) for x in times[0]):
            return False
        lists = {name: x for name, x in value.items() if isinstance(x, list)}
        count, first = len(times[0]), len(self.rows)
        whole = {name: x for name, x in lists.items() if len(x) == count}
        self.rows += [{name: x[i] for name, x in whole.items()} for i in range(count)]
        self._share({name: x for name, x in value.items() if _is_plain(x)}, first)
        return True

    def _object(self, value: Record, wrappings: int) -> None:
        if self._is_trial(value):
            self.rows.append(value)
        elif (rows := _by_column(value)) and self._has_times(rows[0]):
            self.rows += rows
        elif not self._columns(value):
            first = len(self.rows)
            holding = self.parts(value.items(), wrappings)
            self._share({name: x for name, x in value.items() if _is_plain(x)}, first)
            if not holding:
                self.doubtful[len(self.rows)] = set(value)
                self.rows.append(value)

    def visit(self, value: Any, wrappings: int) -> None:
        if isinstance(value, dict):
            self._object(value, wrappings)
        elif isinstance(value, list):
            if 2 * sum(map(self._is_trial, value)) > len(value):
                self.rows += [x for x in value if isinstance(x, dict)]
            else:
                self.parts(enumerate(value, 1), wrappings)
        elif isinstance(value, str) and _EMBEDDED.match(value):
            limits.check_wrappings(wrappings + 1)
            try:
                inner = _documents(value)
            except Malformed:
                if re.search(r'"(rt|trial_type)"', value):
                    raise
                return
            self.visit(inner, wrappings + 1)

    def trials(self) -> list[Record]:
        """The rows, with those doubtful ones that mostly have the same names."""
        usual = {x for i, row in enumerate(self.rows) if i not in self.doubtful for x in row}
        usual -= self._shared
        unlike = {i for i, names in self.doubtful.items() if 2 * len(names & usual) <= len(names)}
        if unlike and usual:
            notice(
                "Objects that have no time and are unlike the trials are not counted as rows. The "
                "first has the names %s",
                columns.listed(sorted(self.doubtful[min(unlike)]), most=5),
            )
        return [row for i, row in enumerate(self.rows) if i not in unlike]


def _longest_list(documents: list[Any]) -> list[Record]:
    """Where nothing names the times, the objects that are most likely the trials."""
    values = [documents, *documents]
    values += [x for value in documents if isinstance(value, dict) for x in value.values()]
    lists = [
        [x for x in value if isinstance(x, dict)] for value in values if isinstance(value, list)
    ]
    return max(lists, key=len)


def read(data: bytes, request: Request) -> pd.DataFrame:
    documents, finder = _documents(data.decode()), _TrialFinder(request, len(data))
    if not any(documents):
        raise Empty("there are no trials")
    finder.visit(documents, 0)
    if not any(rows := finder.trials() or _longest_list(documents)):
        raise NoTrials("this JSON has no list of trials, each an object with its time and choice")
    return frames.from_records(rows, request, len(data))


def within_cells(data: bytes, request: Request) -> pd.DataFrame | None:
    """The trials of a CSV file whose cells hold JSON, as psiTurk and Qualtrics write; or None."""
    if b'{""' not in data:
        return None
    try:
        width = re.sub(rb'"[^"]*+"', b"", data).partition(b"\n")[0].count(b",") + 1
        limits.check_shape(data.count(b"\n"), width, len(data))
        cells = pd.read_csv(io.BytesIO(data), header=None, dtype=object, keep_default_na=False)
    except ValueError:
        return None
    rows = cells.to_numpy().tolist()
    has_header = not any(_EMBEDDED.match(str(x)) for x in rows[0])
    names = list(map(str, rows[0])) if has_header else [f"column_{i + 1}" for i in cells.columns]
    if not has_header and len(names) == len(_PSITURK) and ":" in str(rows[0][0]):
        names = list(_PSITURK)
    finder = _TrialFinder(request, len(data))
    finder.parts(enumerate((dict(zip(names, x, strict=True)) for x in rows[has_header:]), 1), 0)
    trials = finder.trials()
    return frames.from_records(trials, request, len(data)) if trials else None
