"""R's `.rds` and `.RData`, by the library rdata, which parses them and evaluates nothing."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt.io.formats import faults, limits, sheets
from jaxfpt.io.request import Request

# The seconds in each unit of a `difftime`.
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
# The types of R's code, which is not data.
_CODE = ("CLO", "ENV", "LANG", "BCODE", "EXPR", "EXTPTR")


def _drop_code(part: Any, nothing: Any) -> None:
    """Put `nothing` in the place of each function, formula and environment of a parsed file."""
    if isinstance(part, list | tuple):
        for inner in part:
            _drop_code(inner, nothing)
    elif hasattr(part, "info"):
        if part.info.type.name in _CODE:
            part.info.type, part.info.object, part.attributes = nothing, False, None
        else:
            _drop_code([part.value, part.attributes], nothing)


def _integer64(bits: np.ndarray, _: object) -> Any:
    numbers = np.ascontiguousarray(bits, float).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _difftime(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    return values * _SECONDS[str(attributes["units"][0])]


def _columns(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A column of a data frame; or each of those in a matrix, such as `scale()` returns."""
    if isinstance(value, pd.DataFrame):
        yield from ((f"{name}.{inner}", x.array) for inner, x in value.items())
    elif isinstance(value, list | dict):
        yield name, pd.Series(list(value.values() if isinstance(value, dict) else value))
    elif getattr(value, "ndim", 1) == 2:
        for i in range(width := value.shape[1]):
            yield from _columns(f"{name}.{i + 1}" if width > 1 else name, value[:, i])
    else:
        # Whole numbers and booleans have their NA under a mask.
        yield name, pd.Series(value.data if hasattr(value, "coords") else value).array


def _frame(parts: Mapping[Any, Any], _: object = None) -> pd.DataFrame:
    return pd.DataFrame(dict(pair for name, x in parts.items() for pair in _columns(str(name), x)))


def _tables(name: str, value: Any, depth: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """The data frames and matrices in a value, by the names that R would reach them with."""
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif getattr(value, "ndim", 0) == 2:
        labels = getattr(value, "coords", {}).get("dim_1")
        matrix = value.data if hasattr(value, "coords") else value
        yield name, pd.DataFrame(matrix, columns=None if labels is None else labels.data)
    elif isinstance(value, dict | list) and depth < limits.MOST_WRAPPINGS:
        items = dict(value if isinstance(value, dict) else enumerate(value, 1))
        vectors = {str(key): x for key, x in items.items() if getattr(x, "ndim", 0) == 1}
        if len(vectors) == len(items) > 1 and len({len(x) for x in vectors.values()}) == 1:
            yield name, _frame(vectors)
        for key, item in items.items():
            yield from _tables(f"{name}${key}" if name else str(key), item, depth + 1)


def read(data: bytes, request: Request) -> pd.DataFrame:
    parser, conversion = (faults.library(f"rdata.{x}", "R") for x in ("parser", "conversion"))
    size = 0.0

    def sequence(expand: Callable[[Any], Any], state: Any) -> Any:
        """R stores `1:n` in a few bytes, however large n is."""
        nonlocal size
        limits.check_size(size := size + 8 * abs(state.value[0]))
        return expand(state)

    usual = parser.DEFAULT_ALTREP_MAP
    checked = {x: partial(sequence, usual[x]) for x in usual if x.startswith(b"compact_")}
    with faults.opening("R"):
        parsed = parser.parse_data(
            data,
            altrep_constructor_dict={**usual, **checked},
            extension=".rda" if data.startswith(b"RD") else ".rds",
        )
        _drop_code(parsed.object, parser.RObjectType.NILVALUE)
        converters = {"data.frame": _frame, "integer64": _integer64, "difftime": _difftime}
        classes = {**conversion.DEFAULT_CLASS_MAP, **converters}
        whole = conversion.convert(parsed, constructor_dict=classes, default_encoding="utf8")
        tables = dict(_tables("", whole, 0))
    return sheets.variable(tables, request)
