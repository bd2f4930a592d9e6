"""Parquet, Feather, Stata and SPSS: binary files of one table, which a library reads."""

import io
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfpt.io import columns
from jaxfpt.io.formats import faults, frames, limits
from jaxfpt.io.request import Request


def _from_arrow(table: Any) -> pd.DataFrame:
    table.validate(full=True)
    return frames.as_pandas(table.to_pandas())


def parquet(data: bytes, request: Request) -> pd.DataFrame:
    library = faults.library("pyarrow.parquet", "Parquet")
    with faults.opening("Parquet"):
        file = library.ParquetFile(io.BytesIO(data))
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check_size(max(size, 8 * about.num_rows * about.num_columns))
    with faults.opening("Parquet"):
        return _from_arrow(file.read())


def feather(data: bytes, request: Request) -> pd.DataFrame:
    arrow, library = (faults.library(x, "Feather") for x in ("pyarrow", "pyarrow.feather"))
    if data.startswith(b"ARROW1"):
        # Batches are compressed one by one, and all but the last have the same number of rows.
        with faults.opening("Feather"):
            file = arrow.ipc.open_file(data)
            size = file.num_record_batches and file.get_batch(0).nbytes
        limits.check_size(size * max(file.num_record_batches - 1, 1))
    with faults.opening("Feather"):
        return _from_arrow(library.read_table(io.BytesIO(data)))


def _with_labels(codes: pd.DataFrame, labels: dict[str, pd.Series]) -> pd.DataFrame:
    """Stata and SPSS store codes with labels. A column gets its labels if each code has one."""
    whole = {}
    for name, column in labels.items():
        # The labels are in the order of their codes.
        levels = column.astype(object).groupby(codes[name]).first()
        if all(isinstance(x, str) for x in levels) and levels.is_unique:
            whole[name] = column.astype(object).astype(pd.CategoricalDtype(levels.tolist()))
    return frames.in_plain_types(columns.replaced(codes, whole))  # type: ignore[arg-type]


def _stata_labels(data: bytes, names: list[str]) -> dict[str, pd.Series]:
    """The labels of these columns, but for any in which two codes share one, as pandas needs."""
    try:
        table = pd.read_stata(io.BytesIO(data), columns=names)
        return dict(table.select_dtypes("category").items())
    except ValueError:
        halves = (names[::2], names[1::2]) if len(names) > 1 else ()
        return {x: y for half in halves for x, y in _stata_labels(data, half).items()}


def stata(data: bytes, request: Request) -> pd.DataFrame:
    with faults.opening("Stata"):
        codes = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        return _with_labels(codes, _stata_labels(data, list(codes.columns)))


def spss(data: bytes, request: Request) -> pd.DataFrame:
    library = faults.library("pyreadstat", "SPSS")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "trials.sav").write_bytes(data)
        with faults.opening("SPSS"):
            _, about = library.read_sav(str(path), metadataonly=True)
        limits.check_size((about.number_rows or 0) * sum(about.variable_storage_width.values()))
        with faults.opening("SPSS"):
            codes, about = library.read_sav(str(path))
    labels = {name: codes[name].map(x) for name, x in about.variable_value_labels.items()}
    return _with_labels(codes, labels)
