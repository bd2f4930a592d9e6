"""Proportions, means and quantiles: the data as points, and the model as lines.

They are drawn against a condition, the advantage in looking time, or the trial of learning.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid, trapezoid

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.design import arguments, simulation
from jaxfpt.design.learning import rewards
from jaxfpt.plots import style
from jaxfpt.plots.view import FEWEST, MOST_VALUES, By, Cell, View, is_graded
from jaxfpt.results.estimates import Z95
from jaxfpt.results.learning import learning_of
from jaxfpt.results.result import FitResult, Fitted

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
# A covariate's axis has room for more values than a legend has.
_MOST_POINTS = 16
# The responses that one line is about: the code of a choice, or several codes.
_Part = TypeVar("_Part")
# An observed statistic, the two ends of its interval, and the model's value of it.
_Measured = tuple[float, float, float, float]

# The band of a learning curve is from this many simulated experiments.
_REPLICAS = 40


def _wilson(hits: Any, n: Any) -> np.ndarray:
    """The two ends of Wilson's 95% interval for a proportion."""
    half = Z95 * np.sqrt(hits * (n - hits) / n + Z95**2 / 4)
    return (hits + Z95**2 / 2 + np.array([-half, half])) / (n + Z95**2)


def _draw_proportions(
    ax: Axes, bins: np.ndarray, x: np.ndarray, hits: ArrayLike, model: ArrayLike, colour: ColorType
) -> np.ndarray:
    """Draw the share of `hits` and the mean of `model` in each bin, and return the means of `x`."""
    binned = pd.DataFrame({"x": x, "hits": hits, "model": model}).groupby(bins)
    (x, share, predicted), n = binned.mean().to_numpy(float).T, binned.size().to_numpy()
    style.error_bars(ax, x, share, np.abs(_wilson(share * n, n) - share), colour)
    ax.plot(x, predicted, color=colour)
    return x


def _against(
    view: View,
    x: str,
    by: By,
    ax: Axes | None,
    measure: Callable[[Cell, np.ndarray, _Part], _Measured],
    parts: dict[str | None, _Part],
    y: str,
) -> Axes:
    """Plot a statistic against the column `x`, with a line for each condition and each part.

    `measure` takes a cell, the model's densities in it and one of the `parts`.
    """
    (x,), by, ax = view.named([x]), view.named(by), style.axes(ax)
    lines = view.cells(by)
    points = [view._replace(rows=line.rows).cells([x], _MOST_POINTS) for line in lines]
    curves = iter(view.densities([cell for cells in points for cell in cells], view.time_grid()))
    levels = [] if is_graded(view.study.table[x]) else [c.values[0] for c in view.cells([x])]
    colours, names = iter(style.colours(len(lines) * len(parts))), []
    for line, cells in zip(lines, points, strict=True):
        places = [levels.index(c.values[0]) if levels else c.values[0] for c in cells]
        densities = [next(curves) for _ in cells]
        for name, part in parts.items():
            measured = [measure(c, curve, part) for c, curve in zip(cells, densities, strict=True)]
            (value, low, high, model), colour = np.transpose(measured), next(colours)
            style.error_bars(ax, places, value, np.maximum([value - low, high - value], 0), colour)
            ax.plot(places, model, color=colour, marker="_" if levels else "", markersize=14)
            names.append(", ".join(filter(None, [name, line.name])))
    if levels:
        style.ticks(ax.xaxis, range(len(levels)), list(map(style.text, levels)))
        ax.set_xlim(-0.5, len(levels) - 0.5)
    style.label(ax, style.text(x), y)
    entries = style.named_lines(names)
    style.legend(ax, (entries if len(entries) <= MOST_VALUES else {}) | style.KINDS)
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
    times, several, correct = view.time_grid(), len(view.choices) > 1, view.correct

    def measure(cell: Cell, model: np.ndarray, code: int) -> _Measured:
        chances = trapezoid(model, times)
        hits, chance = len(view.times(cell.rows, [code])), chances[view.choices.index(code)]
        if correct is not None:
            hits = np.sum(view.study.table["choice"].to_numpy()[cell.rows] == correct[cell.rows])
            density = view._replace(only_correct=True).densities([cell], times)
            chance = trapezoid(density, times).sum()
        n = len(view.times(cell.rows, view.choices) if several else cell.rows) or np.nan
        low, high = _wilson(hits, n)
        return hits / n, low, high, chance / (chances.sum() if several else 1)

    parts: dict[str | None, int] = {None: view.choices[0]}
    if correct is not None:
        y = "proportion correct"
    elif len(view.choices) > 2:
        parts, y = {view.label(code): code for code in view.choices}, "proportion of choices"
    elif several:
        y = f"proportion of {view.label(view.choices[0])} choices"
    else:
        y = "proportion with a response"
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
    times = view.time_grid()

    def measure(cell: Cell, model: np.ndarray, choices: Sequence[int]) -> _Measured:
        rt, density = view.times(cell.rows, choices), model[np.isin(view.choices, choices)].sum(0)
        if len(rt) < FEWEST:
            return (np.nan,) * 4
        mean, half = rt.mean(), Z95 * rt.std(ddof=1) / np.sqrt(len(rt))
        predicted = trapezoid(density * times, times) / trapezoid(density, times)
        return mean, mean - half, mean + half, predicted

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
    ax, times, cells, levels = style.axes(ax), view.time_grid(), view.cells(by), np.asarray(levels)
    ended = cumulative_trapezoid(view.densities(cells, times), times, initial=0)
    for cell, model in zip(cells, ended, strict=True):
        for code, curve in zip(view.choices, model, strict=True):
            if len(rt := view.times(cell.rows, [code])) < FEWEST:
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
    kinds = {**style.KINDS, "model": style.sample(marker="x", line="")}
    style.legend(ax, view.choice_entries(marker="s", line="") | kinds, **style.ABOVE)
    return ax


def _advantages(view: View, rows: np.ndarray) -> np.ndarray:
    """How much longer each trial looked at the upper item than at the lower, while deciding."""
    study, specification = view.study, view.study.specification
    group, roles = view.group[rows], ("gaze", "onsets", "non_decision")
    with double_precision():
        values = arguments.numbers(specification, Fitted(view.result).coefficients, group, rows)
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
    cells, ax = view.cells(view.named(by)), style.axes(ax)
    for cell, colour in zip(cells, style.colours(len(cells)), strict=True):
        inside = np.isin(view.rows, cell.rows)
        edges = np.quantile(advantage[inside], np.arange(1, bins) / bins)
        places = np.searchsorted(edges, advantage[inside])
        _draw_proportions(ax, places, advantage[inside], upper[inside], model[inside], colour)
    ax.axvline(0, color=style.GREY, linewidth=0.6, linestyle=":")
    ax.set_ylim(0, 1)
    style.label(ax, "looking time, left less right (s)", "proportion of left choices")
    style.legend(ax, style.named_lines([cell.name for cell in cells]) | style.KINDS)
    return ax


def _simulated_choices(view: View) -> np.ndarray:
    """`[replica, trial]` for the trials of the view, from learners that make their own choices."""
    fitted, group = Fitted(view.result), view.group
    rows = np.flatnonzero(np.isin(group, group[view.rows]))
    replica = (np.arange(_REPLICAS)[:, None] * len(fitted.coefficients) + group[rows]).ravel()
    groups = np.tile(np.arange(len(fitted.coefficients)), _REPLICAS)
    repeated = np.tile(rows, _REPLICAS)
    truth = fitted.coefficients[groups], fitted.contaminants.of(groups)
    with double_precision():
        simulated = simulation.simulate(view.study, repeated, replica, *truth, jax.random.key(0))
    return simulated.responses["choice"].reshape(_REPLICAS, -1)[:, np.searchsorted(rows, view.rows)]


def learning_curve(
    result: FitResult,
    trials: pd.DataFrame,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    bins: int = 10,
) -> Axes:
    """Plot how often the best option was chosen against the number of trials since a reset.

    The best option is the one, of those offered, whose recorded rewards in that run of trials have
    the highest mean. The line is the model's probability of it, given each trial's history and
    response time. The band holds 90% of 40 simulated experiments, in which the model learns from
    its own choices. There is no band if the learner cannot get the rewards of unchosen options.

    Args:
        result: A fit with `learning`.
        trials: The table that was fitted.
        where: Which trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions each get a curve.
        bins: How many bins of trials.

    Returns:
        The axes.

    Example:
        >>> ax = learning_curve(result, trials)  # doctest: +SKIP
    """
    view, bins = View.of(result, trials, where).answered(), _checks.count("bins", bins, 2)
    learning = learning_of(view.study)
    history = learning.history
    best = history.best_choices()[history.scored]
    if not (view := view._replace(rows=view.rows[best[view.rows] >= 0])).rows.size:
        raise ValueError("no trial has one option whose rewards are the best")
    best, number = best[view.rows], pd.Series(history.episode).groupby(history.episode).cumcount()
    number = number.to_numpy()[history.scored[view.rows]] + 1
    places = (number - 1) * bins // number.max()
    hits = view.study.table["choice"].to_numpy()[view.rows] == best
    model = view.choice_shares()[best, np.arange(len(best))]
    simulated = None if rewards.obstacle(learning) else _simulated_choices(view)
    cells, ax = view.cells(view.named(by)), style.axes(ax)
    for cell, colour in zip(cells, style.colours(len(cells)), strict=True):
        inside = np.isin(view.rows, cell.rows)
        x = _draw_proportions(
            ax, places[inside], number[inside], hits[inside], model[inside], colour
        )
        if simulated is not None:
            right = np.where(np.isnan(simulated), np.nan, simulated == best)[:, inside]
            shares = pd.DataFrame(right.T).groupby(places[inside]).mean()
            low, high = shares.quantile([0.05, 0.95], axis=1).to_numpy()
            ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    entries = style.named_lines([cell.name for cell in cells])
    band = {} if simulated is None else {"simulated": Patch(color=style.GREY, alpha=0.2)}
    style.label(ax, "trial", "proportion of choices of the best option")
    style.legend(ax, entries | style.KINDS | band, loc="lower right")
    return ax
