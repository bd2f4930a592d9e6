"""Stata and SPSS, which store codes with labels. A column gets its labels if every code has one."""

import io
import tempfile
from pathlib import Path

import pandas as pd

from jaxfpt.io import columns
from jaxfpt.io.formats import faults, frames, limits
from jaxfpt.io.request import Request


def _with_labels(codes: pd.DataFrame, labels: dict[str, pd.Series]) -> pd.DataFrame:
    whole = {
        name: own.astype(object)
        for name, own in labels.items()
        if all(isinstance(x, str) for x in own[codes[name].notna()].unique())
        and own.nunique() == codes[name].nunique()
    }
    return frames.in_plain_types(columns.replaced(codes, whole))  # type: ignore[arg-type]


def stata(data: bytes, request: Request) -> pd.DataFrame:
    with faults.opening("Stata"):
        codes = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        try:
            labelled = pd.read_stata(io.BytesIO(data)).select_dtypes("category")
        except ValueError:  # Two codes have the same label.
            labelled = pd.DataFrame()
    return _with_labels(codes, dict(labelled.items()))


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
