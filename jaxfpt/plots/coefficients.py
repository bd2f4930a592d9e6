"""Pictures of coefficients: across people, against the truth, and under their likelihood."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.interpolate import RectBivariateSpline
from scipy.special import chdtri

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.checking.profiles import profilers
from jaxfpt.checking.recovery import Recovery
from jaxfpt.io import columns
from jaxfpt.plots import style
from jaxfpt.plots.view import Fit, View
from jaxfpt.results import summary
from jaxfpt.results.result import FitResult, Fitted, is_posterior, likelihood_fit

Term = str | tuple[str, str]

_MOST_NAMED = 60
_REGIONS = (0.5, 0.95, 0.99)
# How many standard errors the surface spans each way, and the stiffness of the profile's penalty.
_REACH, _STIFFNESS = 4.0, 30.0


def _rows_of(table: pd.DataFrame, asked: Term) -> tuple[pd.DataFrame, str, str]:
    """One coefficient's rows, its name within any link, and its term unless that is alone."""
    name, term = (asked, None) if isinstance(asked, str) else asked
    if name not in set(table["parameter"]):
        raise ValueError(columns.unknown("free parameter", name, table["parameter"].unique()))
    table = table[table["parameter"] == name]
    terms = list(table["term"].unique())
    if term is None and len(terms) > 1:
        raise ValueError(
            f"{name} has the terms {columns.listed(terms)}. Name one: {(name, terms[-1])}"
        )
    if term is not None and term not in terms:
        raise ValueError(columns.unknown("term", term, terms))
    term = term or terms[0]
    name = summary.within_link(name, table["link"].iloc[0]) if "link" in table else name
    return table[table["term"] == term], name, "" if terms == ["Intercept"] else term


def _title(name: str, term: str) -> str:
    return f"{name}: {style.text(term)}" if term else name


def _limit_axis(ax: Axes, rows: pd.DataFrame) -> None:
    """Limit the horizontal axis so that one outlier or open interval does not squash the rest."""
    values = rows["estimate"]
    low, high = values.quantile([0.1, 0.9])
    width = max(high - low, np.nan_to_num((rows["upper"] - rows["lower"]).median(), posinf=0))
    ends = pd.concat([values, rows["lower"], rows["upper"]]).clip(low - 4 * width, high + 4 * width)
    if width > 0:
        ax.set_xlim(ends.min() - 0.1 * width, ends.max() + 0.1 * width)


def estimates(result: Fit | pd.DataFrame, term: Term, ax: Axes | None = None) -> Axes:
    """Plot one coefficient in each group, in order of size, with its interval.

    Args:
        result: A fit or a posterior; or a table like a fit's own,
            from `bootstrap`, `profile` or `bayes.summary`.
        term: A parameter, or a pair such as `("v", "coh")` if it has several terms.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes.

    Example:
        >>> ax = estimates(result, ("v", "coh"))
    """
    table = result.table if isinstance(result, FitResult) else result
    if is_posterior(result):
        from jaxfpt.bayes import tables

        table = tables.summary(result, people=bool(tables.stored(result, "specification")["by"]))
    needed = {"parameter", "term", "estimate", "lower", "upper"}
    if not needed <= set(getattr(table, "columns", ())):
        raise ValueError("result must be a fit, or a table of estimates with their intervals")
    rows, name, term_name = _rows_of(table, term)
    ax, by = style.axes(ax), list(table.columns[: table.columns.get_loc("parameter")])
    # A population's mean and spread are different things, and not groups with a median.
    is_population = not by and "quantity" in table
    by = ["quantity"] if is_population else by
    rows, colour = rows.sort_values("estimate", ascending=False), style.BLUE
    places, values = np.arange(len(rows)), rows["estimate"]
    far = 1e3 * (1 + values.abs().max())
    lower, upper = (rows[x].clip(-far, far) for x in ("lower", "upper"))
    # With several columns of labels, the first is a group of people.
    group, names = pd.factorize(rows[by[0]], sort=True) if len(by) > 1 else (0 * places, [""])
    for i, its_colour in enumerate(style.colours(len(names))):
        ax.hlines(places[own := group == i], lower[own], upper[own], color=its_colour, linewidth=1)
        ax.plot(
            values[own], places[own], "o", color=its_colour, markersize=4 if len(rows) < 200 else 1
        )
    if 1 < len(names) < len(rows):
        style.legend(ax, style.named_lines(list(map(style.text, names))), **style.ABOVE)
    if not is_population:
        ax.axvline(values.median(), color=style.GREY, linewidth=0.8, linestyle=":")
    _limit_axis(ax, rows)
    low, high = ax.get_xlim()
    for edge, beyond, marker in ((low, values < low, "<"), (high, values > high, ">")):
        if beyond.any():
            ax.plot([edge] * beyond.sum(), places[beyond], marker, color=colour, clip_on=False)
    ax.locator_params("x", nbins=4)
    named = [", ".join(map(style.text, row)) for row in rows[by].to_numpy(object)]
    named = named if len(rows) <= _MOST_NAMED else []
    size = "x-small" if len(rows) > 20 else "small"
    style.ticks(ax.yaxis, places[: len(named)], named, fontsize=size)
    ax.set_ylim(len(rows) - 0.3, -0.7)
    style.label(ax, _title(name, term_name), ", ".join(map(style.text, by)))
    return ax


def recovery(study: Recovery, term: Term, ax: Axes | None = None) -> Axes:
    """Plot the estimates of a parameter recovery study against the true values.

    Args:
        study: The result of `recover`.
        term: A parameter, or a pair such as `("v", "coh")` if it has several terms.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes. They show the fits that converged, with their correlation, bias and coverage.

    Example:
        >>> truth = {"v": (0.5, 2), "a": (1, 2), "t0": (0.2, 0.4)}
        >>> study = fpt.recover(200, truth, jax.random.key(0), n=10)
        >>> ax = recovery(study, "v")
    """
    if not isinstance(study, Recovery):
        raise ValueError(f"study must be the result of recover, not {type(study).__name__}")
    rows, name, term_name = _rows_of(study.table, term)
    ax, kept, colour = style.axes(ax), rows[rows["converged"]], style.BLUE
    if kept.empty:
        raise ValueError("no fit of this study converged")
    middle = kept["true"].mean()
    ax.axline((middle, middle), slope=1, color=style.GREY, linewidth=0.8)
    ax.vlines(kept["true"], kept["lower"], kept["upper"], color=colour, linewidth=0.7, alpha=0.3)
    ax.plot(kept["true"], kept["estimate"], "o", color=colour, markersize=3)
    figures = Recovery(rows).summary.iloc[0]
    lines = [] if np.isnan(figures["correlation"]) else [f"r = {figures['correlation']:.2f}"]
    lines += [f"bias {figures['bias']:.2g}", f"coverage {figures['coverage']:.0%}"]
    if len(kept) < len(rows):
        lines.append(f"{len(rows) - len(kept)} did not converge")
    ax.text(0.04, 0.97, "\n".join(lines), transform=ax.transAxes, va="top", fontsize="small")
    style.label(ax, f"true {_title(name, term_name)}", "estimate")
    return ax


def likelihood_surface(
    result: Fit,
    trials: pd.DataFrame | None,
    x: Term,
    y: Term,
    where: str | None = None,
    ax: Axes | None = None,
    *,
    points: int = 11,
) -> Axes:
    """Plot the profile likelihood of two coefficients, with 50%, 95% and 99% confidence regions.

    Args:
        result: A fit by likelihood. Of a posterior, the draws are shown: those of the population's
            means, or of one person.
        trials: The table that was fitted.
        x: The coefficient on the horizontal axis: a parameter, or a pair such as `("v", "coh")`.
        y: The coefficient on the vertical axis.
        where: A condition that picks one group, if there are several.
        ax: The axes to draw on; by default the current ones.
        points: The grid has this many points each way, at least 4. At each point, all other
            coefficients are fitted again.

    Returns:
        The axes.

    Example:
        >>> ax = likelihood_surface(result, trials, "a", "t0", where="subject == 0", points=5)
    """
    view = View.of(result if is_posterior(result) else likelihood_fit(result), trials, where)
    if is_posterior(result):
        return _draw_draws(result, view, x, y, ax)
    return draw_surface(view, x, y, _checks.count("points", points, 4), ax)


def _draw_draws(posterior: Fit, view: View, x: Term, y: Term, ax: Axes | None) -> Axes:
    """Plot a posterior's draws of two coefficients."""
    people, ax, draws, titles = np.unique(view.group[view.rows]), style.axes(ax), [], []
    for asked in (x, y):
        rows, name, term = _rows_of(view.fitted.result.table, asked)
        parameter, variables = rows["parameter"].iloc[0], posterior["posterior"]
        values = variables[parameter]
        if "person" in values.dims:
            values = (
                values.isel(person=people[0])
                if len(people) == 1
                else variables[f"{parameter}_mean"]
            )
        draws.append(
            values.sel(dict.fromkeys(values.dims[2:], rows["term"].iloc[0])).values.ravel()
        )
        titles.append(_title(name, term))
    ax.plot(*draws, ".", color=style.BLUE, markersize=2, alpha=0.3)
    style.label(ax, *titles)
    return ax


def draw_surface(view: View, x: Term, y: Term, points: int, ax: Axes | None) -> Axes:
    """Draw `likelihood_surface` for the one group that a view selects."""
    result = view.fitted.result
    groups = np.unique(view.group[view.rows])
    if len(groups) > 1:
        raise ValueError(
            f"a surface is of one group, and there are {len(groups)}: pick it with where"
        )
    size = Fitted(result).coefficients.shape[1]
    table = result.table[groups[0] * size :][:size].reset_index(drop=True)
    picked = [_rows_of(table, term) for term in (x, y)]
    terms = np.array([rows.index[0] for rows, _, _ in picked])
    if terms[0] == terms[1] or table["estimate"][terms].isna().any():
        raise ValueError("x and y must be two coefficients that the trials determine")
    offsets = np.stack(np.meshgrid(*[np.linspace(-_REACH, _REACH, points)] * 2), -1).reshape(-1, 2)
    with double_precision():
        profiler = next(profilers(result, view.study, groups))
        jobs = np.zeros(len(offsets), int), np.tile(terms, (len(offsets), 1))
        reached, lost = profiler.held(*jobs, offsets, _STIFFNESS)
    grid = [x.reshape(points, points) for x in (*reached.T, lost)]
    if np.isfinite(lost).all():
        # The loss is close to a quadratic, which a spline follows between the points.
        coarse, fine = np.linspace(0, 1, points), np.linspace(0, 1, 10 * points)
        grid = [RectBivariateSpline(coarse, coarse, x)(fine, fine) for x in grid]
    grid[2] = np.sqrt(2 * np.maximum(grid[2], 0))
    ax, radii = style.axes(ax), np.sqrt(chdtri(2, 1 - np.array(_REGIONS)))
    shades = np.linspace(0, 2 * _REACH, 17)
    ax.contourf(*grid, levels=shades, cmap="Blues_r", alpha=0.7, extend="max")
    lines = ax.contour(*grid, levels=radii, colors="black", linewidths=0.8)
    percentages = {radius: f"{p:.0%}" for radius, p in zip(radii, _REGIONS, strict=True)}
    ax.clabel(lines, fmt=percentages, fontsize="small")
    ax.plot(*table["estimate"][terms], "+", color="white", markersize=9)
    ax.locator_params(nbins=5)
    style.label(ax, *(_title(n, t) for _, n, t in picked))
    return ax
