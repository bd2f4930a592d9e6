"""The likelihood's arguments in any rows of a table, at known coefficients, as checked numbers.

Predictions, simulations, residuals and sliders use these. Row `rows[i]` of the table always has
the coefficients `coefficients[group[i]]`.
"""

from collections.abc import Mapping

import numpy as np

from jaxfpt import _checks
from jaxfpt.design.learning.history import ChoiceHistory
from jaxfpt.design.learning.rule import VALUES, of_choices
from jaxfpt.design.likelihood import Likelihood
from jaxfpt.design.specification import Specification, natural_range
from jaxfpt.extend import BaseProcess

Arguments = dict[str, np.ndarray | float]


def take(arguments: Mapping[str, np.ndarray | float], rows: np.ndarray | int) -> Arguments:
    """Select some trials from each argument. A scalar, which all trials share, is kept."""
    return {
        name: np.asarray(value)[rows] if np.ndim(value) else value
        for name, value in arguments.items()
    }


def numbers(
    specification: Specification, coefficients: np.ndarray, group: np.ndarray, rows: np.ndarray
) -> Arguments:
    """The model's arguments and the lapse, without the series and the learned values.

    One that differs by hidden state has the values of every state.
    """
    predictors, rounding, estimated = {}, {}, specification.estimated
    for parameter, weights in zip(estimated, specification.split(coefficients), strict=True):
        design = parameter.design
        parts = design.matrix[design.places(rows)] * weights[np.repeat(group, design.width)]
        predictors[parameter.name] = design.by_trial(parts.sum(1))
        rounding[parameter.name] = design.by_trial(1e-9 * np.abs(parts).sum(1))
    values = Likelihood.of(specification).unlinked(take(specification.covariates, rows), predictors)
    for name, _, _, declared, allowed in estimated:
        # Rounding error may put an estimate that is on a bound just beyond it.
        inside = np.clip(values[name], allowed.low, allowed.high)
        value = np.where(np.abs(inside - values[name]) <= rounding[name], inside, values[name])
        values[name] = _checks.checked(name, value, natural_range(declared))
    return values


def learners_params(
    specification: Specification, coefficients: np.ndarray, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """The learner's parameters in rows of its history, from a row of coefficients for each."""
    learning = specification.learning
    assert learning is not None
    names = (parameter.name for parameter in specification.estimated)
    by_name = dict(zip(names, specification.split(coefficients), strict=True))
    # Each row has coefficients of its own, and so is a course of one step.
    designs = {name: x[rows, :, None] for name, x in learning.designs.items()}
    params = Likelihood.of(specification).learners_params(
        take(learning.given, rows), designs, by_name
    )
    return {name: np.broadcast_to(np.ravel(x), len(rows)) for name, x in params.items()}


def learned(
    specification: Specification, coefficients: np.ndarray, past: ChoiceHistory
) -> np.ndarray:
    """The values `[step, option]` that a group with these coefficients learns from its past."""
    assert specification.learning is not None
    repeated = np.broadcast_to(coefficients, (len(past.rows), len(coefficients)))
    return specification.learning.along(past, learners_params(specification, repeated, past.rows))


def without_series(
    specification: Specification,
    coefficients: np.ndarray,
    group: np.ndarray,
    rows: np.ndarray,
    state: np.ndarray | int = 0,
) -> Arguments:
    """The arguments in any hidden `state`. Values are learned from what was recorded."""
    values = numbers(specification, coefficients, group, rows)
    values = Likelihood.of(specification).in_state(values, state)
    if (learning := specification.learning) is not None:
        places = learning.places(learning.history.scored[rows])
        values[VALUES] = by_row = np.empty(places.shape)
        for i, first in zip(*np.unique(group, return_index=True), strict=True):
            by_step = learned(specification, coefficients[i], learning.history.past(rows[first]))
            by_row[group == i] = of_choices(by_step, places[group == i])
    return values


def of_rows(
    specification: Specification,
    coefficients: np.ndarray,
    group: np.ndarray,
    rows: np.ndarray,
    state: np.ndarray | int = 0,
) -> Arguments:
    """All the arguments, with each series padded to the longest of these rows."""
    values = without_series(specification, coefficients, group, rows, state)
    return values | specification.series.padded(rows) if specification.series else values


def process(
    specification: Specification, coefficients: np.ndarray, group: np.ndarray, rows: np.ndarray
) -> BaseProcess:
    """The model's process in these rows, without contaminants, and in the first of any states."""
    return specification.model(of_rows(specification, coefficients, group, rows))
