"""HDDM and HSSM, whose columns are `rt` in seconds and `response` as a number.

Both give a missed trial the time -999, whatever its response. HDDM also has 999.
"""

from collections.abc import Hashable

import pandas as pd

from jaxfpt.io import columns
from jaxfpt.io.experiment_software.base import Program

_CODE = 999


class Hssm(Program):
    name = "HDDM or HSSM"

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        return rt == "rt" and all(
            x in table.columns and table[x].dtype.kind in "iuf" for x in ("rt", "response")
        )

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        sizes = table[rt].astype(float).abs()
        # In milliseconds, 999 is an ordinary time.
        return (sizes == _CODE) & (not columns.looks_like_milliseconds(sizes[sizes != _CODE]))
