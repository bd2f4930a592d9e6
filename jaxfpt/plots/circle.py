"""The pictures of a continuous report: the angles, and the response time against their size.

Each angle is measured from the mean that the model has for its trial. So trials with different
targets share one picture, and a bias that the model lacks shows as a shift of the data.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxfpt._xla.settings import double_precision
from jaxfpt.design.study import group_numbers
from jaxfpt.io.angles import were_doubled, wrapped
from jaxfpt.plots import style
from jaxfpt.plots.summaries import FEWEST, KINDS, time_grid
from jaxfpt.plots.view import By, Cell, View
from jaxfpt.results.estimates import Z95
from jaxfpt.results.result import FitResult, Fitted

# The model's density is taken at these angles, which are closest around its mean.
_EVEN = np.linspace(-1, 1, 129)
_GRID = np.pi * _EVEN * (0.2 + 0.8 * _EVEN**2)
# It is averaged over at most about this many distinct conditions.
_MOST_CONDITIONS = 256
_FEWEST_BINS, _MOST_BINS = 24, 72
# Times are compared in bins that end at these quantiles of the size of the angle.
_SIZES = (0.25, 0.5, 0.7, 0.85, 0.95)


class _Compared(NamedTuple):
    """One condition: its responses, and the model's density `[angle, time]` of such responses."""

    cell: Cell
    angles: np.ndarray
    rt: np.ndarray
    density: np.ndarray


def _mean_angles(view: View) -> np.ndarray:
    """The model's circular mean for each row of the table that is shown, or 0 if it has none."""
    study, rows = view.study, view.rows
    _, first, kind = np.unique(view.kinds()[rows], return_index=True, return_inverse=True)
    group, specification = group_numbers(study.table, study.by), study.specification
    with double_precision():
        coefficients = Fitted(view.result).coefficients
        values = specification.arguments(coefficients, group[rows[first]], rows[first])
        means = np.broadcast_to(specification.model(values).circular_moments()[0], first.shape)
    found = np.zeros(len(group))
    found[rows] = np.nan_to_num(means)[kind]
    return found


def _compared(view: View, by: list[str]) -> tuple[list[_Compared], np.ndarray]:
    """Each condition of `by`, and the times at which its density is taken."""
    if view.study.specification.responses.are_counted:
        raise ValueError("this picture needs responses that are angles, as from the model Circular")
    view = view.answered()
    cells, times, means = view.cells(by), time_grid(view)[::2], _mean_angles(view)
    rt, choice = (view.study.table[name].to_numpy(float) for name in ("rt", "choice"))

    def joint(rows: np.ndarray) -> np.ndarray:
        angles = _GRID[:, None, None] + means[rows]
        each = view.recorded(rows, times[:, None], angles)
        # Like the data, it is of the trials that have a response.
        return each / np.trapezoid(np.trapezoid(each, times, axis=1), _GRID, axis=0)

    densities = view.averaged(cells, joint, _MOST_CONDITIONS)
    return [
        _Compared(cell, wrapped(choice[cell.rows] - means[cell.rows]), rt[cell.rows], density)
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
    return draw(view.named(by), view, ax)


def draw(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Draw `angles` for the trials that a view selects."""
    (conditions, times), degrees = _compared(view, by), _degrees_in_a_radian(view)
    bins = int(np.clip(2 * np.sqrt(len(view.rows) / len(conditions)), _FEWEST_BINS, _MOST_BINS))
    edges, x = degrees * np.linspace(-np.pi, np.pi, bins + 1), degrees * _GRID
    ax, colour, levels = style.axes(ax), style.colours(1)[0], list[float]()
    for own in conditions:
        bars = np.histogram(degrees * own.angles, edges, density=True)[0]
        curve = np.trapezoid(own.density, times) / degrees
        levels.append(level := levels[-1] - 1.1 * max(bars.max(), curve.max()) if levels else 0.0)
        ax.stairs(level + bars, edges, baseline=level, fill=True, color=colour, alpha=0.3)
        ax.plot(x, level + curve, color=colour, linewidth=1.3)
    ax.hlines(levels, x[0], x[-1], color="black", linewidth=0.6)
    if by:
        style.ticks(ax.yaxis, levels, [own.cell.name for own in conditions])
    ax.set(xlim=(x[0], x[-1]), xticks=np.linspace(x[0], x[-1], 5))
    y = ", ".join(map(style.text, by)) or "density (1/degree)"
    style.label(ax, "angle from the model's mean (degrees)", y)
    kinds = {"data": Patch(color=colour, alpha=0.3), "model": style.sample(colour)}
    style.legend(ax, kinds, **style.ABOVE)
    return ax


def _mean_times(own: _Compared, times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The model's mean time for the angles whose size is between each two of these `ends`."""
    sizes = np.linspace(ends[:-1], ends[1:], 33)
    mass, moment = (
        sum(np.interp(side * sizes, _GRID, np.trapezoid(x, times)) for side in (-1, 1))
        for x in (own.density, own.density * times)
    )
    return np.trapezoid(moment, axis=0) / np.maximum(np.trapezoid(mass, axis=0), 1e-300)


def draw_times(by: list[str], view: View, ax: Axes | None) -> Axes:
    """Plot the mean response time against the size of the angle, with 95% intervals."""
    (conditions, times), degrees = _compared(view, by), _degrees_in_a_radian(view)
    ax, entries = style.axes(ax), dict[str, Artist]()
    for own, colour in zip(conditions, style.colours(len(conditions)), strict=True):
        size = np.abs(own.angles)
        ends = np.r_[0, np.quantile(size, _SIZES), np.pi]
        bins = pd.DataFrame({"x": size, "rt": own.rt}).groupby(np.searchsorted(ends[1:-1], size))
        shown = bins.mean().assign(half=Z95 * bins["rt"].sem())[bins.size() >= FEWEST]
        x = degrees * shown["x"]
        ax.errorbar(x, shown["rt"], shown["half"], fmt="o", color=colour, ms=4, elinewidth=0.8)
        ax.plot(x, _mean_times(own, times, ends)[shown.index], color=colour)
        entries |= {own.cell.name: style.sample(colour, "o")} if own.cell.name else {}
    ax.set_xlim(0, None)
    style.label(ax, "distance from the model's mean (degrees)", "mean response time (s)")
    style.legend(ax, {**entries, **KINDS})
    return ax
