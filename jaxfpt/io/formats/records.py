"""A table from records: a mapping from names to values for each row."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfpt.io import cells, names
from jaxfpt.io.formats import frames, limits
from jaxfpt.io.request import Request

Record = dict[str, Any]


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


def table(rows: Sequence[Mapping[str, Any]], request: Request, size: int) -> pd.DataFrame:
    """The tidied table. `size` is that of the file in bytes."""
    known = list(dict.fromkeys(name for row in rows for name in row))
    limits.check_shape(len(rows), len(known), size)
    parts = {i: _column([row.get(name) for row in rows]) for i, name in enumerate(known)}
    found = pd.DataFrame(parts).set_axis([names.trimmed(_text(x)) for x in known], axis=1)
    found = frames.named(found, request._replace(columns=None))
    decimal = cells.given(request.decimal) or cells.Decimal()
    return cells.retyped(cells.tidy(found, decimal, request.match_case))
