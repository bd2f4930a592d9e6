"""Cell means from separate fits: each group's, and their means over the people."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxfpt._notices import notice
from jaxfpt.design.formulas import matrices
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.results import cells as cell_tables
from jaxfpt.results.cells import Cells, Quantity
from jaxfpt.results.estimates import Z95

_STEP = 1e-7


class Linearised(NamedTuple):
    """A quantity in some cells, and how it changes with the coefficients of their groups."""

    values: np.ndarray  # [cell]
    slopes: np.ndarray  # [cell, term]


def linearised(
    study: Study, quantity: Quantity, cells: Cells, coefficients: np.ndarray
) -> Linearised:
    """Evaluate a quantity at `coefficients[cell, term]`. It is NaN if one that it needs is."""
    specification, slopes = study.specification, np.zeros_like(coefficients)
    names = (p.name for p in specification.estimated)
    places = dict(zip(names, specification.split(np.arange(slopes.shape[1])), strict=True))
    designs = {p.name: matrices.matrix_on(p.design, cells.table) for p in quantity.parameters}
    linear = {
        name: np.sum(design * coefficients[:, places[name]], axis=1, where=design != 0)
        for name, design in designs.items()
    }

    def at(linear: dict[str, np.ndarray]) -> np.ndarray:
        own = {p.name: np.asarray(p.link.inverse(linear[p.name])) for p in quantity.parameters}
        return quantity.of(own | cells.given(quantity))

    values = at(linear)
    for name, design in designs.items():
        slope = (at(linear | {name: linear[name] + _STEP}) - values) / _STEP
        slopes[:, places[name]] = slope[:, None] * design
    return Linearised(values, slopes)


def _interval(
    quantity: Quantity, values: np.ndarray, slopes: np.ndarray, covariance: np.ndarray
) -> dict[str, np.ndarray]:
    """Wald's 95% interval in each cell. That of a parameter is taken on the scale of its link."""
    is_used = (slopes != 0)[:, None] & (slopes != 0)[..., None]
    # A derived quantity, like every standard error, takes an estimate on a bound as known.
    # One that is not identified has made the value NaN already.
    covariance = covariance if quantity.function is None else np.nan_to_num(covariance)
    reach = Z95 * np.sqrt(
        np.einsum("cj,cjk,ck->c", slopes, np.where(is_used, covariance, 0), slopes)
    )
    if quantity.function is not None:
        return {"estimate": values, "lower": values - reach, "upper": values + reach}
    (parameter,) = quantity.parameters
    link, linear = parameter.link, parameter.link.forward(values)
    reach = reach * _STEP / (link.inverse(linear + _STEP) - link.inverse(linear))
    ends = (link.inverse(np.clip(linear + x, *parameter.linked_bounds)) for x in (-reach, reach))
    return dict(zip(cell_tables.FIGURES, [values, *map(np.asarray, ends)], strict=True))


def of_groups(study: Study, coefficients: np.ndarray, covariance: np.ndarray) -> pd.DataFrame:
    """Each group's cell means, from `coefficients[group, term]` and their covariance."""
    parts, labels = [], study.labels()
    for quantity in cell_tables.quantities(study.specification):
        cells = cell_tables.cells_of(study, quantity, each_group=True)
        values, slopes = linearised(study, quantity, cells, coefficients[cells.group])
        figures = _interval(quantity, values, slopes, covariance[cells.group])
        parts.append((quantity.name, cell_tables.with_groups(labels, cells), figures))
    return cell_tables.tabulated(parts)


def _over_people(
    study: Study, coefficients: np.ndarray, biases: np.ndarray, person: str
) -> Iterator[tuple[str, pd.DataFrame, dict[str, np.ndarray]]]:
    for quantity in cell_tables.quantities(study.specification):
        cells = cell_tables.cells_of(study, quantity, each_group=True)
        values, slopes = linearised(study, quantity, cells, coefficients[cells.group])
        values = values - np.sum(slopes * np.nan_to_num(biases[cells.group]), axis=1)
        labels = cell_tables.with_groups(study.labels(), cells).drop(
            columns=person, errors="ignore"
        )
        held = [x for x in cells.table if x not in cells.factors and x in labels]
        cell = group_numbers(labels, [x for x in labels if x not in held])
        mean, se, count = pd.Series(values).groupby(cell).agg(["mean", "sem", "count"]).to_numpy().T
        reach = stdtrit(count - 1, 0.975) * se
        figures = np.array([mean, mean - reach, mean + reach])
        if quantity.function is None:
            allowed = quantity.parameters[0].allowed
            figures = figures.clip(allowed.low, allowed.high)
        first = labels.iloc[np.unique(cell, return_index=True)[1]].reset_index(drop=True)
        first = first.assign(**labels[held].groupby(cell).mean())
        yield quantity.name, first, dict(zip(cell_tables.FIGURES, figures, strict=True))


def of_population(
    study: Study, coefficients: np.ndarray, biases: np.ndarray, person: str
) -> pd.DataFrame:
    """The means over the column `person`, with Student's intervals, after taking off the biases."""
    if left := np.isnan(coefficients).all(1).sum():
        notice(
            "The means leave out %d of %d groups, whose fits did not converge", left, len(biases)
        )
    return cell_tables.tabulated(list(_over_people(study, coefficients, biases, person)))
