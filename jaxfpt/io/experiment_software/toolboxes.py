"""The data files of other toolboxes that fit diffusion models: fast-dm, HDDM and HSSM."""

import re
from collections.abc import Hashable
from pathlib import Path, PurePath

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns
from jaxfpt.io.experiment_software.base import Software

_NAMES = {"RESPONSE", "TIME"}
_CONTROL = "experiment.ctl"
_MISSED_TIME = 999


def is_fastdm_header(row: list[str]) -> bool:
    """`RESPONSE TIME` names two columns, though it looks like the name of one."""
    return set(row) >= _NAMES


def with_plain_header(data: bytes) -> bytes:
    """fast-dm's comment may have spaces between its names where the rows have tabs."""
    line = data[:1000].partition(b"\n")[0]
    if line.startswith(b"#") and is_fastdm_header(line[1:].decode(errors="replace").split()):
        return data[1:].replace(b"\t", b" ").lstrip(b" ")
    return data


def names_beside(path: PurePath) -> list[str] | None:
    """The names in the `format` line of fast-dm's control file in that folder, if there is one."""
    if not (control := Path(path).with_name(_CONTROL)).is_file():
        return None
    line = re.search(r"^format[ \t](.*)", control.read_text(errors="replace"), re.MULTILINE)
    if line is None or not is_fastdm_header(names := line[1].split()):
        return None
    notice("Taking the names of the columns from %s", _CONTROL)
    return [f"column_{i}" if name == "*" else name for i, name in enumerate(names, 1)]


class FastDm(Software):
    """fast-dm names its columns `RESPONSE` and `TIME` in a comment or in its control file."""

    name = "fast-dm"

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        return is_fastdm_header(list(table.columns))

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        return ["TIME"]


class Hssm(Software):
    """HDDM and HSSM, whose columns are `rt` in seconds and `response` as a number.

    Both give a trial with no time -999. HDDM also has 999, and either is read as a miss.
    """

    name = "HDDM or HSSM"

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        are_numbers = (x in table and table[x].dtype.kind in "iuf" for x in ("rt", "response"))
        return rt == "rt" and all(are_numbers)

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        sizes = table[rt].astype(float).abs()
        # In milliseconds, 999 is an ordinary time.
        is_code = sizes == _MISSED_TIME
        return is_code & (not columns.looks_like_milliseconds(sizes[~is_code]))
