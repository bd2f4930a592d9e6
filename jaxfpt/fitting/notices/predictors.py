"""Checks of formulas that take the codes of conditions for numbers."""

import ast
from collections.abc import Iterator

import numpy as np

from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting.notices import miscoding
from jaxfpt.io import quoting

# Whole numbers in a row, from 0 or 1, look like the codes of conditions if they are this few.
_MOST_CODES = 4


def _are_codes(values: np.ndarray) -> bool:
    """Whether the distinct values of a column are 0, 1, ... or 1, 2, ..."""
    low, high = values.min(), values.max()
    is_short = low in (0, 1) and low < high < low + _MOST_CODES
    return is_short and np.array_equal(np.unique(values), np.arange(low, high + 1))


def _coded_columns(study: Study) -> Iterator[tuple[Estimated, str, np.ndarray]]:
    """Each column of codes that a formula with no intercept takes for numbers, with its values."""
    for parameter in study.specification.estimated:
        design = parameter.design
        if design.coding is None or "Intercept" in design.terms:
            continue
        for name in (
            x.id for x in design.coding.parsed.factors.values() if isinstance(x, ast.Name)
        ):
            is_numeric = (
                name in study.specification.reads and study.table[name].dtype.kind in "biuf"
            )
            if is_numeric and _are_codes(values := study.table[name].to_numpy(float)):
                yield parameter, name, values


def _cannot_be_proportional(study: Study, parameter: Estimated, values: np.ndarray) -> bool:
    """Whether it is a boundary, a start or a delay; or a drift that weakens as the codes rise."""
    specification = study.specification
    if parameter.declared.name == "a" or parameter.role in ("start", "non_decision"):
        return True
    others = [p for p in specification.estimated if p is not parameter]
    is_alone = all(p.design.is_constant for p in others) and not specification.argument_with(
        "start"
    )
    if not (parameter.role == "drift" and is_alone and len(specification.choices) == 2):
        return False
    group, choice = group_numbers(study.table, study.by), study.table["choice"].to_numpy(float)
    deviation = miscoding.centred(choice, group)
    favoured = np.sign(choice - deviation - 0.5)
    return miscoding.is_negative(favoured * deviation * miscoding.centred(values, group))


def _described(parameter: Estimated, name: str, effect: str) -> str:
    written = quoting.written(name)
    return (
        f"'{parameter.name} ~ {parameter.free.formula}' takes the column {name!r} as a number, so "
        f"{parameter.name} is forced to be {effect}. If it codes conditions, write C({written}) in "
        f"its place, which gives each its own {parameter.name}. If it is a number, write "
        f"I({written}), as in '0 + I({written})'"
    )


def refuse_conditions_as_numbers(study: Study) -> None:
    for parameter, name, values in _coded_columns(study):
        design = parameter.design
        is_flag = values.max() == 1
        if is_flag and not design.matrix[np.repeat(values == 0, design.width)].any():
            forced, level = float(parameter.link.inverse(0.0)), study.table[name].min()
            raise ValueError(_described(parameter, name, f"{forced:g} wherever {name} is {level}"))
        if design.terms == [name] and _cannot_be_proportional(study, parameter, values):
            raise ValueError(_described(parameter, name, "proportional to it"))


def notices(study: Study) -> Iterator[str]:
    """Yield a notice where 1, 2, 3 may be amounts, such as set sizes, or may be codes."""
    for parameter, name, _ in _coded_columns(study):
        if parameter.design.terms == [name]:
            yield f"The formula {_described(parameter, name, 'proportional to it')}."
