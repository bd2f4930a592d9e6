"""The pictures of conflict tasks: delta plots and conditional accuracy functions."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.integrate import cumulative_trapezoid

from jaxfpt import _checks
from jaxfpt._notices import notice, typed
from jaxfpt.io import columns, labels, names
from jaxfpt.io.labels import Label
from jaxfpt.plots import averages, style
from jaxfpt.plots.averages import Average, Sample, Statistic, averaged, each_person
from jaxfpt.plots.summaries import LEVELS
from jaxfpt.plots.view import FEWEST, By, Cell, Fit, View
from jaxfpt.results import runs

BINS = 5

# The usual labels of the two kinds of trial, in lower case and without their punctuation.
_CONGRUENT = "c|con|cong|congr|congruen(t|ce|cy)|comp|compat|compatible|consistent|corresponding"
_INCONGRUENT = f"i|(i|in|non)({_CONGRUENT})"


def _is_one_of(pattern: str, label: object) -> bool:
    return re.fullmatch(pattern, re.sub(r"[\W_]", "", names.plain(label))) is not None


def conflict_order(column: pd.Series) -> tuple[Label, Label] | None:
    """The incongruent and the congruent level of a column of two; None if its labels do not say."""
    levels = list(column.unique())
    if set(levels) in ({0, 1}, {-1, 1}):
        # A column of flags is named after the trials for which it is true, or 1.
        no, yes = sorted(levels)
        if _is_one_of(f"(is)?({_CONGRUENT})", column.name):
            return no, yes
        return (yes, no) if _is_one_of(f"(is)?({_INCONGRUENT})", column.name) else None
    for first, second in (levels, levels[::-1]):
        if _is_one_of(_INCONGRUENT, first) and _is_one_of(_CONGRUENT, second):
            return first, second
    return None


def _ordered_levels(column: pd.Series, order: Sequence[Label] | None) -> Sequence[Label]:
    """The two levels of a column, such that the second is to be subtracted from the first."""
    levels = column.drop_duplicates().sort_values().tolist()
    if len(levels) != 2:
        advice = ". Select two of them with where=" if len(levels) > 2 else ""
        raise ValueError(
            f"a delta plot compares two levels, but in these trials column {column.name!r} has "
            f"{len(levels)}: {columns.listed(levels, most=6)}{advice}"
        )
    if order is None:
        return conflict_order(column) or levels[::-1]
    asked = list(order) if np.iterable(order) and not isinstance(order, str | set | dict) else []
    matched = [level for label in asked for level in columns.matching(levels, label)]
    if len(asked) != 2 or matched not in (levels, levels[::-1]):
        raise ValueError(
            f"order must be the two levels of column {column.name!r}, such as "
            f"{tuple(levels[::-1])!r} for the first minus the second, but is {order!r:.80}"
        )
    return matched


def _check_responses(view: View, picture: str) -> None:
    """Stop at a fit whose responses cannot be divided into correct ones and errors."""
    view.refuse_angles(picture)
    if len(view.choices) < 2:
        cause = "the model has one boundary"
        if view.study.kind.untimed is not None:
            cause = "a go/no-go fit times only the upper boundary"
        raise ValueError(f"{picture} needs correct responses and errors, but {cause}")
    if len(view.choices) > 2 and view.correct is None:
        raise ValueError(
            f"{picture} needs to know which of the {len(view.choices)} responses is correct. Fit "
            f"the model with the column that holds it: {typed('stimulus=', '--stimulus')}"
        )


def _named(view: View, by: By) -> list[str]:
    """Resolve the names of columns that divide the trials, which cannot be the responses."""
    resolved = view.named(by)
    for name in resolved:
        if name in view.study.kind.columns:
            raise ValueError(f"cannot divide the trials by {name!r}, which the model explains")
    return resolved


def _upper(view: View) -> int:
    """The choice that stands for a correct one in a fit with no stimulus.

    It is the upper boundary, which is coded 1 even for a race; or the first of two labels.
    """
    has_sides = labels.SIDES in view.study.table.attrs
    is_coded = view.study.specification.options.choices in (None, [0, 1])
    return 1 if has_sides or is_coded else view.choices[0]


def _response_name(view: View) -> str:
    return view.label(_upper(view)) if view.correct is None else "correct"


def _is_correct(view: View, sample: Sample) -> np.ndarray:
    return sample.choice == (_upper(view) if view.correct is None else view.correct[sample.rows])


def _count_correct(view: View, rows: np.ndarray) -> int:
    return int(_is_correct(view, Sample(view.study.observed(rows), rows, FEWEST)).sum())


def _correct_densities(view: View, cells: list[Cell], times: np.ndarray) -> np.ndarray:
    """The model's density `[cell, time]` of a correct response."""
    if view.correct is None:
        return view.densities(cells, times)[:, view.choices.index(_upper(view))]
    return view._replace(only_correct=True).densities(cells, times).sum(1)


def _with_enough(counts: Sequence[int], fewest: int, what: str, line: Cell) -> np.ndarray:
    """The positions of the people who have the `fewest` trials or more. There must be one."""
    kept, within = np.flatnonzero(np.array(counts) >= fewest), line.name and f" for {line.name}"
    if not kept.size:
        raise ValueError(
            f"there are too few trials{within}: a person needs {fewest} {what}, but none has more "
            f"than {max(counts)}"
        )
    if left := len(counts) - len(kept):
        message = "The picture leaves out %d of %d people%s, who have fewer than %d %s"
        notice(message, left, len(counts), within, fewest, what)
    return kept


def _draw_lines(view: View, ax: Axes | None, lines: list[Cell], curves: list[Average]) -> Axes:
    """Draw a curve for each condition, whose numbers are its points' x and then their y."""
    ax = style.axes(ax)
    for curve, colour in zip(curves, style.colours(len(lines)), strict=True):
        x, y = map(curve.at, np.arange(len(curve.data)).reshape(2, -1))
        averages.draw(ax, x.data, y, colour, x.model)
    style.legend(ax, style.named_lines([line.name for line in lines]) | view.kinds, **style.ABOVE)
    return ax


def delta(
    result: Fit,
    trials: pd.DataFrame | None,
    condition: str,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    order: Sequence[Label] | None = None,
    quantiles: Sequence[float] = LEVELS,
    people: By = None,
) -> Axes:
    """Plot the difference between two conditions' response time quantiles against their mean.

    The quantiles are those of the correct responses if the fit has a `stimulus`, and otherwise of
    the upper boundary, or of the first label of a race. They are taken for each person and then
    averaged (Vincentised), in the data and in the model alike. A person needs five such responses
    at each level, and one for each quantile. Anyone with fewer is left out, with a notice.

    Args:
        result: A fit or a posterior.
        trials: The table that was fitted. A posterior has its own, so it may be None.
        condition: A column that has two levels in the trials that are shown.
        where: Which trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions each get a line.
        order: The two levels, for the first minus the second. By default it is incongruent minus
            congruent for labels such as `incomp` and `comp`, and for other labels the later minus
            the earlier in sorted order.
        quantiles: The levels of the quantiles to draw.
        people: The columns that identify a person; by default the fit's `by`. `[]` pools everyone.

    Returns:
        The axes.

    Raises:
        ValueError: If the column is unknown or has other than two levels, if the fit has no correct
            responses and errors to tell apart, or if nobody has enough trials.

    Example:
        >>> ax = delta(result, trials, "coh", where="coh != 0.2", order=(0.1, 0.4))
    """
    levels = np.unique(_checks.checked("quantiles", quantiles, _checks.FRACTION))
    if not levels.size:
        raise ValueError("quantiles must hold at least one level, but is empty")
    if not isinstance(condition, str):
        raise ValueError(f"condition must name one column, but is {condition!r:.80}")
    view = View.of(result, trials, where)
    _check_responses(view, "a delta plot")
    (condition,), by = _named(view, condition), _named(view, by)
    if condition in by:
        raise ValueError(f"by cannot hold {condition!r}, since each line compares its two levels")
    # A fit may have a group for each level of each person, and those two groups are one person.
    people = _named(view, view.study.by if people is None else people)
    people = [x for x in people if x != condition]
    column = view.study.table[condition]
    first, second = _ordered_levels(column.iloc[view.rows], order)
    is_first = (column == first).to_numpy(bool, na_value=False)

    times, response = view.time_grid(), _response_name(view)

    def halves(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[is_first[rows]], rows[~is_first[rows]]

    def points(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.hstack([(one + other) / 2, one - other])

    def of_sample(sample: Sample) -> np.ndarray:
        rt, in_first = np.where(_is_correct(view, sample), sample.rt, np.nan), is_first[sample.rows]
        return points(
            runs.quantiles(rt[:, in_first], levels), runs.quantiles(rt[:, ~in_first], levels)
        )

    def of_model(people: list[Cell]) -> np.ndarray:
        cells = [person._replace(rows=rows) for person in people for rows in halves(person.rows)]
        ended = cumulative_trapezoid(_correct_densities(view, cells, times), times, initial=0)
        quantiles = np.array([np.interp(levels * curve[-1], curve, times) for curve in ended])
        return points(quantiles[::2], quantiles[1::2])

    lines, kept = view.cells(by), []
    needed, fewest = (
        f"{response} responses at each level of {condition!r}",
        max(FEWEST, len(levels)),
    )
    for line in lines:
        everyone = each_person(view, line, people)
        counts = [min(_count_correct(view, rows) for rows in halves(x.rows)) for x in everyone]
        kept.append([everyone[i] for i in _with_enough(counts, fewest, needed, line)])
    ax = _draw_lines(view, ax, lines, averaged(view, kept, Statistic(of_sample, of_model)))
    ax.axhline(0, color=style.GREY, linewidth=0.6, linestyle=":")
    difference = f"{style.text(condition)}: {style.text(first)} minus {style.text(second)}"
    x = f"mean of the two quantiles of {response} responses (s)"
    style.label(ax, x, f"difference in response time (s)\n{difference}")
    return ax


def _bin_means(count: np.ndarray, totals: Sequence[np.ndarray], bins: int) -> np.ndarray:
    """The means `[quantity, bin]` in bins of equal count, from running totals that begin at 0."""
    edges = np.linspace(0, count[-1], bins + 1)
    return np.diff([np.interp(edges, count, total) for total in totals]) / edges[1]


def _observed_bins(rt: np.ndarray, is_correct: np.ndarray, bins: int) -> np.ndarray:
    """The mean time and the accuracy in each bin.

    Trials at an edge are shared between its two bins, so the order of tied times does not matter.
    """
    _, rank = np.unique(rt, return_inverse=True)
    count, *totals = (np.bincount(rank + 1, weights).cumsum() for weights in (None, rt, is_correct))
    return _bin_means(count, totals, bins)


def _predicted_bins(
    times: np.ndarray, density: np.ndarray, correct_density: np.ndarray, bins: int
) -> np.ndarray:
    """The model's mean time and accuracy in each of its own bins of equal probability."""
    integrands = [density, times * density, correct_density]
    probability, *totals = cumulative_trapezoid(integrands, times, initial=0)
    return _bin_means(probability, totals, bins)


def conditional_accuracy(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    bins: int = BINS,
    people: By = None,
) -> Axes:
    """Plot the accuracy in response time bins of equal count against each bin's mean time.

    A response is correct as in `delta`. Trials with no response are in no bin, and the model has
    its own bins of equal probability. Bins are made for each person and condition, and then
    averaged over people. Anyone with fewer than five responses a bin in a condition is left out of
    its line, with a notice.

    Args:
        result: A fit or a posterior.
        trials: The table that was fitted. A posterior has its own, so it may be None.
        where: Which trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions each get a line; by default those that the model reads, but
            for its `stimulus`. `[]` gives one line.
        bins: The number of bins.
        people: The columns that identify a person; by default the fit's `by`. `[]` pools everyone.

    Returns:
        The axes.

    Raises:
        ValueError: If a column is unknown, if the fit has no correct responses and errors to tell
            apart, or if nobody has enough trials in a condition.

    Example:
        >>> ax = conditional_accuracy(result, trials, by="coh", bins=4)
    """
    bins = _checks.count("bins", bins)
    view = View.of(result, trials, where)
    _check_responses(view, "a conditional accuracy function")
    if by is None:
        by = [
            x
            for x in view.study.specification.conditions
            if x != view.study.specification.options.stimulus
        ]
    by, people = _named(view, by), _named(view, view.study.by if people is None else people)

    times = view.time_grid()

    def of_sample(sample: Sample) -> np.ndarray:
        each = zip(sample.rt, _is_correct(view, sample), ~np.isnan(sample.rt), strict=True)
        return np.array([_observed_bins(rt[x], right[x], bins).ravel() for rt, right, x in each])

    def of_model(cells: list[Cell]) -> np.ndarray:
        pairs = zip(
            view.densities(cells, times).sum(1), _correct_densities(view, cells, times), strict=True
        )
        return np.array([_predicted_bins(times, *pair, bins).ravel() for pair in pairs])

    lines, kept, needed = view.cells(by), [], f"responses for bins={bins}"
    for line in lines:
        everyone = each_person(view, line, people)
        counts = [len(view.times(person.rows, view.choices)) for person in everyone]
        kept.append([everyone[i] for i in _with_enough(counts, FEWEST * bins, needed, line)])
    ax = _draw_lines(view, ax, lines, averaged(view, kept, Statistic(of_sample, of_model)))
    y = "proportion correct"
    if view.correct is None:
        y = f"proportion of {_response_name(view)} choices"
    style.label(ax, "mean response time of the bin (s)", y)
    return ax
