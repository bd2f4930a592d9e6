"""Quantile residuals against the normal distribution that they have if the model is right."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from jaxfpt.io import columns
from jaxfpt.judging.goodness import GoodnessOfFit
from jaxfpt.plots import style

# Of many residuals, this many are drawn, evenly spread along the horizontal axis.
_MOST_POINTS = 300


def residuals(test: GoodnessOfFit, of: str = "time", *, ax: Axes | None = None) -> Axes:
    """Draw a normal quantile plot of a fit's residuals, with all its groups pooled.

    The band holds 95% of each point for a model that is known in advance. A fitted one that is
    right stays nearer to the line than that.

    Args:
        test: The result of `goodness_of_fit`.
        of: The column of its residuals: `"time"` or `"choice"`.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes.

    Example:
        >>> from jaxfpt import goodness_of_fit
        >>> ax = residuals(goodness_of_fit(result, trials))
    """
    if not isinstance(test, GoodnessOfFit):
        raise ValueError(f"test must be a result from goodness_of_fit, not {type(test).__name__}")
    if of not in test.residuals:
        raise ValueError(columns.unknown("residual", of, test.residuals.columns))
    found, ax = np.sort(test.residuals[of].dropna()), style.axes(ax)
    expected = ndtri((np.arange(count := len(found)) + 0.5) / count)
    evenly = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = np.unique(np.searchsorted(expected, evenly))
    band = [ndtri(betaincinv(shown + 1, count - shown, p)) for p in (0.025, 0.975)]
    ax.fill_between(expected[shown], band[0], band[1], color="0.88", linewidth=0)
    ax.plot(expected[shown], expected[shown], color=style.GREY, linewidth=1)
    ax.plot(expected[shown], found[shown], ".", color=style.colours(1)[0], markersize=4)
    style.label(ax, "Expected if the model is right", f"Residual of the {of}")
    return ax
