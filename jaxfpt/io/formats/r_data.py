"""R's `.rds` and `.RData`, by the library rdata, which parses them and evaluates nothing."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt.io.formats import faults, limits, sheets
from jaxfpt.io.request import Request


def _tables(name: str, value: Any, depth: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """The data frames and matrices in a value, by the names that R would reach them with."""
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif getattr(value, "ndim", 0) == 2:
        labels = getattr(value, "coords", {}).get("dim_1")
        yield name, pd.DataFrame(np.asarray(value), columns=None if labels is None else labels.data)
    elif isinstance(value, dict | list) and depth < limits.MOST_WRAPPINGS:
        items = dict(value if isinstance(value, dict) else enumerate(value, 1))
        vectors = {str(key): x for key, x in items.items() if getattr(x, "ndim", 0) == 1}
        if len(vectors) == len(items) > 1 and len({len(x) for x in vectors.values()}) == 1:
            yield name, pd.DataFrame(vectors)
        for key, own in items.items():
            yield from _tables(f"{name}${key}" if name else str(key), own, depth + 1)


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
        tables = dict(_tables("", conversion.convert(parsed, default_encoding="utf8"), 0))
    return sheets.variable(tables, request)
