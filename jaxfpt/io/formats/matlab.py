"""MATLAB's `.mat` of versions 5 to 7, by SciPy."""

import io
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt.io.formats import faults, limits, sheets
from jaxfpt.io.formats.faults import NoTrials
from jaxfpt.io.request import Request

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


def _column(vector: np.ndarray) -> pd.Series:
    if vector.dtype.kind == "O":
        return pd.Series(list(map(_cell, vector)))
    return pd.Series(vector.astype(object if vector.dtype.kind == "U" else vector.dtype.name))


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and value.size > 1


def _are_letters(value: Any, count: int) -> bool:
    """Whether a text is a few letters that recur, one for each of so many trials."""
    is_text = isinstance(value, str) and len(value) == count and value.isalnum()
    return is_text and len(set(value)) <= max(2, count // 4)


def _of_vectors(fields: dict[str, Any], request: Request) -> pd.DataFrame:
    """The vectors that are as long as that of the times, beside every single value."""
    vectors = {name: x for name, x in fields.items() if _is_vector(x)}
    lengths = Counter(len(vectors[str(x)]) for x in request.wanted.times(vectors) or vectors)
    length = lengths.most_common(1)[0][0]
    limits.check_size(8 * length * len(fields))
    kept = {name: _column(x) for name, x in vectors.items() if len(x) == length}
    single = {name: x for name, x in fields.items() if isinstance(x, str | int | float)}
    letters = {name: list(str(x)) for name, x in single.items() if _are_letters(x, length)}
    return pd.DataFrame(kept | single | letters)


def _is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biufO"


def _of_matrix(matrix: np.ndarray, request: Request) -> pd.DataFrame:
    """Trials run along the longer side. A cell array may have a first row of names."""
    wanted, (rows, width) = len(request.columns or ()), matrix.shape
    if matrix.dtype.kind != "O":
        is_turned = wanted == rows != width if wanted else width > 10 * rows
        return pd.DataFrame(matrix.T if is_turned else matrix)
    are_texts = [all(isinstance(x, str) for x in row) for row in matrix[:2]]
    if are_texts == [True, False]:
        return pd.DataFrame(matrix[1:], columns=matrix[0]).map(_cell).infer_objects()
    return pd.DataFrame(matrix).map(_cell).infer_objects()


def _leaves(fields: dict[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    """The fields of a struct and of those within it, by their dotted names."""
    for name, value in fields.items():
        if isinstance(value, dict) and depth < limits.MOST_WRAPPINGS:
            yield from ((f"{name}.{inner}", x) for inner, x in _leaves(value, depth + 1))
        else:
            yield name, value


def _are_blocks(value: Any, request: Request) -> bool:
    """Whether a value is an array of structs, each with the trials of a person or a block."""
    structs = [x for x in value if isinstance(x, dict)] if isinstance(value, list) else []
    return any(np.size(x[key]) > 1 for x in structs for key in request.wanted.times(x))


def _as_one_table(fields: dict[str, Any], request: Request) -> dict[str, Any] | None:
    """The vectors of a struct, if its times are in one inner struct, or are a matrix of blocks."""
    leaves = dict(_leaves(fields, 0))
    counts = Counter(name.rpartition(".")[2] for name in leaves)
    short = {name: last for name in leaves if counts[last := name.rpartition(".")[2]] == 1}
    leaves = {short.get(name, name): x for name, x in leaves.items()}
    timed = [x for x in request.wanted.times(leaves) if isinstance(leaves[str(x)], np.ndarray)]
    if len(timed) != 1 or any(_are_blocks(x, request) for x in leaves.values()):
        return None
    if (times := leaves[str(timed[0])]).ndim < 2:
        return leaves if _is_vector(times) and timed[0] not in fields else None
    # Trials run along the longest side, and blocks or people along the others.
    along, count = int(np.argmax(times.shape)), max(times.shape)
    alike = {
        name: np.moveaxis(x, along, -1).ravel()
        for name, x in leaves.items()
        if isinstance(x, np.ndarray) and x.shape == times.shape
    }
    return {"block_index": np.arange(times.size) // count + 1} | leaves | alike


def _tables(name: str, value: Any, request: Request, depth: int) -> Iterator[tuple[str, Any]]:
    """The tables in a value: a matrix, a struct of vectors, or an array with a struct a trial."""
    if _is_matrix(value):
        yield name, _of_matrix(value, request)
    elif depth > limits.MOST_WRAPPINGS:
        return
    elif _is_vector(value) and value.dtype.kind == "O" and all(map(_is_matrix, value)):
        # Each cell holds the trials of a person or a block. Its number is the first column.
        if len({x.shape[1] for x in value}) == 1:
            numbered = [np.c_[np.full(len(x), i), x] for i, x in enumerate(value, 1)]
            yield name, pd.DataFrame(np.concatenate(numbered)).infer_objects()
    elif isinstance(value, dict):
        # Variables are joined only if the times are one of them: a struct is a table by itself.
        may_join = bool(name or request.wanted.times(value))
        if may_join and (joined := _as_one_table(value, request)) is not None:
            yield name or "(all vectors)", _of_vectors(joined, request)
            return
        if any(map(_is_vector, value.values())):
            yield name or "(all vectors)", _of_vectors(value, request)
        for key, field in value.items():
            yield from _tables(f"{name}.{key}" if name else key, field, request, depth + 1)
    elif isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
        if _are_blocks(value, request):
            blocks = (_as_one_table(x, request) or x for x in value)
            parts = [_of_vectors(x, request) for x in blocks if any(map(_is_vector, x.values()))]
            whole = pd.concat(parts, keys=range(1, len(parts) + 1), names=["struct_index", None])
            yield name, whole.reset_index(0)
        else:
            yield name, pd.DataFrame([{key: _cell(x) for key, x in row.items()} for row in value])


def read(data: bytes, request: Request) -> pd.DataFrame:
    from scipy.io import loadmat

    with faults.opening("MATLAB"):
        size = _declared_size(data)
    limits.check_size(size)
    with faults.opening("MATLAB"):
        loaded = loadmat(io.BytesIO(data), simplify_cells=True)
        variables = {name: x for name, x in loaded.items() if not name.startswith("__")}
        variables.pop("None", None)  # SciPy's name for an object that it cannot read
        tables = dict(_tables("", variables, request, 0))
    if not tables and "__function_workspace__" in loaded:
        raise NoTrials(
            "this file holds a MATLAB table or another object that only MATLAB can read. Export "
            "it there with writetable"
        )
    return sheets.variable(tables, request)
