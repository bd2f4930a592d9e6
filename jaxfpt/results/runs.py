"""Statistics of many runs of an experiment at once, in which NaN is a trial that does not count."""

from collections.abc import Sequence

import numpy as np


def mean(values: np.ndarray, axis: int, fewest: int = 1) -> np.ndarray:
    """The mean along an axis, or NaN where there are too few values."""
    count = np.count_nonzero(~np.isnan(values), axis)
    return np.where(count >= fewest, np.nansum(values, axis) / np.maximum(count, 1), np.nan)


def quantiles(
    values: np.ndarray, levels: Sequence[float] | np.ndarray, fewest: int = 1
) -> np.ndarray:
    """The quantiles `[run, level]` of `values[run, trial]`, as `np.nanquantile` slowly gives."""
    if not values.shape[1]:
        return np.full((len(values), len(levels)), np.nan)
    ordered, count = np.sort(values, axis=1), np.count_nonzero(~np.isnan(values), 1)[:, None]
    place = np.maximum(count - 1, 0) * np.asarray(levels)
    low, high = (np.take_along_axis(ordered, f(place).astype(int), 1) for f in (np.floor, np.ceil))
    return np.where(count >= fewest, low + (high - low) * (place % 1), np.nan)


def over_people(values: np.ndarray) -> np.ndarray:
    """The means of `values[person, run, statistic]`, over those who have one in the first run."""
    return mean(np.where(np.isnan(values[:, :1]), np.nan, values), 0)
