"""Learning curves."""

import jax
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.design import simulation
from jaxfpt.design.learning import rewards
from jaxfpt.design.study import group_numbers
from jaxfpt.plots import style
from jaxfpt.plots.summaries import KINDS, draw_proportions
from jaxfpt.plots.view import By, View
from jaxfpt.results.learning import learning_of
from jaxfpt.results.result import FitResult, Fitted

_REPLICAS = 40


def _simulated_choices(view: View) -> np.ndarray:
    """`[replica, trial]` for the trials of the view, from learners that make their own choices."""
    study, fitted = view.study, Fitted(view.result)
    group = group_numbers(study.table, study.by)
    rows = np.flatnonzero(np.isin(group, group[view.rows]))
    replica = (np.arange(_REPLICAS)[:, None] * len(fitted.coefficients) + group[rows]).ravel()
    groups = np.tile(np.arange(len(fitted.coefficients)), _REPLICAS)
    truth = fitted.coefficients[groups], fitted.contaminants.of(groups)
    with double_precision():
        found = simulation.simulate(
            study, np.tile(rows, _REPLICAS), replica, *truth, jax.random.key(0)
        )
    return found.choice.reshape(_REPLICAS, -1)[:, np.searchsorted(rows, view.rows)]


def learning_curve(
    result: FitResult,
    trials: pd.DataFrame,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    by: By = None,
    bins: int = 10,
) -> Axes:
    """Plot how often the best option was chosen against the number of trials since a reset.

    The best option is the one, of those offered, whose recorded rewards in that run of trials have
    the highest mean. The line is the model's probability of it, given each trial's history and
    response time. The band holds 90% of 40 simulated experiments, in which the model learns from
    its own choices. There is no band if the learner cannot get the rewards of unchosen options.

    Args:
        result: A fit with `learning`.
        trials: The table that was fitted.
        where: Which trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
        by: Columns whose conditions each get a curve.
        bins: How many bins of trials.

    Returns:
        The axes.

    Example:
        >>> ax = learning_curve(result, trials)  # doctest: +SKIP
    """
    view, bins = View.of(result, trials, where).answered(), _checks.count("bins", bins, 2)
    learning = learning_of(view.study)
    history = learning.history
    best = history.best_choices()[history.scored]
    if not (view := view._replace(rows=view.rows[best[view.rows] >= 0])).rows.size:
        raise ValueError("no trial has one option whose rewards are the best")
    best, number = best[view.rows], pd.Series(history.episode).groupby(history.episode).cumcount()
    number = number.to_numpy()[history.scored[view.rows]] + 1
    places = (number - 1) * bins // number.max()
    hits = view.study.table["choice"].to_numpy()[view.rows] == best
    model = view.choice_shares()[best, np.arange(len(best))]
    simulated = None if rewards.obstacle(learning) else _simulated_choices(view)
    cells, ax, entries = view.cells(view.named(by)), style.axes(ax), dict[str, Artist]()
    for cell, colour in zip(cells, style.colours(len(cells)), strict=True):
        own = np.isin(view.rows, cell.rows)
        x = draw_proportions(ax, places[own], number[own], hits[own], model[own], colour)
        if simulated is not None:
            right = np.where(np.isnan(simulated), np.nan, simulated == best)[:, own]
            shares = pd.DataFrame(right.T).groupby(places[own]).mean()
            ax.fill_between(
                x,
                *shares.quantile([0.05, 0.95], axis=1).to_numpy(),
                color=colour,
                alpha=0.2,
                linewidth=0,
            )
        entries |= {cell.name: style.sample(colour, "o")} if cell.name else {}
    band = {} if simulated is None else {"simulated": Patch(color=style.GREY, alpha=0.2)}
    style.label(ax, "trial", "proportion of choices of the best option")
    style.legend(ax, {**entries, **KINDS, **band}, loc="lower right")
    return ax
