"""Linear contrasts of a fit's coefficients: within each group, and across people."""

import ast
import dataclasses
import re
import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

import jaxfpt
from jaxfpt import _checks
from jaxfpt._notices import notice, unannounced
from jaxfpt._xla.settings import double_precision
from jaxfpt.design.learning.learners import OBSERVED
from jaxfpt.design.specification import Specification
from jaxfpt.io import columns, names
from jaxfpt.results import estimates, summary

if TYPE_CHECKING:
    from jaxfpt.results.result import FitResult

Term = tuple[str, str]
Contrast = str | Mapping[str | Term, float]

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_LEVEL = re.compile(r"[^\[\]:]+\[(?:T\.)?([^\[\]]*)\]")
_TERM = r"(?:\[(?:[^\[\]]|\[[^\[\]]*\])*\])"
_EXAMPLE = '"a[accuracy] - a[speed]" or "w - 0.5"'

# Each person's bias is estimated from this many replicas, whose noise the t test takes in.
_REPLICAS = 10
_BIASES: WeakKeyDictionary["FitResult", np.ndarray] = WeakKeyDictionary()
# With more of the people on a bound than this share, the replicas do not remove the bias.
_MOST_ON_BOUND = 0.1


def _position(terms: Sequence[Term], parameter: str, given: str | None) -> int:
    """Find a coefficient by its parameter, and by its term or just the level in that term."""
    own = [term for name, term in terms if name == parameter]
    if not own:
        known = dict.fromkeys(name for name, _ in terms)
        cause = columns.unknown("free parameter", parameter, known)
        raise ValueError(
            f"{cause}. A fit estimates a further parameter if it has a formula, or '1'"
        )
    if given is None and len(own) > 1:
        raise ValueError(
            f"{parameter} has the terms {columns.listed(own)}. Name one, as in "
            f"{parameter}[{own[-1]}]"
        )
    found = own
    if given is not None:
        found = [given] if given in own else columns.matching(own, given)
        levels = {term: match[1] for term in own if (match := _LEVEL.fullmatch(term))}
        found = found or [
            x for x in levels if levels[x] in columns.matching(levels.values(), given)
        ]
    if len(found) > 1:
        raise ValueError(
            f"{parameter}[{given}] could be {columns.listed(found)}. Give the whole term"
        )
    if not found:
        hint = "The reference level of a factor has no term: the others are differences from it"
        raise ValueError(
            f"{parameter} has no term {given!r}. Its terms are {columns.listed(own)}"
            + f". {hint}" * any("[T." in x for x in own)
        )
    return list(terms).index((parameter, found[0]))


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


def weights_of(
    contrast: Contrast, terms: Sequence[Term], links: Mapping[str, str]
) -> tuple[np.ndarray, float]:
    """The weight of each coefficient, and the constant that is added.

    `links` has each parameter's name within that of its link, if it has one.
    """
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


def written(
    weights: np.ndarray, constant: float, terms: Sequence[Term], links: Mapping[str, str]
) -> str:
    """A contrast with its terms in full, to show how it was understood."""
    counts = pd.Series([name for name, _ in terms]).value_counts()
    parts = [
        (x, f"{abs(x):g} * " * (abs(x) != 1) + links[name] + f"[{term}]" * int(counts[name] > 1))
        for x, (name, term) in zip(weights.tolist(), terms, strict=True)
    ]
    parts = [*sorted(parts, key=lambda part: part[0] < 0), (constant, f"{abs(constant):g}")]
    return " ".join(f"{'+-'[x < 0]} {text}" for x, text in parts if x).removeprefix("+ ")


def within(estimate: np.ndarray, se: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Wald's interval and test."""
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
        se, df = (
            np.sqrt(variances.sum()),
            variances.sum() ** 2 / np.sum(variances**2 / (counts - 1)),
        )
        t, reach = estimate / se, stdtrit(df, (1 + level) / 2) * se
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    test = {"t": t, "df": df, "p": 2 * stdtr(df, -abs(t))}
    return {"people": counts.sum(), "estimate": estimate, "se": se, **ends, **test}


def _specification(result: "FitResult") -> Specification:
    from jaxfpt.results.result import Fitted

    with double_precision():
        return Fitted(result).study().specification


def _biases(result: "FitResult") -> np.ndarray:
    """The small-sample bias of each estimate `[group, term]`, by the parametric bootstrap."""
    if result not in _BIASES:
        simulable, history = result, result._history
        if history and history.learner and history.learner.draw is None:
            learner = dataclasses.replace(history.learner, draw=OBSERVED)
            simulable = dataclasses.replace(result, _history=history._replace(learner=learner))
        # The bootstrap refits, so it lies above this layer, and is reached by its public name.
        key, is_slow = replica_key(result._digest), _specification(result).solved
        with unannounced():
            table = jaxfpt.bootstrap(simulable, key, _REPLICAS, progress=is_slow)
        _BIASES[result] = table["bias"].to_numpy().reshape(len(result.groups), -1)
    return _BIASES[result]


def replica_key(digest: str | None) -> jax.Array:
    """A key that is fixed by a fit's responses, so that no two studies share their noise."""
    return jax.random.key(zlib.crc32((digest or "").encode()) // 2)


def _range_of(result: "FitResult", weights: np.ndarray, constant: float) -> tuple[np.ndarray, bool]:
    """The range of a contrast, and whether it asks if a parameter is on a bound that it can reach.

    Nobody doubts that a non-decision time is over 0: that contrast only asks for its mean.
    """
    if result._model is None:
        return np.array([[-np.inf, np.inf]]), False
    specification, used = _specification(result), weights != 0
    ends = estimates.coefficient_ranges(specification)[used] * weights[used, None]
    low, high = np.sort(ends, axis=1).sum(0) + constant
    parts = zip(specification.estimated, specification.split(used), strict=True)
    can_reach = any(
        (x.allowed.includes_low or x.allowed.includes_high) and x.role != "non_decision"
        for x, terms in parts
        if terms.any()
    )
    return np.array([[low, high]]), can_reach and bool(np.isclose([low, high], 0).any())


def _refuse_bounds(result: "FitResult", used: np.ndarray) -> None:
    """Stop a t test of coefficients that are on a bound in many of the people."""
    converged = result.groups["converged"].to_numpy()
    errors = result.table["se"].to_numpy().reshape(len(converged), -1)[converged][:, used]
    if (count := np.isnan(errors).any(1).sum()) > max(_MOST_ON_BOUND * len(errors), 1):
        raise ValueError(
            f"a coefficient of this contrast is on a bound in {count} of {len(errors)} groups. The "
            "mean of such estimates depends on the number of trials, so a t test would find "
            "effects that are not there. Fit the model with and without the effect, and use "
            "likelihood_ratio; or to compare groups of people, use bayes.fit"
        )


def _by_column(argument: str, name: object, labels: pd.DataFrame) -> Hashable:
    if not isinstance(name, str) or (found := names.find(name, labels.columns)) is None:
        raise ValueError(
            f"{argument} must name one of the fit's by columns, which are "
            f"{columns.listed(labels.columns)}, but is {name!r}"
        )
    return found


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
        own = pd.Series(values, labels.index)[part.index].dropna()
        row, samples, part = dict(zip(others, key, strict=True)), [own], part.loc[own.index]
        if side is not None:
            row[side] = f"{levels[1]} - {levels[0]}"
            samples = _compared(own, part[person], part[side], paired)
        rows.append(row | _t_test(samples, level))
    return pd.DataFrame(rows)


def tested(
    result: "FitResult",
    contrast: Contrast,
    across: str | None,
    between: str | None,
    paired: bool | None,
    level: float,
) -> pd.DataFrame:
    """See `FitResult.contrast`."""
    level = _checks.plain_number("level", level, _checks.FRACTION)
    links = {x: summary.linked(result.specification, x) for x, _ in result._terms}
    weights, constant = weights_of(contrast, result._terms, links)
    labels, used = result.groups[result.specification["by"]], weights != 0
    values = result.table["estimate"].to_numpy().reshape(len(labels), -1)
    estimate = values[:, used] @ weights[used] + constant
    if paired is not None and between is None:
        raise ValueError("paired is about two levels, so it needs between=")
    if between is not None and across is None:
        raise ValueError("between compares people, so it needs their column: across=")
    text = written(weights, constant, result._terms, links)
    ends, tests_bound = np.array([[-np.inf, np.inf]]), False
    if between is None and weights.min() * weights.max() >= 0:
        ends, tests_bound = _range_of(result, weights, constant)
    on_bound = (
        f"{text} cannot be on both sides of 0, so its estimates cannot show that it is not 0. Fit "
        "the model with that parameter fixed on its bound as well, and use likelihood_ratio"
    )
    if across is None:
        variance = result._covariances()[:, used][..., used] @ weights[used] @ weights[used]
        table = labels.assign(**within(estimate, np.sqrt(variance), level))
        if tests_bound:
            notice("There is no Wald test: %s.", on_bound)
            table = table.assign(z=np.nan, p=np.nan)
        table = estimates.marked(table, result.groups)
    else:
        paired = None if paired is None else _checks.flag("paired", paired)
        person = _by_column("across", across, labels)
        side = None if between is None else _by_column("between", between, labels)
        if tests_bound:
            raise ValueError(on_bound)
        _refuse_bounds(result, used)
        unbiased = estimate - _biases(result)[:, used] @ weights[used]
        unbiased = np.where(result.groups["converged"], unbiased, np.nan)
        table = _across_people(unbiased, labels, person, side, paired, level)
    table = estimates.within_range(table, ends)
    table.insert(0, "contrast", text, True)
    return table
