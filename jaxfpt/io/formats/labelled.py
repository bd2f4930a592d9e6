"""Stata and SPSS, which store codes with labels. A column gets its labels if every code has one."""

import io
import tempfile
from pathlib import Path

import pandas as pd

from jaxfpt.io import columns
from jaxfpt.io.formats import faults, frames, limits
from jaxfpt.io.request import Request


def _with_labels(codes: pd.DataFrame, labels: dict[str, pd.Series]) -> pd.DataFrame:
    whole = {}
    for name, own in labels.items():
        # The labels are in the order of their codes.
        levels = own.astype(object).groupby(codes[name]).first()
        if all(isinstance(x, str) for x in levels) and levels.is_unique:
            whole[name] = own.astype(object).astype(pd.CategoricalDtype(levels.tolist()))
    return frames.in_plain_types(columns.replaced(codes, whole))  # type: ignore[arg-type]


def _stata_labels(data: bytes, names: list[str]) -> dict[str, pd.Series]:
    """The labels of these columns, but for any in which two codes share one, as pandas needs."""
    try:
        return dict(
            pd.read_stata(io.BytesIO(data), columns=names).select_dtypes("category").items()
        )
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
    labels = {name: codes[name].map(own) for name, own in about.variable_value_labels.items()}
    return _with_labels(codes, labels)
