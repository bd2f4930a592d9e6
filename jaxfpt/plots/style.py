"""What the pictures share: colours, and text that is never read as mathematics."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType, LineStyleType
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, GREY = _PALETTE[0], "0.35"

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
ABOVE: dict[str, Any] = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "ncols": 4,
    "columnspacing": 1,
}
BAND: dict[str, Any] = {"alpha": 0.22, "linewidth": 0}
MARKERS = "osD^v<>ph*"
_LONGEST_LABEL = 48
# A legend with more entries than this goes beside the axes, in columns of so many.
_MOST_INSIDE, _LEGEND_ROWS = 8, 14


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colours(count: int) -> Sequence[ColorType]:
    if count <= len(_PALETTE):
        return _PALETTE[:count]
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def choice_colours(labelled: Sequence[int] | None) -> dict[int, ColorType]:
    """The colour of each of these labelled responses; or, for None, of the two boundaries."""
    codes = (1, 0) if labelled is None else labelled
    return dict(zip(codes, colours(len(codes)), strict=True))


def text(value: object) -> str:
    """A label from the user's table, on one line and of a length that leaves room to draw."""
    whole = isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real)
    shown = " ".join((str(value) if whole else f"{value:.6g}").split())
    return shown if len(shown) <= _LONGEST_LABEL else shown[: _LONGEST_LABEL - 1] + "\u2026"


def label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def ticks(axis: Axis, places: ArrayLike, labels: Sequence[str], **options: Any) -> None:
    axis.set_ticks(places, labels, **LITERAL, **options)


def sample(colour: ColorType = GREY, marker: str = "", line: LineStyleType = "-") -> Line2D:
    """Make a line with no data, to serve as a legend handle."""
    return Line2D([], [], color=colour, marker=marker, linestyle=line, markersize=5)


def named_lines(names: Sequence[str]) -> dict[str, Artist]:
    """A legend entry for each line that has a name. The lines have the `colours` in turn."""
    pairs = zip(names, colours(len(names)), strict=True)
    return {name: sample(colour, "o") for name, colour in pairs if name}


def error_bars(ax: Axes, x: ArrayLike, y: ArrayLike, errors: ArrayLike, colour: ColorType) -> None:
    ax.errorbar(x, y, errors, fmt="o", color=colour, markersize=4, elinewidth=0.8)


def columns(ax: Axes, x: ArrayLike, ends: np.ndarray, colour: ColorType, width: float = 8) -> None:
    """Draw a band at separate places, as pale upright bars."""
    ax.vlines(x, ends[0], ends[1], color=colour, alpha=BAND["alpha"], linewidth=width, zorder=1)


def legend(ax: Axes, entries: Mapping[str, Artist], **options: Any) -> None:
    if len(entries) > _MOST_INSIDE:
        options = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "columnspacing": 1}
        options["ncols"] = -(-len(entries) // _LEGEND_ROWS)
    # The names are set afterwards, since matplotlib hides one that begins with an underscore.
    box = ax.legend(
        entries.values(), ["-"] * len(entries), frameon=False, fontsize="small", **options
    )
    for item, name in zip(box.get_texts(), entries, strict=True):
        item.set(text=name, **LITERAL)


# The legend entries that tell the data from the model.
KINDS = {"data": sample(marker="o", line=""), "model": sample()}
PREDICTIVE = {"95% predictive": Patch(color=GREY, **BAND)}
