"""The two pictures of the stop-signal task."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfpt.design.staircase import delay_column
from jaxfpt.plots import averages, style, summaries
from jaxfpt.plots.averages import Statistic, averaged, each_person
from jaxfpt.plots.view import By, Cell, Fit, View
from jaxfpt.results import runs


def _is_stop(view: View) -> np.ndarray:
    """Which of the view's trials have a stop signal. Some must."""
    specification = view.study.specification
    is_stop = np.isfinite(specification.covariates[delay_column(specification)[0]][view.rows])
    if not is_stop.any():
        raise ValueError("none of these trials has a stop signal")
    return is_stop


def inhibition(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot the inhibition function: the share of stop trials with a response, by their delay.

    The model is simulated at the recorded delays. A staircase gives slow people the long delays, so
    the function is flatter over people than in any one. The arguments are those of `accuracy`.

    Returns:
        The axes.

    Example:
        >>> ax = inhibition(result, trials)  # doctest: +SKIP
    """
    view = View.of(result, trials, where)
    view = view._replace(rows=view.rows[_is_stop(view)])
    statistic = Statistic(
        lambda x: np.mean(~np.isnan(x.rt), 1, keepdims=True),
        alone=lambda x: summaries.wilson(np.sum(~np.isnan(x.rt), 1), x.rt.size),
    )
    column, y = delay_column(view.study.specification)[1], "proportion with a response"
    ax = summaries.against(view, column, by, ax, statistic, [""], y, most=10)
    ax.set(xlabel="stop-signal delay (s)", ylim=(-0.02, 1.02))
    return ax


def failed_stops(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the quantiles of the times of failed stops, beside those of go trials.

    In an independent race the failed stops are the faster. The arguments are those of `accuracy`.

    Returns:
        The axes.

    Example:
        >>> ax = failed_stops(result, trials)  # doctest: +SKIP
    """
    view, ax, levels = View.of(result, trials, where), style.axes(ax), np.array(summaries.LEVELS)
    kinds = {"go trials": ~_is_stop(view), "failed stops": _is_stop(view)}
    cells = [Cell((), view.rows[chosen], name) for name, chosen in kinds.items() if chosen.any()]
    statistic = Statistic(lambda x: runs.quantiles(x.rt, levels, x.fewest))
    measured = averaged(view, [each_person(view, cell) for cell in cells], statistic)
    for average, colour in zip(measured, style.colours(len(cells)), strict=True):
        averages.draw(ax, levels, average, colour)
    style.label(ax, "quantile", "response time (s)")
    style.legend(
        ax,
        style.named_lines([x.name for x in cells]) | style.KINDS | style.PREDICTIVE,
        loc="upper left",
    )
    return ax
