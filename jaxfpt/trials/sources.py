"""One table from files, folders or frames."""

import csv
import io
import os
import warnings
import zipfile
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.trials import cells, columns, names, text
from jaxfpt.trials.conventions import Wanted

# The limit on the uncompressed size of all files together: about 10^8 rows of 80 bytes.
MOST_BYTES = 8 * 10**9
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".parquet", ".pq")
_ZIP, _PARQUET, _OLD_EXCEL = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"


class Options(NamedTuple):
    """The arguments of `read_trials` that say how to read a file."""

    wanted: Wanted
    encoding: str | None
    decimal: str | None
    sheet: str | None
    match_case: bool


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{size / 1e9:.1f} GB of trials are over the limit of {MOST_BYTES / 1e9:g} GB: read a "
            "part at a time"
        )


@contextmanager
def _opening(kind: str) -> Iterator[None]:
    """Turn any error that a library raises on a damaged file into one `ValueError`."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"this is not a readable {kind} file: {error}") from None


def _title(heads: dict[str, list[tuple[Hashable, ...]]], options: Options) -> str:
    """Pick the title of the sheet that holds the trials, from the first rows of each sheet."""
    if not heads:
        raise ValueError("this workbook has no sheet")
    if options.sheet is not None:
        if (title := names.find(options.sheet, heads)) is None:
            raise ValueError(columns.unknown("sheet", options.sheet, heads))
        return title
    timed = [title for title, rows in heads.items() if any(map(options.wanted.times, rows))]
    if len(timed) > 1:
        raise ValueError(
            f"the sheets {columns.listed(timed)} all hold times. Say which: --sheet {timed[0]!r}"
        )
    return (timed or list(heads))[0]


def _sheet(data: bytes, options: Options) -> bytes:
    """Convert the sheet of a workbook that holds the trials to tab-separated UTF-8."""
    import openpyxl

    with _opening("xlsx"):
        size = sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(data)).infolist())
    _check_size(size)
    with _opening("xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # Some programs declare too few rows.
        heads = {
            title: [] if options.sheet else list(x.iter_rows(max_row=50, values_only=True))
            for title, x in sheets.items()
        }
    chosen, written = sheets[_title(heads, options)], io.StringIO()
    with _opening("xlsx"):
        csv.writer(written, delimiter="\t").writerows(chosen.iter_rows(values_only=True))
        return written.getvalue().encode()


def _parquet(data: bytes) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError("reading Parquet needs pyarrow: pip install pyarrow") from None
    with _opening("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
    _check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    with _opening("Parquet"):
        table = file.read()
        table.validate(full=True)
        table = table.to_pandas()
    return frame(table)


def is_frame(source: object) -> bool:
    return isinstance(source, pd.DataFrame) or (
        type(source).__module__.startswith("polars.") and hasattr(source, "lazy")
    )


def frame(source: pd.DataFrame) -> pd.DataFrame:
    """Convert a pandas or polars frame to one numbered from 0. A named index becomes columns."""
    if not isinstance(source, pd.DataFrame):
        source = pd.DataFrame({x.name: x.to_numpy() for x in source.lazy().collect()})
    named = [x for x in source.index.names if x is not None and x not in source.columns]
    table = (source.reset_index(named) if named else source).reset_index(drop=True)
    table = table.rename(columns=lambda x: names.trimmed(x) if isinstance(x, str) else x)
    columns.refuse_repeats(table.columns)
    return table


def read_file(path: Path, options: Options) -> pd.DataFrame:
    """Read one file, whose format is recognised from its content and not from its suffix."""
    data = path.expanduser().read_bytes()
    if data.startswith(_PARQUET):
        return cells.tidy(_parquet(data), None, options.match_case)
    if data.startswith(_OLD_EXCEL):
        raise ValueError("this is an old Excel or a program's own file. Export it as xlsx or text")
    data = _sheet(data, options) if data.startswith(_ZIP) else text.as_utf8(data, options.encoding)
    table, decimal = text.read(data, options.wanted, options.decimal)
    columns.refuse_repeats(table.columns)
    return cells.tidy(table, decimal, options.match_case)


def _visible(folder: Path) -> list[Path]:
    # Names that begin with "." are hidden files, and those with "~$" are Excel's lock files.
    return sorted(x for x in folder.iterdir() if not x.name.startswith((".", "~$")))


def tables_in(folder: Path) -> list[Path]:
    tables = [x for x in _visible(folder) if x.is_file() and x.suffix.lower() in _SUFFIXES]
    if not tables:
        raise ValueError(f"{folder}: this folder has no file that ends in {', '.join(_SUFFIXES)}")
    return tables


def _in_folder(folder: Path) -> list[Path]:
    tables = tables_in(folder)
    if others := sorted(x.name for x in set(_visible(folder)) - set(tables)):
        notice("Passed over %s in %s", columns.listed(others, most=5), folder)
    return tables


def files(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
) -> dict[str | None, Path]:
    """List the files of a source by name. A single file, given alone, has the key None."""
    if isinstance(source, str | os.PathLike):
        single, listed = True, [source]
    else:
        single, listed = False, list(source) if isinstance(source, Iterable) else []
    if not listed or not all(isinstance(x, str | os.PathLike) for x in listed):
        raise ValueError(
            f"trials must be a path, a list of paths or a DataFrame, but are {source!r:.80}"
        )
    given = [Path(x).expanduser() for x in listed]
    paths = [path for x in given for path in (_in_folder(x) if x.is_dir() else [x])]
    _check_size(sum(x.stat().st_size for x in paths))
    if single and not given[0].is_dir():
        return {None: given[0]}
    if twice := [x for x, count in Counter(x.resolve() for x in paths).items() if count > 1]:
        raise ValueError(f"{twice[0]} is given twice")
    distinct = len({x.name for x in paths}) == len(paths)
    return {x.name if distinct else str(x): x for x in paths}


def joined(tables: dict[str | None, pd.DataFrame]) -> pd.DataFrame:
    """The tables of several files, indexed by file and row, with the column `file`."""
    known: list[Hashable] = []
    for name, table in tables.items():
        others = [x for x in known if x not in table.columns]
        table = table.rename(
            columns={x: names.find(x, others) or x for x in table.columns if x not in known}
        )
        columns.refuse_repeats(table.columns)
        known += [x for x in table.columns if x not in known]
        tables[name] = table
    if partial := [x for x in known if not all(x in table.columns for table in tables.values())]:
        notice("Only some files have %s", columns.listed(partial, most=5))
    whole = pd.concat(tables)
    if "file" in whole.columns:
        notice("The column named 'file' is now 'file_original'")
    whole = whole.rename(columns={"file": "file_original"})
    return whole.assign(file=whole.index.get_level_values(0))
