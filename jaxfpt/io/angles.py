"""Responses that are angles: their unit, where they wrap, and the usual mistakes about both.

In a table that has been read, they are radians from -pi to pi. Orientations are doubled, so that
they too go round the whole circle.
"""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, labels, names
from jaxfpt.io.advice import Unclear, argument, suggestion
from jaxfpt.io.column_names import Wanted
from jaxfpt.io.labels import Label
from jaxfpt.io.request import Request, listed

_RADIANS_IN = {"radians": 1.0, "degrees": math.pi / 180}
# No angle is further from 0 than one and a half turns, as a target plus an error may be.
LARGEST = 3 * math.pi
# What a column's values are like is judged only from this many trials, and its range from many.
_FEWEST, _MANY = 10, 50
# Whether angles stop short at the ends of a half circle is judged from bands of this width. They
# do if none is beyond by more than rounding, where the trend of the bands expects several.
_BAND, _ROUNDING, _SEVERAL = math.pi / 12, 0.01, 6


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Radians without their whole turns, and so from -pi to pi."""
    return angles - 2 * math.pi * np.round(angles / (2 * math.pi))


def mean_vector(angles: np.ndarray) -> complex:
    """A number whose angle is the circular mean, and whose size is the mean resultant length."""
    return complex(np.exp(1j * angles).mean())


def are_in(table: pd.DataFrame) -> bool:
    """Whether the choices of a checked table are angles."""
    return labels.ANGLES in table.attrs and "choice" in table


def were_doubled(table: pd.DataFrame) -> bool:
    """Whether the choices of a checked table were orientations."""
    return 180 in table.attrs.get(labels.ANGLES, ())


def fill_half_a_circle(angles: np.ndarray) -> bool:
    """Whether radians reach the ends of 0 to pi, or of -pi/2 to pi/2, and never pass them."""
    for middle in (0, math.pi / 2):
        room = math.pi / 2 - np.abs(wrapped(angles - middle))
        last, before = (int(np.sum(np.maximum(room, 0) // _BAND == i)) for i in (0, 1))
        if room.min() > -_ROUNDING and last * min(last / max(before, 1), 1) >= _SEVERAL:
            return True
    return False


def stay_in_half_a_circle(angles: np.ndarray) -> bool:
    """Whether many radians are all within 0 to pi, or all within -pi/2 to pi/2."""
    furthest = (np.abs(wrapped(angles - x)).max(initial=0) for x in (0, math.pi / 2))
    return len(angles) >= _MANY and min(furthest) < math.pi / 2 + _ROUNDING


def _numbers(column: pd.Series) -> pd.Series:
    advice = f". Otherwise name the column of angles with {argument('choice')}"
    return columns.only_numbers(column, "an angle", advice)


def _subtracted_columns(table: pd.DataFrame, choice: Hashable) -> list[Hashable]:
    """The two columns whose difference `choice` asks for; or none."""
    for sides in Wanted(str(choice), None).differences():
        if None not in (both := [names.find(x, table.columns) for x in sides]):
            return list(both)
    return []


def _likely_unit(column: pd.Series) -> str:
    sizes = pd.to_numeric(column, errors="coerce").abs()
    return "radians" if sizes.quantile(0.8) <= 2 * math.pi else "degrees"


def subtracted(
    table: pd.DataFrame, request: Request, candidates: list[Hashable]
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Add the difference of two angles that `request.choice` asks for, as the only candidate."""
    if candidates or not (both := _subtracted_columns(table, request.choice)):
        return table, candidates
    if request.angles is None:
        cause = f"the response {request.choice!r} is a difference, which only angles can be"
        raise suggestion(f"{cause}. Give their unit", "angles", _likely_unit(table[both[0]]))
    response, target = (_numbers(table[name]) for name in both)
    return table.assign(**{str(request.choice): response - target}), [request.choice]


def _refuse_too_large(values: pd.Series, unit: str, is_response: bool) -> None:
    if not (bad := values.abs() * _RADIANS_IN[unit] > LARGEST).any():
        return
    cause = (
        f"column {values.name!r} holds {values[bad].iloc[0]:g} "
        f"{columns.describe_rows(values, bad)}, which is too large for an angle in {unit}"
    )
    if values[bad].nunique() == 1 and is_response:
        code = {str(values.name): values[bad].iloc[0]}
        raise suggestion(f"{cause}. If it means that there was no response", "no_response", code)
    if unit == "radians" and is_response:
        raise suggestion(f"{cause}. For degrees", "angles", "degrees")
    raise ValueError(
        f"{cause}. Every column of angles must be in the same unit. If that value stands for a "
        f"missing one, say so with {argument('missing')}"
    )


def _check_responses(values: pd.Series, unit: str, wrap: int | None) -> None:
    _refuse_too_large(values, unit, is_response=True)
    if len(values) < _FEWEST:
        return
    is_small = values.abs().max() <= LARGEST
    if (values % 1 == 0).all() and (is_small or values.nunique() <= 2):
        raise ValueError(
            f"column {values.name!r} holds {columns.listed(labels.plain(np.unique(values)), 6)}, "
            "which are the codes of choices and not angles. Name the column of angles with "
            f"{argument('choice')}, or use a model of choices and leave out {argument('angles')}"
        )
    span = f"from {values.min():.3g} to {values.max():.3g}"
    if unit == "degrees" and is_small:
        cause = f"column {values.name!r} runs only {span}, which looks like radians and not degrees"
        raise suggestion(f"{cause}. If so", "angles", "radians")
    radians = values.to_numpy() * _RADIANS_IN[unit]
    _check_wrap(radians, wrap, f"angles in column {values.name!r} run {span}")


def _check_wrap(radians: np.ndarray, wrap: int | None, span: str) -> None:
    """Stop at angles that may be orientations or directions, unless `wrap` says which."""
    advice = (
        f"If they are orientations, for which 0 and 180 degrees are the same: "
        f"{argument('wrap', 180)}. If they are directions after all: {argument('wrap', 360)}"
    )
    if wrap is None and (stay_in_half_a_circle(radians) or fill_half_a_circle(radians)):
        # Precise directions stay within half of the circle too, but do not fill it.
        likely = {"wrap": 180} if fill_half_a_circle(radians) else {}
        raise Unclear(f"the {span}, all within half of the circle. {advice}", **likely)
    if wrap == 180 and np.ptp(radians) > 1.5 * math.pi:
        notice(
            f"The {span}, which is more than orientations need. If they are directions, or were "
            f"doubled already, as simulated ones are, leave out {argument('wrap', 180)}"
        )


def check(answered: pd.DataFrame, choice: Hashable, request: Request, is_new: bool) -> None:
    """Stop at responses that are not the angles that they were said to be.

    `is_new` says that their column is a difference, which the source did not have.
    """
    assert request.angles is not None
    response, *target = _subtracted_columns(answered, choice) if is_new else [choice]
    _check_responses(_numbers(answered[response]), request.angles, request.wrap)
    for name in target:
        _refuse_too_large(_numbers(answered[name]), request.angles, is_response=False)


@contextmanager
def suggested_for(column: pd.Series) -> Iterator[None]:
    """To an error about too many choices, add that they may be angles, if they look it."""
    try:
        yield
    except ValueError as error:
        sizes = pd.to_numeric(column, errors="coerce").abs()
        may_be = sizes.nunique() > _FEWEST and sizes.quantile(0.8) <= 360
        if isinstance(error, Unclear) or not may_be:
            raise
        message = f"{error}. If they are the angles of a continuous report"
        raise suggestion(message, "angles", _likely_unit(column)) from None


def _factor(request: Request) -> float:
    assert request.angles is not None
    return _RADIANS_IN[request.angles] * (2 if request.wrap == 180 else 1)


def as_radians(column: pd.Series, request: Request) -> tuple[np.ndarray, dict[str, list[Label]]]:
    """Code the responses as radians round the whole circle."""
    assert request.angles is not None
    if request.wrap == 180:
        notice("The orientations are doubled, so that 180 degrees are a whole turn of 2 pi radians")
    radians = wrapped(_numbers(column).to_numpy() * _factor(request))
    return radians, {labels.ANGLES: [request.angles, int(request.wrap or 360)]}


def with_other_columns(
    table: pd.DataFrame, request: Request, responses: list[Hashable]
) -> pd.DataFrame:
    """The table with its `angle_columns` in the unit that the responses get."""
    converted = {}
    for typed in listed(request.angle_columns):
        assert request.angles is not None
        name = columns.look_up(typed, table.columns, f"in {argument('angle_columns')}, ")
        if name in responses:
            raise ValueError(
                f"{argument('angle_columns')} is for angles other than the response, such as the "
                f"target, so leave {name!r} out of it"
            )
        values = _numbers(table[name])
        _refuse_too_large(values, request.angles, is_response=False)
        converted[name] = values * _factor(request)
    return columns.replaced(table, converted) if converted else table


def look_like_angles(column: pd.Series, were_read: bool) -> bool:
    """Whether the column of choices that is passed to `fit` can only be one of angles."""
    if column.dtype.kind not in "iuf":
        return False
    if were_read:  # The user may have put codes in their place since.
        return bool((column % 1 != 0).any())
    return column.nunique() > labels.MOST_FOUND
