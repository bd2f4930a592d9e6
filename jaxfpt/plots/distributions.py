"""Observed distributions against a fitted model: of times, of quantile residuals and of angles.

Each angle is measured from the mean that the model has for its trial. So trials with different
targets share one picture, and a bias that the model lacks shows as a shift of the data.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.special import betaincinv, ndtri

from jaxfpt._xla.settings import double_precision
from jaxfpt.checking.goodness import GoodnessOfFit
from jaxfpt.design import arguments
from jaxfpt.io import columns
from jaxfpt.io.angles import were_doubled, wrapped
from jaxfpt.plots import style
from jaxfpt.plots.view import FEWEST, TIMES, By, View, time_bins
from jaxfpt.results.estimates import Z95
from jaxfpt.results.result import FitResult, Fitted

# Of many residuals, this many are drawn, evenly spread along the horizontal axis.
_MOST_POINTS = 300

# The density of a continuous report is taken at these angles, which are closest around its mean.
_EVEN = np.linspace(-1, 1, 129)
_GRID = np.pi * _EVEN * (0.2 + 0.8 * _EVEN**2)
# It is averaged over at most about this many distinct conditions.
_MOST_CONDITIONS = 256
_ANGLE_BINS = 24, 72  # the fewest and the most
# Times are compared in bins that end at these quantiles of the size of the angle.
_SIZES = (0.25, 0.5, 0.7, 0.85, 0.95)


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
    return draw_times(view.named(by), view, ax)


def draw_times(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Draw `time_distributions` for the trials that a view selects."""
    ax, cells = style.axes(ax), view.cells(by)
    end = 1.05 * view.study.table["rt"].iloc[view.rows].quantile(0.995)
    edges, times = time_bins(len(view.rows) / len(cells), end), np.linspace(0, end, TIMES)
    curves, signs = view.densities(cells, times), view.signs
    alpha = 0.2 if len(view.choices) > 2 else 0.3  # Three or more histograms overlap.
    level, levels = 0.0, list[float]()
    for cell, model in zip(cells, curves, strict=True):
        heights = view.histograms(cell.rows, edges)
        reach = np.maximum(heights.max(1), model.max(1))
        if levels:
            level -= reach[signs > 0].max()
        levels.append(level)
        for code, sign, bars, curve in zip(view.choices, signs, heights, model, strict=True):
            colour, tops = view.colour(code), level + sign * bars
            ax.stairs(tops, edges, baseline=level, fill=True, color=colour, alpha=alpha)
            ax.plot(times, level + sign * curve, color=colour, linewidth=1.3)
        level -= reach[signs < 0].sum() + 0.1 * curves.max()
    ax.hlines(levels, 0, end, color="black", linewidth=0.6)
    if by:
        style.ticks(ax.yaxis, levels, [cell.name for cell in cells])
    else:
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    style.label(ax, "response time (s)", ", ".join(map(style.text, by)) or "density (1/s)")
    ax.set(xlim=(0, end))
    ax.use_sticky_edges = False
    kinds = {"data": Patch(color=style.GREY, alpha=0.3), "model": style.sample()}
    style.legend(ax, view.choice_entries() | kinds, **style.ABOVE)
    return ax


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
    observed, ax = np.sort(test.residuals[of].dropna()), style.axes(ax)
    expected = ndtri((np.arange(count := len(observed)) + 0.5) / count)
    evenly = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = np.unique(np.searchsorted(expected, evenly))
    band = [ndtri(betaincinv(shown + 1, count - shown, p)) for p in (0.025, 0.975)]
    ax.fill_between(expected[shown], band[0], band[1], color="0.88", linewidth=0)
    ax.plot(expected[shown], expected[shown], color=style.GREY, linewidth=1)
    ax.plot(expected[shown], observed[shown], ".", color=style.BLUE, markersize=4)
    style.label(ax, "Expected if the model is right", f"Residual of the {of}")
    return ax


class _AngleCondition(NamedTuple):
    """One condition: its responses, and the model's density `[angle, time]` of such responses."""

    name: str
    angles: np.ndarray
    rt: np.ndarray
    density: np.ndarray


def _mean_angles(view: View) -> np.ndarray:
    """The model's circular mean for each row of the table that is shown, or 0 if it has none."""
    specification, rows, group = view.study.specification, view.rows, view.group
    numbers = view.process_numbers()[rows]
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    with double_precision():
        coefficients = Fitted(view.result).coefficients
        values = arguments.of_rows(specification, coefficients, group[rows[first]], rows[first])
        means = np.broadcast_to(specification.model(values).circular_moments()[0], first.shape)
    by_row = np.zeros(len(group))
    by_row[rows] = np.nan_to_num(means)[inverse]
    return by_row


def _angle_conditions(view: View, by: list[str]) -> tuple[list[_AngleCondition], np.ndarray]:
    """Each condition of `by`, and the times at which its density is taken."""
    if not view.study.specification.responses.are_angles:
        raise ValueError("this picture needs responses that are angles, as from the model Circular")
    view = view.answered()
    cells, times, means = view.cells(by), view.time_grid()[::2], _mean_angles(view)
    rt, choice = (view.study.table[name].to_numpy(float) for name in ("rt", "choice"))

    def joint(rows: np.ndarray) -> np.ndarray:
        angles = _GRID[:, None, None] + means[rows]
        density = view.recorded(rows, times[:, None], angles)
        # Like the data, it is of the trials that have a response.
        return density / np.trapezoid(np.trapezoid(density, times, axis=1), _GRID, axis=0)

    densities = view.averaged(cells, joint, _MOST_CONDITIONS)
    return [
        _AngleCondition(
            cell.name, wrapped(choice[cell.rows] - means[cell.rows]), rt[cell.rows], density
        )
        for cell, density in zip(cells, densities, strict=True)
    ], times


def _degrees_in_a_radian(view: View) -> float:
    """Pictures are in the degrees that the person saw, so orientations are halved again."""
    return (90 if were_doubled(view.study.table) else 180) / np.pi


def angles(
    result: FitResult,
    trials: pd.DataFrame,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot histograms of the angles of a continuous report, with the model's densities over them.

    Each angle is measured, in degrees, from the mean that the model has for its trial.

    Args:
        result: A fit of a model whose response is an angle, such as `Circular`.
        trials: The table that was fitted.
        where: Which of its trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions are drawn apart, one under another and on one scale.

    Returns:
        The axes.

    Example:
        >>> ax = angles(result, trials, by="set_size")  # doctest: +SKIP
    """
    view = View.of(result, trials, where)
    return draw_angles(view.named(by), view, ax)


def draw_angles(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Draw `angles` for the trials that a view selects."""
    (conditions, times), degrees = _angle_conditions(view, by), _degrees_in_a_radian(view)
    bins = int(np.clip(2 * np.sqrt(len(view.rows) / len(conditions)), *_ANGLE_BINS))
    edges, x = degrees * np.linspace(-np.pi, np.pi, bins + 1), degrees * _GRID
    ax, colour, levels = style.axes(ax), style.BLUE, list[float]()
    for condition in conditions:
        bars = np.histogram(degrees * condition.angles, edges, density=True)[0]
        curve = np.trapezoid(condition.density, times) / degrees
        levels.append(level := levels[-1] - 1.1 * max(bars.max(), curve.max()) if levels else 0.0)
        ax.stairs(level + bars, edges, baseline=level, fill=True, color=colour, alpha=0.3)
        ax.plot(x, level + curve, color=colour, linewidth=1.3)
    ax.hlines(levels, x[0], x[-1], color="black", linewidth=0.6)
    if by:
        style.ticks(ax.yaxis, levels, [condition.name for condition in conditions])
    ax.set(xlim=(x[0], x[-1]), xticks=np.linspace(x[0], x[-1], 5))
    y = ", ".join(map(style.text, by)) or "density (1/degree)"
    style.label(ax, "angle from the model's mean (degrees)", y)
    kinds = {"data": Patch(color=colour, alpha=0.3), "model": style.sample(colour)}
    style.legend(ax, kinds, **style.ABOVE)
    return ax


def _mean_times(condition: _AngleCondition, times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The model's mean time for the angles whose size is between each two of these `ends`."""
    sizes = np.linspace(ends[:-1], ends[1:], 33)
    mass, moment = (
        sum(np.interp(side * sizes, _GRID, np.trapezoid(x, times)) for side in (-1, 1))
        for x in (condition.density, condition.density * times)
    )
    return np.trapezoid(moment, axis=0) / np.maximum(np.trapezoid(mass, axis=0), 1e-300)


def draw_time_against_error(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Plot the mean response time against the size of the angle, with 95% intervals."""
    (conditions, times), degrees = _angle_conditions(view, by), _degrees_in_a_radian(view)
    ax = style.axes(ax)
    for condition, colour in zip(conditions, style.colours(len(conditions)), strict=True):
        size = np.abs(condition.angles)
        ends = np.r_[0, np.quantile(size, _SIZES), np.pi]
        bins = pd.DataFrame({"x": size, "rt": condition.rt}).groupby(
            np.searchsorted(ends[1:-1], size)
        )
        shown = bins.mean().assign(half=Z95 * bins["rt"].sem())[bins.size() >= FEWEST]
        x = degrees * shown["x"]
        style.error_bars(ax, x, shown["rt"], shown["half"], colour)
        ax.plot(x, _mean_times(condition, times, ends)[shown.index], color=colour)
    ax.set_xlim(0, None)
    style.label(ax, "distance from the model's mean (degrees)", "mean response time (s)")
    style.legend(ax, style.named_lines([x.name for x in conditions]) | style.KINDS)
    return ax
