"""`report`: a fit as one page of HTML, which loads nothing and runs nothing."""

import base64
import io
import json
import os
import warnings
from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd

import jaxfpt
from jaxfpt import _files
from jaxfpt._notices import notice
from jaxfpt._progress import progress_bar
from jaxfpt.checking.goodness import goodness_of_fit
from jaxfpt.checking.reporting import cell_means
from jaxfpt.plots import figures
from jaxfpt.plots.figures import Picture
from jaxfpt.plots.view import Fit, View
from jaxfpt.results import summary
from jaxfpt.results.result import FitResult, Fitted, is_posterior

# A longer table is folded away, so that the pictures are in sight.
_LONG_TABLE = 30
_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "r_hat": "R-hat", "ess": "ESS"}
_DECIMALS = {"loglik": 2, "aic": 2, "bic": 2, "g2": 2, "p": 3, "r_hat": 3, "ess": 0, "below": 2}

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>jaxfpt fit</title><style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62rem;
 margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin: 2rem 0 .3rem } p { margin: .3rem 0 } img { max-width: 100%; height: auto }
.scroll { overflow-x: auto } summary { cursor: pointer } .note { color: #555 }
.warning { border-left: 4px solid #D55E00; padding-left: .7rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: left } th { border-bottom: 1px solid #888 }
tr:nth-child(even) { background: #f3f3f3 } .number { text-align: right; white-space: nowrap }
</style></head><body>
"""


def _tag(name: str, text: object, kind: str = "") -> str:
    """Make an HTML element of class `kind`, with its text escaped. All text goes through here."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def _list(lines: Iterable[str]) -> str:
    items = "".join(_tag("li", line) for line in lines)
    return f"<ul>{items}</ul>" if items else ""


def _table(table: pd.DataFrame, labels: Iterable[str] = ()) -> str:
    """A table in HTML. Its columns of `labels` are the user's, and are shown as they are."""
    columns = []
    for name, column in table.items():
        is_label, cells = name in labels, column.astype(object).where(column.notna(), "")
        kind = "number" if column.dtype.kind in "if" and not is_label else ""
        if name == "link" and not is_label:
            continue
        if name == "parameter" and "link" in table and "link" not in labels:
            cells = column.combine(table["link"], summary.within_link)
        elif name == "converged":
            cells = column.map({True: "yes", False: "no"})
        elif column.dtype.kind == "f" and not is_label:
            exact = f"{{:.{_DECIMALS[name]}f}}".format if name in _DECIMALS else summary.number
            cells = column.map(exact).where(column.notna(), "-")
            cells = cells.mask(column < 0.001, "< 0.001") if name == "p" else cells
        heading = name if is_label else _HEADINGS.get(name, name)
        columns.append([_tag("th", heading, kind), *(_tag("td", cell, kind) for cell in cells)])
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    whole = f'<div class="scroll"><table>\n{rows}\n</table></div>'
    if len(table) <= _LONG_TABLE:
        return whole
    return f"<details>{_tag('summary', f'Show all {len(table)} rows')}{whole}</details>"


def _picture(picture: Picture) -> str:
    """Embed a figure as a PNG under its heading, or say why it could not be drawn."""
    heading, image = _tag("h2", picture.title), io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = picture.draw()
            figure.savefig(image, format="png", dpi=144)
    except ValueError as error:
        notice("The report has no picture of %s: %s", picture.title.lower(), error)
        return heading + _tag("p", f"Not drawn: {error}", "warning")
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    size = f'width="{figure.get_figwidth() * 96:.0f}"'
    shown = f'<img alt="{escape(picture.title)}" {size} src="{source}">'
    return heading + _tag("p", picture.caption, "note") + shown


def _notices(lines: Iterable[str]) -> list[str]:
    """The HTML for notices. One that was also a warning, and differs in its case, is given once."""
    once = {line.lower().removeprefix("warning: ").rstrip("."): line for line in lines}
    return [_tag("h2", "Notices"), _list(once.values())] if once else []


def _goodness(
    fitted: Fitted, trials: pd.DataFrame
) -> tuple[list[str], pd.Series | None, list[Picture]]:
    """The verdict on a fit as HTML, its groups' p-values, and its residuals."""
    try:
        test = goodness_of_fit(fitted, trials)
    except ValueError as error:
        return [_tag("p", f"The goodness of fit was not tested: {error}.")], None, []
    verdict, *findings = test.sentences()
    parts = [_tag("p", verdict, "warning" if test.is_rejected else ""), _list(findings)]
    return parts, test.groups["p"], [figures.of_residuals(test)]


def _with_labels_before(name: str, table: pd.DataFrame) -> str:
    return _table(table, table.columns[: table.columns.get_loc(name)])


def _of_posterior(
    posterior: Any, view: View, trials: pd.DataFrame, notices: list[str]
) -> tuple[list[str], list[Picture]]:
    """The HTML of a posterior's diagnostics and tables, and its pictures of parameters."""
    from jaxfpt import bayes
    from jaxfpt.bayes import tables

    diagnosis = tables.diagnose(posterior)
    verdict = "converged" if diagnosis.converged else "did not converge"
    parts = [
        _tag("p", f"The chains {verdict}: {diagnosis}.", "" if diagnosis.converged else "warning")
    ]
    parts += [_tag("p", f"The model has the {x}.") for x in tables.evidence_line(posterior)]
    parts += _notices([*notices, *tables.notices(posterior)])
    population, people = (cell_means(posterior, x, trials=trials) for x in (False, True))
    parts += [_tag("h2", "Cell means"), _with_labels_before("parameter", population)]
    if view.study.by:
        parts += [_tag("h2", "Each person"), _with_labels_before("parameter", people)]
    parts += [_tag("h2", "Posterior of the coefficients"), _table(tables.summary(posterior))]
    if view.fitted.replicas():
        checked = bayes.predictive_check(posterior, trials, figures.conditions_of(view)[:2])
        parts += [
            _tag("h2", "Posterior predictive check"),
            _with_labels_before("statistic", checked),
        ]
    return parts, [figures.of_means(population, people)]


def _of_separate_fits(result: FitResult, p: pd.Series | None, notices: list[str]) -> list[str]:
    groups, by = pd.concat([result.groups, p], axis=1), result.specification["by"]
    state = "The search converged." if result.converged else "The search did not converge."
    if len(groups) > 1:
        state = f"{groups['converged'].sum()} of {len(groups)} groups converged."
    shown = groups if groups["message"].any() else groups.drop(columns="message")
    return [
        _tag("p", state, "" if result.converged else "warning"),
        *_notices([*notices, *result.notices]),
        _tag("h2", "Estimates"),
        _table(result.table, by),
        _tag("h2", "Goodness of fit"),
        _table(shown, by),
    ]


def report(
    result: Fit,
    trials: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    notices: Iterable[str] = (),
    posterior: Any = None,
    progress: bool = False,
) -> None:
    """Write a fit's estimates, goodness of fit and figures as one self-contained HTML page.

    An existing file is replaced whole or not at all, and never if it holds trials.

    Args:
        result: A fit or a posterior.
        trials: The table that was fitted.
        path: The HTML file.
        notices: Lines to show before the result's own, such as how the trials were selected.
        posterior: A posterior, to show in place of `result`.
        progress: Whether to show a progress bar on standard error.

    Example:
        >>> report(result, trials, "fit.html")  # doctest: +SKIP
    """
    _files.check_destination(path)
    shown, further = (
        result if posterior is None else posterior,
        [notices] if isinstance(notices, str) else list(notices),
    )
    view = View.of(shown, trials, None)
    verdict, p, of_residuals = _goodness(view.fitted, trials)
    if is_posterior(shown):
        specification = json.loads(shown["posterior"].attrs["specification"])
        tables, pictures = _of_posterior(shown, view, trials, further)
        pictures += figures.of_trials(view, trials)
    else:
        specification, tables = shown.specification, _of_separate_fits(shown, p, further)
        pictures = list(figures.of_fit(shown, trials))
    parts = [_tag("h1", f"A fit to {len(view.study.table):,} trials")]
    parts += [_tag("p", summary.model_line(specification)), *verdict, *tables]
    pictures[2:2] = of_residuals
    parts += map(_picture, progress_bar(progress, iterable=pictures, unit="picture"))
    parts.append(_tag("p", f"jaxfpt {jaxfpt.__version__}", "note"))
    with _files.replacing(path) as file:
        file.write((_HEAD + "\n".join(parts) + "\n</body></html>\n").encode(errors="replace"))
