"""fast-dm, whose columns `RESPONSE` and `TIME` are named in a comment or in its control file."""

import re
from collections.abc import Hashable
from pathlib import Path, PurePath

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io.experiment_software.base import Program

_NAMES = {"RESPONSE", "TIME"}
_CONTROL = "experiment.ctl"


def is_header(row: list[str]) -> bool:
    """These two names are two columns, though together they look like the name of one."""
    return set(row) >= _NAMES


def with_plain_header(data: bytes) -> bytes:
    """The comment may have spaces between its names where the rows have tabs."""
    line = data[:1000].partition(b"\n")[0]
    if line.startswith(b"#") and is_header(line[1:].decode(errors="replace").split()):
        return data[1:].replace(b"\t", b" ").lstrip(b" ")
    return data


def names_beside(path: PurePath) -> list[str] | None:
    """The names in the `format` line of the control file in the same folder, if there is one."""
    if not (control := Path(path).with_name(_CONTROL)).is_file():
        return None
    line = re.search(r"^format[ \t](.*)", control.read_text(errors="replace"), re.MULTILINE)
    if line is None or not is_header(found := line[1].split()):
        return None
    notice("Taking the names of the columns from %s", _CONTROL)
    return [f"column_{i}" if name == "*" else name for i, name in enumerate(found, 1)]


class FastDm(Program):
    name = "fast-dm"

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        return is_header(list(table.columns))

    def times(self, table: pd.DataFrame) -> list[Hashable]:
        return ["TIME"]
