"""Observed distributions against a fitted model: of times, of quantile residuals and of angles.

Each angle is measured from the mean that the model has for its trial. So trials with different
targets share one picture, and a bias that the model lacks shows as a shift of the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from scipy.special import betaincinv, ndtri

from jaxfpt._xla.settings import double_precision
from jaxfpt.checking.goodness import GoodnessOfFit
from jaxfpt.design import arguments
from jaxfpt.io import columns
from jaxfpt.io.angles import were_doubled, wrapped
from jaxfpt.plots import averages, style
from jaxfpt.plots.averages import Average, Sample, Statistic, averaged, each_person
from jaxfpt.plots.summaries import interval_of_mean
from jaxfpt.plots.view import FEWEST, TIMES, By, Cell, Fit, View, time_bins
from jaxfpt.results import runs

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
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot histograms of the response times, with the fitted model's densities over them.

    Upper choices are above the axis and lower choices below. Of two labelled responses the first is
    above. Three or more are all above, and overlap.

    Args:
        result: A fit or a posterior.
        trials: The table that was fitted. A posterior has its own, so it may be None.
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


def _histograms(
    view: View, people: list[list[Cell]], edges: np.ndarray, values: Callable[[Sample], np.ndarray]
) -> list[Average]:
    """Each condition's densities in even bins, of each curve in `values(x)[curve, run, trial]`."""

    def of_sample(sample: Sample) -> np.ndarray:
        x, count = values(sample), len(edges) - 1
        inside = (edges[0] <= x) & (x < edges[-1])
        curve, run, _ = np.nonzero(inside)
        place = (run * len(x) + curve) * count + np.searchsorted(edges, x[inside], "right") - 1
        counts = np.bincount(place, minlength=x.shape[1] * len(x) * count).reshape(x.shape[1], -1)
        return counts / (len(sample.rows) * (edges[1] - edges[0]))

    # The model's own curve is a density, which is drawn apart from these.
    size = len(view.choices) * (len(edges) - 1)
    return averaged(view, people, Statistic(of_sample, lambda cells: np.zeros((len(cells), size))))


def _draw_histogram(
    ax: Axes,
    edges: np.ndarray,
    bars: Average,
    level: float,
    sign: float,
    colour: ColorType,
    alpha: float,
) -> None:
    ax.stairs(level + sign * bars.data, edges, baseline=level, fill=True, color=colour, alpha=alpha)
    if bars.band is not None:
        low, high = level + sign * bars.band
        ax.fill_between((edges[1:] + edges[:-1]) / 2, low, high, color=colour, **style.BAND)


def _histogram_kinds(view: View, colour: ColorType) -> dict[str, Artist]:
    return view.kinds | {"data": Patch(color=colour, alpha=0.3), "model": style.sample(colour)}


def draw_times(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Draw `time_distributions` for the trials that a view selects."""
    ax, cells = style.axes(ax), view.cells(by)
    end = 1.05 * view.study.table["rt"].iloc[view.rows].quantile(0.995)
    edges, times = time_bins(len(view.rows) / len(cells), end), np.linspace(0, end, TIMES)
    people, signs = [each_person(view, cell) for cell in cells], view.signs
    everyone = view.densities([x for own in people for x in own], times)
    curves = np.array(
        [x.mean(0) for x in np.split(everyone, np.cumsum(list(map(len, people)))[:-1])]
    )

    def by_choice(sample: Sample) -> np.ndarray:
        return np.where(
            [view.is_among(sample.choice, [x]) for x in view.choices], sample.rt, np.nan
        )

    alpha = 0.2 if len(view.choices) > 2 else 0.3  # Three or more histograms overlap.
    level, levels = 0.0, list[float]()
    for average, model in zip(_histograms(view, people, edges, by_choice), curves, strict=True):
        heights = [average.at(x) for x in np.arange(len(average.data)).reshape(len(signs), -1)]
        reach = np.maximum([x.data.max() for x in heights], model.max(1))
        if levels:
            level -= reach[signs > 0].max()
        levels.append(level)
        for code, sign, bars, curve in zip(view.choices, signs, heights, model, strict=True):
            _draw_histogram(ax, edges, bars, level, sign, view.colour(code), alpha)
            ax.plot(times, level + sign * curve, color=view.colour(code), linewidth=1.3)
        level -= reach[signs < 0].sum() + 0.1 * curves.max()
    ax.hlines(levels, 0, end, color="black", linewidth=0.6)
    if by:
        style.ticks(ax.yaxis, levels, [cell.name for cell in cells])
    else:
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    style.label(ax, "response time (s)", ", ".join(map(style.text, by)) or "density (1/s)")
    ax.set(xlim=(0, end))
    ax.use_sticky_edges = False
    style.legend(ax, view.choice_entries() | _histogram_kinds(view, style.GREY), **style.ABOVE)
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


def _mean_angles(view: View) -> np.ndarray:
    """The model's circular mean for each row of the table that is shown, or 0 if it has none."""
    specification, rows, group = view.study.specification, view.rows, view.group
    numbers = view.fitted.process_numbers()[rows]
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    with double_precision():
        coefficients = view.fitted.coefficients
        values = arguments.of_rows(specification, coefficients, group[rows[first]], rows[first])
        means = np.broadcast_to(specification.model(values).circular_moments()[0], first.shape)
    by_row = np.zeros(len(group))
    by_row[rows] = np.nan_to_num(means)[inverse]
    return by_row


class _Angles(NamedTuple):
    """The responses of a continuous report, and the model's densities of them."""

    view: View  # of the trials that have a response
    means: np.ndarray  # the model's, for each row of the table
    times: np.ndarray

    @classmethod
    def of(cls, view: View) -> "_Angles":
        if not view.study.specification.responses.are_angles:
            raise ValueError(
                "this picture needs responses that are angles, as from the model Circular"
            )
        return cls(view := view.answered(), _mean_angles(view), view.time_grid()[::2])

    def errors(self, sample: Sample) -> np.ndarray:
        return wrapped(sample.choice - self.means[sample.rows])

    def densities(self, cells: list[Cell]) -> np.ndarray:
        """`[cell, angle, time]`. Like the data, each is of the trials that have a response."""

        def joint(rows: np.ndarray) -> np.ndarray:
            angles = _GRID[:, None, None] + self.means[rows]
            density = self.view.recorded(rows, self.times[:, None], angles)
            return density / np.trapezoid(np.trapezoid(density, self.times, axis=1), _GRID, axis=0)

        return self.view.averaged(cells, joint, _MOST_CONDITIONS)


def _degrees_in_a_radian(view: View) -> float:
    """Pictures are in the degrees that the person saw, so orientations are halved again."""
    return (90 if were_doubled(view.study.table) else 180) / np.pi


def angles(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot histograms of the angles of a continuous report, with the model's densities over them.

    Each angle is measured, in degrees, from the mean that the model has for its trial.

    Args:
        result: A fit of a model whose response is an angle, such as `Circular`.
        trials: The table that was fitted. A posterior has its own, so it may be None.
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
    report, degrees = _Angles.of(view), _degrees_in_a_radian(view)
    conditions = report.view.cells(by)
    people = [each_person(view, cell) for cell in conditions]
    bins = int(np.clip(2 * np.sqrt(len(view.rows) / len(conditions)), *_ANGLE_BINS))
    edges, x = degrees * np.linspace(-np.pi, np.pi, bins + 1), degrees * _GRID
    histograms = _histograms(view, people, edges, lambda x: degrees * report.errors(x)[None])
    ax, colour, levels = style.axes(ax), style.BLUE, list[float]()
    for cells, bars in zip(people, histograms, strict=True):
        curve = np.trapezoid(report.densities(cells).mean(0), report.times) / degrees
        levels.append(
            level := levels[-1] - 1.1 * max(bars.data.max(), curve.max()) if levels else 0.0
        )
        _draw_histogram(ax, edges, bars, level, 1, colour, 0.3)
        ax.plot(x, level + curve, color=colour, linewidth=1.3)
    ax.hlines(levels, x[0], x[-1], color="black", linewidth=0.6)
    if by:
        style.ticks(ax.yaxis, levels, [condition.name for condition in conditions])
    ax.set(xlim=(x[0], x[-1]), xticks=np.linspace(x[0], x[-1], 5))
    y = ", ".join(map(style.text, by)) or "density (1/degree)"
    style.label(ax, "angle from the model's mean (degrees)", y)
    style.legend(ax, _histogram_kinds(view, colour), **style.ABOVE)
    return ax


def _mean_times(density: np.ndarray, times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The model's mean time for the angles whose size is between each two of these `ends`."""
    sizes = np.linspace(ends[:-1], ends[1:], 33)
    mass, moment = (
        sum(np.interp(side * sizes, _GRID, np.trapezoid(x, times)) for side in (-1, 1))
        for x in (density, density * times)
    )
    return np.trapezoid(moment, axis=0) / np.maximum(np.trapezoid(mass, axis=0), 1e-300)


def draw_time_against_error(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Plot the mean response time against the size of the angle, with 95% intervals."""
    report, degrees, ax = _Angles.of(view), _degrees_in_a_radian(view), style.axes(ax)
    conditions = report.view.cells(by)
    for cell, colour in zip(conditions, style.colours(len(conditions)), strict=True):
        size = np.abs(report.errors(Sample(view.study.observed(cell.rows), cell.rows, FEWEST)))
        ends = np.r_[0, np.quantile(size, _SIZES), np.pi]

        def in_bins(sample: Sample, ends: np.ndarray = ends) -> np.ndarray:
            place = np.searchsorted(ends[1:-1], np.abs(report.errors(sample)))[:, None]
            return np.where(place == np.arange(len(ends) - 1)[:, None], sample.rt[:, None], np.nan)

        def of_model(cells: list[Cell], ends: np.ndarray = ends) -> np.ndarray:
            return np.array([_mean_times(x, report.times, ends) for x in report.densities(cells)])

        statistic = Statistic(
            lambda x: runs.mean(in_bins(x), 2), of_model, lambda x: interval_of_mean(in_bins(x)[0])
        )
        (average,) = averaged(view, [each_person(view, cell)], statistic)
        middles = pd.Series(size).groupby(np.searchsorted(ends[1:-1], size)).mean()
        averages.draw(ax, degrees * middles.to_numpy(), average.at(middles.index), colour)
    ax.set_xlim(0, None)
    style.label(ax, "distance from the model's mean (degrees)", "mean response time (s)")
    style.legend(ax, style.named_lines([x.name for x in conditions]) | view.kinds)
    return ax
