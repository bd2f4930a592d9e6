"""Statistics that are taken for each person and then averaged, in the data and the model alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from scipy.special import stdtrit

from jaxfpt.design.study import group_numbers
from jaxfpt.plots import style
from jaxfpt.plots.view import FEWEST, Cell, View
from jaxfpt.results import runs


class Sample(NamedTuple):
    """Some of one person's trials: the real ones, or those of each of a posterior's replicas."""

    responses: Mapping[str, np.ndarray]  # [run, trial], by the names of their columns
    rows: np.ndarray
    fewest: int  # the trials that a quantile needs. A replica has one wherever it can.

    @property
    def rt(self) -> np.ndarray:
        return self.responses["rt"]

    @property
    def choice(self) -> np.ndarray:
        return self.responses["choice"]


class Statistic(NamedTuple):
    """Some numbers that sum up a person's trials in one condition."""

    of_sample: Callable[[Sample], np.ndarray]  # [run, number]; NaN for one that a run lacks
    # [cell, number], from the model's densities. Without it the model is simulated.
    of_model: Callable[[list[Cell]], np.ndarray] | None = None
    # Their 95% intervals `[end, number]` in the real trials, for where there is only one person.
    alone: Callable[[Sample], np.ndarray] | None = None


class Average(NamedTuple):
    """A statistic's numbers in one condition."""

    data: np.ndarray
    interval: np.ndarray  # [end, number]: the 95% interval of their mean over people
    model: np.ndarray  # for a posterior, the median over its replicas
    band: np.ndarray | None  # [end, number]: what holds 95% of those

    def at(self, index: object) -> "Average":
        """Some of the numbers."""
        return Average._make(None if x is None else x[..., index] for x in self)  # type: ignore[index]


def each_person(view: View, cell: Cell, people: list[str] | None = None) -> list[Cell]:
    """Split a condition by person: by default, by the groups of the fit."""
    people = view.study.by if people is None else people
    person = group_numbers(view.study.table[people].iloc[cell.rows], people)
    return [cell._replace(rows=cell.rows[person == i]) for i in range(person.max() + 1)]


def averaged(view: View, conditions: Sequence[list[Cell]], statistic: Statistic) -> list[Average]:
    """The average in each condition, which is given as the cells of its people."""
    real = {name: x[None] for name, x in view.study.observed().items()}
    replicas, averages, predicted = view.fitted.replicas(), [], np.zeros(0)
    if statistic.of_model is None:
        replicas = view.simulated()
    elif not replicas:
        predicted = statistic.of_model([x for cells in conditions for x in cells])

    def sample(responses: Mapping[str, np.ndarray], cell: Cell, fewest: int) -> Sample:
        return Sample({x: y[:, cell.rows] for x, y in responses.items()}, cell.rows, fewest)

    for cells in conditions:
        data = np.array([statistic.of_sample(sample(real, x, FEWEST)) for x in cells])
        if replicas:
            model = np.array([statistic.of_sample(sample(replicas, x, 1)) for x in cells])
        else:
            model, predicted = np.array(predicted[: len(cells)])[:, None], predicted[len(cells) :]
        both = runs.over_people(np.concatenate([data, model], axis=1))
        count = np.count_nonzero(~np.isnan(data[:, 0]), 0)
        variance = runs.mean((data[:, 0] - both[0]) ** 2, 0, 2) / np.maximum(count - 1, 1)
        interval = both[0] + [[-1], [1]] * stdtrit(count - 1, 0.975) * np.sqrt(variance)
        if len(cells) == 1 and statistic.alone is not None:
            interval = statistic.alone(sample(real, cells[0], FEWEST))
        low, middle, high = runs.quantiles(both[1:].T, (0.025, 0.5, 0.975)).T
        averages.append(
            Average(both[0], interval, middle, np.array([low, high]) if replicas else None)
        )
    return averages


def side_by_side(averages: Sequence[Average]) -> Average:
    """Averages of one number each, as one with a number for each."""
    parts = zip(*averages, strict=True)
    return Average._make(None if x[0] is None else np.stack(x, axis=-1) for x in parts)


def draw(
    ax: Axes, x: np.ndarray, y: Average, colour: ColorType, model_x: np.ndarray | None = None
) -> None:
    """Draw the data as points with error bars, and the model as a line with any band."""
    model_x = x if model_x is None else model_x
    style.error_bars(ax, x, y.data, np.abs(y.interval - y.data), colour)
    # A line through a single point would not be seen.
    ax.plot(model_x, y.model, color=colour, marker="_" if len(x) == 1 else "", markersize=14)
    if y.band is not None and len(x) > 1:
        ax.fill_between(model_x, y.band[0], y.band[1], color=colour, **style.BAND)
    elif y.band is not None:
        style.columns(ax, model_x, y.band, colour)
