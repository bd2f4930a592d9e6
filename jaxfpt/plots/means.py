"""A picture of one parameter's cell means, with the people behind them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfpt.checking import reporting
from jaxfpt.io import columns
from jaxfpt.plots import style
from jaxfpt.plots.view import Fit

# Each line's people are spread over this share of the room that it has at a level.
_SPREAD = 0.5


def cell_means(
    fitted: Fit,
    parameter: str,
    x: str | None = None,
    ax: Axes | None = None,
    *,
    across: str | None = None,
) -> Axes:
    """Plot a parameter in its own units: the population's means, and each person as a dot.

    Args:
        fitted: A fit or a posterior.
        parameter: A free parameter, or a derived quantity.
        x: The factor along the horizontal axis; by default the last. The others have colours.
        ax: The axes to draw on; by default the current ones.
        across: As for `jaxfpt.cell_means`, whose 95% intervals are drawn.

    Returns:
        The axes.

    Example:
        >>> ax = cell_means(result, "v")
    """
    population = reporting.cell_means(fitted, across=across)
    return draw_means(population, reporting.cell_means(fitted, people=True), parameter, x, ax)


def draw_means(
    population: pd.DataFrame, people: pd.DataFrame, parameter: str, x: str | None, ax: Axes | None
) -> Axes:
    """Draw `cell_means` from its two tables."""
    if parameter not in set(population["parameter"]):
        raise ValueError(columns.unknown("parameter", parameter, population["parameter"].unique()))
    means, dots = (table[table["parameter"] == parameter] for table in (population, people))
    labels = means.loc[:, :"parameter"].iloc[:, :-1]
    factors = [
        name
        for name in labels
        if labels[name].nunique() > 1 and dots[name].isin(labels[name]).all()
    ]
    x = (
        columns.look_up(x, factors, f"for {parameter}, ", "factor")
        if x
        else next(reversed(factors), None)
    )
    by, ax, rng = [name for name in factors if name != x], style.axes(ax), np.random.default_rng(0)

    def named(table: pd.DataFrame, names: list[str]) -> np.ndarray:
        return np.array([", ".join(map(style.text, row)) for row in table[names].to_numpy(object)])

    levels, lines = (pd.Index(named(means, names)).unique() for names in ([x] if x else [], by))
    room = 0.7 / len(lines)
    for i, (line, colour) in enumerate(zip(lines, style.colours(len(lines)), strict=True)):
        own, theirs = (table[named(table, by) == line] for table in (means, dots))
        shift = room * (i - (len(lines) - 1) / 2)
        at, scattered = (
            levels.get_indexer(named(y, [x] if x else [])) + shift for y in (own, theirs)
        )
        scattered += _SPREAD * room * rng.uniform(-0.5, 0.5, len(theirs))
        reach = np.abs(own[["lower", "upper"]].to_numpy().T - own["estimate"].to_numpy())
        # With one factor, its levels have the colours that they have as lines in other pictures.
        tints = [colour] * len(levels) if by else style.colours(len(levels))
        for k, tint in enumerate(tints):
            mean, dot = np.round(at - shift) == k, np.round(scattered - shift) == k
            ax.plot(scattered[dot], theirs["estimate"][dot], ".", color=tint, ms=3, alpha=0.35)
            ax.errorbar(at[mean], own["estimate"][mean], reach[:, mean], fmt="o", color=tint, ms=5)
    style.ticks(ax.xaxis, range(len(levels)), list(levels))
    ax.set_xlim(-0.5, len(levels) - 0.5)
    style.label(ax, style.text(x or ""), parameter)
    if by:
        style.legend(ax, style.named_lines(list(lines)), **style.ABOVE)
    return ax
