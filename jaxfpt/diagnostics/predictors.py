"""Notices about a model's predictors: conditions taken for numbers, and copies of the choice."""

import ast
from collections.abc import Iterator

import numpy as np

from jaxfpt.design import copies
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import Study
from jaxfpt.diagnostics import wording
from jaxfpt.trials import quoting

# Whole numbers in a row, from 0 or 1, look like the codes of conditions if they are this few.
_MOST_CODES = 4


def _codes(values: np.ndarray) -> list[int]:
    """The distinct values of a column, if they are 0, 1, ... or 1, 2, ...; otherwise none."""
    low, high = values.min(), values.max()
    if low not in (0, 1) or not low < high < low + _MOST_CODES:
        return []
    codes = list(range(int(low), int(high) + 1))
    return codes if np.unique(values).tolist() == codes else []


def _as_numbers(study: Study, parameter: Estimated) -> Iterator[str]:
    """Yield a notice if a formula with no intercept treats the codes of conditions as numbers."""
    design = parameter.design
    if design.coding is None or "Intercept" in design.terms:
        return
    plain = [x.id for x in design.coding.parsed.factors.values() if isinstance(x, ast.Name)]
    plain = [name for name in plain if name in study.specification.reads]
    for name in (name for name in plain if study.table[name].dtype.kind in "biuf"):
        values = np.repeat(study.table[name].to_numpy(float), design.width)
        codes, written = _codes(values), quoting.written(name)
        if codes == [0, 1] and not design.matrix[values == 0].any():
            forced = f"{float(parameter.link.inverse(0.0)):g}"
            effect = f"is forced to be {forced} wherever {name} is {study.table[name].min()}"
        elif codes and design.terms == [name]:
            listed = wording.joined([str(code) for code in codes])
            effect = f"is forced to be proportional to its values {listed}"
        else:
            continue
        yield (
            f"In '{parameter.name} ~ {parameter.free.formula}' the column {name!r} is taken as a "
            f"number, so {parameter.name} {effect}. If it codes conditions, write C({written}) in "
            f"its place, which gives each condition its own {parameter.name}."
        )


def _without_conflict(parameter: Estimated) -> Iterator[str]:
    """Yield a notice if a conflict's formula gives it one sign in every trial."""
    matrix, name = parameter.design.matrix, parameter.name
    if matrix.shape[1] == 1 and not matrix.min() < 0 < matrix.max():
        yield (
            f"With '{name} ~ {parameter.free.formula}', {name} has one sign in every trial, so the "
            "model has no conflict between congruent and incongruent trials. If there are both "
            f"kinds, fit '{name} ~ 0 + congruence', where that column is 1 in congruent trials and "
            "-1 in incongruent ones."
        )


def notices(study: Study) -> Iterator[str]:
    """Yield the notices about the model's predictors, which do not depend on the estimates."""
    for parameter in study.specification.estimated:
        conflict = list(_without_conflict(parameter)) if parameter.role == "conflict" else []
        yield from conflict or _as_numbers(study, parameter)
    if study.copies_of_choice:
        yield copies.notice(study.copies_of_choice)
