"""What an exploration shows: a plot of its densities, and the sliders beside that.

The sliders are matplotlib's in a window or any other interactive backend, and ipywidgets' in a
notebook whose figures are still images.
"""

import io
import math
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.widgets import Button, Slider

from jaxfpt.plots import style
from jaxfpt.plots.exploring.evaluation import ANGLES
from jaxfpt.plots.exploring.state import State
from jaxfpt.plots.view import time_bins

# The density axis stays as it is, so that a change can be seen, while the picture fills this much.
_LEAST_FILLED = 0.3
_LINE_LENGTH = 70

_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
NO_WINDOW = (
    "no window can be opened: there is no display, or matplotlib has no toolkit to open one with. "
    "Over SSH, connect with ssh -X. On a desktop, install tkinter or PyQt6, and unset MPLBACKEND. "
    "In a notebook, jaxfpt.plots.explore needs no display"
)
# The layout, in inches: the picture's part of the figure, a column of sliders, and one slider.
_PICTURE, _HEIGHT, _COLUMN, _ROW = 7.4, 5.2, 3.0, 0.42
_MOST_ROWS = 16

# A slider in a notebook has this many steps.
_STEPS = 500


class _AngleInset:
    """An inset with the density of a response that is an angle, over the trials' histogram."""

    def __init__(self, state: State, around: Axes) -> None:
        self.state, self.ax = state, style.axes(around.inset_axes((0.6, 0.45, 0.38, 0.38)))
        colour = state.view.colour(1)
        self._bars = self.ax.stairs([0], [0, 1], fill=True, color=colour, alpha=0.25)
        (self._line,) = self.ax.plot(ANGLES, np.zeros_like(ANGLES), color=colour, linewidth=1.6)
        self.ax.set(xlim=ANGLES[[0, -1]], xlabel="angle (radians)", yticks=[])

    def update(self) -> None:
        state, edges = self.state, ANGLES[::3]
        heights, curves = np.zeros(len(edges) - 1), state.evaluation.curves
        if state.setup.has_trials and state.shown.size:
            angles = state.setup.study.table["choice"].to_numpy(float)[state.members[state.shown]]
            heights = np.histogram(angles, edges)[0] / (len(angles) * np.diff(edges))
        self._bars.set_data(heights, edges)
        density = np.full_like(ANGLES, np.nan) if curves is None else curves.angles
        self._line.set_ydata(density)
        self.ax.set_ylim(0, 1.2 * np.nanmax([0.5, *heights, *density]))


class _DensityPlot:
    """The densities of a state over histograms of its trials, redrawn whenever it changes."""

    def __init__(self, state: State, ax: Axes) -> None:
        self.state, self.ax, view = state, style.axes(ax), state.view
        self._signs = view.signs[:, None]
        colours, blank = list(map(view.colour, view.choices)), np.full(len(state.times), np.nan)
        self._bars = [ax.stairs([0], [0, 1], fill=True, color=x, alpha=0.25) for x in colours]
        self._lines = [ax.plot(state.times, blank, color=x, linewidth=1.6)[0] for x in colours]
        ax.axhline(0, color="black", linewidth=0.6)
        ax.set(xlim=(0, state.times[-1]))
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
        style.label(ax, "response time (s)", "density (1/s)")
        data = {"data": Patch(color=style.GREY, alpha=0.25)} if state.setup.has_trials else {}
        style.legend(ax, view.choice_entries() | data, loc="upper right")
        on_axes = {"transform": ax.transAxes, **style.LITERAL}
        self._heading = ax.text(0, 1.03, "", va="bottom", **on_axes)
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
        self._message = ax.text(
            0.98, 0.03, "", ha="right", va="bottom", color="firebrick", bbox=box, **on_axes
        )
        has_angles = view.study.specification.responses.are_angles
        self._angles = _AngleInset(state, ax) if has_angles else None
        self._reach = self._tallest_bar = 0.0
        self._selected: list[int] | None = None
        self.update()
        state.listeners.append(self.update)

    def _draw_histograms(self) -> None:
        state, rows = self.state, self.state.members[self.state.shown]
        edges = time_bins(len(rows), state.times[-1])
        heights = np.zeros((len(self._bars), len(edges) - 1))
        if state.setup.has_trials and rows.size:
            heights = state.view.histograms(rows, edges)
        for bars, signed in zip(self._bars, self._signs * heights, strict=True):
            bars.set_data(signed, edges)
        self._tallest_bar, self._selected = heights.max(), list(state.selected)

    def _describe(self) -> str:
        state, (curves, scores, _) = self.state, self.state.evaluation
        lines, shown = [state.setup.name], state.shown
        if scores is not None:
            lines[0] += f": log-likelihood {scores.sum():.2f} in {len(scores)} trials"
            if len(shown) < len(scores):
                lines[0] += f" ({scores[shown].sum():.2f} in the {len(shown)} shown)"
        if curves is not None and (sampled := curves.sampled):
            lines.append(f"The curves are approximate: a mean of {sampled} of {len(shown)} trials.")
        return "\n".join(lines)

    def update(self) -> None:
        if self._selected != self.state.selected:
            self._draw_histograms()
        if self._angles is not None:
            self._angles.update()
        (curves, _, message), reach = self.state.evaluation, self._tallest_bar
        for i, line in enumerate(self._lines):
            line.set_visible(curves is not None)
            if curves is not None:
                line.set_ydata(self._signs[i] * curves.densities[i])
        if curves is not None:
            # A narrow peak of the model may leave the picture, but may not flatten the trials.
            peak = curves.densities.max()
            reach = max(reach, min(peak, 2 * reach)) if reach else peak
        if 0 < reach < np.inf and not _LEAST_FILLED * self._reach < reach <= self._reach:
            self._reach = 1.3 * reach
            self.ax.set_ylim(self._reach * min(self._signs.min(), -0.02), self._reach)
        self._heading.set_text(self._describe())
        self._message.set_text(textwrap.fill(message, _LINE_LENGTH))


def can_open() -> bool:
    """Whether matplotlib's backend shows figures, and does not only write them to files."""
    from matplotlib import pyplot

    try:
        pyplot.switch_backend(matplotlib.get_backend())
    except ImportError:
        return False
    return matplotlib.get_backend().lower() not in _FILE_BACKENDS


class SliderWindow:
    """A figure with a slider for each selector and each coefficient, and a button to reset them."""

    def __init__(self, state: State, make_figure: Callable[..., Figure]) -> None:
        self.state, count = state, len(state.selectors) + len(state.names) + 1
        across = math.ceil(count / _MOST_ROWS)
        self._down = math.ceil(count / across)
        self._size = _PICTURE + across * _COLUMN, max(_HEIGHT, _ROW * self._down + 0.5)
        self.figure = make_figure(figsize=self._size, layout="none")
        if self.figure.canvas.manager is not None:
            self.figure.canvas.manager.set_window_title(f"jaxfpt: {state.setup.name}")
        inches = 0.8, 0.6, _PICTURE - 1.1, self._size[1] - 1.2
        self.picture = _DensityPlot(state, self.figure.add_axes(self._fractions(*inches)))
        self.selectors, self.sliders = [], []
        for i, selector in enumerate(state.selectors):
            slider = self._slider(i, selector.name, valstep=1, color=style.GREY)
            slider.on_changed(partial(self._select, i))
            self.selectors.append(slider)
        for i, name in enumerate(state.names):
            slider = self._slider(len(self.selectors) + i, name, color=style.BLUE)
            slider.on_changed(partial(self._move, i))
            self.sliders.append(slider)
        left, bottom = self._corner(count - 1)
        place = self.figure.add_axes(self._fractions(left, bottom, 0.8, 0.28))
        self.button = Button(place, "Reset", useblit=False)
        self.button.on_clicked(lambda _: state.reset())
        # A canvas holds the widgets' methods weakly. This keeps them for as long as it is open.
        self.figure.canvas.mpl_connect("close_event", lambda _: self)
        self.update()
        state.listeners.append(self.update)

    def _fractions(self, *inches: float) -> tuple[float, float, float, float]:
        (left, bottom, width, height), (across, down) = inches, self._size
        return left / across, bottom / down, width / across, height / down

    def _corner(self, place: int) -> tuple[float, float]:
        column, row = divmod(place, self._down)
        return _PICTURE + column * _COLUMN, self._size[1] - 0.2 - _ROW * (row + 1)

    def _slider(self, place: int, name: str, color: object, valstep: int | None = None) -> Slider:
        ax = self.figure.add_axes(self._fractions(*self._corner(place), _COLUMN - 0.35, 0.18))
        ax.set_navigate(False)
        slider = Slider(ax, "", 0, 1, valstep=valstep, initcolor="none", color=color)
        slider.drawon = False
        above = {"y": 1.0, "va": "bottom", "fontsize": "small", **style.LITERAL}
        slider.label.set(text=style.text(name), x=0, ha="left", **above)
        slider.valtext.set(x=1, ha="right", **above)
        return slider

    def _select(self, which: int, place: float) -> None:
        self.state.select({which: min(int(place), len(self.state.selectors[which].cells) - 1)})

    def _move(self, which: int, value: float) -> None:
        self.state.move({which: float(value)})

    def update(self) -> None:
        state = self.state
        for slider, menu, place in zip(
            self.selectors, state.selectors, state.selected, strict=True
        ):
            _show(slider, 0, max(len(menu.cells) - 1, 1), place, menu.labels[place])
        for slider, span, value in zip(self.sliders, state.spans, state.coefficients, strict=True):
            _show(slider, *span, value, f"{value:.4g}")
        self.figure.canvas.draw_idle()


def _show(slider: Slider, low: float, high: float, value: float, text: str) -> None:
    """Put a slider in this position, without calling its observers."""
    if (slider.valmin, slider.valmax) != (low, high):
        slider.valmin, slider.valmax = low, high
        slider.ax.set_xlim(low, high)
    slider.eventson = False
    slider.set_val(value)
    slider.eventson = True
    slider.valtext.set_text(text)


def is_inline() -> bool:
    """Whether this is a notebook with matplotlib's default backend there."""
    return "inline" in matplotlib.get_backend().lower()


def ipywidgets() -> ModuleType:
    """That optional package, or an error that says how to get it."""
    try:
        return import_module("ipywidgets")
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "sliders in a notebook need ipywidgets. Run %pip install ipywidgets in a cell, and "
            "then restart Jupyter"
        ) from None


class NotebookPanel:
    """An image of the picture, with a menu for each selector and a slider for each coefficient."""

    def __init__(self, state: State) -> None:
        self.state, self._is_updating, widgets = state, False, ipywidgets()
        self.figure = Figure((7, 4.4), dpi=100)
        self.figure.set_layout_engine("none")
        self.picture = _DensityPlot(state, self.figure.add_axes((0.1, 0.12, 0.88, 0.76)))
        self.image = widgets.Image(format="png", layout={"max_width": "100%"})
        named = {"style": {"description_width": "initial"}, "layout": {"width": "360px"}}
        self.selectors = []
        for selector in state.selectors:
            options = [(label, i) for i, label in enumerate(selector.labels)]
            menu = widgets.Dropdown(options=options, description=selector.name, **named)
            self.selectors.append(menu)
        self.sliders = [
            widgets.FloatSlider(description=name, readout_format=".4g", **named)
            for name in state.names
        ]
        for controls, change in ((self.selectors, state.select), (self.sliders, state.move)):
            for i, control in enumerate(controls):
                control.observe(partial(self._changed, change, i), "value")
        self.button = widgets.Button(description="Reset")
        self.button.on_click(lambda _: state.reset())
        controls = widgets.VBox([*self.selectors, *self.sliders, self.button])
        layout = {"flex_flow": "row wrap", "align_items": "flex-start"}
        self.box = widgets.Box([self.image, controls], layout=layout)
        self.update()
        state.listeners.append(self.update)

    def _changed(self, change: Callable[..., None], which: int, event: Mapping[str, Any]) -> None:
        if not self._is_updating:
            change({which: event["new"]})

    def update(self) -> None:
        state, self._is_updating = self.state, True
        try:
            for menu, place in zip(self.selectors, state.selected, strict=True):
                menu.value = place
            for i, slider in enumerate(self.sliders):
                (low, high), value = state.spans[i], state.coefficients[i]
                # A widget refuses ends that cross, even between the setting of one and the other.
                slider.min, slider.max = min(low, slider.min), max(high, slider.max)
                slider.value, slider.min, slider.max = value, low, high
                slider.step = (high - low) / _STEPS
        finally:
            self._is_updating = False
        image = io.BytesIO()
        self.figure.savefig(image, format="png", dpi="figure", pil_kwargs={"compress_level": 1})
        self.image.value = image.getvalue()

    def show(self) -> None:
        import_module("IPython.display").display(self.box)
