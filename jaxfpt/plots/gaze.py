"""Choice against the advantage in looking time."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.design.study import group_numbers
from jaxfpt.plots import style
from jaxfpt.plots.summaries import KINDS, draw_proportions
from jaxfpt.plots.view import By, View
from jaxfpt.results.result import FitResult, Fitted


def _advantages(view: View, rows: np.ndarray) -> np.ndarray:
    """How much longer each trial looked at the upper item than at the lower, while deciding."""
    study, specification = view.study, view.study.specification
    group, roles = group_numbers(study.table, study.by)[rows], ("gaze", "onsets", "non_decision")
    with double_precision():
        values = specification.numbers(Fitted(view.result).coefficients, group, rows)
    looks, onsets, delay = map(specification.argument_with, roles)
    if specification.series is None or looks is None or onsets is None:
        raise ValueError("this fit has no fixations: it must be of a model such as attentional")
    end = np.maximum(study.table["rt"].to_numpy()[rows] - values.get(delay or "", 0.0), 0)[:, None]
    series = specification.series.padded(rows)
    return (series[looks] * np.diff(np.minimum(series[onsets], end), append=end)).sum(1)


def gaze_advantage(
    result: FitResult,
    trials: pd.DataFrame,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    bins: int = 8,
) -> Axes:
    """Plot the proportion of left (upper) choices against the advantage in looking time.

    The advantage is the time on the left item less that on the right, within the decision time. The
    model's line is its probability of that choice, given each trial's fixations and response time,
    and so needs no fixations beyond those that were recorded.

    Args:
        result: A fit of `models.attentional`, or of a function that returns that model.
        trials: The table that was fitted.
        where: Which trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions each get a line.
        bins: How many bins of the advantage, with equal counts.

    Returns:
        The axes.

    Example:
        >>> ax = gaze_advantage(result, trials)  # doctest: +SKIP
    """
    view, bins = View.of(result, trials, where).answered(), _checks.count("bins", bins, 2)
    advantage = _advantages(view, view.rows)
    upper, model = view.study.table["choice"].to_numpy()[view.rows] == 1, view.choice_shares()[1]
    cells, ax, entries = view.cells(view.named(by)), style.axes(ax), dict[str, Artist]()
    for cell, colour in zip(cells, style.colours(len(cells)), strict=True):
        own = np.isin(view.rows, cell.rows)
        edges = np.quantile(advantage[own], np.arange(1, bins) / bins)
        places = np.searchsorted(edges, advantage[own])
        draw_proportions(ax, places, advantage[own], upper[own], model[own], colour)
        entries |= {cell.name: style.sample(colour, "o")} if cell.name else {}
    ax.axvline(0, color=style.GREY, linewidth=0.6, linestyle=":")
    ax.set_ylim(0, 1)
    style.label(ax, "looking time, left less right (s)", "proportion of left choices")
    style.legend(ax, {**entries, **KINDS})
    return ax
