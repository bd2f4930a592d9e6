"""Linear contrasts of a fit's coefficients: within each group, and across people."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.design.study import Study
from jaxfpt.io import columns, names
from jaxfpt.results import across_people, cells, contrast_text, estimates, means

Term = tuple[str, str]
Contrast = str | Mapping[str | Term, float]

_LEVEL = re.compile(r"[^\[\]:]+\[(?:T\.)?([^\[\]]*)\]")
_TERM = r"(?:\[(?:[^\[\]]|\[[^\[\]]*\])*\])"

# With more of the people on a bound than this share, the replicas do not remove the bias.
_MOST_ON_BOUND = 0.1


class Coefficients(NamedTuple):
    """What a contrast needs of a fit. The functions may be slow or fail, so are called lazily."""

    values: np.ndarray  # [group, term]
    se: np.ndarray
    groups: pd.DataFrame
    by: list[str]
    terms: list[Term]
    links: dict[str, str]  # each parameter's name within that of its link, as in `log(a)`
    covariance: Callable[[], np.ndarray]  # [group, term, term]
    biases: Callable[[], np.ndarray]  # [group, term]
    study: Callable[[], Study] | None  # None if the model's code is not at hand
    is_usable: np.ndarray  # [group]: whether its search reached an optimum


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
        references, parts, constant = contrast_text.parsed(text)
        np.add.at(weights, np.array([_position(terms, *x) for x in references], int), parts)
        for name in {terms[i][0] for i in np.flatnonzero(weights).tolist()} - spelled:
            if constant and (linked := links[name]) != name:
                raise ValueError(
                    f"{name} has a link, so the number in {contrast!r} would be compared with "
                    f"{linked}. Write {linked} in place of {name}, with the number on that scale. "
                    "For example, logit(w) is 0 where w is 0.5"
                )
    else:
        raise ValueError(
            f"a contrast is text, such as {contrast_text.EXAMPLE}, or a dict of weights"
        )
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


def _with_derived(fit: Coefficients, contrast: Contrast) -> Coefficients:
    """The coefficients, and after them each cell of any derived quantity that a contrast names."""
    if fit.study is None or not (
        unknown := {*re.findall(r"\w+", str(contrast))} - fit.links.keys()
    ):
        return fit
    study, count = fit.study(), len(fit.values)
    values, terms, links = [fit.values], list(fit.terms), dict(fit.links)
    slopes = [np.tile(np.eye(len(terms)), (count, 1, 1))]
    for quantity in (x for x in cells.quantities(study.specification) if x.name in unknown):
        its_cells = cells.cells_of(study, quantity, each_group=False)
        size = len(its_cells.table)
        repeated = its_cells._replace(table=its_cells.table.iloc[np.tile(np.arange(size), count)])
        with double_precision():
            value, slope = means.linearised(study, quantity, repeated, fit.values.repeat(size, 0))
        values.append(value.reshape(count, size))
        slopes.append(slope.reshape(count, size, -1))
        terms += [(quantity.name, x) for x in its_cells.names()]
        links[quantity.name] = quantity.name
    if len(values) == 1:
        return fit
    whole = np.nan_to_num(np.concatenate(slopes, axis=1))
    return fit._replace(
        values=np.hstack(values),
        se=np.hstack([fit.se, np.zeros((count, len(terms) - len(fit.terms)))]),
        terms=terms,
        links=links,
        covariance=lambda: whole @ np.nan_to_num(fit.covariance()) @ whole.mT,
        biases=lambda: np.matvec(whole, np.nan_to_num(fit.biases())),
        study=None,
    )


def _range_of(fit: Coefficients, weights: np.ndarray, constant: float) -> tuple[np.ndarray, bool]:
    """The range of a contrast, and whether it asks if a parameter is on a bound that it can reach.

    Nobody doubts that a non-decision time is over 0: that contrast only asks for its mean.
    """
    if fit.study is None:
        return np.array([[-np.inf, np.inf]]), False
    specification, used = fit.study().specification, weights != 0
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
    errors = fit.se[fit.is_usable & ~np.isnan(fit.values[:, used]).any(1)][:, used]
    if (count := np.isnan(errors).any(1).sum()) > max(_MOST_ON_BOUND * len(errors), 1):
        raise ValueError(
            f"a coefficient of this contrast is on a bound in {count} of {len(errors)} groups. The "
            "mean of such estimates depends on the number of trials, so a t test would find "
            "effects that are not there. Fit the model with and without the effect, and use "
            "likelihood_ratio; or to compare groups of people, use bayes.fit"
        )


def _by_column(argument: str, name: object, labels: pd.DataFrame) -> str:
    if not isinstance(name, str) or (column := names.find(name, labels.columns)) is None:
        raise ValueError(
            f"{argument} must name one of the fit's by columns, which are "
            f"{columns.listed(labels.columns)}, but is {name!r}"
        )
    return column


def tested(
    fit: Coefficients,
    contrast: Contrast,
    across: str | None,
    between: str | Sequence[str] | None,
    paired: object,
    level: float,
) -> pd.DataFrame:
    """See `FitResult.contrast`."""
    level = _checks.plain_number("level", level, _checks.FRACTION)
    fit = _with_derived(fit, contrast)
    weights, constant = _weights(contrast, fit)
    labels, used = fit.groups[fit.by], weights != 0
    estimate = fit.values[:, used] @ weights[used] + constant
    if paired is not None and between is None:
        raise ValueError("paired is about the levels of a factor, so it needs between=")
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
        variance = np.where(fit.is_usable & ~np.isnan(estimate) & (variance > 0), variance, np.nan)
        table = labels.assign(**_wald_test(estimate, np.sqrt(variance), level))
        if tests_bound:
            notice("There is no Wald test: %s.", on_bound)
            table = table.assign(z=np.nan, p=np.nan)
        table = estimates.marked(table, fit.groups)
    else:
        person = _by_column("across", across, labels)
        asked = (
            between if isinstance(between, list | tuple) else [] if between is None else [between]
        )
        factors = list(dict.fromkeys(_by_column("between", x, labels) for x in asked))
        if tests_bound:
            raise ValueError(on_bound)
        _refuse_bounds(fit, used)
        unbiased = estimate - fit.biases()[:, used] @ weights[used]
        unbiased = np.where(fit.is_usable, unbiased, np.nan)
        table = across_people.tested(unbiased, labels, person, factors, paired, level)
    table = table.assign(**estimates.within_range(table, ends))
    table.insert(0, "contrast", text, True)
    return table
