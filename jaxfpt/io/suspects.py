"""Trials that deserve a look before any model is fitted, judged by their times alone."""

import numpy as np
import pandas as pd

# Perceiving and moving alone take about this many seconds.
_ANTICIPATION = 0.15
# Tukey's "far out": this many interquartile ranges beyond a quartile, here of the log times.
_FAR_OUT = 3
# Time-outs lie within about a frame of each other, and of the longest time.
_FRAME = 0.02
_FEWEST_PILED = 3


def _far_out(times: pd.Series, groups: np.ndarray) -> tuple[pd.Series, pd.Series]:
    logs = np.log(times)
    low, high = (logs.groupby(groups).transform("quantile", p) for p in (0.25, 0.75))
    reach = _FAR_OUT * (high - low).where(high > low)
    return logs < low - reach, logs > high + reach


def _piled_up(times: pd.Series, groups: np.ndarray) -> pd.Series:
    """Mark a group's longest times, if they crowd together far more than those just below."""
    below = times.groupby(groups).transform("max") - times
    last, before = below <= _FRAME, below.between(_FRAME, 11 * _FRAME, inclusive="right")
    count, usual = (x.groupby(groups).transform("sum") for x in (last, before))
    has_others = count < times.groupby(groups).transform("count")
    return last & has_others & (count >= _FEWEST_PILED) & (count > usual / 2)


def found(times: pd.Series, groups: np.ndarray) -> dict[str, pd.Series]:
    """The suspect trials, by a reason that completes "the trials ...". Misses are not suspect."""
    too_fast, too_slow = _far_out(times, groups)
    anticipated, piled = times < _ANTICIPATION, _piled_up(times, groups)
    own = times.groupby(groups)
    are_alike = (own.transform("nunique") == 1) & (own.transform("count") >= _FEWEST_PILED)
    reasons = {
        f"under {_ANTICIPATION} s, which may be anticipations": anticipated,
        "far faster than the rest of their group": too_fast & ~anticipated,
        "far slower than the rest of their group": too_slow & ~piled,
        "piled up at their group's longest time, which may be time-outs": piled,
        "whose times are all the same in their group": are_alike & times.notna(),
    }
    return {reason: rows for reason, rows in reasons.items() if rows.any()}
