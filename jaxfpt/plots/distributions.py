"""Observed times against a fitted model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfpt.fitting.objectives import with_lapses
from jaxfpt.fitting.recording import Limits, Recording, log_kept
from jaxfpt.fitting.result import FitResult
from jaxfpt.process import choices_of
from jaxfpt.trials.checks import as_fitted, select

_CHOICES = ((1, "upper", "#0072B2"), (0, "lower", "#D55E00"))
_BINS = 40
# The model's curve is the average over at most this many trials, spread evenly over the selection.
_MOST_TRIALS = 4096


def _mean_density(result: FitResult, rows: np.ndarray, times: np.ndarray) -> dict[int, np.ndarray]:
    """The fitted density of each possible choice, averaged over trials."""
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_TRIALS)).astype(int)]
    with jax.enable_x64(True):
        process, lapse, longest, fitted = result._per_trial(rows)
        time, choices = times[:, None], choices_of(process)
        scores = process.logpdf(time, np.array(choices)[:, None, None])
        mixed = jnp.exp(with_lapses(scores, lapse, longest, len(choices)))
        density = jnp.where(time <= longest, mixed, (1 - lapse) * jnp.exp(scores))
        recorded = Recording.of(result.specification)
        window = Limits(None, None, None, *recorded.window or ())
        density /= jnp.exp(log_kept(process, lapse, longest, window))
        unseen = recorded.outside(time) | (time > recorded.deadlines(result._conditions)[rows])
        means = np.where(fitted, np.where(unseen, 0, density), np.nan).mean(-1)
    return {x: mean for x, mean in zip(choices, means, strict=True) if x or not recorded.go_no_go}


def time_distributions(
    result: FitResult, trials: pd.DataFrame, where: str | None = None, ax: Axes | None = None
) -> Axes:
    """Histograms of the times, upper choices above the axis and lower below, under the model.

    Args:
        result: A fit.
        trials: The table that was fitted.
        where: Which of its trials to show, as in `read_trials`.
        ax: The axes to draw on; by default the current ones.
    """
    recorded = Recording.of(result.specification)
    trials = recorded.seen(as_fitted(trials, recorded.scores_misses))
    if len(trials) != (fitted := result.groups["n"].sum()):
        raise ValueError(
            f"trials must be the {fitted} that were fitted, but there are {len(trials)}"
        )
    rows = np.arange(len(trials)) if where is None else np.flatnonzero(select(trials, where))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    edges = np.linspace(0, 1.05 * np.nanquantile(trials["rt"], 0.995), _BINS + 1)
    times = np.linspace(0, edges[-1], 8 * _BINS)
    density = _mean_density(result, rows, times)
    rt = trials["rt"].to_numpy()[rows]
    choice = (
        trials["choice"].to_numpy()[rows] if len(density) > 1 else np.full(len(rt), max(density))
    )
    for code, name, colour in _CHOICES:
        if code not in density:
            continue
        sign = 1 if code == max(density) else -1
        heights = np.histogram(rt[(choice == code) & ~np.isnan(rt)], edges)[0] / (
            len(rows) * edges[1]
        )
        ax.stairs(sign * heights, edges, fill=True, color=colour, alpha=0.3, label=f"{name}: data")
        ax.plot(times, sign * density[code], color=colour, label=f"{name}: model")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    ax.set(xlabel="response time (s)", ylabel="density (1/s)", xlim=(0, edges[-1]))
    ax.legend(frameon=False)
    return ax
