"""A result as text."""

import math
import sys
import textwrap
from typing import Any

import pandas as pd

from jaxfpt._notices import shown
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.contaminants import AUTO, SHARES
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.results.estimates import links_of

# Past this many groups, only the first ones and those with a message are printed.
_MOST_GROUPS = 60
_WIDTH = 100


def printable(text: str) -> str:
    """Escape each character that standard output cannot encode, so that `print` succeeds."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def notice_lines(notices: list[str]) -> list[str]:
    """Format notices as paragraphs under a heading; no lines if there are none."""
    wrapper = textwrap.TextWrapper(_WIDTH, "  ! ", "    ", break_on_hyphens=False)
    return ["", "Notices", *map(wrapper.fill, shown(notices))] if notices else []


def aligned(rows: list[list[str]], text_columns: int) -> list[str]:
    """Format a table, with its first `text_columns` flush left and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * text_columns + [str.rjust] * (len(widths) - text_columns)
    padded = ([pad(x, n) for pad, x, n in zip(pads, row, widths, strict=True)] for row in rows)
    return ["  " + "  ".join(row) for row in padded]


def number(value: float) -> str:
    """Format a number with five decimals, or an exponent if it is tiny or huge. NaN is a dash."""
    if math.isnan(value):
        return "-"
    return f"{value:.5f}" if value == 0 or 1e-4 <= abs(value) < 1e5 else f"{value:.3e}"


def linked(specification: dict[str, Any], name: str) -> str:
    """Wrap a parameter's name in that of its link function, if it has one, as in `log(a)`."""
    return within_link(name, links_of(specification).get(name, "identity"))


def within_link(name: str, link: str) -> str:
    return name if link == "identity" else f"{link}({name})"


def _scores(group: dict[str, Any]) -> str:
    """Format a group's goodness of fit; an empty string if the group was not fitted."""
    if not math.isnan(group.get("distance", math.nan)):
        return f"mean energy score {group['distance']:.5f}"
    if math.isnan(group["loglik"]):
        return ""
    scores = f"log-likelihood {group['loglik']:.4f}, AIC {group['aic']:.2f}, BIC {group['bic']:.2f}"
    return f"G2 {group['g2']:.2f}, binned {scores}" if "g2" in group else scores


def model_line(specification: dict[str, Any]) -> str:
    """State a model on one line: its name, formulas, fixed values, options and censoring."""
    settings = dict(specification["params"])
    if specification["lapse"] not in (0, AUTO):
        settings["lapse"] = specification["lapse"]
    parts = [
        f"{linked(specification, name)} ~ {x['formula']}"
        if isinstance(x, dict)
        else f"{name} = {x:g}"
        for name, x in settings.items()
    ]
    for name, column in specification.get("columns", {}).items():
        parts.append(f"{name} = column {column['name']}")
    if (learner := specification.get("learning")) is not None:
        fields = (f"{x}={y!r}" for x, y in learner.items() if x != "rule" and y not in (None, []))
        parts.append(f"learning = {learner['rule']}({', '.join(fields)})")
    if (states := specification.get("states")) is not None:
        kind = "in a Markov chain" if states["markov"] else "in a mixture"
        parts.append(f"{states['n']} hidden states {kind}")
    if "lapse_range" in specification:
        parts.append(f"lapse_range = {specification['lapse_range']}")
    parts += [f"{name} = {x}" for name, x in ResponseOptions.of(specification).stored().items()]
    parts += [f"{name} = {x}" for name, x in Censoring.of(specification).stored().items()]
    if "wrap" in specification:
        parts.append("with angles in radians of the doubled orientation")
    return f"{specification['model']}: {', '.join(parts)}"


def describe(
    specification: dict[str, Any], table: pd.DataFrame, groups: pd.DataFrame, notices: list[str]
) -> str:
    """Format a whole result: the model, then each group's estimates, then the notices."""
    lines = [model_line(specification)]
    size, hidden = len(table) // len(groups), 0
    for i, group in enumerate(groups.to_dict("records")):
        if i >= _MOST_GROUPS and not group["message"]:
            hidden += 1
            continue
        label = "".join(f"{name} = {group[name]}, " for name in specification["by"])
        heading = f"{label}{group['n']} trials"
        scores = _scores(group)
        lines += ["", f"{heading}: {scores}" if scores else heading]
        if scores:
            rows = [["parameter", "term", "estimate", "se", "2.5%", "97.5%"]]
            for row in table[i * size : (i + 1) * size].to_dict("records"):
                name = linked(specification, row["parameter"])
                figures = [number(row[x]) for x in ("estimate", "se", "lower", "upper")]
                rows.append([name, row["term"], *figures])
            lines += aligned(rows, text_columns=2)
        shares = [f"{group[x]:.1%} {x.replace('_', ' ')}" for x in SHARES if group.get(x, 0) > 0]
        if shares:
            lines.append(f"  contaminants: {', '.join(shares)}")
        if group["message"]:
            lines.append(f"  ! {group['message']}")
    if hidden:
        line = f"{hidden} more groups converged; they are in the result's table and its JSON."
        lines += ["", line]
    if len(groups) > 1:
        total = groups["loglik"].sum(skipna=False)
        line = f"{groups['converged'].sum()} of {len(groups)} groups converged"
        lines += ["", line if math.isnan(total) else f"{line}; log-likelihood {total:.4f}"]
    return "\n".join([*lines, *notice_lines(notices)])
