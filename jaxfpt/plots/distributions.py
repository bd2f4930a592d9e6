"""Observed times against a fitted model: their histograms, and their quantile residuals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.special import betaincinv, ndtri

from jaxfpt.checking.goodness import GoodnessOfFit
from jaxfpt.io import columns
from jaxfpt.plots import style
from jaxfpt.plots.view import TIMES, By, View
from jaxfpt.results.result import FitResult

_FEWEST_BINS, _MOST_BINS = 20, 60


def time_distributions(
    result: FitResult,
    trials: pd.DataFrame,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot histograms of the response times, with the fitted model's densities over them.

    Upper choices are above the axis and lower choices below. Of two labelled responses the first is
    above. Three or more are all above, and overlap.

    Args:
        result: A fit.
        trials: The table that was fitted.
        where: Which of its trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions are drawn apart, one under another and on one scale.

    Returns:
        The axes.

    Example:
        >>> ax = time_distributions(result, trials, where="subject == 0", by="coh")
    """
    view = View.of(result, trials, where)
    return draw(view.named(by), view, ax)


def draw(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Draw `time_distributions` for the trials that a view selects."""
    ax, cells = style.axes(ax), view.cells(by)
    bins = int(np.clip(1.5 * np.sqrt(len(view.rows) / len(cells)), _FEWEST_BINS, _MOST_BINS))
    edges = np.linspace(0, 1.05 * view.study.table["rt"].iloc[view.rows].quantile(0.995), bins + 1)
    times, level = np.linspace(0, edges[-1], TIMES), 0.0
    levels: list[float] = []
    curves, overlaid = view.densities(cells, times), len(view.choices) > 2
    signs = np.ones(len(view.choices)) if overlaid else np.array([1, -1])[: len(view.choices)]
    for cell, model in zip(cells, curves, strict=True):
        counts = np.array([np.histogram(view.times(cell, [x]), edges)[0] for x in view.choices])
        heights = counts / (len(cell.rows) * edges[1])
        reach = np.maximum(heights.max(1), model.max(1))
        level -= reach[signs > 0].max() * bool(levels)
        levels.append(level)
        for code, sign, bars, curve in zip(view.choices, signs, heights, model, strict=True):
            colour = view.colour(code)
            ax.stairs(
                level + sign * bars,
                edges,
                baseline=level,
                fill=True,
                color=colour,
                alpha=0.2 if overlaid else 0.3,
            )
            ax.plot(times, level + sign * curve, color=colour, linewidth=1.3)
        level -= reach[signs < 0].sum() + 0.1 * curves.max()
    ax.hlines(levels, 0, edges[-1], color="black", linewidth=0.6)
    if by:
        style.ticks(ax.yaxis, levels, [cell.name for cell in cells])
    else:
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    style.label(ax, "response time (s)", ", ".join(map(style.text, by)) or "density (1/s)")
    ax.set(xlim=(0, edges[-1]))
    ax.use_sticky_edges = False
    entries = {view.label(x): style.sample(view.colour(x)) for x in view.choices}
    kinds = {"data": Patch(color=style.GREY, alpha=0.3), "model": style.sample()}
    style.legend(ax, {**entries, **kinds}, **style.ABOVE)
    return ax


# Of many residuals, this many are drawn, evenly spread along the horizontal axis.
_MOST_POINTS = 300


def residuals(test: GoodnessOfFit, of: str = "time", *, ax: Axes | None = None) -> Axes:
    """Draw a normal quantile plot of a fit's residuals, with all its groups pooled.

    The band holds 95% of each point for a model that is known in advance. A fitted one that is
    right stays nearer to the line than that.

    Args:
        test: The result of `goodness_of_fit`.
        of: The column of its residuals: `"time"` or `"choice"`.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes.

    Example:
        >>> from jaxfpt import goodness_of_fit
        >>> ax = residuals(goodness_of_fit(result, trials))
    """
    if not isinstance(test, GoodnessOfFit):
        raise ValueError(f"test must be a result from goodness_of_fit, not {type(test).__name__}")
    if of not in test.residuals:
        raise ValueError(columns.unknown("residual", of, test.residuals.columns))
    found, ax = np.sort(test.residuals[of].dropna()), style.axes(ax)
    expected = ndtri((np.arange(count := len(found)) + 0.5) / count)
    evenly = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = np.unique(np.searchsorted(expected, evenly))
    band = [ndtri(betaincinv(shown + 1, count - shown, p)) for p in (0.025, 0.975)]
    ax.fill_between(expected[shown], band[0], band[1], color="0.88", linewidth=0)
    ax.plot(expected[shown], expected[shown], color=style.GREY, linewidth=1)
    ax.plot(expected[shown], found[shown], ".", color=style.colours(1)[0], markersize=4)
    style.label(ax, "Expected if the model is right", f"Residual of the {of}")
    return ax
