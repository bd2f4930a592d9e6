"""The picture beside ipywidgets' sliders, for a notebook whose figures are still images."""

import io
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from jaxfpt.plots.exploring.picture import Picture
from jaxfpt.plots.exploring.state import State

_STEPS = 500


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


class Panel:
    """An image of the picture, with a menu for each selector and a slider for each coefficient."""

    def __init__(self, state: State) -> None:
        self.state, self._is_updating, widgets = state, False, ipywidgets()
        self.figure = Figure((7, 4.4), dpi=100)
        self.figure.set_layout_engine("none")
        self.picture = Picture(state, self.figure.add_axes((0.1, 0.12, 0.88, 0.76)))
        self.image = widgets.Image(format="png", layout={"max_width": "100%"})
        named = {"style": {"description_width": "initial"}, "layout": {"width": "360px"}}
        self.selectors = [
            widgets.Dropdown(
                options=[(label, i) for i, label in enumerate(own.labels)],
                description=own.name,
                **named,
            )
            for own in state.selectors
        ]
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
            for slider, (low, high), value in zip(
                self.sliders, state.spans, state.coefficients, strict=True
            ):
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
