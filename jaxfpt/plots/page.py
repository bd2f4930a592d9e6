"""`report`: a fit as one page of HTML, which loads nothing and runs nothing."""

import base64
import io
import os
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from html import escape
from typing import Any

import pandas as pd

import jaxfpt
from jaxfpt import _files
from jaxfpt._notices import notice
from jaxfpt._progress import progress_bar
from jaxfpt.checking.goodness import goodness_of_fit
from jaxfpt.plots import figures
from jaxfpt.plots.figures import Picture
from jaxfpt.results import summary
from jaxfpt.results.result import FitResult, checked_result

# A longer table is folded away, so that the pictures are in sight.
_LONG_TABLE = 30
_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "r_hat": "R-hat", "ess": "ESS"}
_DECIMALS = {"loglik": 2, "aic": 2, "bic": 2, "g2": 2, "p": 3, "r_hat": 3, "ess": 0}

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


def _table(table: pd.DataFrame, specification: dict[str, Any]) -> str:
    columns = []
    for name, column in table.items():
        is_label, cells = name in specification["by"], column
        kind = "number" if column.dtype.kind in "if" and not is_label else ""
        if name == "parameter":
            cells = column.map(partial(summary.linked, specification))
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


def _posterior(posterior: Any, notices: list[str]) -> Iterator[str]:
    """Yield the HTML for a posterior: its model, its diagnostics, and its estimates."""
    from jaxfpt.bayes import tables

    diagnosis, table = tables.diagnose(posterior), tables.summary(posterior)
    specification = tables.stored(posterior, "specification")
    yield _tag("p", summary.model_line(specification))
    verdict = "converged" if diagnosis.converged else "did not converge"
    yield _tag("p", f"The chains {verdict}: {diagnosis}.", "" if diagnosis.converged else "warning")
    yield from (_tag("p", f"The model has the {x}.") for x in tables.evidence_line(posterior))
    yield from _notices([*notices, *tables.notices(posterior)])
    yield _tag("h2", "Posterior")
    yield _table(table, specification)
    if (table["quantity"] == "mean").any():
        people = tables.summary(posterior, people=True)
        terms = list(dict.fromkeys(zip(people["parameter"], people["term"], strict=True)))
        title, caption = "Each person's posterior", "Means and 95% intervals."
        yield _picture(figures.across_groups(title, caption, people, terms))
    yield _tag("h1", "Separate fits")
    caveat = "The rest of this page is of fits by maximum likelihood, which have no random effects."
    yield _tag("p", caveat, "warning")


def _goodness(
    result: FitResult, trials: pd.DataFrame
) -> tuple[list[str], pd.DataFrame, list[Picture]]:
    """The verdict on a fit as HTML, its groups with their p-values, and its residuals."""
    try:
        test = goodness_of_fit(result, trials)
    except ValueError as error:
        return [_tag("p", f"The goodness of fit was not tested: {error}.")], result.groups, []
    verdict, *findings = test.sentences()
    parts = [_tag("p", verdict, "warning" if test.is_rejected else ""), _list(findings)]
    groups = pd.concat([result.groups, test.groups["p"]], axis=1)
    return parts, groups, [figures.of_residuals(test)]


def report(
    result: FitResult,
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
        result: A fit.
        trials: The table that was fitted.
        path: The HTML file.
        notices: Lines to show before the result's own, such as how the trials were selected.
        posterior: The result of `bayes.fit` for the same model, to show first.
        progress: Whether to show a progress bar on standard error.

    Example:
        >>> report(result, trials, "fit.html")  # doctest: +SKIP
    """
    _files.check_destination(path)
    specification = checked_result(result).specification
    pictures = list(figures.of_fit(result, trials))
    verdict, groups, of_residuals = _goodness(result, trials)
    state = "The search converged." if result.converged else "The search did not converge."
    if len(groups) > 1:
        state = f"{groups['converged'].sum()} of {len(groups)} groups converged."
    parts = [_tag("h1", f"A fit to {groups['n'].sum():,} trials")]
    further = [notices] if isinstance(notices, str) else list(notices)
    if posterior is not None:
        parts += _posterior(posterior, [x for x in further if x not in result.notices])
    parts += [_tag("p", summary.model_line(specification)), *verdict]
    parts.append(_tag("p", state, "" if result.converged else "warning"))
    parts += _notices([*further, *result.notices] if posterior is None else result.notices)
    parts += [_tag("h2", "Estimates"), _table(result.table, specification)]
    shown = groups if groups["message"].any() else groups.drop(columns="message")
    parts += [_tag("h2", "Goodness of fit"), _table(shown, specification)]
    pictures[2:2] = of_residuals
    parts += map(_picture, progress_bar(progress, iterable=pictures, unit="picture"))
    parts.append(_tag("p", f"jaxfpt {jaxfpt.__version__}", "note"))
    with _files.replacing(path) as file:
        file.write((_HEAD + "\n".join(parts) + "\n</body></html>\n").encode(errors="replace"))
