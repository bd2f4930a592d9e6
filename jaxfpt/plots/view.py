"""A fit beside its trials, divided into conditions, with the model's densities in each."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.typing import ColorType

from jaxfpt._notices import notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.design import simulation
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.extend.responses import Alternatives
from jaxfpt.io import columns, names, series
from jaxfpt.io.labels import Label
from jaxfpt.io.selection import select
from jaxfpt.plots import style
from jaxfpt.results.result import FitResult, Fitted, checked_result

By = str | Sequence[str] | None

# Densities are asked for at this many times, in this many conditions, so that one call compiles.
TIMES, _STRIDE = 512, 32
# The model is averaged over at most about this many distinct conditions in a picture.
_MOST_CONDITIONS = 4096
# A numeric column with more values than this is cut into bins of equal counts.
MOST_VALUES = 8
_MOST_CELLS = 400


class Cell(NamedTuple):
    """The trials of one condition. For a binned column, `values` holds the mean of the bin."""

    values: tuple[Any, ...]
    rows: np.ndarray
    name: str


def is_graded(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


class View(NamedTuple):
    """Some trials of a fit, with what a picture needs to know of its model."""

    result: FitResult
    study: Study
    rows: np.ndarray  # the rows of the study's table that are shown
    only_correct: bool = False  # whether the densities leave out errors

    @classmethod
    def of(cls, result: FitResult, trials: pd.DataFrame, where: str | None) -> "View":
        with double_precision():
            study = Fitted(checked_result(result)).study_of(trials)
        study = simulation.with_continued_fixations(study, jax.random.key(0))
        chosen = np.ones(len(study.table), bool)
        if where is not None:
            chosen = select(
                study.table.assign(rt=study.table["rt"].fillna(np.inf)), where
            ).to_numpy()
        fitted = np.isin(group_numbers(study.table, study.by), Fitted(result).groups())
        if not (chosen & fitted).any():
            raise ValueError(f"where={where!r} selects only groups that were not fitted")
        if left := np.sum(chosen & ~fitted):
            notice("The picture leaves out %d trials of groups that were not fitted", left)
        return cls(result, study, np.flatnonzero(chosen & fitted))

    @property
    def _curves(self) -> dict[int | None, Label]:
        specification = self.study.specification
        return specification.responses.curves(self.study.censoring.go_no_go, specification.options)

    @property
    def choices(self) -> tuple[int, ...]:
        """A code for each curve in a picture of times, in order. That of all responses is 1."""
        return tuple(1 if code is None else code for code in self._curves)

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

    @property
    def conditions(self) -> list[str]:
        """The columns that the model reads, but for those that each describe one response."""
        specification = self.study.specification
        return [x for x in specification.reads if x not in specification.options.option_columns]

    @property
    def correct(self) -> np.ndarray | None:
        """The right response of each trial of the table, if the fit has a stimulus."""
        options = self.study.specification.options
        return options.correct(self.study.table) if options.stimulus else None

    def times(self, cell: Cell, choices: Sequence[int]) -> np.ndarray:
        """The response times of a cell's trials that ended in one of these choices."""
        own = self.study.table[["rt", "choice"]].iloc[cell.rows]
        is_chosen = own["choice"].isin(choices) | (None in self._curves)
        return own["rt"][is_chosen].dropna().to_numpy()

    def named(self, by: By) -> list[str]:
        """Resolve `by` to the table's own column names. Those must have no missing value."""
        given = [] if by is None else [by] if isinstance(by, str) else list(by)
        found = [names.find(name, self.study.table.columns) or name for name in given]
        for name in found:
            if series.holds_lists(columns.complete(self.study.table.iloc[self.rows], name)):
                raise ValueError(f"column {name!r} holds lists, which make no conditions")
        return found

    def cells(self, by: list[str], most: int = MOST_VALUES) -> list[Cell]:
        """Split the trials into conditions, binning a numeric column with over `most` values."""
        table = self.study.table[list(dict.fromkeys(by))].iloc[self.rows].reset_index(drop=True)
        given, binned = table.copy(), []
        for name, column in given.items():
            if is_graded(column) and column.nunique() > most and name not in self.study.by:
                bins = np.searchsorted(column.quantile(np.arange(1, most) / most), column)
                table[name] = column.groupby(bins).transform("mean")
                binned.append(name)

        def cell(members: np.ndarray) -> Cell:
            values, words = [table[name][members[0]] for name in by], []
            for name, value in zip(by, values, strict=True):
                ends = given[name][members].agg(["min", "max"]).unique() if name in binned else []
                words.append(" to ".join(f"{x:.3g}" for x in ends) or style.text(value))
            return Cell(tuple(values), self.rows[members], ", ".join(words))

        number = group_numbers(table, list(table))
        if number.max() >= _MOST_CELLS:
            raise ValueError(f"{columns.listed(by)} make {number.max() + 1} conditions: too many")
        return [cell(np.flatnonzero(number == i)) for i in range(number.max() + 1)]

    def densities(self, cells: list[Cell], times: np.ndarray) -> np.ndarray:
        """The model's densities `[cell, choice, time]`, averaged over the trials of each cell."""
        return self.averaged(cells, lambda rows: self._each(rows, times[:, None]))

    def kinds(self) -> np.ndarray:
        """A number for each row of the table, which the rows that have the same process share."""
        conditions = Fitted(self.result).conditions
        if self.study.specification.learning is not None:
            return np.arange(len(conditions))  # Each trial has values of its own.
        return group_numbers(conditions, list(conditions))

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
        kind = self.kinds()
        rows, owners, weights = [], [], []
        for i, cell in enumerate(cells):
            _, first, counts = np.unique(kind[cell.rows], return_index=True, return_counts=True)
            if len(first) > (most := max(conditions // len(cells), _STRIDE)):
                ordered = np.argsort(kind[cell.rows], kind="stable")
                first = ordered[((np.arange(most) + 0.5) / most * len(ordered)).astype(int)]
                counts = np.ones(most, int)
            rows += cell.rows[first].tolist()
            owners += [i] * len(first)
            weights += (counts / counts.sum()).tolist()
        found = np.zeros(0)
        for start in range(0, len(rows), _STRIDE):
            part = slice(start, start + _STRIDE)
            own = np.resize(rows[part], _STRIDE)
            each = np.moveaxis(of_rows(own), -1, 0)
            found = found if start else np.zeros((len(cells), *each.shape[1:]))
            scaled = each[: len(rows[part])] * np.array(weights[part])[:, None, None]
            np.add.at(found, owners[part], scaled)
        return found

    def answered(self) -> "View":
        """The view without the trials that had no response."""
        return self._replace(rows=self.rows[self.study.table["rt"].notna().to_numpy()[self.rows]])

    def choice_shares(self) -> np.ndarray:
        """`[code, trial]`: the probability of each choice, given the trial's response time."""
        study = self.study
        study.refuse_copies()
        self.refuse_angles("this picture")
        time = study.table["rt"].to_numpy()
        found = np.zeros((len(study.specification.choices), len(self.rows)))
        found[list(self.choices)] = self._each(self.rows, time[None, self.rows])[:, 0]
        return found / found.sum(0)

    def _each(self, rows: np.ndarray, time: np.ndarray) -> np.ndarray:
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
            density = np.exp(Fitted(self.result).recorded(self.study, rows).logpdf(time, choices))
        unseen = censoring.outside(time) | (time > censoring.deadlines(self.study.table.iloc[rows]))
        return np.where(unseen, 0, density)
