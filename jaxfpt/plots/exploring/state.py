"""The state of an exploration: its sliders, the trials that are shown, and the model's answer.

Each coefficient has a slider, whose name, start and range follow from the model's declarations.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxfpt._xla.settings import double_precision
from jaxfpt.design.specification import Estimated, Specification
from jaxfpt.design.study import GroupTrials
from jaxfpt.fitting import batches, starts
from jaxfpt.plots import style
from jaxfpt.plots.exploring.evaluation import Curves, Evaluator
from jaxfpt.plots.exploring.setup import USUAL_TIMES, ExploredModel
from jaxfpt.plots.view import MOST_VALUES, TIMES, Cell, View, is_graded
from jaxfpt.results.result import Fitted

# Where a parameter has no bound, its slider reaches this many times its typical size.
_REACH = 3.0
# A slope reaches further, since its guess is rougher.
_SLOPE_REACH = 5.0
# A slider stops short of a bound that is not allowed by this share of its length.
_MARGIN = 0.01
# How many starts are tried on the trials: with a parameter that has no guess, and without.
_BLIND_STARTS, _STARTS = 48, 4
_BLIND_SOLVES = 8
# The lowest and the highest value of a slider.
_Ends = tuple[float, float]

_ALL = "all"
# A column of labels with more levels than this gets no selector; one of numbers, with more values
# than this, is cut into bins.
_MOST_LEVELS, _MOST_NUMBERS = 200, 24
# Without trials, the time axis is doubled at most this often, to hold this share of the responses.
_DOUBLINGS, _SHARE_SHOWN = 8, 0.99


def _slider_names(specification: Specification) -> list[str]:
    """Name the sliders: `a`; `v: coh` for a term of a formula; `log a` on the scale of a link."""
    names = []
    for p in specification.estimated:
        name = p.name if p.free.link in (None, "identity") else f"{p.free.link} {p.name}"
        names += [name] if p.design.is_constant else [f"{name}: {x}" for x in p.design.terms]
    return names


def _for_guesses(setup: ExploredModel) -> Specification:
    """The specification in which guesses see the given numbers, such as the noise, as fixed."""
    specification = setup.study.specification
    numbers = {x: value for x, value in setup.numbers.items() if isinstance(value, float)}
    return dataclasses.replace(specification, fixed=specification.fixed | numbers)


def _candidate_starts(setup: ExploredModel, group: GroupTrials) -> np.ndarray:
    """Coefficients `[candidate, term]` to start from, as a fit's would. The first is the usual."""
    specification, count = _for_guesses(setup), _STARTS
    if any(map(starts.is_blind, specification.estimated)):
        count = _BLIND_SOLVES if specification.solved else _BLIND_STARTS
    batch = batches.stack(setup.study, [group], batches.Size(1, len(group.members)))
    anchors = starts.candidates(specification, batch, count if setup.has_trials else 1)[0]
    candidates = anchors[0] @ batch.to_terms[0].T
    for p, values in zip(specification.estimated, specification.split(candidates), strict=True):
        if p.name in setup.numbers:
            values[:] = setup.numbers[p.name]
        elif p.free.init is not None:
            values[:] = p.link.forward(np.array(p.free.init)) if p.design.is_constant else values[0]
        elif starts.is_blind(p) and p.design.is_constant and not setup.has_trials:
            values[:] = p.link.forward(
                np.array(1.0 if p.allowed.holds(1.0) else p.allowed.interior)
            )
    return candidates


def _within_bounds(p: Estimated, start: float, size: float) -> _Ends:
    """The span of a coefficient that is itself a value of the parameter."""
    (low, high), allowed = p.linked_bounds, p.allowed
    if np.isinf(low) and np.isinf(high):
        reach = max(np.pi, abs(start)) if p.role == "angle" else _REACH * max(abs(start), size)
        return -reach, reach
    stops = np.isfinite([low, high]) & ~np.array([allowed.includes_low, allowed.includes_high])
    if np.isinf(high):
        high = low + _REACH * max(start - low, size)
    elif np.isinf(low):
        low = high - _REACH * max(high - start, size)
    inward = _MARGIN * (high - low) * stops
    return min(low + inward[0], start), max(high - inward[1], start)


def _spans_of(p: Estimated, coefficients: np.ndarray, typical: float | None) -> Iterator[_Ends]:
    matrix = p.design.matrix
    size = abs(typical or 0) if p.free.link in (None, "identity") else 1.0
    size = size or float(np.abs(matrix @ coefficients).max()) or 1.0
    # With one term for each level of a factor, every coefficient has the parameter's bounds.
    are_values = np.isin(matrix, (0, 1)).all() and (matrix.sum(1) == 1).all()
    for start, column in zip(coefficients.tolist(), matrix.T, strict=True):
        if are_values:
            yield _within_bounds(p, start, size)
        else:
            reach = _SLOPE_REACH * max(abs(start), size / (float(np.abs(column).max()) or 1.0))
            yield -reach, reach


def _spans(setup: ExploredModel, coefficients: np.ndarray, rt: np.ndarray) -> list[_Ends]:
    """The span of each slider, in a group that starts at `coefficients` and has these times."""
    specification = _for_guesses(setup)
    typical = starts.typical(specification, rt)
    pairs = zip(specification.estimated, specification.split(coefficients), strict=True)
    return [span for p, start in pairs for span in _spans_of(p, start, typical.get(p.name))]


class Evaluation(NamedTuple):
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

    def __init__(self, setup: ExploredModel, until: float | None) -> None:
        self.setup, study = setup, setup.study
        study.refuse_copies()
        # Only the densities of a view need a fit, and those come from the evaluator here.
        self.view = View(cast(Fitted, None), study, np.arange(len(study.table)))
        self.names = _slider_names(study.specification)
        self.listeners: list[Callable[[], None]] = []
        self._evaluator = Evaluator(study, self.view.choices)
        self._trials = study.groups() if "rt" in study.table else None
        self._groups = setup.fitted.groups() if setup.fitted else range(len(study.members()))
        self.selectors = self._selectors()
        self.selected = [0] * len(self.selectors)
        self.shown = self._selected_trials()
        # For each group that has been shown: its starts, its current coefficients, and its spans.
        self._visited: dict[int, tuple[np.ndarray, np.ndarray, list[_Ends]]] = {}
        with double_precision():
            self._visit()
            trials = self._trials[self.group] if self._trials and setup.has_trials else None
            self._evaluator.compile(self.group, self.coefficients, trials)
            self.times = np.linspace(0, until or self._end_of_axis(), TIMES)
        self._update()

    def _selectors(self) -> list[Selector]:
        study, selectors = self.setup.study, []
        if study.by:
            labels, members = study.labels(), study.members()
            cells = []
            for i in self._groups:
                values = tuple(labels.iloc[i].tolist())
                cells.append(Cell(values, members[i], ", ".join(map(style.text, values))))
            selectors.append(Selector(", ".join(study.by), cells))
        for name in self.view.study.specification.conditions:
            count, is_number = study.table[name].nunique(), is_graded(study.table[name])
            if name not in study.by and count > 1 and (is_number or count <= _MOST_LEVELS):
                everything = Cell((_ALL,), self.view.rows, _ALL)
                cells = self.view.cells([name], count if count <= _MOST_NUMBERS else MOST_VALUES)
                selectors.append(Selector(name, [everything, *cells]))
        return selectors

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
    def spans(self) -> list[_Ends]:
        return self._visited[self.group][2]

    def move(self, values: dict[int, float]) -> None:
        """Set some sliders, by their places. One that is too short for its value is lengthened."""
        for i, value in values.items():
            self.coefficients[i], (low, high) = value, self.spans[i]
            self.spans[i] = min(low, value), max(high, value)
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
            self.evaluation = self._evaluate()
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
            spans = _spans(self.setup, start, self._typical_times())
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
        candidates = _candidate_starts(self.setup, trials := self._trials[self.group])
        is_blind = any(map(starts.is_blind, self.setup.study.specification.estimated))
        totals = np.full(len(candidates), -np.inf)
        for i, start in enumerate(candidates if self.setup.has_trials else ()):
            with contextlib.suppress(ValueError):
                values = self._evaluator.arguments(self.group, start)
                totals[i] = self._evaluator.scores(values, trials).sum()
            if totals[i] > -np.inf and not is_blind:
                break
        return candidates[totals.argmax()]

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
        end = axis_end = float(USUAL_TIMES.max())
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
                    axis_end = 1.25 * times[np.argmax(ended >= _SHARE_SHOWN * most)]
                if most >= _SHARE_SHOWN:
                    break
                end *= 2
        return axis_end

    def _evaluate(self) -> Evaluation:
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
            return Evaluation(curves, None, f"{lacking}: {_brief(error)}.")
        if scores is not None and (count := np.sum(scores == -np.inf)):
            message = (
                f"This setting makes {count} of the trials impossible, as when a response is "
                f"faster than the non-decision time. {message}"
            )
        return Evaluation(curves, scores, message.strip())
