"""Linear contrasts of a fit's coefficients: within each group, and across people."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt.design.specification import Specification
from jaxfpt.io import columns, names
from jaxfpt.results import estimates

Term = tuple[str, str]
Contrast = str | Mapping[str | Term, float]

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_LEVEL = re.compile(r"[^\[\]:]+\[(?:T\.)?([^\[\]]*)\]")
_TERM = r"(?:\[(?:[^\[\]]|\[[^\[\]]*\])*\])"
_EXAMPLE = '"a[accuracy] - a[speed]" or "w - 0.5"'

# With more of the people on a bound than this share, the replicas do not remove the bias.
_MOST_ON_BOUND = 0.1


class Coefficients(NamedTuple):
    """What a contrast needs of a fit. The functions may be slow or fail, so are called lazily."""

    table: pd.DataFrame
    groups: pd.DataFrame
    by: list[str]
    terms: list[Term]
    links: dict[str, str]  # each parameter's name within that of its link, as in `log(a)`
    covariance: Callable[[], np.ndarray]  # [group, term, term]
    biases: Callable[[], np.ndarray]  # [group, term]
    specification: Callable[[], Specification] | None  # None if the model's code is not at hand


def _position(terms: Sequence[Term], parameter: str, asked: str | None) -> int:
    """Find a coefficient by its parameter, and by its term or just the level in that term."""
    its_terms = [term for name, term in terms if name == parameter]
    if not its_terms:
        parameters = dict.fromkeys(name for name, _ in terms)
        cause = columns.unknown("free parameter", parameter, parameters)
        raise ValueError(
            f"{cause}. A fit estimates a further parameter if it has a formula, or '1'"
        )
    if asked is None and len(its_terms) > 1:
        raise ValueError(
            f"{parameter} has the terms {columns.listed(its_terms)}. Name one, as in "
            f"{parameter}[{its_terms[-1]}]"
        )
    matches = its_terms
    if asked is not None:
        matches = [asked] if asked in its_terms else columns.matching(its_terms, asked)
        levels = {term: match[1] for term in its_terms if (match := _LEVEL.fullmatch(term))}
        named = columns.matching(levels.values(), asked)
        matches = matches or [term for term, level in levels.items() if level in named]
    if len(matches) > 1:
        raise ValueError(
            f"{parameter}[{asked}] could be {columns.listed(matches)}. Give the whole term"
        )
    if not matches:
        hint = "The reference level of a factor has no term: the others are differences from it"
        cause = f"{parameter} has no term {asked!r}. Its terms are {columns.listed(its_terms)}"
        raise ValueError(f"{cause}. {hint}" if any("[T." in x for x in its_terms) else cause)
    return list(terms).index((parameter, matches[0]))


def _with_symbols(text: str, terms: Sequence[Term]) -> str:
    """The text with `x0`, `x1` and so on in place of its coefficients."""
    parts, at = [], 0
    while match := _NAME.search(text, at):
        end, term = match.end(), None
        if text.startswith("[", end):
            depths = np.cumsum([(x == "[") - (x == "]") for x in text[end:]])
            if depths.all():
                raise ValueError(f"in the contrast {text!r}, a bracket is never closed")
            end += int(np.argmin(depths != 0)) + 1
            term = text[match.end() + 1 : end - 1].strip()
        parts += [text[at : match.start()], f" x{_position(terms, match[0], term)} "]
        at = end
    return "".join([*parts, text[at:]])


def _linear(node: ast.expr, units: np.ndarray) -> np.ndarray:
    """The weights of an expression in `x0`, `x1` and so on. The last is its constant."""
    match node:
        case ast.Name(id=symbol):
            return units[int(symbol[1:])]
        case ast.Constant(value=int() | float() as number) if np.isfinite(float(number)):
            return float(number) * units[-1]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _linear(node.operand, units) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp():
            left, right = _linear(node.left, units), _linear(node.right, units)
            match node.op, bool(left[:-1].any()), bool(right[:-1].any()):
                case ast.Add(), _, _:
                    return left + right
                case ast.Sub(), _, _:
                    return left - right
                case ast.Mult(), False, _:
                    return left[-1] * right
                case ast.Mult(), _, False:
                    return left * right[-1]
                case ast.Div(), _, False if right[-1]:
                    return left / right[-1]
    raise SyntaxError("not linear")


def _without_links(text: str, links: Mapping[str, str]) -> tuple[str, set[str]]:
    """The text with `a` in place of `log(a)`, and the parameters that were so written."""
    spelled = set()
    for name, linked in links.items():
        link = linked.removesuffix(f"({name})")
        call = rf"\b{link}\(\s*({re.escape(name)}{_TERM}?)\s*\)"
        if linked != name and re.search(call, text):
            text = re.sub(call, r"\1", text)
            spelled.add(name)
    return text, spelled


def _weights(contrast: Contrast, fit: Coefficients) -> tuple[np.ndarray, float]:
    """The weight of each coefficient, and the constant that is added."""
    terms, links = fit.terms, fit.links
    weights, constant = np.zeros(len(terms)), 0.0
    if isinstance(contrast, Mapping):
        for key, weight in contrast.items():
            parameter, term = key if isinstance(key, tuple) and len(key) == 2 else (str(key), None)
            weight = _checks.plain_number(f"the weight of {key!r}", weight, _checks.REAL)
            weights[_position(terms, parameter, term)] += weight
    elif isinstance(contrast, str):
        text, spelled = _without_links(contrast, links)
        symbols = _with_symbols(text, terms).strip()
        try:
            whole = _linear(ast.parse(symbols, mode="eval").body, np.eye(len(terms) + 1))
            weights, constant = whole[:-1], whole[-1]
        except (SyntaxError, RecursionError, OverflowError):
            raise ValueError(
                f"the contrast {contrast!r} must be a sum of coefficients, each with any number as "
                f"a factor, such as {_EXAMPLE}"
            ) from None
        for name in {terms[i][0] for i in np.flatnonzero(weights).tolist()} - spelled:
            if constant and (linked := links[name]) != name:
                raise ValueError(
                    f"{name} has a link, so the number in {contrast!r} would be compared with "
                    f"{linked}. Write {linked} in place of {name}, with the number on that scale. "
                    "For example, logit(w) is 0 where w is 0.5"
                )
    else:
        raise ValueError(f"a contrast is text, such as {_EXAMPLE}, or a dict of weights")
    if not weights.any():
        raise ValueError(f"the contrast {contrast!r} gives no coefficient any weight")
    return weights.astype(float), float(constant)


def _written(weights: np.ndarray, constant: float, fit: Coefficients) -> str:
    """A contrast with its terms in full, to show how it was understood."""
    counts, parts = Counter(name for name, _ in fit.terms), []
    for weight, (name, term) in zip(weights.tolist(), fit.terms, strict=True):
        text = f"{fit.links[name]}[{term}]" if counts[name] > 1 else fit.links[name]
        parts.append((weight, text if abs(weight) == 1 else f"{abs(weight):g} * {text}"))
    parts = [*sorted(parts, key=lambda part: part[0] < 0), (constant, f"{abs(constant):g}")]
    return " ".join(f"{'-' if x < 0 else '+'} {text}" for x, text in parts if x).removeprefix("+ ")


def _wald_test(estimate: np.ndarray, se: np.ndarray, level: float) -> dict[str, np.ndarray]:
    z, reach = estimate / se, ndtri((1 + level) / 2) * se
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    return {"estimate": estimate, "se": se, **ends, "z": z, "p": 2 * ndtr(-np.abs(z))}


def _t_test(samples: list[pd.Series], level: float) -> dict[str, float]:
    """Student's test of one sample's mean; or Welch's, of the second's minus the first's."""
    counts = np.array([len(x) for x in samples])
    if counts.min() < 2:
        raise ValueError(f"a test across people needs two or more, but there are {counts.min()}")
    variances = np.array([x.var() for x in samples]) / counts
    estimate = samples[-1].mean() - sum(x.mean() for x in samples[:-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        se = np.sqrt(variances.sum())
        df = variances.sum() ** 2 / np.sum(variances**2 / (counts - 1))
        t, reach = estimate / se, stdtrit(df, (1 + level) / 2) * se
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    test = {"t": t, "df": df, "p": 2 * stdtr(df, -abs(t))}
    return {"people": counts.sum(), "estimate": estimate, "se": se, **ends, **test}


def _range_of(fit: Coefficients, weights: np.ndarray, constant: float) -> tuple[np.ndarray, bool]:
    """The range of a contrast, and whether it asks if a parameter is on a bound that it can reach.

    Nobody doubts that a non-decision time is over 0: that contrast only asks for its mean.
    """
    if fit.specification is None:
        return np.array([[-np.inf, np.inf]]), False
    specification, used = fit.specification(), weights != 0
    ends = estimates.coefficient_ranges(specification)[used] * weights[used, None]
    low, high = np.sort(ends, axis=1).sum(0) + constant
    parts = zip(specification.estimated, specification.split(used), strict=True)
    can_reach = any(
        (x.allowed.includes_low or x.allowed.includes_high) and x.role != "non_decision"
        for x, terms in parts
        if terms.any()
    )
    return np.array([[low, high]]), can_reach and bool(np.isclose([low, high], 0).any())


def _refuse_bounds(fit: Coefficients, used: np.ndarray) -> None:
    """Stop a t test of coefficients that are on a bound in many of the people."""
    converged = fit.groups["converged"].to_numpy()
    errors = fit.table["se"].to_numpy().reshape(len(converged), -1)[converged][:, used]
    if (count := np.isnan(errors).any(1).sum()) > max(_MOST_ON_BOUND * len(errors), 1):
        raise ValueError(
            f"a coefficient of this contrast is on a bound in {count} of {len(errors)} groups. The "
            "mean of such estimates depends on the number of trials, so a t test would find "
            "effects that are not there. Fit the model with and without the effect, and use "
            "likelihood_ratio; or to compare groups of people, use bayes.fit"
        )


def _by_column(argument: str, name: object, labels: pd.DataFrame) -> Hashable:
    if not isinstance(name, str) or (column := names.find(name, labels.columns)) is None:
        raise ValueError(
            f"{argument} must name one of the fit's by columns, which are "
            f"{columns.listed(labels.columns)}, but is {name!r}"
        )
    return column


def _compared(
    values: pd.Series, people: pd.Series, sides: pd.Series, paired: bool | None
) -> list[pd.Series]:
    """The samples whose means are to be tested, where people are compared between two levels."""
    first, second = (values[sides == x].set_axis(people[sides == x]) for x in sides.cat.categories)
    both = first.index.intersection(second.index)
    if paired is None and len(both):
        raise ValueError(
            f"{people.name} {columns.listed(both[:1])} is at both levels of {sides.name!r}. If "
            "that is the same person, say paired=True; if each level numbers its own people, say "
            "paired=False"
        )
    if not paired:
        return [first, second]
    if lone := len(first) + len(second) - 2 * len(both):
        notice("The paired test leaves out %d people who are at only one level", lone)
    return [second[both] - first[both]]


def _across_people(
    values: np.ndarray,
    labels: pd.DataFrame,
    person: Hashable,
    side: Hashable | None,
    paired: bool | None,
    level: float,
) -> pd.DataFrame:
    """Test each group's value across the people, at each level of the other columns of `labels`."""
    if person == side:
        raise ValueError(f"across and between must be different columns, but both are {person!r}")
    if side is not None:
        labels = labels.astype({side: "category"})
        labels[side] = labels[side].cat.remove_unused_categories()
        if len(levels := labels[side].cat.categories) != 2:
            raise ValueError(
                f"between compares two levels, but {side!r} has {columns.listed(levels)}"
            )
    if left := np.isnan(values).sum():
        notice(
            "The test leaves out %d of %d groups, whose fits did not converge", left, len(values)
        )
    others = [x for x in labels.columns if x not in (person, side)]
    if others and labels.groupby(others, observed=True)[person].nunique().max() == 1:
        raise ValueError(
            f"across must name the people, but each level of {columns.listed(others)} has just one "
            f"{person!r}. To compare groups of people: across={others[-1]!r}, between={person!r}"
        )
    rows = []
    for key, part in labels.groupby(others, observed=True) if others else [((), labels)]:
        sample = pd.Series(values, labels.index)[part.index].dropna()
        row, samples, part = dict(zip(others, key, strict=True)), [sample], part.loc[sample.index]
        if side is not None:
            row[side] = f"{levels[1]} - {levels[0]}"
            samples = _compared(sample, part[person], part[side], paired)
        rows.append(row | _t_test(samples, level))
    return pd.DataFrame(rows)


def tested(
    fit: Coefficients,
    contrast: Contrast,
    across: str | None,
    between: str | None,
    paired: bool | None,
    level: float,
) -> pd.DataFrame:
    """See `FitResult.contrast`."""
    level = _checks.plain_number("level", level, _checks.FRACTION)
    weights, constant = _weights(contrast, fit)
    labels, used = fit.groups[fit.by], weights != 0
    values = fit.table["estimate"].to_numpy().reshape(len(labels), -1)
    estimate = values[:, used] @ weights[used] + constant
    if paired is not None and between is None:
        raise ValueError("paired is about two levels, so it needs between=")
    if between is not None and across is None:
        raise ValueError("between compares people, so it needs their column: across=")
    text = _written(weights, constant, fit)
    ends, tests_bound = np.array([[-np.inf, np.inf]]), False
    if between is None and weights.min() * weights.max() >= 0:
        ends, tests_bound = _range_of(fit, weights, constant)
    on_bound = (
        f"{text} cannot be on both sides of 0, so its estimates cannot show that it is not 0. Fit "
        "the model with that parameter fixed on its bound as well, and use likelihood_ratio"
    )
    if across is None:
        variance = fit.covariance()[:, used][..., used] @ weights[used] @ weights[used]
        table = labels.assign(**_wald_test(estimate, np.sqrt(variance), level))
        if tests_bound:
            notice("There is no Wald test: %s.", on_bound)
            table = table.assign(z=np.nan, p=np.nan)
        table = estimates.marked(table, fit.groups)
    else:
        paired = None if paired is None else _checks.flag("paired", paired)
        person = _by_column("across", across, labels)
        side = None if between is None else _by_column("between", between, labels)
        if tests_bound:
            raise ValueError(on_bound)
        _refuse_bounds(fit, used)
        unbiased = estimate - fit.biases()[:, used] @ weights[used]
        unbiased = np.where(fit.groups["converged"], unbiased, np.nan)
        table = _across_people(unbiased, labels, person, side, paired, level)
    table = table.assign(**estimates.within_range(table, ends))
    table.insert(0, "contrast", text, True)
    return table
