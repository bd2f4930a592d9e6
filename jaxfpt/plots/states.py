"""The picture of one person's hidden states over their trials."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxfpt._xla.settings import double_precision
from jaxfpt.plots import style
from jaxfpt.plots.view import Fit, View
from jaxfpt.results import states

# The axis of times leaves out the slowest of them.
_SHOWN = 0.995


def state_probabilities(
    result: Fit,
    trials: pd.DataFrame | None = None,
    where: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the probability of each hidden state over one person's trials, behind their times.

    A posterior is shown at the mean of that person's coefficients.

    Args:
        result: A fit or a posterior with `states`.
        trials: The table that was fitted. A posterior has its own.
        where: Selects one person, as in `"subject == 3"`, and perhaps some of their trials.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes.

    Example:
        >>> ax = state_probabilities(result, trials, "subject == 3")  # doctest: +SKIP
    """
    view = View.of(result, trials, where)
    states.required(view.study)
    if len(np.unique(view.group[view.rows])) > 1:
        name, first = view.study.by[0], view.study.labels().to_dict("records")[0]
        raise ValueError(
            f'this picture is of one person. Select them, as in where="{name} == {first[name]!r}"'
        )
    return draw_states(view, ax)


def draw_states(view: View, ax: Axes | None) -> Axes:
    study, ax = view.study, style.axes(ax)
    with double_precision():
        probabilities = view.fitted.beliefs(study).smoothed[:, view.rows]
    timeline = states.required(study).timeline
    rows = timeline.scored[view.rows]
    trial = np.cumsum(timeline.group == timeline.group[rows[0]])[rows]
    rt, colours = study.table["rt"].to_numpy()[view.rows], style.colours(len(probabilities))
    top = 1.1 * np.nanquantile(rt, _SHOWN)
    ax.stackplot(trial, top * probabilities, colors=colours, step="mid", alpha=0.4, linewidth=0)
    ax.plot(trial, rt, ".", color="black", markersize=2)
    ax.set(xlim=(trial[0] - 0.5, trial[-1] + 0.5), ylim=(0, top))
    scale = ax.secondary_yaxis("right", functions=(lambda y: y / top, lambda p: p * top))
    scale.set_ylabel("probability")
    person = (
        f"{style.text(x)} = {style.text(study.table[x].iloc[view.rows[0]])}" for x in study.by
    )
    style.label(ax, ", ".join(["trial", *person]), "response time (s)")
    entries = {f"state {k + 1}": Patch(color=x, alpha=0.4) for k, x in enumerate(colours)}
    style.legend(ax, entries, **style.ABOVE)
    return ax
