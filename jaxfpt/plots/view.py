"""A fit beside its trials, divided into conditions, with the model's densities in each."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.typing import ColorType

from jaxfpt._notices import notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.checking.reporting import fitted_of
from jaxfpt.design import simulation
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.extend.responses import Alternatives
from jaxfpt.io import columns, names, series
from jaxfpt.io.labels import Label
from jaxfpt.io.selection import select
from jaxfpt.plots import style
from jaxfpt.results.result import Fitted

# A `FitResult`, or a posterior, whose class depends on the version of ArviZ.
Fit = Any
By = str | Sequence[str] | None

# Densities are asked for at this many times, in this many conditions, so that one call compiles.
TIMES, _STRIDE = 512, 32
# The model is averaged over at most about this many distinct conditions in a picture.
_MOST_CONDITIONS = 4096
# A numeric column with more values than this is cut into bins of equal counts.
MOST_VALUES = 8
_MOST_CELLS = 400
# A band that is not from a posterior's own replicas is from this many simulated experiments.
REPLICAS = 40
# A quantile or a mean of fewer trials than this is mostly noise, and is not drawn.
FEWEST = 5
_FEWEST_BINS, _MOST_BINS = 20, 60


class Cell(NamedTuple):
    """The trials of one condition. For a binned column, `values` holds the mean of the bin."""

    values: tuple[Any, ...]
    rows: np.ndarray
    name: str


def is_graded(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def time_bins(trials: float, end: float) -> np.ndarray:
    """The edges of the bins for a histogram of this many response times."""
    return np.linspace(0, end, int(np.clip(1.5 * np.sqrt(trials), _FEWEST_BINS, _MOST_BINS)) + 1)


def process_numbers(study: Study, conditions: pd.DataFrame) -> np.ndarray:
    """Number the trials so that those with the same `conditions`, and so one process, are equal."""
    if study.specification.learning is not None:
        return np.arange(len(conditions))  # Each trial has values of its own.
    return group_numbers(conditions, list(conditions))


def representatives(numbers: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The position of one trial for each of these `process_numbers`, and its share of the trials.

    If there are over `most` distinct numbers, that many trials are picked at even steps.
    """
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    if len(first) > most:
        steps = ((np.arange(most) + 0.5) / most * len(numbers)).astype(int)
        first, counts = np.argsort(numbers, kind="stable")[steps], np.ones(most, int)
    return first, counts / counts.sum()


class View(NamedTuple):
    """Some trials of a fit, with what a picture needs to know of its model."""

    fitted: Fitted
    study: Study
    rows: np.ndarray  # the rows of the study's table that are shown
    only_correct: bool = False  # whether the densities leave out errors

    @classmethod
    def of(cls, result: Fit, trials: pd.DataFrame | None, where: str | None) -> "View":
        fit = fitted_of(result, trials)
        with double_precision():
            study = fit.study_of(trials)
        study = simulation.with_continued_fixations(study, jax.random.key(0))
        chosen = np.ones(len(study.table), bool)
        if where is not None:
            table = study.table.assign(rt=study.table["rt"].fillna(np.inf))
            chosen = select(table, where).to_numpy()
        fitted = np.isin(group_numbers(study.table, study.by), fit.groups())
        if not (chosen & fitted).any():
            raise ValueError(f"where={where!r} selects only groups that were not fitted")
        if left := np.sum(chosen & ~fitted):
            notice("The picture leaves out %d trials of groups that were not fitted", left)
        return cls(fit, study, np.flatnonzero(chosen & fitted))

    @property
    def kinds(self) -> dict[str, Artist]:
        """The legend entries that tell the data from the model, and from any band."""
        return {**style.KINDS, **(style.PREDICTIVE if self.fitted.replicas() else {})}

    @property
    def _curves(self) -> dict[int | None, Label]:
        specification = self.study.specification
        return specification.responses.curves(specification.options)

    @property
    def choices(self) -> tuple[int, ...]:
        """A code for each curve in a picture of times, in order. That of all responses is 1."""
        return tuple(1 if code is None else code for code in self._curves)

    @property
    def signs(self) -> np.ndarray:
        """Whether each of the `choices` is drawn above the axis (1) or below it (-1)."""
        return np.array([1, -1]) if len(self.choices) == 2 else np.ones(len(self.choices))

    @property
    def group(self) -> np.ndarray:
        """The number of the group that each row of the table is in."""
        return group_numbers(self.study.table, self.study.by)

    def label(self, code: int) -> str:
        return style.text(self._curves.get(None) or self.study.specification.options.label(code))

    def refuse_angles(self, picture: str) -> None:
        """Stop a picture that counts choices, if the responses are angles."""
        if not self.study.specification.responses.are_counted:
            raise ValueError(
                f"{picture} needs discrete choices, but these responses are angles. Use "
                "plots.angles for them, and plots.time_distributions for their times"
            )

    def colour(self, code: int) -> ColorType:
        kind = self.study.specification.responses.kind
        return style.choice_colours(kind.codes if isinstance(kind, Alternatives) else None)[code]

    def choice_entries(self, **options: Any) -> dict[str, Artist]:
        """A legend entry for each of the `choices`. The options are those of `style.sample`."""
        return {self.label(x): style.sample(self.colour(x), **options) for x in self.choices}

    @property
    def correct(self) -> np.ndarray | None:
        """The right response of each trial of the table, if the fit has a stimulus."""
        options = self.study.specification.options
        return options.correct(self.study.table) if options.stimulus else None

    def times(self, rows: np.ndarray, choices: Sequence[int]) -> np.ndarray:
        """The response times of the trials in these rows that ended in one of these choices."""
        rt, choice, *_ = self.study.observed(rows).values()
        return rt[self.is_among(choice, choices) & ~np.isnan(rt)]

    def is_among(self, choice: np.ndarray, choices: Sequence[int]) -> np.ndarray:
        """Which responses belong to the curves with these codes."""
        return ~np.isnan(choice) if None in self._curves else np.isin(choice, choices)

    def histograms(self, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The observed densities `[choice, bin]` of the times in these rows, pooled."""
        counts = [np.histogram(self.times(rows, [x]), edges)[0] for x in self.choices]
        return np.array(counts) / (len(rows) * edges[1])

    def time_grid(self) -> np.ndarray:
        """A grid of times that is dense where densities rise, and reaches far into their tails."""
        return 3 * self.study.table["rt"].max() * np.linspace(0, 1, TIMES) ** 2.5

    def named(self, by: By) -> list[str]:
        """Resolve `by` to the table's own column names. Those must have no missing value."""
        asked = [] if by is None else [by] if isinstance(by, str) else list(by)
        resolved = [names.find(name, self.study.table.columns) or name for name in asked]
        for name in resolved:
            if series.holds_lists(columns.complete(self.study.table.iloc[self.rows], name)):
                raise ValueError(f"column {name!r} holds lists, which make no conditions")
        return resolved

    def cells(self, by: list[str], most: int = MOST_VALUES) -> list[Cell]:
        """Split the trials into conditions, binning a numeric column with over `most` values."""
        table = self.study.table[list(dict.fromkeys(by))].iloc[self.rows].reset_index(drop=True)
        unbinned, binned = table.copy(), []
        for name, column in unbinned.items():
            if is_graded(column) and column.nunique() > most and name not in self.study.by:
                bins = np.searchsorted(column.quantile(np.arange(1, most) / most), column)
                table[name] = column.groupby(bins).transform("mean")
                binned.append(name)

        def cell(members: np.ndarray) -> Cell:
            values, words = [table[name][members[0]] for name in by], []
            for name, value in zip(by, values, strict=True):
                ends = (
                    unbinned[name][members].agg(["min", "max"]).unique() if name in binned else []
                )
                words.append(" to ".join(f"{x:.3g}" for x in ends) or style.text(value))
            return Cell(tuple(values), self.rows[members], ", ".join(words))

        number = group_numbers(table, list(table))
        if number.max() >= _MOST_CELLS:
            raise ValueError(f"{columns.listed(by)} make {number.max() + 1} conditions: too many")
        return [cell(np.flatnonzero(number == i)) for i in range(number.max() + 1)]

    def densities(self, cells: list[Cell], times: np.ndarray) -> np.ndarray:
        """The model's densities `[cell, choice, time]`, averaged over the trials of each cell."""
        return self.averaged(cells, lambda rows: self._by_choice(rows, times[:, None]))

    def averaged(
        self,
        cells: list[Cell],
        of_rows: Callable[[np.ndarray], np.ndarray],
        conditions: int = _MOST_CONDITIONS,
    ) -> np.ndarray:
        """The mean `[cell, :, :]` over each cell's trials, from about so many `conditions` in all.

        `of_rows` takes rows of the table, and gives an array `[:, :, row]`.
        """
        self.study.refuse_copies()
        numbers, most = self.fitted.process_numbers(), max(conditions // len(cells), _STRIDE)
        rows, owners, weights = [], [], []
        for i, cell in enumerate(cells):
            first, shares = representatives(numbers[cell.rows], most)
            rows += cell.rows[first].tolist()
            owners += [i] * len(first)
            weights += shares.tolist()
        means = np.zeros(0)
        for start in range(0, len(rows), _STRIDE):
            part = slice(start, start + _STRIDE)
            by_row = np.moveaxis(of_rows(np.resize(rows[part], _STRIDE)), -1, 0)
            if start == 0:
                means = np.zeros((len(cells), *by_row.shape[1:]))
            scaled = by_row[: len(rows[part])] * np.array(weights[part])[:, None, None]
            np.add.at(means, owners[part], scaled)
        return means

    def simulated(self) -> dict[str, np.ndarray]:
        """Responses `[replica, row of the table]`: a posterior's own, or new ones from a fit."""
        fitted, group = self.fitted, self.group
        if replicas := fitted.replicas():
            return replicas
        rows, count = np.flatnonzero(np.isin(group, group[self.rows])), len(fitted.coefficients)
        replica = (np.arange(REPLICAS)[:, None] * count + group[rows]).ravel()
        groups, repeated = np.tile(np.arange(count), REPLICAS), np.tile(rows, REPLICAS)
        truth = fitted.coefficients[groups], fitted.contaminants.of(groups)
        with double_precision():
            drawn = simulation.simulate(self.study, repeated, replica, *truth, jax.random.key(0))
        whole = {name: np.full((REPLICAS, len(group)), np.nan) for name in drawn.responses}
        for name, values in drawn.responses.items():
            whole[name][:, rows] = values.reshape(REPLICAS, -1)
        return whole

    def answered(self) -> "View":
        """The view without the trials that had no response."""
        return self._replace(rows=self.rows[self.study.table["rt"].notna().to_numpy()[self.rows]])

    def choice_shares(self) -> np.ndarray:
        """`[code, trial]`: the probability of each choice, given the trial's response time."""
        study = self.study
        study.refuse_copies()
        self.refuse_angles("this picture")
        time = study.table["rt"].to_numpy()
        densities = np.zeros((len(study.specification.choices), len(self.rows)))
        densities[list(self.choices)] = self._by_choice(self.rows, time[None, self.rows])[:, 0]
        return densities / densities.sum(0)

    def _by_choice(self, rows: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The density `[choice, time, row]` of each recorded response."""
        specification, choices = self.study.specification, np.array(self.choices)[:, None, None]
        density = self.recorded(rows, time, None if None in self._curves else choices)
        if self.only_correct:
            correct = specification.options.correct(self.study.table.iloc[rows])
            density = np.where(choices == correct, density, 0)
        return np.broadcast_to(density, (len(choices), len(time), len(rows)))

    def recorded(
        self, rows: np.ndarray, time: np.ndarray, choices: np.ndarray | None
    ) -> np.ndarray:
        """The density `[..., row]` of responses, with the contaminants, deadline and window."""
        censoring = self.study.censoring
        with double_precision():
            responses = self.fitted.recorded(self.study, rows, given_earlier=False)
            density = np.exp(responses.logpdf(time, choices))
        unseen = censoring.outside(time) | (time > censoring.deadlines(self.study.table.iloc[rows]))
        return np.where(unseen, 0, density)
