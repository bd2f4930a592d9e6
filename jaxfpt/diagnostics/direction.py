"""A test of whether the trials go against what a model's coding implies."""

import numpy as np
import pandas as pd

# Chance takes a sum this many standard errors below 0 about three times in a million.
CERTAIN = 4.5


def is_negative(scores: np.ndarray | pd.Series) -> bool:
    """Whether the trials' scores, whose mean should not be negative, sum to far less than 0."""
    return bool(np.nansum(scores) < -CERTAIN * np.sqrt(np.nansum(np.square(scores))))


def centred(values: np.ndarray | pd.Series, group: np.ndarray) -> np.ndarray:
    """Each value less the mean of its group."""
    return np.asarray(values - pd.Series(values).groupby(group).transform("mean"))
