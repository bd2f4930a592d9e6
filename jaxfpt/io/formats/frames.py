"""Frames as users and libraries give them, with one name for each column."""

from collections import Counter
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, names
from jaxfpt.io.advice import argument, one_of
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


def wrong_count(found: int, request: Request) -> NoTrials:
    given = len(request.columns or ())
    return NoTrials(f"there are {found} columns, but {argument('columns')} names {given}")


def _refuse_if_needed(
    name: Hashable, numbered: list[Hashable], known: list[Hashable], request: Request
) -> None:
    times = request.wanted.times(known)
    choices = request.wanted.choices(known, times[0]) if times and request.choice else []
    for role, found in (("rt", times), ("choice", choices)):
        if name in found:
            cause = f"more than one column is named {name!r}, so they are numbered from the left"
            raise one_of(cause, role, numbered)


def _without_repeats(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Drop exact copies of a column, and number other columns that share a name."""
    places: dict[Hashable, list[int]] = {}
    for i, name in enumerate(table.columns):
        own = places.setdefault(name, [])
        if not own or not table.iloc[:, i].equals(table.iloc[:, own[0]]):
            own.append(i)
    new, numbers = {}, Counter[Hashable]()
    for name, own in places.items():
        for i in own:
            new[i] = name
            while len(own) > 1 and new[i] in places:
                numbers[name] += 1
                new[i] = f"{name}_{numbers[name]}"
    if numbers:
        known = list(places)
        needed = {*request.wanted.times(known), *request.wanted.choices(known, request.rt)}
        for name in needed & numbers.keys():
            _refuse_if_needed(name, [new[i] for i in places[name]], known, request)
        notice(
            "More than one column is named %s, so they are numbered, as %r",
            *(columns.listed(numbers, most=5), new[places[next(iter(numbers))][0]]),
        )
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
