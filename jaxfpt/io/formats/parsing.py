"""Parsing of delimited text by pandas, in parallel pieces if the text is long."""

import io
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import pandas as pd
from pandas.api.types import infer_dtype

from jaxfpt._cores import cores
from jaxfpt.io import cells
from jaxfpt.io.cells import Decimal

# The parser's work on a piece of this size stays in cache.
_PIECE_BYTES = 2**21


def _read(separator: str, width: int, decimal: Decimal, body: bytes) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(body),
        sep=r"\s+" if separator == " " else separator,
        names=range(width),
        index_col=False,
        # Between commas, a decimal comma is in quotes, and is read later.
        decimal="." if separator == "," else decimal.mark,
        keep_default_na=False,
        # Between spaces, an empty cell can only be the end of a row that is too short.
        na_values={
            i: cells.MISSING[1:] if separator == " " and i == width - 1 else cells.MISSING
            for i in range(width)
        },
        # This nearly doubles the time, so it is asked for only where it may matter.
        skipinitialspace=b" " in body
        and (separator.encode() + b" " in body or b"\n " in b"\n" + body),
        skip_blank_lines=False,
        low_memory=False,
    )


def _line_end(body: bytes, after: int) -> int:
    return body.find(b"\n", after) + 1 or len(body)


def _in_pieces(read: Callable[[bytes], pd.DataFrame], body: bytes) -> pd.DataFrame | None:
    """Parse pieces of the text in threads; None if they disagree on the type of a column.

    A cut that falls within a quoted cell makes the parser raise an error.
    """
    ends = [0]
    while ends[-1] < len(body):
        ends.append(_line_end(body, ends[-1] + _PIECE_BYTES))
    with ThreadPoolExecutor(cores()) as pool:
        pieces = list(pool.map(lambda a, b: read(body[a:b]), ends[:-1], ends[1:]))
    for i in pieces[0]:
        kinds = {infer_dtype(piece[i]) for piece in pieces}
        if not (kinds <= {"integer", "floating"} or kinds in ({"string"}, {"boolean"})):
            return None
    return pd.concat(pieces, ignore_index=True)


def parse(body: bytes, separator: str, width: int, decimal: Decimal) -> pd.DataFrame:
    """Parse the text below a header into numbered columns, keeping blank lines as rows."""
    read = partial(_read, separator, width, decimal)
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            # After an error in a piece, the whole is parsed at once, so that the row can be named.
            with suppress(ValueError, pd.errors.ParserWarning):
                if len(body) > _PIECE_BYTES and (table := _in_pieces(read, body)) is not None:
                    return table
            return read(body)
    except pd.errors.ParserWarning:
        raise ValueError("some rows have more fields than the header has names") from None
    except pd.errors.ParserError as error:
        cause = str(error).strip().rpartition("C error: ")[2]
        if long := re.match(r"Expected \d+ fields in line (\d+)", cause):
            cause = f"row {long[1]} has more fields than the header has names"
        raise ValueError(f"this is not a well-formed table: {cause}") from None
