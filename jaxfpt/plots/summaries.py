"""Proportions, means and quantiles: the data as points, and the model as lines.

They are drawn against a condition, the advantage in looking time, or the trial of learning.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import stdtrit

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.design import arguments
from jaxfpt.design.learning import rewards
from jaxfpt.plots import averages, style
from jaxfpt.plots.averages import Average, Sample, Statistic, averaged, each_person
from jaxfpt.plots.view import REPLICAS, By, Cell, Fit, View, is_graded
from jaxfpt.results import runs
from jaxfpt.results.estimates import Z95
from jaxfpt.results.learning import learning_of

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
# A covariate's axis has room for more values than a legend has.
_MOST_POINTS = 16
# Conditions get colours of their own up to this number.
_MOST_COLOURED = 12


def wilson(hits: Any, n: Any) -> np.ndarray:
    """The two ends of Wilson's 95% interval for a proportion."""
    half = Z95 * np.sqrt(hits * (n - hits) / n + Z95**2 / 4)
    return (hits + Z95**2 / 2 + np.array([-half, half])) / (n + Z95**2)


def _draw_proportions(
    ax: Axes,
    view: View,
    lines: list[Cell],
    bins: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    hits: np.ndarray,
    model: np.ndarray,
) -> None:
    """Draw the share of `hits` in bins, and the mean of `model`. Both are over the view's trials.

    `hits[run, trial]` has the real trials first, and then any simulated runs. `bins` numbers the
    trials that a mask selects.
    """
    for line, colour in zip(lines, style.colours(len(lines)), strict=True):
        inside = np.isin(view.rows, line.rows)
        table = pd.DataFrame(np.vstack([x, model, hits]).T[inside])
        people = (
            table.groupby([bins(inside), view.group[view.rows][inside]]).mean().groupby(level=0)
        )
        (middle, predicted, share, *simulated), count = people.mean().to_numpy().T, people.size()
        reach = (stdtrit(count - 1, 0.975) * people[2].sem()).to_numpy()
        interval = share + [[-1], [1]] * reach
        if count.max() == 1:
            interval = wilson(share * (n := np.unique(bins(inside), return_counts=True)[1]), n)
        band = runs.quantiles(np.transpose(simulated), (0.025, 0.975)).T if simulated else None
        averages.draw(ax, middle, Average(share, interval, predicted, band), colour)
    entries = style.named_lines([line.name for line in lines]) | style.KINDS
    style.legend(ax, entries | (style.PREDICTIVE if len(hits) > 1 else {}), loc="lower right")


def against(
    view: View,
    x: str,
    by: By,
    ax: Axes | None,
    statistic: Statistic,
    parts: Sequence[str],
    y: str,
    most: int = _MOST_POINTS,
) -> Axes:
    """Plot a statistic against the column `x`, with a line for each condition and each part."""
    (x,), by, ax = view.named([x]), view.named(by), style.axes(ax)
    lines = view.cells(by)
    points = [view._replace(rows=line.rows).cells([x], most) for line in lines]
    people = [each_person(view, cell) for cells in points for cell in cells]
    measured = iter(averaged(view, people, statistic))
    levels = [] if is_graded(view.study.table[x]) else [c.values[0] for c in view.cells([x])]
    count = len(lines) * len(parts)
    colours, names = style.colours(count), list[str]()
    for line, cells in zip(lines, points, strict=True):
        places = np.array(
            [levels.index(c.values[0]) if levels else c.values[0] for c in cells], float
        )
        of_cells = [next(measured) for _ in cells]
        for k, name in enumerate(parts):
            # Lines stand a little apart, so that their error bars do not hide each other.
            shift = 0.3 * (len(names) - (count - 1) / 2) / count if levels else 0
            values = averages.side_by_side([average.at(k) for average in of_cells])
            averages.draw(ax, places + shift, values, colours[len(names)])
            names.append(", ".join(filter(None, [name, line.name])))
    if levels:
        style.ticks(ax.xaxis, range(len(levels)), list(map(style.text, levels)))
        ax.set_xlim(-0.5, len(levels) - 0.5)
    style.label(ax, style.text(x), y)
    style.legend(
        ax, style.named_lines(names) | view.kinds | ({} if statistic.of_model else style.PREDICTIVE)
    )
    return ax


def accuracy(
    result: Fit,
    trials: pd.DataFrame | None,
    x: str,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot the proportion of a response against a column, with 95% intervals over people.

    The response is the upper boundary; or in a race the right one if the fit has a `stimulus`, and
    otherwise each in turn. Where one choice is recorded, it is any response at all.

    Args:
        result: A fit or a posterior.
        trials: The table that was fitted. A posterior has its own, so it may be None.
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
    codes = view.choices if correct is None and len(view.choices) > 2 else view.choices[:1]

    def counts(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        targets = np.array(codes)[:, None] if correct is None else correct[sample.rows]
        tried = ~np.isnan(sample.rt) | (not several)
        n = np.where(tried.any(1), tried.sum(1), np.nan)[:, None]
        return np.sum(sample.choice[:, None] == targets, axis=2), n

    def of_model(cells: list[Cell]) -> np.ndarray:
        hits = chances = trapezoid(view.densities(cells, times), times)
        if correct is not None:
            right = view._replace(only_correct=True).densities(cells, times)
            hits = trapezoid(right, times).sum(1, keepdims=True)
        return hits[:, : len(codes)] / (chances.sum(1, keepdims=True) if several else 1)

    parts = [""]
    if correct is not None:
        y = "proportion correct"
    elif len(codes) > 1:
        parts, y = list(map(view.label, codes)), "proportion of choices"
    elif several:
        y = f"proportion of {view.label(codes[0])} choices"
    else:
        y = "proportion with a response"
    statistic = Statistic(
        lambda x: np.divide(*counts(x)), of_model, lambda x: wilson(*counts(x))[:, 0]
    )
    return against(view, x, by, ax, statistic, parts, y)


def interval_of_mean(values: np.ndarray) -> np.ndarray:
    """The 95% intervals `[end, number]` of the means of `values[number, trial]`."""
    mean, count = runs.mean(values, 1), np.count_nonzero(~np.isnan(values), 1)
    variance = runs.mean((values - mean[:, None]) ** 2, 1, 2) / np.maximum(count - 1, 1)
    return mean + [[-Z95], [Z95]] * np.sqrt(variance)


def mean_time(
    result: Fit,
    trials: pd.DataFrame | None,
    x: str,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
) -> Axes:
    """Plot the mean response time against the column `x`, with 95% intervals over people.

    There is a line for each condition of `by`, or else for each choice. The arguments are those of
    `accuracy`.

    Returns:
        The axes.

    Example:
        >>> ax = mean_time(result, trials, "coh")
    """
    view = View.of(result, trials, where)
    times = view.time_grid()

    parts = {"": view.choices} if by else {view.label(x): (x,) for x in view.choices}
    # Among several people, one error of a person's is worth having.
    is_one = len(np.unique(view.group[view.rows])) == 1

    def in_parts(sample: Sample) -> np.ndarray:
        chosen = (view.is_among(sample.choice, codes) for codes in parts.values())
        return np.stack([np.where(x, sample.rt, np.nan) for x in chosen], axis=1)

    def of_model(cells: list[Cell]) -> np.ndarray:
        members = np.array([np.isin(view.choices, codes) for codes in parts.values()])
        density = members @ view.densities(cells, times)
        return trapezoid(density * times, times) / np.maximum(trapezoid(density, times), 1e-300)

    statistic = Statistic(
        lambda x: runs.mean(in_parts(x), 2, x.fewest if is_one else 1),
        of_model,
        lambda x: interval_of_mean(in_parts(x)[0]),
    )
    return against(view, x, by, ax, statistic, list(parts), "mean response time (s)")


def quantile_probability(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    quantiles: Sequence[float] = LEVELS,
) -> Axes:
    """Plot response time quantiles against the probability of the choice, in each condition.

    A stroke joins each datum to the model's value. Conditions have colours, and choices have
    shapes. The other arguments are those of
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
    names = view.study.specification.conditions if by is None else view.named(by)
    return draw_quantiles(names, levels, view, ax)


def draw_quantiles(
    by: list[str], levels: Sequence[float] | np.ndarray, view: View, ax: Axes | None
) -> Axes:
    """Draw `quantile_probability` for the trials that a view selects."""
    ax, times, cells, levels = style.axes(ax), view.time_grid(), view.cells(by), np.asarray(levels)

    def of_sample(sample: Sample) -> np.ndarray:
        """For each choice in turn, its probability and then its quantiles."""
        parts = []
        for is_chosen in (sample.choice == code for code in view.choices):
            rt = np.where(is_chosen, sample.rt, np.nan)
            parts += [is_chosen.mean(1), runs.quantiles(rt, levels, sample.fewest)]
        return np.column_stack(parts)

    def of_model(cells: list[Cell]) -> np.ndarray:
        ended = cumulative_trapezoid(view.densities(cells, times), times, initial=0)
        curves = ended.reshape(-1, len(times))
        each = [np.r_[x[-1], np.interp(levels * x[-1], x, times)] for x in curves]
        return np.reshape(each, (len(cells), -1))

    people = [each_person(view, cell) for cell in cells]
    is_keyed, colours = 1 < len(cells) <= _MOST_COLOURED, style.colours(len(cells))
    shapes = dict(zip(view.choices, itertools.cycle(style.MARKERS)))
    for i, average in enumerate(averaged(view, people, Statistic(of_sample, of_model))):
        for code, places in zip(
            view.choices, np.arange(len(average.data)).reshape(len(shapes), -1), strict=True
        ):
            share, quantiles = average.at(places[[0] * len(levels)]), average.at(places[1:])
            if np.isnan(quantiles.data).all():
                continue
            colour = colours[i] if is_keyed else view.colour(code)
            seen, fitted = (share.data, quantiles.data), (share.model, quantiles.model)
            ax.plot(*seen, shapes[code], color=colour, markersize=4)
            ax.plot(*fitted, "x", color=colour, markersize=5, markeredgewidth=1)
            ax.plot(*np.stack([seen, fitted], axis=1), color=colour, linewidth=0.6, alpha=0.5)
            ax.vlines(
                share.data, *quantiles.interval.clip(0), color=colour, linewidth=0.6, alpha=0.6
            )
            if quantiles.band is not None:
                style.columns(ax, share.model, quantiles.band, colour, 6)
    ax.set_xlim(-0.02, 1.02)
    shown = ", ".join(f"{p:g}" for p in levels)
    style.label(ax, "probability of the choice", f"response time (s)\nquantiles {shown}")
    entries = style.named_lines([cell.name for cell in cells]) if is_keyed else {}
    for code, shape in shapes.items():
        entries[view.label(code)] = style.sample(
            style.GREY if is_keyed else view.colour(code), shape, ""
        )
    kinds = {name: x for name, x in view.kinds.items() if name != "data"}
    style.legend(ax, entries | kinds | {"model": style.sample(marker="x", line="")}, **style.ABOVE)
    return ax


def _advantages(view: View, rows: np.ndarray) -> np.ndarray:
    """How much longer each trial looked at the upper item than at the lower, while deciding."""
    study, specification = view.study, view.study.specification
    group, roles = view.group[rows], ("gaze", "onsets", "non_decision")
    with double_precision():
        values = arguments.numbers(specification, view.fitted.coefficients, group, rows)
    looks, onsets, delay = map(specification.argument_with, roles)
    if specification.series is None or looks is None or onsets is None:
        raise ValueError("this fit has no fixations: it must be of a model such as attentional")
    end = np.maximum(study.table["rt"].to_numpy()[rows] - values.get(delay or "", 0.0), 0)[:, None]
    series = specification.series.padded(rows)
    return (series[looks] * np.diff(np.minimum(series[onsets], end), append=end)).sum(1)


def gaze_advantage(
    result: Fit,
    trials: pd.DataFrame | None = None,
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
        trials: The table that was fitted. A posterior has its own, so it may be None.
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
    # A posterior's band is of choices that are drawn given the same fixations and times.
    others = (view._replace(fitted=x).choice_shares()[1] for x in view.fitted.at_draws(REPLICAS))
    rng, ax = np.random.default_rng(0), style.axes(ax)
    hits = np.array([upper, *(rng.random(len(upper)) < chance for chance in others)])

    def binned(inside: np.ndarray) -> np.ndarray:
        edges = np.quantile(advantage[inside], np.arange(1, bins) / bins)
        return np.searchsorted(edges, advantage[inside])

    _draw_proportions(ax, view, view.cells(view.named(by)), binned, advantage, hits, model)
    ax.axvline(0, color=style.GREY, linewidth=0.6, linestyle=":")
    ax.set_ylim(0, 1)
    style.label(ax, "looking time, left less right (s)", "proportion of left choices")
    return ax


def learning_curve(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    bins: int = 10,
) -> Axes:
    """Plot how often the best option was chosen against the number of trials since a reset.

    The best option is the one, of those offered, whose recorded rewards in that run of trials have
    the highest mean. The line is the model's probability of it, given each trial's history and
    response time. The band holds 95% of some simulated experiments, in which the model learns from
    its own choices. There is no band if the learner cannot get the rewards of unchosen options.

    Args:
        result: A fit with `learning`.
        trials: The table that was fitted. A posterior has its own, so it may be None.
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
    if rewards.obstacle(learning) is None:
        simulated = view.simulated()["choice"][:, view.rows]
        hits = np.vstack([hits, np.where(np.isnan(simulated), np.nan, simulated == best)])
    lines, ax = view.cells(view.named(by)), style.axes(ax)
    _draw_proportions(ax, view, lines, places.__getitem__, number, np.atleast_2d(hits), model)
    style.label(ax, "trial", "proportion of choices of the best option")
    return ax
