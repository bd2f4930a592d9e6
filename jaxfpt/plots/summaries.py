"""Proportions, means and quantiles in each condition: the data as points, the model as lines."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from scipy.integrate import cumulative_trapezoid, trapezoid

from jaxfpt import _checks
from jaxfpt.plots import style
from jaxfpt.plots.view import MOST_VALUES, TIMES, By, Cell, View, is_graded
from jaxfpt.results.estimates import Z95
from jaxfpt.results.result import FitResult

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
# A quantile or a mean of fewer trials than this is mostly noise, and is not drawn.
FEWEST = 5
# A covariate's axis has room for more values than a legend has.
_MOST_POINTS = 16

KINDS = {"data": style.sample(marker="o", line=""), "model": style.sample()}
# The responses that one line is about: the code of a choice, or several codes.
_Part = TypeVar("_Part")
_Measure = Callable[[Cell, np.ndarray, _Part], tuple[float, float, float, float]]


def time_grid(view: View) -> np.ndarray:
    """Make a grid of times that is dense where densities rise, and reaches far into their tails."""
    return 3 * view.study.table["rt"].max() * np.linspace(0, 1, TIMES) ** 2.5


def _wilson(hits: Any, n: Any) -> np.ndarray:
    """The two ends of Wilson's 95% interval for a proportion."""
    half = Z95 * np.sqrt(hits * (n - hits) / n + Z95**2 / 4)
    return (hits + Z95**2 / 2 + np.array([-half, half])) / (n + Z95**2)


def draw_proportions(
    ax: Axes,
    bins: np.ndarray,
    x: np.ndarray,
    hits: np.ndarray,
    model: np.ndarray,
    colour: ColorType,
) -> np.ndarray:
    """Draw the share of `hits` and the mean of `model` in each bin, and return the means of `x`."""
    binned = pd.DataFrame({"x": x, "hits": hits, "model": model}).groupby(bins)
    (x, share, model), n = binned.mean().to_numpy(float).T, binned.size().to_numpy()
    errors = np.abs(_wilson(share * n, n) - share)
    ax.errorbar(x, share, errors, fmt="o", color=colour, markersize=4, elinewidth=0.8)
    ax.plot(x, model, color=colour)
    return x


def _against(
    view: View,
    x: str,
    by: By,
    ax: Axes | None,
    measure: _Measure[_Part],
    parts: dict[str | None, _Part],
    y: str,
) -> Axes:
    """Plot a statistic against the column `x`, with a line for each condition and each part.

    `measure` takes a cell, the model's densities in it and one of the `parts`. It returns the
    observed statistic, the two ends of its interval, and the model's value.
    """
    (x,), by, ax = view.named([x]), view.named(by), style.axes(ax)
    series = view.cells(by)
    cells = [view._replace(rows=own.rows).cells([x], _MOST_POINTS) for own in series]
    curves = iter(view.densities([cell for own in cells for cell in own], time_grid(view)))
    levels = [] if is_graded(view.study.table[x]) else [c.values[0] for c in view.cells([x])]
    colours, entries = iter(style.colours(len(series) * len(parts))), {}
    for group, own in zip(series, cells, strict=True):
        places = [levels.index(c.values[0]) if levels else c.values[0] for c in own]
        models = [next(curves) for _ in own]
        for name, part in parts.items():
            found = [measure(cell, model, part) for cell, model in zip(own, models, strict=True)]
            (value, low, high, model), colour = np.transpose(found), next(colours)
            errors = np.maximum([value - low, high - value], 0)
            ax.errorbar(places, value, errors, fmt="o", color=colour, markersize=4, elinewidth=0.8)
            ax.plot(places, model, color=colour, marker="_" if levels else "", markersize=14)
            if name := ", ".join(filter(None, [name, group.name])):
                entries[name] = style.sample(colour, "o")
    if levels:
        style.ticks(ax.xaxis, range(len(levels)), list(map(style.text, levels)))
        ax.set_xlim(-0.5, len(levels) - 0.5)
    style.label(ax, style.text(x), y)
    style.legend(ax, {**(entries if len(entries) <= MOST_VALUES else {}), **KINDS})
    return ax


def accuracy(
    result: FitResult,
    trials: pd.DataFrame,
    x: str,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot the proportion of a response against a column, with Wilson's 95% intervals.

    The response is the upper boundary; or in a race the right one if the fit has a `stimulus`, and
    otherwise each in turn. Where one choice is recorded, it is any response at all.

    Args:
        result: A fit.
        trials: The table that was fitted.
        x: The column along the horizontal axis.
        where: Which trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions each get a line.

    Returns:
        The axes.

    Example:
        >>> ax = accuracy(result, trials, "coh")
    """
    view = View.of(result, trials, where)
    view.refuse_angles("a picture of accuracy")
    times, several, correct = time_grid(view), len(view.choices) > 1, view.correct

    def measure(cell: Cell, model: np.ndarray, code: int) -> tuple[float, float, float, float]:
        chances = trapezoid(model, times)
        hits, chance = len(view.times(cell, [code])), chances[view.choices.index(code)]
        if correct is not None:
            hits = np.sum(view.study.table["choice"].to_numpy()[cell.rows] == correct[cell.rows])
            chance = trapezoid(
                view._replace(only_correct=True).densities([cell], times), times
            ).sum()
        n = len(view.times(cell, view.choices) if several else cell.rows) or np.nan
        low, high = _wilson(hits, n)
        return hits / n, low, high, chance / (chances.sum() if several else 1)

    parts: dict[str | None, int] = {None: view.choices[0]}
    y = (
        f"proportion of {view.label(view.choices[0])} choices"
        if several
        else "proportion with a response"
    )
    if correct is not None:
        y = "proportion correct"
    elif len(view.choices) > 2:
        parts, y = {view.label(code): code for code in view.choices}, "proportion of choices"
    return _against(view, x, by, ax, measure, parts, y)


def mean_time(
    result: FitResult,
    trials: pd.DataFrame,
    x: str,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot the mean response time against the column `x`, with 95% intervals.

    There is a line for each condition of `by`, or else for each choice. The arguments are those of
    `accuracy`.

    Returns:
        The axes.

    Example:
        >>> ax = mean_time(result, trials, "coh")
    """
    view = View.of(result, trials, where)
    times = time_grid(view)

    def measure(
        cell: Cell, model: np.ndarray, choices: Sequence[int]
    ) -> tuple[float, float, float, float]:
        rt, density = view.times(cell, choices), model[np.isin(view.choices, choices)].sum(0)
        if len(rt) < FEWEST:
            return (np.nan,) * 4
        mean, half = rt.mean(), Z95 * rt.std(ddof=1) / np.sqrt(len(rt))
        return (
            mean,
            mean - half,
            mean + half,
            trapezoid(density * times, times) / trapezoid(density, times),
        )

    parts: dict[str | None, Sequence[int]]
    parts = {None: view.choices} if by else {view.label(x): [x] for x in view.choices}
    return _against(view, x, by, ax, measure, parts, "mean response time (s)")


def quantile_probability(
    result: FitResult,
    trials: pd.DataFrame,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    quantiles: Sequence[float] = LEVELS,
) -> Axes:
    """Plot response time quantiles against the probability of the choice, in each condition.

    A stroke joins each datum to the model's value. The other arguments are those of
    `time_distributions`.

    Args:
        by: The columns that make the conditions; by default those that the model reads.
        quantiles: The levels to draw.

    Returns:
        The axes.

    Example:
        >>> ax = quantile_probability(result, trials, quantiles=[0.1, 0.5, 0.9])
    """
    levels = np.ravel(_checks.checked("quantiles", quantiles, _checks.FRACTION))
    view = View.of(result, trials, where)
    view.refuse_angles("a quantile-probability plot")
    names = view.conditions if by is None else view.named(by)
    return draw_quantiles(names, levels, view, ax)


def draw_quantiles(
    by: list[str], levels: Sequence[float] | np.ndarray, view: View, ax: Axes | None
) -> Axes:
    """Draw `quantile_probability` for the trials that a view selects."""
    ax, times, cells, levels = style.axes(ax), time_grid(view), view.cells(by), np.asarray(levels)
    ended = cumulative_trapezoid(view.densities(cells, times), times, initial=0)
    for cell, model in zip(cells, ended, strict=True):
        for code, curve in zip(view.choices, model, strict=True):
            if len(rt := view.times(cell, [code])) < FEWEST:
                continue
            colour, across = view.colour(code), np.ones_like(levels)
            seen = across * len(rt) / len(cell.rows), np.quantile(rt, levels)
            fitted = across * curve[-1], np.interp(levels * curve[-1], curve, times)
            ax.plot(*seen, "o", color=colour, markersize=4)
            ax.plot(*fitted, "x", color=colour, markersize=5, markeredgewidth=1)
            ax.plot(*np.stack([seen, fitted], axis=1), color=colour, linewidth=0.6, alpha=0.5)
    ax.set_xlim(-0.02, 1.02)
    shown = ", ".join(f"{p:g}" for p in levels)
    style.label(ax, "probability of the choice", f"response time (s)\nquantiles {shown}")
    entries = {view.label(x): style.sample(view.colour(x), "s", "") for x in view.choices}
    kinds = {**KINDS, "model": style.sample(marker="x", line="")}
    style.legend(ax, {**entries, **kinds}, **style.ABOVE)
    return ax
