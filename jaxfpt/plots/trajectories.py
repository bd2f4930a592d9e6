"""Sample paths between their boundaries."""

from typing import Protocol

import jax
from matplotlib.axes import Axes

from jaxfpt import _checks
from jaxfpt.extend import BaseProcess
from jaxfpt.extend.protocol import Drawing
from jaxfpt.plots import style


class _HasPaths(Protocol):
    """A process that can be drawn without being a `BaseProcess`, such as a Gaussian one."""

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    def trajectories(self, key: jax.Array, n: int, horizon: float) -> Drawing: ...


def paths(
    process: BaseProcess | _HasPaths,
    key: jax.Array,
    horizon: float,
    n: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Plot sample paths, coloured by the boundary that they reach, or in a race by accumulator.

    Args:
        process: A process with paths, such as a `DDM` or a race, with one value for each field.
        key: A JAX random key.
        horizon: How much of the decision time to draw. Paths begin at `t0`.
        n: How many paths.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes.

    Example:
        >>> from jaxfpt import DDM
        >>> ax = paths(DDM(v=1.0, a=2.0, t0=0.3), jax.random.key(0), horizon=2.0)
    """
    if not hasattr(process, "trajectories"):
        raise ValueError(f"process must be one with paths, such as a DDM: {process!r:.80}")
    if shape := process.batch_shape:
        raise ValueError(f"process must have one value for each field, but has the shape {shape}")
    horizon, n = _checks.plain_number("horizon", horizon, _checks.POSITIVE), _checks.count("n", n)
    drawing, ax = process.trajectories(_checks.checked_key(key), n, horizon), style.axes(ax)
    is_labelled = getattr(process, "is_labelled", False)
    colours = style.choice_colours(getattr(process, "choices", None) if is_labelled else None)
    for time, position, choice in drawing.paths:
        colour = "0.6" if choice is None else colours[choice]
        ax.plot(time, position, color=colour, linewidth=0.7, alpha=0.8)
    for time, height in drawing.boundaries:
        ax.plot(time, height, color="black", linewidth=1.5)
    ax.set_xlim(0, max(line[0].max(initial=0) for line in (*drawing.paths, *drawing.boundaries)))
    style.label(ax, "time", "position")
    return ax
