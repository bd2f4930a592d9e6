"""Tables with one name for each column, from the frames and records that others give."""

import json
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, names
from jaxfpt.io.advice import argument, one_of
from jaxfpt.io.formats import limits
from jaxfpt.io.formats.faults import NoTrials
from jaxfpt.io.request import Request


def is_frame(source: object) -> bool:
    return isinstance(source, pd.DataFrame) or (
        type(source).__module__.startswith("polars.") and hasattr(source, "lazy")
    )


def as_pandas(source: pd.DataFrame) -> pd.DataFrame:
    """Convert a pandas or polars frame to one numbered from 0. A named index becomes columns."""
    if not isinstance(source, pd.DataFrame):
        source = pd.DataFrame({x.name: x.to_numpy() for x in source.lazy().collect()})
    levels = [x for x in source.index.names if x is not None and x not in source.columns]
    table = (source.reset_index(levels) if levels else source).reset_index(drop=True)
    return table.rename(columns=lambda x: names.trimmed(x) if isinstance(x, str) else x)


def frame(source: pd.DataFrame) -> pd.DataFrame:
    """As `as_pandas`, for a frame that must not repeat a name."""
    table = as_pandas(source)
    columns.refuse_repeats(table.columns)
    return table


def wrong_count(count: int, request: Request) -> NoTrials:
    named = len(request.columns or ())
    return NoTrials(f"there are {count} columns, but {argument('columns')} names {named}")


def _without_repeats(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Drop exact copies of a column, and number other columns that share a name."""
    places: dict[Hashable, list[int]] = {}
    for i, name in enumerate(table.columns):
        distinct = places.setdefault(name, [])
        if not distinct or not table.iloc[:, i].equals(table.iloc[:, distinct[0]]):
            distinct.append(i)
    new, numbers = {}, Counter[Hashable]()
    for name, distinct in places.items():
        for i in distinct:
            new[i] = name
            while len(distinct) > 1 and new[i] in places:
                numbers[name] += 1
                new[i] = f"{name}_{numbers[name]}"
    if numbers:
        header = list(places)
        times = request.wanted.times(header)
        choices = request.wanted.choices(header, times[0]) if times and request.choice else []
        for name in {*times, *request.wanted.choices(header, request.rt)} & numbers.keys():
            if name in times or name in choices:
                raise one_of(
                    f"more than one column is named {name!r}, so they are numbered from the left",
                    "rt" if name in times else "choice",
                    [new[i] for i in places[name]],
                )
        repeated, first = columns.listed(numbers, most=5), new[places[next(iter(numbers))][0]]
        notice(f"More than one column is named {repeated}, so they are numbered, as {first!r}")
    order = sorted(new)
    return table.iloc[:, order].set_axis([new[i] for i in order], axis=1)


def named(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The table with the names that the request gives, if any, and with no name repeated."""
    if request.columns is not None:
        if len(request.columns) != table.shape[1]:
            raise wrong_count(table.shape[1], request)
        table = table.set_axis(list(map(names.trimmed, request.columns)), axis=1)
    return _without_repeats(table, request) if table.columns.has_duplicates else table


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Formulas would sort the labels, so a factor whose levels have another order stays one.
        trimmed = {x: names.trimmed(str(x)) for x in column.cat.categories}
        levels = [x for x in dict.fromkeys(trimmed.values()) if x not in cells.MISSING]
        if levels != sorted(levels):
            labels = column.astype(object).map(trimmed)
            return labels.where(labels.isin(levels)).astype(pd.CategoricalDtype(levels))
        column = column.astype(object).infer_objects()
    if column.dtype == np.float32:
        # The shortest decimal that gives this number, so that a test such as `coh == 0.1` holds.
        return column.astype(str).astype(float)
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and column.hasnans):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    if column.dtype.kind in "iu" or (column.dtype.kind == "b" and not column.hasnans):
        return column.astype(bool if column.dtype.kind == "b" else np.int64)
    if isinstance(column.dtype, pd.StringDtype | pd.BooleanDtype):
        return pd.Series(column.to_numpy(object, na_value=None), column.index).infer_objects()
    return column


def in_plain_types(table: pd.DataFrame) -> pd.DataFrame:
    """A statistics package's table, with the types that its export as text would be given."""
    table = table.reset_index(drop=True)
    parts = {i: _plain(column) for i, (_, column) in enumerate(table.items())}
    return pd.DataFrame(parts).set_axis([names.trimmed(str(x)) for x in table.columns], axis=1)


def _text(text: str) -> str:
    """JavaScript can cut a string within a letter, and then writes half of it."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def _cell(value: object) -> object:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str)
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(value)
    return _text(value) if isinstance(value, str) else value


def _is_series(value: object) -> bool:
    return isinstance(value, list) and all(
        isinstance(x, float) or (isinstance(x, int) and abs(x) < 2**63) for x in value
    )


def _column(values: list[object]) -> pd.Series:
    """Lists of numbers stay as they are, since they can be series. Other structures become text."""
    if any(isinstance(x, list) for x in values) and all(x is None or _is_series(x) for x in values):
        return pd.Series(values, dtype=object)
    values = list(map(_cell, values))
    are_numbers = all(x is None or type(x) in (int, float) for x in values)
    return pd.to_numeric(pd.Series(values)) if are_numbers else pd.Series(values, dtype=object)


def from_records(rows: Sequence[Mapping[str, Any]], request: Request, size: int) -> pd.DataFrame:
    """The tidied table of rows that map names to values. `size` is that of the file in bytes."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    limits.check_shape(len(rows), len(header), size)
    parts = {i: _column([row.get(name) for row in rows]) for i, name in enumerate(header)}
    whole = pd.DataFrame(parts).set_axis([names.trimmed(_text(x)) for x in header], axis=1)
    whole = named(whole, request._replace(columns=None))
    decimal = cells.decimal_in(stated=request.decimal)
    return cells.retyped(cells.tidy(whole, decimal, request.match_case))
