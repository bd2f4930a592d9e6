"""`explore`, and the `Explorer` that it returns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.design.column import Column
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.learning.learners import Learner
from jaxfpt.extend.protocol import Process
from jaxfpt.io import columns
from jaxfpt.io.labels import Label
from jaxfpt.plots import style
from jaxfpt.plots.exploring import setup
from jaxfpt.plots.exploring import window as display
from jaxfpt.plots.exploring.state import State
from jaxfpt.results.result import FitResult, is_posterior

# The arguments of `explore` that are options of `fit`.
_OF_FIT = (
    "by", "lapse", "deadline", "window", "go_no_go", "lapse_range", "stimulus", "per_option",
    "learning",
)  # fmt: skip


class Explorer:
    """The sliders that `explore` made. It can be read and moved from code, also once it is closed.

    Attributes:
        figure: The matplotlib figure, whose first axes hold the picture.
        sliders: The widget of each coefficient, by its name.
        selectors: The widgets that pick the group and the condition, by the names of their columns.
    """

    def __init__(self, state: State, widgets: display.SliderWindow | display.NotebookPanel) -> None:
        self._state, self.figure = state, widgets.figure
        self.sliders = dict(zip(state.names, widgets.sliders, strict=True))
        names = [selector.name for selector in state.selectors]
        self.selectors = dict(zip(names, widgets.selectors, strict=True))

    @property
    def values(self) -> dict[str, float]:
        """Where each slider is, by its name."""
        return dict(zip(self._state.names, self._state.coefficients.tolist(), strict=True))

    @property
    def selection(self) -> dict[str, str]:
        """The group and the condition that are shown: a label for each of the `selectors`."""
        pairs = zip(self._state.selectors, self._state.selected, strict=True)
        return {selector.name: selector.labels[place] for selector, place in pairs}

    @property
    def params(self) -> dict[str, float | list[float] | Free | Column]:
        """The current setting, as `params` for a fit that is to start from it.

        What was given as a number is a number, and so fixed. The rest are each a `Free`, whose
        `init` is the parameter's mean over the group's trials. The lapse is among the `values`.
        """
        state, specification = self._state, self._state.setup.study.specification
        params: dict[str, float | list[float] | Free | Column] = {**specification.fixed}
        pairs = zip(specification.estimated, specification.split(state.coefficients), strict=True)
        for p, terms in pairs:
            if p.name in state.setup.numbers:
                params[p.name] = terms.squeeze().tolist()
                continue
            with double_precision():
                linear = p.design.matrix[p.design.places(state.members)] @ terms
                values = np.asarray(p.link.inverse(linear))
            mean = float(values[0] if p.design.is_constant else values.mean())
            init = mean if p.allowed.holds(mean) else None
            params[p.name] = dataclasses.replace(p.free, init=init)
        del params["lapse"]
        return {**params, **specification.columns}

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the group's trials; NaN without trials or a density."""
        scores = self._state.evaluation.scores
        return np.nan if scores is None else float(scores.sum())

    @property
    def message(self) -> str:
        """What the picture says is wrong with the current setting. It is empty when all is well."""
        return self._state.evaluation.message

    def set(self, values: Mapping[str, float]) -> None:
        """Move some sliders. One that is too short for its value is lengthened.

        Args:
            values: A number for each, by the names in `values`.

        Example:
            >>> explorer = fpt.plots.explore(fpt.DDM, show=False)
            >>> explorer.set({"v": 0.5, "a": 2.0})
        """
        names, places = self._state.names, {}
        for name, value in values.items():
            if name not in names:
                raise ValueError(columns.unknown("slider", name, names))
            places[names.index(name)] = _checks.plain_number(name, value, _checks.REAL)
        self._state.move(places)

    def select(self, values: Mapping[str, object]) -> None:
        """Show another group or condition. Each group keeps its own setting of the sliders.

        Args:
            values: For some of the `selectors`, a value of the column or the label that is shown.
                `"all"` pools the values of a condition.

        Example:
            >>> explorer = fpt.plots.explore(result, trials, show=False)
            >>> explorer.select({"subject": 2, "coh": 0.4})
        """
        names, places = list(self.selectors), {}
        for name, value in values.items():
            if name not in names:
                raise ValueError(columns.unknown("selector", name, names))
            selector = self._state.selectors[names.index(name)]
            key = value if isinstance(value, tuple) else (value,)
            matches = [i for i, cell in enumerate(selector.cells) if cell.values == key]
            matches += [i for i, x in enumerate(selector.labels) if x == style.text(value)]
            if not matches:
                raise ValueError(f"{name} has no {value!r}, but {columns.listed(selector.labels)}")
            places[names.index(name)] = matches[0]
        self._state.select(places)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in self.values.items())
        return f"<Explorer of {self._state.setup.name}: {values}>"


def _open(state: State, show: bool) -> Explorer:
    if not show:
        return Explorer(state, display.SliderWindow(state, Figure))
    if display.is_inline():
        panel = display.NotebookPanel(state)
        panel.show()
        return Explorer(state, panel)
    if not display.can_open():
        notice("The sliders are not shown, since %s.", display.NO_WINDOW)
        return _open(state, False)
    from matplotlib import pyplot

    explorer = Explorer(state, display.SliderWindow(state, pyplot.figure))
    pyplot.show()
    return explorer


def explore(
    model: Callable[..., Process] | Process | FitResult,
    trials: pd.DataFrame | None = None,
    params: setup.Params | None = None,
    *,
    by: str | Sequence[str] | None = None,
    lapse: float | str | Free | None = None,
    deadline: float | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    go_no_go: bool | None = None,
    lapse_range: tuple[float, float] | None = None,
    stimulus: str | None = None,
    per_option: Mapping[str, Sequence[str]] | None = None,
    learning: Learner | None = None,
    choices: Sequence[Label] | None = None,
    until: float | None = None,
    show: bool = True,
) -> Explorer:
    """Show a model's response time distributions, with a slider for each of its parameters.

    In a script this opens a window, and returns when that is closed. In a notebook the sliders are
    under the cell, and need ipywidgets. All code is compiled first, so no slider has to wait.

    Args:
        model: A ready-made model or a model function, as for `fit`; a process, whose values are
            the starting ones; or a `FitResult` or posterior, whose coefficients are the sliders.
        trials: A table of trials. Their histograms and their log-likelihood are then shown too.
            For a `FitResult`, they must be those that were fitted.
        params: As for `fit`, but a number is where that parameter's slider starts. In a race it
            may be a list, with a number for each response. The `low` and `high` of a `Free` are
            the ends of its slider.
        by: Columns whose groups are shown one at a time, each with its own setting.
        lapse: As for `fit`, but 0 by default. Any other number or formula has a slider.
        deadline: As for `fit`.
        window: As for `fit`.
        go_no_go: As for `fit`.
        lapse_range: As for `fit`.
        stimulus: As for `fit`.
        per_option: As for `fit`.
        learning: As for `fit`.
        choices: Without trials, the labels of a race's responses. By default there are two.
        until: The end of the time axis, in seconds. By default it holds nearly all responses.
        show: Whether to show the sliders. If not, code can move them and save the figure.

    Returns:
        An `Explorer`, which has the current `values`, `params` and `loglik`.

    Raises:
        ValueError: If the model has no density, or reads something that only trials can supply and
            there are none.

    Example:
        >>> explorer = explore(fpt.DDM, trials, {"v": "0 + coh"}, show=False)
        >>> explorer.set({"v: coh": 5.0, "t0": 0.2})
        >>> explorer.params["t0"].init
        0.2
    """
    options = {x: value for x, value in locals().items() if x in _OF_FIT and value is not None}
    if until is not None:
        until = _checks.plain_number("until", until, _checks.POSITIVE)
    if _checks.flag("show", show) and display.is_inline():
        display.ipywidgets()  # Its absence is reported before the wait for compiling.
    with double_precision():
        if isinstance(model, FitResult) or is_posterior(model):
            stated = {**options, "params": params or None, "choices": choices}
            if extra := [name for name, value in stated.items() if value is not None]:
                raise ValueError(
                    f"a fit has its own settings, so leave out {columns.listed(extra)}"
                )
            explored = setup.of_result(model, trials)
        else:
            explored = setup.of_model(model, trials, params, choices, options)
        state = State(explored, until)
    return _open(state, show)
