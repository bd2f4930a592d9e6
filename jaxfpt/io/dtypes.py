"""Columns in the types that arithmetic and formulas expect, however they were stored."""

import numpy as np
import pandas as pd


def widened(column: pd.Series) -> pd.Series:
    """Widen small and unsigned integers to int64, so that `x**2` and `x - 5` do not wrap around."""
    kind = column.dtype.kind
    if kind in "iu":
        if kind == "u" and len(column.dropna()) and column.max() > np.iinfo(np.int64).max:
            return column.astype(float)
        return column.astype("Int64" if column.hasnans else np.int64)
    return column.astype(np.float32) if column.dtype == np.float16 else column


def plain(column: pd.Series) -> pd.Series:
    """A column with no missing value, in NumPy's types in place of nullable and Arrow ones."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, np.dtype) or dtype.kind in "iumM":
        return widened(column)
    if dtype.kind in "bf":
        return column.astype(dtype.numpy_dtype)
    return column.astype(object)


def without_unused_categories(table: pd.DataFrame) -> pd.DataFrame:
    """The table with only the categories that occur in it, in their order.

    A category with no trials would get a term, or be the reference level, and nothing could
    determine its coefficient.
    """
    categorical = [name for name, dtype in table.dtypes.items() if dtype == "category"]
    if not categorical:
        return table
    table = table.copy(deep=False)
    for name in categorical:
        table[name] = table[name].cat.remove_unused_categories()
    return table
