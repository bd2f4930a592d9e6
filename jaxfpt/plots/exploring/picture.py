"""The picture of an exploration: the densities, over histograms of the trials."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxfpt.plots import style
from jaxfpt.plots.exploring.evaluation import ANGLES
from jaxfpt.plots.exploring.state import State
from jaxfpt.plots.view import Cell

_FEWEST_BINS, _MOST_BINS = 20, 60
# The density axis stays as it is, so that a change can be seen, while the picture fills this much.
_LEAST_FILLED = 0.3
_LINE_LENGTH = 70


class _Angles:
    """An inset with the density of a response that is an angle, over the trials' histogram."""

    def __init__(self, state: State, around: Axes) -> None:
        self.state, self.ax = state, style.axes(around.inset_axes((0.6, 0.45, 0.38, 0.38)))
        colour = state.view.colour(1)
        self._bars = self.ax.stairs([0], [0, 1], fill=True, color=colour, alpha=0.25)
        (self._line,) = self.ax.plot(ANGLES, np.zeros_like(ANGLES), color=colour, linewidth=1.6)
        self.ax.set(xlim=ANGLES[[0, -1]], xlabel="angle (radians)", yticks=[])

    def update(self) -> None:
        state, edges = self.state, ANGLES[::3]
        heights, curves = np.zeros(len(edges) - 1), state.outcome.curves
        if state.setup.has_trials and state.shown.size:
            given = state.setup.study.table["choice"].to_numpy(float)[state.members[state.shown]]
            heights = np.histogram(given, edges)[0] / (len(given) * np.diff(edges))
        self._bars.set_data(heights, edges)
        density = np.full_like(ANGLES, np.nan) if curves is None else curves.angles
        self._line.set_ydata(density)
        self.ax.set_ylim(0, 1.2 * np.nanmax([0.5, *heights, *density]))


class Picture:
    """Draws a state on some axes, and follows it."""

    def __init__(self, state: State, ax: Axes) -> None:
        self.state, self.ax, view = state, style.axes(ax), state.view
        count = len(view.choices)
        self._signs = np.ones((count, 1)) if count > 2 else np.array([[1], [-1]])[:count]
        colours, blank = list(map(view.colour, view.choices)), np.full(len(state.times), np.nan)
        self._bars = [ax.stairs([0], [0, 1], fill=True, color=x, alpha=0.25) for x in colours]
        self._lines = [ax.plot(state.times, blank, color=x, linewidth=1.6)[0] for x in colours]
        ax.axhline(0, color="black", linewidth=0.6)
        ax.set(xlim=(0, state.times[-1]))
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
        style.label(ax, "response time (s)", "density (1/s)")
        entries = {view.label(x): style.sample(view.colour(x)) for x in view.choices}
        data = {"data": Patch(color=style.GREY, alpha=0.25)} if state.setup.has_trials else {}
        style.legend(ax, {**entries, **data}, loc="upper right")
        on_axes = {"transform": ax.transAxes, **style.LITERAL}
        self._heading = ax.text(0, 1.03, "", va="bottom", **on_axes)
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
        self._message = ax.text(
            0.98, 0.03, "", ha="right", va="bottom", color="firebrick", bbox=box, **on_axes
        )
        self._angles = (
            None if view.study.specification.responses.are_counted else _Angles(state, ax)
        )
        self._reach = self._tallest_bar = 0.0
        self._selected: list[int] | None = None
        self.update()
        state.listeners.append(self.update)

    def _draw_histograms(self) -> None:
        state, view = self.state, self.state.view
        cell = Cell((), state.members[state.shown], "")
        bins = int(np.clip(1.5 * np.sqrt(len(cell.rows)), _FEWEST_BINS, _MOST_BINS))
        edges = np.linspace(0, state.times[-1], bins + 1)
        heights = np.zeros((len(view.choices), bins))
        if state.setup.has_trials and cell.rows.size:
            counts = [np.histogram(view.times(cell, [x]), edges)[0] for x in view.choices]
            heights = np.array(counts) / (len(cell.rows) * edges[1])
        for bars, own in zip(self._bars, self._signs * heights, strict=True):
            bars.set_data(own, edges)
        self._tallest_bar, self._selected = heights.max(), list(state.selected)

    def _describe(self) -> str:
        state, (curves, scores, _) = self.state, self.state.outcome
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
        (curves, _, message), reach = self.state.outcome, self._tallest_bar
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
