"""The two pictures of choices that are rated."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfpt.plots import averages, style, summaries
from jaxfpt.plots.averages import Sample, Statistic, averaged, each_person
from jaxfpt.plots.view import By, Fit, View
from jaxfpt.results import runs

_OUTCOMES = "correct", "wrong"


def _codes(view: View) -> np.ndarray:
    if "rating" not in (parts := dict(view.study.kind.further)):
        raise ValueError("this fit has no ratings: it must be of a model such as two_stage")
    return np.array(parts["rating"])


def _by_outcome(right: np.ndarray | None, sample: Sample, values: np.ndarray) -> np.ndarray:
    """Values `[run, outcome, trial]`, with NaN in the trials that had the other outcome."""
    is_right = sample.choice == (1 if right is None else right[sample.rows])
    return np.stack([np.where(x, values, np.nan) for x in (is_right, ~is_right)], axis=1)


def confidence(
    result: Fit,
    trials: pd.DataFrame | None,
    x: str,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot the mean rating of correct and of wrong choices against a column, such as difficulty.

    Without a `stimulus`, the upper response is the correct one. The model is simulated. The
    arguments are those of `accuracy`.

    Returns:
        The axes.

    Example:
        >>> ax = confidence(result, trials, "soa")  # doctest: +SKIP
    """
    view = View.of(result, trials, where)
    codes, right = _codes(view), view.correct

    def ratings(sample: Sample) -> np.ndarray:
        return _by_outcome(right, sample, sample.responses["rating"])

    statistic = Statistic(
        lambda sample: runs.mean(ratings(sample), 2),
        alone=lambda sample: summaries.interval_of_mean(ratings(sample)[0]),
    )
    ax = summaries.against(view, x, by, ax, statistic, _OUTCOMES, "mean rating")
    ax.set_ylim(codes[0] - 0.1, codes[-1] + 0.1)
    return ax


def time_by_rating(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the median response time at each rating, for correct and for wrong choices.

    The arguments are those of `confidence`.

    Returns:
        The axes.

    Example:
        >>> ax = time_by_rating(result, trials)  # doctest: +SKIP
    """
    view, ax = View.of(result, trials, where), style.axes(ax)
    codes, right = _codes(view), view.correct

    def medians(sample: Sample) -> np.ndarray:
        """For each rating in turn, that of each outcome."""
        rated = (np.where(sample.responses["rating"] == k, sample.rt, np.nan) for k in codes)
        times = np.concatenate([_by_outcome(right, sample, x) for x in rated], axis=1)
        return runs.quantiles(np.concatenate(times), [0.5]).reshape(len(times), -1)

    (average,) = averaged(view, [each_person(view, view.cells([])[0])], Statistic(medians))
    for k, colour in enumerate(style.colours(len(_OUTCOMES))):
        averages.draw(ax, codes + 0.1 * (k - 0.5), average.at(slice(k, None, 2)), colour)
    ax.set_xticks(codes)
    style.label(ax, "rating", "median response time (s)")
    style.legend(ax, style.named_lines(_OUTCOMES) | style.KINDS | style.PREDICTIVE, **style.ABOVE)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    return ax
