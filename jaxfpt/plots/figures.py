"""Which pictures a report of a fit has."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfpt._xla.settings import double_precision
from jaxfpt.checking import resampling
from jaxfpt.checking.goodness import GoodnessOfFit
from jaxfpt.checking.recovery import recovery_of
from jaxfpt.design.specification import take
from jaxfpt.design.study import group_numbers
from jaxfpt.extend import BaseProcess
from jaxfpt.fitting.estimation import Effort
from jaxfpt.plots import (
    circle,
    coefficients,
    conflict,
    distributions,
    style,
    summaries,
    trajectories,
)
from jaxfpt.plots.distributions import residuals
from jaxfpt.plots.gaze import gaze_advantage
from jaxfpt.plots.learning import learning_curve
from jaxfpt.plots.view import View, is_graded
from jaxfpt.results.result import FitResult, Fitted

_WIDTH, _ACROSS, _MOST_PANELS = 10.0, 3, 12
# A factor with more levels than this is not drawn.
_MOST_LEVELS = 12
# The number of people in a recovery study, and of grid points across a likelihood surface. The key
# says whether the model's density needs a numerical solver, which is slower.
_REPLICAS, _POINTS = {True: 12, False: 60}, {True: 7, False: 11}
# A simulated person's true values are within this share of the way from the estimates to a bound,
# or to 0.
_SPREAD = 0.25


class Picture(NamedTuple):
    title: str
    caption: str
    draw: Callable[[], Figure]


def _panels(
    draws: Sequence[Callable[..., object]], height: float = 3.4, across: int = _ACROSS
) -> Figure:
    draws = draws[:_MOST_PANELS]
    across = 2 if len(draws) == 4 else min(across, len(draws))
    down = math.ceil(len(draws) / across)
    figure = Figure((min(_WIDTH, 2 + 4.5 * across), height * down), layout="constrained")
    for i, draw in enumerate(draws):
        draw(ax=figure.add_subplot(down, across, i + 1))
    return figure


def _by_level(
    view: View, draw: Callable[[View, Axes], Axes], by: list[str], height: float
) -> Figure:
    """A panel for each condition of `by`."""

    def panel(rows: np.ndarray, name: str, ax: Axes) -> None:
        draw(view._replace(rows=rows), ax).set_title(name, **style.LITERAL, loc="left", pad=22)

    names = ", ".join(map(style.text, by))
    cells = view.cells(by)
    return _panels(
        [partial(panel, x.rows, f"{names} = {x.name}" if by else "") for x in cells], height
    )


def _recovery(view: View, terms: list[tuple[str, str]]) -> Figure:
    """Run a small parameter recovery study around the estimates, and plot each term."""
    result, study, count = view.result, view.study, _REPLICAS[view.study.specification.solved]
    group, key = np.resize(Fitted(result).groups(), count), jax.random.key(0)
    truth = Fitted(result).coefficients[group]
    rng, members = np.random.default_rng(0), study.members()
    for parameter, own in zip(
        study.specification.estimated, study.specification.split(truth), strict=True
    ):
        low, high = parameter.linked_bounds
        change = _SPREAD * rng.uniform(-1, 1, (count, 1))
        if own.shape[1] == 1 and np.isfinite([low, high]).any():
            own += change * np.minimum(own - low, high - own)
        elif high == np.inf and low in (0, -np.inf):
            own *= 1 + change
    with double_precision():
        fits = resampling.refit(study, [members[i] for i in group], truth, None, key, Effort())
    return _panels(
        [partial(coefficients.recovery, recovery_of(study, truth, fits), x) for x in terms]
    )


def _process_of(view: View, row: int) -> BaseProcess:
    """The fitted process of one trial."""
    specification, group = view.study.specification, group_numbers(view.study.table, view.study.by)
    with double_precision():
        values = specification.arguments(
            Fitted(view.result).coefficients, group[[row]], np.array([row])
        )
        return specification.model(take(values, 0))


def _paths(view: View, process: BaseProcess) -> Figure:
    with double_precision():
        onset = float(np.asarray(process.onset(jnp.array(min(process.choices, default=0)))))
        horizon = max(view.study.table["rt"].quantile(0.98) - onset, 1e-3)
        return _panels([partial(trajectories.paths, process, jax.random.key(0), horizon)])


def _where(view: View, row: int, names: list[str]) -> str:
    """Name the values of these columns in one trial, as a sentence for a caption."""
    values = (f"{style.text(x)} = {style.text(view.study.table[x].iloc[row])}" for x in names)
    return f" For {', '.join(values)}." if names else ""


def across_groups(
    table: pd.DataFrame | FitResult, terms: list[tuple[str, str]], count: int
) -> Figure:
    height = float(np.clip(1.2 + 0.13 * count, 2.2, 9))
    return _panels([partial(coefficients.estimates, table, x) for x in terms], height)


def of_residuals(test: GoodnessOfFit) -> Picture:
    caption = "Each response's position in its own fitted distribution. The line is a perfect fit."
    draws = [partial(residuals, test, name) for name in test.residuals]
    return Picture("Quantile residuals", caption, partial(_panels, draws, 3.8))


def _of_conflict(view: View, trials: pd.DataFrame, reads: list[str]) -> Iterator[Picture]:
    """Yield the conditional accuracy function, and a delta plot if a condition has two levels."""
    result, study, table = view.result, view.study, view.study.table.iloc[view.rows]
    reads = [x for x in reads if x != study.specification.options.stimulus]
    two_levels = [x for x in reads if table[x].nunique() == 2]
    congruency = [x for x in two_levels if conflict.conflict_order(table[x])]
    averaged = " Each group is taken alone and then averaged, in the data and in the model alike."
    averaged *= len(result.groups) > 1

    # Conditions are pooled if one of them has too few responses in every group to fill the bins.
    by = (congruency or reads)[:1]
    for cell in view.cells(by):
        people = conflict.each_person(view, cell, study.by)
        if max(len(view.times(x, view.choices)) for x in people) < summaries.FEWEST * conflict.BINS:
            by = []
    yield Picture(
        "Conditional accuracy",
        f"In {conflict.BINS} bins of response time with equal counts." + averaged,
        partial(_panels, [partial(conflict.conditional_accuracy, result, trials, by=by)], 3.8),
    )
    if two_levels:
        draws = [partial(conflict.delta, result, trials, x) for x in congruency or two_levels]
        yield Picture(
            "Delta plot",
            "The difference between two conditions at each quantile of response time." + averaged,
            partial(_panels, draws, 3.8),
        )


def _of_choices(
    view: View, trials: pd.DataFrame, main: list[str], second: list[str], pooled: str
) -> Iterator[Picture]:
    """Yield the pictures of times and choices, by a `main` condition and a `second` one, if any."""
    height = 2.6 + 0.55 * len(view.cells(main))
    sides = "Each response has its own colour."
    if len(view.choices) == 2:
        sides = "Choices of {} are above each line, and of {} below.".format(
            *map(view.label, view.choices)
        )
    yield Picture(
        "Response times",
        sides + pooled,
        partial(_by_level, view, partial(distributions.draw, main), second, height),
    )
    yield Picture(
        "Quantiles against probability",
        "Each condition and choice is a column of quantiles. Short strokes are a good fit."
        + pooled,
        partial(
            _by_level, view, partial(summaries.draw_quantiles, main, summaries.LEVELS), second, 4
        ),
    )
    if main:
        kinds = summaries.accuracy, summaries.mean_time
        draws = [partial(kind, view.result, trials, main[0], by=second) for kind in kinds]
        yield Picture(
            "Choices and mean times", "With 95% intervals." + pooled, partial(_panels, draws, 3.8)
        )


def _of_angles(
    view: View, trials: pd.DataFrame, main: list[str], second: list[str], pooled: str
) -> Iterator[Picture]:
    """Yield the pictures of a continuous report, with the arguments of `_of_choices`."""
    height = 2.6 + 0.55 * len(view.cells(main))
    yield Picture(
        "Angles",
        "Each is measured from the mean that the model has for its trial." + pooled,
        partial(_by_level, view, partial(circle.draw, main), second, height),
    )
    yield Picture(
        "Response times",
        "Over all angles." + pooled,
        partial(_by_level, view, partial(distributions.draw, main), second, height),
    )
    yield Picture(
        "Time against error",
        "With 95% intervals. Large errors that are slow suggest a drift that varies across trials."
        + pooled,
        partial(_by_level, view, partial(circle.draw_times, main), second, 4),
    )


_OF_RESPONSES = {"choices": _of_choices, "angles": _of_angles}


def of_fit(result: FitResult, trials: pd.DataFrame) -> Iterator[Picture]:
    """Yield the pictures of a fit's report. Each is drawn only when its `draw` is called."""
    view = View.of(result, trials, None)
    study, table, terms = view.study, view.study.table, view.study.specification.terms
    reads = [
        x for x in view.conditions if is_graded(table[x]) or table[x].nunique() <= _MOST_LEVELS
    ]
    if target := study.specification.columns.get(study.specification.argument_with("angle") or ""):
        reads = [x for x in reads if x != target.name]  # The angles are measured from it.
    reads = sorted(reads, key=lambda name: -table[name].nunique())
    main, second = reads[:1], [x for x in reads[1:2] if table[x].nunique() <= 4]
    pooled = " Groups are pooled, in the data and in the model alike." * (len(result.groups) > 1)
    of_responses = _OF_RESPONSES[study.specification.responses.pictures]
    yield from of_responses(view, trials, main, second, pooled)
    if study.specification.series and study.specification.argument_with("gaze"):
        caption = "The model's line is given each trial's fixations and response time." + pooled
        yield Picture(
            "Choice and gaze",
            caption,
            partial(_panels, [partial(gaze_advantage, result, trials)], 3.8),
        )
    if study.specification.learning:
        caption = (
            "The line is given each trial's history. Simulated people learn by themselves." + pooled
        )
        yield Picture(
            "Learning", caption, partial(_panels, [partial(learning_curve, result, trials)], 3.8)
        )
    if len(view.choices) == 2:
        yield from _of_conflict(view, trials, reads)
    if (count := len(result.groups)) > 1:
        caption = "With 95% intervals. The dotted line is the median."
        yield Picture(
            "Estimates across groups", caption, partial(across_groups, result, terms, count)
        )
    first = study.members()[Fitted(result).groups()[0]]
    if study.objective == "likelihood" and len(terms) > 1:
        own, points = view._replace(rows=first), _POINTS[study.specification.solved]
        pairs = list(dict.fromkeys([tuple(terms[:2]), tuple(terms[-2:])]))
        yield Picture(
            "Likelihood",
            "Confidence regions, with the other coefficients refitted."
            + _where(view, first[0], study.by),
            partial(
                _panels,
                [partial(coefficients.draw_surface, own, x, y, points) for x, y in pairs],
                3.8,
            ),
        )
    caption = (
        "Simulated people with these trials and values near these estimates, each fitted again."
    )
    yield Picture("Recovery", caption, partial(_recovery, view, terms))
    named = [x for x in Fitted(result).conditions if x not in study.specification.series_columns]
    caption = "Drawn from the fitted model." + _where(view, first[0], named)
    if hasattr(process := _process_of(view, first[0]), "trajectories"):
        yield Picture("Sample paths", caption, partial(_paths, view, process))
