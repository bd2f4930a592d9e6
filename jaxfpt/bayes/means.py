"""A posterior's cell means, and contrasts between them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.bayes.fitted import FittedPosterior
from jaxfpt.bayes.tables import Posterior
from jaxfpt.design.formulas import matrices
from jaxfpt.io import columns, names
from jaxfpt.results import cells as cell_tables
from jaxfpt.results import contrast_text
from jaxfpt.results.cells import Cells, Quantity

# The mean over people is taken at this many Gauss-Hermite nodes for a parameter, and for a derived
# quantity over this many people, who are spread evenly through the population.
_NODES, _PEOPLE = 16, 256
# About this many values are held at a time.
_AT_ONCE = 2**21
# A level may be written with its factor, as in `cond=easy`, `cond[easy]` or `C(cond)[easy]`.
_WITH_FACTOR = re.compile(r"(?:C\()?`?([^\[\]=]+?)`?\)?\s*(?:=\s*(.+)|\[(.+)\])")


def _standard_people(size: int) -> np.ndarray:
    """Points `[effect, person]` of a standard normal, with exactly its first three moments."""
    half = ndtri(qmc.Sobol(size, seed=0).random(max(_PEOPLE // 2, 1 << (2 * size).bit_length())))
    points = np.concatenate([half, -half]).T
    return np.linalg.solve(np.linalg.cholesky(points @ points.T / points.shape[1]), points)


class _Averaged(NamedTuple):
    """A grouping that a mean is taken over."""

    factor: np.ndarray  # [draw, effect, effect]: the Cholesky factor of its effects' covariance
    designs: dict[str, np.ndarray]  # [cell, effect], for each of a quantity's parameters


def _groupings(
    fit: FittedPosterior, designs: dict[str, np.ndarray], cells: Cells, people: bool
) -> list[_Averaged]:
    """The groupings whose random effects move a quantity, whose parameters have these `designs`."""
    terms = {"": {} if people else {name: x.effects for name, x in fit.draws.items()}}
    moved = {
        "": {} if people else {name: x @ fit.draws[name].loading for name, x in designs.items()}
    }
    for grouping in fit.crossed:
        terms[grouping.prefix] = {name: x.terms for name, x in grouping.designs.items()}
        used = (x for x in designs if x in grouping.designs)
        moved[grouping.prefix] = {
            x: matrices.matrix_on(grouping.designs[x], cells.table) for x in used
        }
    groupings = []
    for prefix in (x for x in terms if any(part.size for part in moved[x].values())):
        effects = [(name, term) for name, its_terms in terms[prefix].items() for term in its_terms]
        spread = {name: np.zeros((len(cells.group), len(effects))) for name in designs}
        for name, matrix in moved[prefix].items():
            spread[name][:, [owner == name for owner, _ in effects]] = matrix
        groupings.append(_Averaged(fit.factor(prefix, effects), spread))
    return groupings


def _cells(fit: FittedPosterior, quantity: Quantity, people: bool) -> Cells:
    others = [
        x.designs[p.name] for x in fit.crossed for p in quantity.parameters if p.name in x.designs
    ]
    return cell_tables.cells_of(fit.hierarchical, quantity, people, others)


def _draws(fit: FittedPosterior, quantity: Quantity, cells: Cells, people: bool) -> np.ndarray:
    """A quantity `[draw, cell]`: its mean over any items, and unless it is theirs, over people."""
    designs = {p.name: matrices.matrix_on(p.design, cells.table) for p in quantity.parameters}
    groupings, weights = _groupings(fit, designs, cells, people), np.ones(1)
    if groupings and quantity.function is None:
        points, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    elif groupings:
        points = _standard_people(sum(x.factor.shape[1] for x in groupings))
        weights = np.ones(len(points.T))

    def mean(part: slice) -> np.ndarray:
        values = {name: x[:, None] for name, x in cells.given(quantity).items()}
        for p in quantity.parameters:
            draws = fit.draws[p.name]
            centre = draws.theta[part][:, cells.group] if people else draws.mu[part, None]
            pooled = np.sum(centre * designs[p.name], axis=2, keepdims=True)
            if groupings:
                spread = np.concatenate([x.designs[p.name] @ x.factor[part] for x in groupings], 2)
                if quantity.function is None:
                    # Its effects add up to one normal number.
                    spread = np.linalg.norm(spread, axis=2, keepdims=True)
                pooled = pooled + spread @ np.atleast_2d(points)
            values[p.name] = np.asarray(p.link.inverse(draws.scale.inverse(pooled)))
        return quantity.of(values) @ weights / weights.sum()

    total = len(fit.draws[quantity.parameters[0].name].mu)
    step = max(_AT_ONCE // (len(cells.group) * len(weights)), 1)
    return np.concatenate([mean(slice(first, first + step)) for first in range(0, total, step)])


def _figures(draws: np.ndarray, level: float = 0.95) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {"estimate": draws.mean(0), "lower": lower, "upper": upper}


def table(fit: FittedPosterior, people: bool) -> pd.DataFrame:
    """See `cell_means`."""
    parts, study = [], fit.hierarchical
    for quantity in cell_tables.quantities(study.specification):
        cells = _cells(fit, quantity, people)
        labels = cell_tables.with_groups(study.labels(), cells) if people else cells.table
        parts.append((quantity.name, labels, _figures(_draws(fit, quantity, cells, people))))
    return cell_tables.tabulated(parts)


def _is_a_level(cells: Cells, text: str) -> bool:
    return any(columns.matching(cells.table[x].unique(), text) for x in cells.factors)


def _levels_named(cells: Cells, name: str, text: str) -> list[tuple[str, object]]:
    """The factors and levels that this text may stand for."""
    factors = cells.factors
    if not _is_a_level(cells, text) and (match := _WITH_FACTOR.fullmatch(text)):
        factors = [columns.look_up(match[1], factors, f"for {name}, ", "factor")]
        text = match[2] or match[3]
    return [(x, y) for x in factors for y in columns.matching(cells.table[x].unique(), text)[:1]]


def _cell_weights(cells: Cells, name: str, asked: str | None) -> np.ndarray:
    """Equal weights for the cells at the levels that are asked for."""
    table, chosen = cells.table, dict[str, object]()
    parts = [] if asked is None else [asked]
    if asked is not None and not _is_a_level(cells, asked):
        parts = [x.strip() for x in re.split("[,:]", asked)]
    for part in parts:
        matches = _levels_named(cells, name, part)
        if not matches:
            known = "; ".join(f"{x} has {columns.listed(table[x].unique())}" for x in cells.factors)
            raise ValueError(
                f"{name} has no level {part!r}. "
                + (f"Of its factors, {known}" if known else "Its formula reads no factor")
            )
        if len(matches) > 1:
            factors = columns.listed(factor for factor, _ in matches)
            raise ValueError(
                f"{part!r} is a level of {factors}: write {name}[{matches[0][0]}={part}]"
            )
        if matches[0][0] in chosen:
            raise ValueError(f"{name}[{asked}] names two levels of {matches[0][0]!r}")
        chosen.update(matches)
    inside = np.all([np.ones(len(table), bool), *(table[x] == y for x, y in chosen.items())], 0)
    rest = [x for x in cells.factors if x not in chosen]
    if inside.sum() < (len(table[rest].drop_duplicates()) if rest else 1):
        raise ValueError(
            f"{name}[{asked}] has an empty cell: no trial has those levels"
            + (f" at some levels of {columns.listed(rest)}. Name those too" if rest else "")
        )
    return inside / inside.sum()


def _of_reference(fit: FittedPosterior, quantity: Quantity, asked: str | None) -> np.ndarray:
    """The draws of one thing that a contrast names: a mean over cells, or a slope."""
    cells = _cells(fit, quantity, people=False)
    covariate = None if asked is None else names.find(asked, cells.table.columns)
    if covariate is not None and cells.table[covariate].dtype.kind in "iuf":
        (parameter, *_), draws = quantity.parameters, fit.draws[quantity.parameters[0].name]
        is_linear = quantity.function is None and parameter.free.link in (None, "identity")
        reading = [
            x for x in parameter.design.terms if re.search(rf"\b{re.escape(covariate)}\b", x)
        ]
        if not (is_linear and draws.scale.name == "identity" and reading == [covariate]):
            raise ValueError(
                f"{quantity.name} has no one slope in {covariate!r} in its own units. Compare two "
                "levels, or read the coefficient from bayes.summary"
            )
        return draws.mu[:, parameter.design.terms.index(covariate)]
    return _draws(fit, quantity, cells, people=False) @ _cell_weights(cells, quantity.name, asked)


def contrast(
    posterior: Posterior, text: str, *, level: float = 0.95, trials: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Estimate a weighted sum of the population's cell means, in their own units.

    Args:
        posterior: The result of `bayes.fit`.
        text: Such as `"a[accuracy] - a[speed]"`, `"v[easy, patient] - v[easy, control]"` or
            `"w - 0.5"`. In brackets are levels, each alone or as `factor=level`. Factors that are
            not named are averaged over, with equal weights. A numeric column in brackets, as in
            `"v[coh]"`, is the population's mean coefficient of it. Derived quantities may be named.
        level: The probability of the central interval.
        trials: The table that was fitted. Only a posterior from jaxfpt 0.2 needs it.

    Returns:
        One row, with the `contrast`, its posterior mean as the `estimate`, `lower`, `upper`, and
        the `probability` that it is over 0.

    Example:
        >>> table = contrast(posterior, "t0[patient] - t0[control]")  # doctest: +SKIP
    """
    level = _checks.plain_number("level", level, _checks.FRACTION)
    if not isinstance(text, str):
        raise ValueError(f"a contrast is text, such as {contrast_text.EXAMPLE}")
    references, weights, constant = contrast_text.parsed(text)
    fit = FittedPosterior(posterior, trials)
    known = {x.name: x for x in cell_tables.quantities(fit.hierarchical.specification)}
    if unknown := [name for name, _ in references if name not in known]:
        raise ValueError(columns.unknown("free parameter", unknown[0], known))
    with double_precision():
        each = np.array([_of_reference(fit, known[name], asked) for name, asked in references])
    draws = (weights @ each + constant)[:, None] if references else np.zeros((1, 1))
    if not np.ptp(draws) > 1e-12:
        raise ValueError(
            f"the contrast {text!r} has one value whatever the data, since its terms cancel"
        )
    return pd.DataFrame(
        {"contrast": text, **_figures(draws, level), "probability": np.mean(draws > 0)}
    )
