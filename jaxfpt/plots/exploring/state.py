"""The state of an exploration: where the sliders are, which trials are shown, and the outcome."""

import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from jaxfpt._xla.settings import double_precision
from jaxfpt.fitting import starts
from jaxfpt.plots import style
from jaxfpt.plots.exploring import sliders
from jaxfpt.plots.exploring.evaluation import Curves, Evaluator
from jaxfpt.plots.exploring.setup import USUAL_TIMES, Setup
from jaxfpt.plots.view import MOST_VALUES, TIMES, Cell, View, is_graded
from jaxfpt.results.result import FitResult

ALL = "all"
# A column of labels with more levels than this gets no selector; one of numbers, with more values
# than this, is cut into bins.
_MOST_LEVELS, _MOST_NUMBERS = 200, 24
# Without trials, the time axis is doubled at most this often, to hold this share of the responses.
_DOUBLINGS, _SHARE_SHOWN = 8, 0.99


class Outcome(NamedTuple):
    """What the model makes of the current setting."""

    curves: Curves | None  # None where the model has no density
    scores: np.ndarray | None  # the log-likelihood of each of the group's trials
    message: str  # what is wrong with the setting, if anything


class Selector(NamedTuple):
    """A choice of the group, or of the values of one column."""

    name: str
    cells: list[Cell]

    @property
    def labels(self) -> list[str]:
        return [cell.name for cell in self.cells]


def _brief(error: ValueError) -> str:
    """An error's message with its numbers rounded, and without places in arrays no user made."""
    text = re.sub(r" at index (\d+|\(.*?\))", "", str(error))
    return re.sub(r"\d+\.\d{6,}(e-?\d+)?", lambda number: f"{float(number[0]):.4g}", text)


class State:
    """What the picture and the widgets show. Each of the `listeners` is called after a change."""

    def __init__(self, setup: Setup, until: float | None) -> None:
        self.setup, study = setup, setup.study
        study.refuse_copies()
        # Only the densities of a view need a fit, and those come from the evaluator here.
        self.view = View(cast(FitResult, None), study, np.arange(len(study.table)))
        self.names = sliders.names(study.specification)
        self.listeners: list[Callable[[], None]] = []
        self._evaluator = Evaluator(study, self.view.choices)
        self._trials = study.groups() if "rt" in study.table else None
        self._groups = setup.fitted.groups() if setup.fitted else range(len(study.members()))
        self.selectors = self._selectors()
        self.selected = [0] * len(self.selectors)
        self.shown = self._selected_trials()
        # For each group that has been shown: its starts, its current coefficients, and its spans.
        self._visited: dict[int, tuple[np.ndarray, np.ndarray, list[sliders.Span]]] = {}
        with double_precision():
            self._visit()
            own = self._trials[self.group] if self._trials and setup.has_trials else None
            self._evaluator.compile(self.group, self.coefficients, own)
            self.times = np.linspace(0, until or self._end_of_axis(), TIMES)
        self._update()

    def _selectors(self) -> list[Selector]:
        study, found = self.setup.study, []
        if study.by:
            labels, members = study.labels(), study.members()
            values = [tuple(labels.iloc[i].tolist()) for i in self._groups]
            cells = [
                Cell(own, members[i], ", ".join(map(style.text, own)))
                for i, own in zip(self._groups, values, strict=True)
            ]
            found.append(Selector(", ".join(study.by), cells))
        for name in self.view.conditions:
            count, is_number = study.table[name].nunique(), is_graded(study.table[name])
            if name not in study.by and count > 1 and (is_number or count <= _MOST_LEVELS):
                everything = Cell((ALL,), self.view.rows, ALL)
                cells = self.view.cells([name], count if count <= _MOST_NUMBERS else MOST_VALUES)
                found.append(Selector(name, [everything, *cells]))
        return found

    @property
    def group(self) -> int:
        return int(self._groups[self.selected[0] if self.setup.study.by else 0])

    @property
    def members(self) -> np.ndarray:
        """The group's rows of the table."""
        return self._evaluator.members[self.group]

    @property
    def coefficients(self) -> np.ndarray:
        return self._visited[self.group][1]

    @property
    def spans(self) -> list[sliders.Span]:
        return self._visited[self.group][2]

    def move(self, values: dict[int, float]) -> None:
        """Set some sliders, by their places. One that is too short for its value is lengthened."""
        for i, value in values.items():
            self.coefficients[i], (low, high) = value, self.spans[i]
            self.spans[i] = sliders.Span(min(low, value), max(high, value))
        self._update()

    def select(self, places: dict[int, int]) -> None:
        """Set some selectors, by their places, to the places of their cells."""
        for i, place in places.items():
            self.selected[i] = place
        self.shown = self._selected_trials()
        self._update()

    def reset(self) -> None:
        self.move(dict(enumerate(self._visited[self.group][0])))

    def _update(self) -> None:
        with double_precision():
            self._visit()
            self.outcome = self._outcome()
        for listener in self.listeners:
            listener()

    def _selected_trials(self) -> np.ndarray:
        """The places, among the group's trials, of those in the selected condition."""
        chosen = np.ones(len(self.members), bool)
        for selector, place in zip(self.selectors, self.selected, strict=True):
            chosen &= np.isin(self.members, selector.cells[place].rows)
        return np.flatnonzero(chosen)

    def _visit(self) -> None:
        """Give the group its starts and spans, if it is shown for the first time."""
        if self.group not in self._visited:
            start = self._start()
            spans = sliders.spans(self.setup, start, self._typical_times())
            self._visited[self.group] = start, start.copy(), spans

    def _typical_times(self) -> np.ndarray:
        if self._trials is not None:
            return self._trials[self.group].rt
        assert self.setup.fitted is not None
        return USUAL_TIMES / USUAL_TIMES.max() * self.setup.fitted.contaminants.longest[self.group]

    def _start(self) -> np.ndarray:
        """The fit's estimates; or the first guess under which the trials are possible.

        Where a parameter has no guess, it is the most likely of many that are drawn at random.
        """
        if self.setup.fitted is not None:
            return self.setup.fitted.coefficients[self.group].copy()
        assert self._trials is not None
        found = sliders.candidates(self.setup, trials := self._trials[self.group])
        is_blind = any(map(starts.is_blind, self.setup.study.specification.estimated))
        totals = np.full(len(found), -np.inf)
        for i, own in enumerate(found if self.setup.has_trials else ()):
            with contextlib.suppress(ValueError):
                values = self._evaluator.arguments(self.group, own)
                totals[i] = self._evaluator.scores(values, trials).sum()
            if totals[i] > -np.inf and not is_blind:
                break
        return found[totals.argmax()]

    def _longest(self, times: np.ndarray) -> float:
        """Where lapses end by default: at the longest response, or else with the axis."""
        has_times = self.setup.has_trials or self.setup.fitted is not None
        return float(self._typical_times().max() if has_times else times[-1])

    def _end_of_axis(self) -> float:
        """A time by which nearly all responses have been made."""
        if self.setup.has_trials:
            return 1.05 * self.setup.study.table["rt"].quantile(0.995)
        if self.setup.fitted is not None:
            return float(np.median(self.setup.fitted.contaminants.longest[self._groups]))
        end = found = float(USUAL_TIMES.max())
        most = 0.0
        with contextlib.suppress(ValueError):
            values = self._evaluator.arguments(self.group, self.coefficients)
            for _ in range(_DOUBLINGS):
                times = np.linspace(0, end, TIMES)
                curves = self._evaluator.curves(self.group, values, self.shown, times, end)
                ended = curves.densities.sum(0).cumsum() * times[1]
                # Some processes may never end, so the search also stops when it gains little.
                if most > 0.1 and ended[-1] < most + 1 - _SHARE_SHOWN:
                    break
                if (most := ended[-1]) > 0:
                    found = 1.25 * times[np.argmax(ended >= _SHARE_SHOWN * most)]
                if most >= _SHARE_SHOWN:
                    break
                end *= 2
        return found

    def _outcome(self) -> Outcome:
        evaluator, shown = self._evaluator, self.shown
        curves = scores = None
        message = "" if shown.size else "No trial has this combination of conditions."
        try:
            values = evaluator.arguments(self.group, self.coefficients)
            if shown.size:
                longest = self._longest(self.times)
                curves = evaluator.curves(self.group, values, shown, self.times, longest)
            if self._trials is not None and self.setup.has_trials:
                scores = evaluator.scores(values, self._trials[self.group])
        except ValueError as error:
            lacking = "No curve" if curves is None else "No log-likelihood"
            return Outcome(curves, None, f"{lacking}: {_brief(error)}.")
        if scores is not None and (count := np.sum(scores == -np.inf)):
            message = (
                f"This setting makes {count} of the trials impossible, as when a response is "
                f"faster than the non-decision time. {message}"
            )
        return Outcome(curves, scores, message.strip())
