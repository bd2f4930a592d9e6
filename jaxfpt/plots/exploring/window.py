"""The picture beside matplotlib's own sliders, for a window or any other interactive backend."""

import math
from collections.abc import Callable
from functools import partial

import matplotlib
from matplotlib.figure import Figure
from matplotlib.widgets import Button, Slider

from jaxfpt.plots import style
from jaxfpt.plots.exploring.picture import Picture
from jaxfpt.plots.exploring.state import State

_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
NO_WINDOW = (
    "no window can be opened: there is no display, or matplotlib has no toolkit to open one with. "
    "Over SSH, connect with ssh -X. On a desktop, install tkinter or PyQt6, and unset MPLBACKEND. "
    "In a notebook, jaxfpt.plots.explore needs no display"
)

# The layout, in inches: the picture's part of the figure, a column of sliders, and one slider.
_PICTURE, _HEIGHT, _COLUMN, _ROW = 7.4, 5.2, 3.0, 0.42
_MOST_ROWS = 16


def can_open() -> bool:
    """Whether matplotlib's backend shows figures, and does not only write them to files."""
    from matplotlib import pyplot

    try:
        pyplot.switch_backend(matplotlib.get_backend())
    except ImportError:
        return False
    return matplotlib.get_backend().lower() not in _FILE_BACKENDS


class Window:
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
        self.picture = Picture(state, self.figure.add_axes(self._fractions(*inches)))
        self.selectors, self.sliders = [], []
        for i, own in enumerate(state.selectors):
            slider = self._slider(i, own.name, valstep=1, color=style.GREY)
            slider.on_changed(partial(self._select, i))
            self.selectors.append(slider)
        for i, name in enumerate(state.names):
            slider = self._slider(len(self.selectors) + i, name, color=style.colours(1)[0])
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
        for slider, own, place in zip(self.selectors, state.selectors, state.selected, strict=True):
            _show(slider, 0, max(len(own.cells) - 1, 1), place, own.labels[place])
        for slider, span, value in zip(self.sliders, state.spans, state.coefficients, strict=True):
            _show(slider, *span, value, f"{value:.4g}")
        self.figure.canvas.draw_idle()


def _show(slider: Slider, low: float, high: float, value: float, text: str) -> None:
    """Put a slider in this position, without its telling anyone."""
    if (slider.valmin, slider.valmax) != (low, high):
        slider.valmin, slider.valmax = low, high
        slider.ax.set_xlim(low, high)
    slider.eventson = False
    slider.set_val(value)
    slider.eventson = True
    slider.valtext.set_text(text)
