"""Parquet and Feather, by pyarrow."""

import io

import pandas as pd

from jaxfpt.io.formats import faults, frames, limits
from jaxfpt.io.request import Request


def parquet(data: bytes, request: Request) -> pd.DataFrame:
    library = faults.library("pyarrow.parquet", "Parquet")
    with faults.opening("Parquet"):
        file = library.ParquetFile(io.BytesIO(data))
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check_size(max(size, 8 * about.num_rows * about.num_columns))
    with faults.opening("Parquet"):
        table = file.read()
        table.validate(full=True)
        return frames.as_pandas(table.to_pandas())


def feather(data: bytes, request: Request) -> pd.DataFrame:
    arrow, library = (faults.library(x, "Feather") for x in ("pyarrow", "pyarrow.feather"))
    if data.startswith(b"ARROW1"):
        # Batches are compressed one by one, and all but the last have the same number of rows.
        with faults.opening("Feather"):
            file = arrow.ipc.open_file(data)
            size = file.num_record_batches and file.get_batch(0).nbytes
        limits.check_size(size * max(file.num_record_batches - 1, 1))
    with faults.opening("Feather"):
        table = library.read_table(io.BytesIO(data))
        table.validate(full=True)
        return frames.as_pandas(table.to_pandas())
