"""PsyToolkit, which saves no header. Its STATUS is 1 if correct, 2 if wrong and 3 if timed out."""

from collections.abc import Hashable

import pandas as pd

from jaxfpt.io.experiment_software.base import Program, named

STATUS = "status"
_CORRECT, _WRONG, _TIMED_OUT = 1, 2, 3
# Under this share of the responses come at the very time of a deadline.
_RARE = 0.03


def _is_status(column: pd.Series, times: pd.Series) -> bool:
    """Whether a column has PsyToolkit's codes, with a deadline as the time of a time-out."""
    if column.dtype.kind not in "iuf" or times.dtype.kind not in "iuf":
        return False
    late = column == _TIMED_OUT
    # Blocks may differ in their deadlines, so a time-out need not be among the longest times.
    are_limits = (times[late] % 10 == 0).all() or 4 * times[late].nunique() <= late.sum()
    are_limits = are_limits and times[~late].isin(times[late].unique()).mean() < _RARE
    are_longest = not late.any() or times[late].median() >= times[~late].quantile(0.9)
    return bool(column.isin([_CORRECT, _WRONG, _TIMED_OUT]).all() and (are_limits or are_longest))


class PsyToolkit(Program):
    name = "PsyToolkit"
    in_milliseconds = True

    def wrote(self, table: pd.DataFrame, rt: Hashable | None) -> bool:
        found = [] if rt is None else named(table, STATUS)
        return bool(found) and _is_status(table[found[0]], table[rt])

    def choices(self, table: pd.DataFrame, rt: Hashable, found: list[Hashable]) -> list[Hashable]:
        return found or named(table, STATUS)

    def upper(self, choice: Hashable) -> Hashable | None:
        return _CORRECT if str(choice).lower() == STATUS else None

    def timed_out(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        return table[named(table, STATUS)[0]] == _TIMED_OUT
