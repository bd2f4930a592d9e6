"""MATLAB's `.mat` of versions 5 to 7, by SciPy."""

import io
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt.trials.formats import faults, limits, sheets
from jaxfpt.trials.formats.faults import NoTrials
from jaxfpt.trials.request import Request

_HEADER_BYTES, _COMPRESSED = 128, 15


def _declared_size(data: bytes) -> int:
    """The bytes of all variables. Each begins with its type and size, inside any compression."""
    tag, at, size = struct.Struct("<II" if data[126:128] == b"IM" else ">II"), _HEADER_BYTES, 0
    while at + tag.size <= len(data):
        kind, length = tag.unpack_from(data, at)
        at += tag.size
        if kind == _COMPRESSED:
            size += tag.unpack(zlib.decompressobj().decompress(data[at : at + 1024], tag.size))[1]
        at += length
    return size


def _cell(value: Any) -> Any:
    """An empty array is a missing value."""
    return None if isinstance(value, np.ndarray) and not value.size else value


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and value.size > 1


def _of_vectors(fields: dict[str, Any], request: Request) -> pd.DataFrame:
    """The vectors that are as long as that of the times, beside every single value."""
    vectors = {name: x for name, x in fields.items() if _is_vector(x)}
    lengths = Counter(len(vectors[str(x)]) for x in request.wanted.times(vectors) or vectors)
    length = lengths.most_common(1)[0][0]
    limits.check_size(8 * length * len(fields))
    kept = {
        name: pd.Series(list(map(_cell, x)) if x.dtype.kind == "O" else x.tolist())
        for name, x in vectors.items()
        if len(x) == length
    }
    single = {name: x for name, x in fields.items() if isinstance(x, str | int | float)}
    return pd.DataFrame(kept | single)


def _tables(name: str, value: Any, request: Request, depth: int) -> Iterator[tuple[str, Any]]:
    """The tables in a value: a matrix, a struct of vectors, or an array with a struct a trial."""
    if isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biufO":
        yield (
            name,
            pd.DataFrame(value).map(_cell) if value.dtype.kind == "O" else pd.DataFrame(value),
        )
    elif depth > limits.MOST_WRAPPINGS:
        return
    elif isinstance(value, dict):
        if any(map(_is_vector, value.values())):
            yield name or "(all vectors)", _of_vectors(value, request)
        for key, own in value.items():
            yield from _tables(f"{name}.{key}" if name else key, own, request, depth + 1)
    elif isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
        if any(_is_vector(x[key]) for x in value for key in request.wanted.times(x)):
            # Each struct holds the trials of a person or a block.
            parts = [_of_vectors(x, request) for x in value if any(map(_is_vector, x.values()))]
            whole = pd.concat(parts, keys=range(1, len(parts) + 1), names=["struct_index", None])
            yield name, whole.reset_index(0)
        else:
            yield name, pd.DataFrame([{key: _cell(x) for key, x in own.items()} for own in value])


def read(data: bytes, request: Request) -> pd.DataFrame:
    from scipy.io import loadmat

    with faults.opening("MATLAB"):
        size = _declared_size(data)
    limits.check_size(size)
    with faults.opening("MATLAB"):
        found = loadmat(io.BytesIO(data), simplify_cells=True)
        variables = {name: x for name, x in found.items() if not name.startswith("__")}
        variables.pop("None", None)  # SciPy's name for an object that it cannot read
        tables = dict(_tables("", variables, request, 0))
    if not tables and "__function_workspace__" in found:
        raise NoTrials(
            "this file holds a MATLAB table or another object that only MATLAB can read. Export "
            "it there with writetable"
        )
    return sheets.variable(tables, request)
