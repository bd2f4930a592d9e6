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
from jaxfpt.design import arguments
from jaxfpt.design.arguments import take
from jaxfpt.extend import BaseProcess
from jaxfpt.fitting.estimation import Effort
from jaxfpt.plots import (
    coefficients,
    conflict,
    distributions,
    means,
    ratings,
    states,
    stopping,
    style,
    summaries,
    trajectories,
)
from jaxfpt.plots.averages import each_person
from jaxfpt.plots.view import FEWEST, Cell, View, is_graded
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
_ALIKE = "in the data and in the model alike"


class Picture(NamedTuple):
    title: str
    caption: str
    draw: Callable[[], Figure]


def _figure(panels: Sequence[Callable[..., object]], height: float = 3.4) -> Figure:
    """A figure whose panels are drawn by these functions, each of which takes `ax=`."""
    panels = panels[:_MOST_PANELS]
    across = 2 if len(panels) == 4 else min(_ACROSS, len(panels))
    down = math.ceil(len(panels) / across)
    figure = Figure((min(_WIDTH, 2 + 4.5 * across), height * down), layout="constrained")
    for i, draw in enumerate(panels):
        draw(ax=figure.add_subplot(down, across, i + 1))
    return figure


def _picture(
    title: str, caption: str, panels: Sequence[Callable[..., object]], height: float = 3.8
) -> Picture:
    return Picture(title, caption, partial(_figure, panels, height))


def _by_level(view: View, by: list[str], draw: Callable[..., Axes]) -> list[Callable[..., None]]:
    """A panel for each condition of `by`. `draw` takes the view of that condition, and axes."""

    def panel(cell: Cell, ax: Axes) -> None:
        title = f"{', '.join(map(style.text, by))} = {cell.name}" if by else ""
        draw(view._replace(rows=cell.rows), ax)
        # The title clears a key of two rows.
        ax.set_title(title, **style.LITERAL, loc="left", pad=38)

    return [partial(panel, cell) for cell in view.cells(by)]


def _recovery(view: View, terms: list[tuple[str, str]]) -> Figure:
    """Run a small parameter recovery study around the estimates, and plot each term."""
    study, fitted, specification = view.study, view.fitted, view.study.specification
    count = _REPLICAS[specification.solved]
    group, key = np.resize(fitted.groups(), count), jax.random.key(0)
    truth = fitted.coefficients[group]
    rng, members = np.random.default_rng(0), study.members()
    for parameter, values in zip(specification.estimated, specification.split(truth), strict=True):
        low, high = parameter.linked_bounds
        change = _SPREAD * rng.uniform(-1, 1, (count, 1))
        if values.shape[1] == 1 and np.isfinite([low, high]).any():
            values += change * np.minimum(values - low, high - values)
        elif high == np.inf and low in (0, -np.inf):
            values *= 1 + change
    with double_precision():
        fits = resampling.refit(study, [members[i] for i in group], truth, None, key, Effort())
    recovery = recovery_of(study, truth, fits)
    return _figure([partial(coefficients.recovery, recovery, x) for x in terms])


def _process_of(view: View, row: int) -> BaseProcess:
    """The fitted process of one trial."""
    specification, rows = view.study.specification, np.array([row])
    with double_precision():
        values = arguments.of_rows(specification, view.fitted.coefficients, view.group[rows], rows)
        return specification.model(take(values, 0))


def _paths(view: View, process: BaseProcess) -> Figure:
    with double_precision():
        onset = float(np.asarray(process.onset(jnp.array(min(process.choices, default=0)))))
        horizon = max(view.study.table["rt"].quantile(0.98) - onset, 1e-3)
        return _figure([partial(trajectories.paths, process, jax.random.key(0), horizon)])


def _where(view: View, row: int, names: list[str]) -> str:
    """Name the values of these columns in one trial, as a sentence for a caption."""
    values = (f"{style.text(x)} = {style.text(view.study.table[x].iloc[row])}" for x in names)
    return f" For {', '.join(values)}." if names else ""


def of_residuals(test: GoodnessOfFit) -> Picture:
    caption = "Each response's position in its own fitted distribution. The line is a perfect fit."
    panels = [partial(distributions.residuals, test, name) for name in test.residuals]
    return _picture("Quantile residuals", caption, panels)


def _of_conflict(view: View, trials: pd.DataFrame, reads: list[str]) -> Iterator[Picture]:
    """Yield the conditional accuracy function, and a delta plot if a condition has two levels."""
    result, study, table = view.fitted, view.study, view.study.table.iloc[view.rows]
    reads = [x for x in reads if x != study.specification.options.stimulus]
    # A delta plot takes each person's difference, so the two levels must be within people.
    two_levels = [
        x
        for x in reads
        if table[x].nunique() == 2 and table[x].groupby(view.group[view.rows]).nunique().max() == 2
    ]
    congruency = [x for x in two_levels if conflict.conflict_order(table[x])]
    # Conditions are pooled if one of them has too few responses in every group to fill the bins.
    by = (congruency or reads)[:1]
    for cell in view.cells(by):
        people = each_person(view, cell)
        if max(len(view.times(x.rows, view.choices)) for x in people) < FEWEST * conflict.BINS:
            by = []
    caption = f"In {conflict.BINS} bins of response time with equal counts."
    panels = [partial(conflict.conditional_accuracy, result, trials, by=by)]
    yield _picture("Conditional accuracy", caption, panels)
    if two_levels:
        caption = "The difference between two conditions at each quantile of response time."
        panels = [partial(conflict.delta, result, trials, x) for x in congruency or two_levels]
        yield _picture("Delta plot", caption, panels)


def _of_choices(
    view: View, trials: pd.DataFrame, main: list[str], second: list[str]
) -> Iterator[Picture]:
    """Yield the pictures of times and choices, by a `main` condition and a `second` one, if any."""
    caption = "Each response has its own colour."
    if len(view.choices) == 2:
        above, below = map(view.label, view.choices)
        caption = f"Choices of {above} are above each line, and of {below} below."
    panels = _by_level(view, second, partial(distributions.draw_times, main))
    yield _picture("Response times", caption, panels, 2.6 + 0.55 * len(view.cells(main)))
    caption = "Each condition and choice is a column of quantiles. Short strokes are a good fit."
    panels = _by_level(view, second, partial(summaries.draw_quantiles, main, summaries.LEVELS))
    yield _picture("Quantiles against probability", caption, panels, 4)
    if main:
        plots = summaries.accuracy, summaries.mean_time
        lines = [partial(plot, view.fitted, trials, main[0], by=second) for plot in plots]
        yield _picture("Choices and mean times", "With 95% intervals.", lines)


def _of_angles(
    view: View, trials: pd.DataFrame, main: list[str], second: list[str]
) -> Iterator[Picture]:
    """Yield the pictures of a continuous report, with the arguments of `_of_choices`."""
    height = 2.6 + 0.55 * len(view.cells(main))
    caption = "Each is measured from the mean that the model has for its trial."
    panels = _by_level(view, second, partial(distributions.draw_angles, main))
    yield _picture("Angles", caption, panels, height)
    panels = _by_level(view, second, partial(distributions.draw_times, main))
    yield _picture("Response times", "Over all angles.", panels, height)
    caption = (
        "With 95% intervals. Large errors that are slow suggest a drift that varies across trials."
    )
    panels = _by_level(view, second, partial(distributions.draw_time_against_error, main))
    yield _picture("Time against error", caption, panels, 4)


_OF_RESPONSES = {"choices": _of_choices, "angles": _of_angles}


def _of_trials(view: View, trials: pd.DataFrame, reads: list[str]) -> Iterator[Picture]:
    """Yield the pictures that put the trials beside the model."""
    result, specification = view.fitted, view.study.specification
    main, second = reads[:1], [x for x in reads[1:2] if view.study.table[x].nunique() <= 4]
    yield from _OF_RESPONSES[specification.responses.pictures](view, trials, main, second)
    if specification.series and specification.argument_with("gaze"):
        caption = "The model's line is given each trial's fixations and response time."
        panel = partial(summaries.gaze_advantage, result, trials)
        yield _picture("Choice and gaze", caption, [panel])
    if specification.learning:
        caption = "The line is given each trial's history. Simulated people learn by themselves."
        yield _picture("Learning", caption, [partial(summaries.learning_curve, result, trials)])
    if specification.states:
        caption = "Each trial's probability of each state, given all of that person's responses."
        people = (view._replace(rows=x.rows) for x in each_person(view, Cell((), view.rows, "")))
        panels = [partial(states.draw_states, person) for person in people]
        yield _picture("Hidden states", caption, panels, 3)
    if specification.delay_argument is not None:
        panels = [partial(x, result, trials) for x in (stopping.inhibition, stopping.failed_stops)]
        yield _picture("Stopping", "The model is simulated at the recorded delays.", panels)
    if "rating" in view.study.kind.columns:
        graded = [x for x in reads if x != specification.options.stimulus][:1]
        panels = [partial(ratings.confidence, result, trials, x) for x in graded]
        panels.append(partial(ratings.time_by_rating, result, trials))
        yield _picture("Confidence", "With 95% intervals.", panels)
    if len(view.choices) == 2:
        yield from _of_conflict(view, trials, reads)


def of_means(population: pd.DataFrame, people: pd.DataFrame) -> Picture:
    caption = "The population's means with 95% intervals, and each person as a dot."
    names = population["parameter"].unique()
    panels = [partial(means.draw_means, population, people, name, None) for name in names]
    return _picture("Parameters in their own units", caption, panels)


def conditions_of(view: View) -> list[str]:
    """The columns by which a report divides the trials, with that of the most levels first."""
    table, specification = view.study.table, view.study.specification
    reads = [
        x
        for x in specification.conditions
        if is_graded(table[x]) or table[x].nunique() <= _MOST_LEVELS
    ]
    if target := specification.columns.get(specification.argument_with("angle") or ""):
        reads = [x for x in reads if x != target.name]  # The angles are measured from it.
    return sorted(reads, key=lambda name: -table[name].nunique())


def of_trials(view: View, trials: pd.DataFrame) -> Iterator[Picture]:
    """Yield the pictures of how a model fits. Each is drawn only when its `draw` is called."""
    averaged = (
        f" Each person is taken alone and then averaged, {_ALIKE}." if view.group.any() else ""
    )
    for picture in _of_trials(view, trials, conditions_of(view)):
        yield picture._replace(caption=picture.caption + averaged)


def of_fit(result: FitResult, trials: pd.DataFrame) -> Iterator[Picture]:
    """Yield the pictures of the report of separate fits."""
    view, count = View.of(result, trials, None), len(result.groups)
    study, specification = view.study, view.study.specification
    yield from of_trials(view, trials)
    terms, first = specification.terms, study.members()[Fitted(result).groups()[0]]
    if count > 1:
        caption = "With 95% intervals. The dotted line is the median."
        height = float(np.clip(1.2 + 0.13 * count, 2.2, 9))
        panels = [partial(coefficients.estimates, result, x) for x in terms]
        yield _picture("Estimates across groups", caption, panels, height)
    # Hidden states would change places on a surface, as the other coefficients were refitted.
    if study.objective == "likelihood" and len(terms) > 1 and not specification.states:
        one_group, points = view._replace(rows=first), _POINTS[specification.solved]
        pairs = dict.fromkeys([tuple(terms[:2]), tuple(terms[-2:])])
        panels = [partial(coefficients.draw_surface, one_group, x, y, points) for x, y in pairs]
        caption = "Confidence regions, with the other coefficients refitted."
        yield _picture("Likelihood", caption + _where(view, first[0], study.by), panels)
    caption = (
        "Simulated people with these trials and values near these estimates, each fitted again."
    )
    yield Picture("Recovery", caption, partial(_recovery, view, terms))
    named = [x for x in Fitted(result).conditions if x not in specification.series_columns]
    caption = "Drawn in state 1." if specification.states else "Drawn from the fitted model."
    caption += _where(view, first[0], named)
    if hasattr(process := _process_of(view, first[0]), "trajectories"):
        yield Picture("Sample paths", caption, partial(_paths, view, process))
