"""E-Prime: E-DataAid's export, and the text log that E-Run writes beside its data file.

An object `X` has the attributes `X.RT`, in milliseconds and 0 for a miss, `X.RESP` and `X.ACC`.
"""

from collections.abc import Hashable, Iterator

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io.experiment_software.base import (
    Software,
    column_or_blank,
    did_not_run,
    is_timed,
    lacks_component,
    named,
    siblings,
)
from jaxfpt.io.formats import limits
from jaxfpt.io.formats.faults import Empty

_HEADER = "*** Header Start ***"
_MOST_LEVELS = 10
_Frame = dict[str, str]


def is_log(data: bytes) -> bool:
    return data[:100].lstrip().startswith(_HEADER.encode())


def _closed_frames(log: str) -> Iterator[tuple[int, _Frame]]:
    """Each frame with its level, in the order in which they ended. The header has level 0."""
    level = 0
    frame: _Frame | None = {}
    for line in map(str.strip, log.split("\n")):
        name, has_value, value = line.partition(":")
        if line == "*** LogFrame Start ***":
            frame = {}
        elif line in ("*** LogFrame End ***", "*** Header End ***") and frame is not None:
            yield level, frame
            frame = None
        elif frame is None and name == "Level":
            if value.strip() not in map(str, range(1, _MOST_LEVELS + 1)):
                raise ValueError(f"this log has the line {line!r:.40}, but levels are 1 to 10")
            level = int(value)
        elif frame is not None and has_value and name not in ("LevelName", "VersionPersist"):
            frame[name] = value.strip()
    if frame and level:
        notice("The log ends within a frame, which is left out")


def frames(data: bytes) -> list[_Frame]:
    """A row for each frame, with the attributes of the blocks and the session around it.

    A row does not inherit the attributes of objects, or one response would count several times.
    """
    rows: list[_Frame] = []
    for log in data.decode().split(_HEADER)[1:]:
        closed, backwards = list(_closed_frames(log)), []
        width = len({name for _, frame in closed for name in frame})
        limits.check_shape(len(rows) + len(closed), width, len(data))
        # A frame is written after those within it, so in reverse each follows those around it.
        around = {level: frame for level, frame in closed[:1] if level == 0}
        for level, frame in reversed(closed[len(around) :]):
            around = {x: outer for x, outer in around.items() if x < level}
            row = dict(frame)
            for outer_level, outer in sorted(around.items(), reverse=True):
                for name, value in outer.items():
                    if "." not in name and row.setdefault(name, value) != value:
                        row[f"{name}[Level {outer_level}]"] = value
            backwards.append(row)
            around[level] = frame
        rows += reversed(backwards)
    if not any(rows):
        raise Empty("there are no trials")
    return rows


class EPrime(Software):
    name = "E-Prime"
    in_milliseconds = True
    labels = ("procedure", "procedure trial", "running", "running trial")

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        return bool({"resp", "acc", "onsettime"} & siblings(table, rt).keys())

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        fields = siblings(table, rt)
        silent = lacks_component(table, rt)
        if "onsettime" in fields and (onsets := table[fields["onsettime"]]).dtype.kind in "iuf":
            # An object that is skipped is logged with its last values, or at first with zeros.
            is_stale = (onsets == onsets.ffill().shift()) & (table[rt] == table[rt].ffill().shift())
            silent |= (is_stale | (onsets == 0) & ~is_timed(table, rt)) & (onsets.nunique() > 1)
        reasons = {did_not_run(rt): silent}
        if counter := named(table, "sub trial"):
            # E-DataAid repeats the attributes of a trial on the row of each of its sub-trials.
            is_later = pd.to_numeric(table[counter[0]], errors="coerce") > 1
            is_repeat = table[rt] == table[rt].shift()
            if is_repeat[is_later & ~silent].all():
                reasons["further sub-trials, which repeat their trial's response"] = is_later
        return reasons

    def keys(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        return column_or_blank(table, siblings(table, rt).get("resp"))
