"""Checks of responses that are angles: their range, and what they are measured from."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.study import RESPONSES, Study
from jaxfpt.fitting.notices import wording
from jaxfpt.io import angles, labels

# The directions of the responses are judged only from this many of them.
_FEWEST = 60
# Another reading of a column is better if it adds this much to the mean resultant length.
_CLEARLY = 0.2
# Rayleigh's statistic is below these in 99% of uniform samples, and in all but two in a million.
_RAYLEIGH, _CERTAIN_RAYLEIGH = 4.6, 13
# Angles have no direction below this mean resultant length, which unbalanced targets can give.
_WEAK = 0.25
# The radians of the doubled angle, or of the angle, in each unit that a column of targets may have.
_UNITS = (1, 2, np.pi / 180, np.pi / 90)


def _responses(study: Study) -> np.ndarray:
    return study.table["choice"].dropna().to_numpy(float)


def _follow(study: Study, target: np.ndarray, usual: np.ndarray | float) -> bool:
    """Whether the responses gather far closer round this target than round the usual one."""
    errors = [(study.table["choice"] - x).dropna().to_numpy(float) for x in (target, usual)]
    if len(errors[0]) < _FEWEST:
        return False
    length, usual_length = (abs(angles.mean_vector(x)) for x in errors)
    # A column that the responses follow exactly is a copy of them.
    least = max(usual_length + _CLEARLY, np.sqrt(_CERTAIN_RAYLEIGH / len(errors[0])))
    return bool(least < length < 0.999)


def _refuse_other_reading(study: Study, name: str) -> None:
    """Stop if the responses follow some multiple of the target's column, and not the column."""
    target, column = study.specification.covariates[name], study.specification.columns[name].name
    listing = typed("read_trials(angle_columns=)", "--angle-columns")
    readings = {
        2: f"follow twice that column. If they are orientations, it must be doubled as they were: "
        f"name it in {listing}",
        0: f"cluster in one direction whatever it holds. If they are errors, and so are measured "
        f"from the target already, fix {name} at 0 or estimate it",
        -1: "follow its mirror image. Measure both in the same sense of rotation",
    }
    for factor, reading in readings.items():
        if _follow(study, factor * target, target):
            raise ValueError(f"{name} is the column {column!r}, but the responses {reading}")


def _with_a_target(name: str, column: str) -> str:
    errors = typed(f"read_trials(choice='RESPONSE - {column}')", f'--choice "RESPONSE - {column}"')
    naming = typed(f"params={{{name!r}: Column({column!r})}}", f"--column {name}={column}")
    return f"fit the errors ({errors}), or give the model the target ({naming})"


def _has_one_direction(study: Study, name: str | None) -> bool:
    varies = [p.name for p in study.specification.estimated if not p.design.is_constant]
    return name is not None and name not in (*varies, *study.specification.columns)


def _has_no_direction(responses: np.ndarray) -> bool:
    return abs(angles.mean_vector(responses)) < max(np.sqrt(_RAYLEIGH / len(responses)), _WEAK)


def _are_spread(study: Study) -> np.ndarray:
    """For each group, whether its responses are spread almost evenly round the circle."""
    choice = study.table["choice"].to_numpy(float)
    groups = [x[~np.isnan(x)] for x in (choice[rows] for rows in study.members())]
    return np.array([len(x) >= _FEWEST and _has_no_direction(x) for x in groups])


def _refuse_unused_target(study: Study, name: str) -> None:
    for column, values in study.table.drop(columns=list(RESPONSES)).select_dtypes("number").items():
        targets = values.to_numpy(float, na_value=np.nan)
        if column not in study.by and any(_follow(study, unit * targets, 0.0) for unit in _UNITS):
            raise ValueError(
                f"the responses follow the column {column!r}, but the model has one direction for "
                f"every trial. So {_with_a_target(name, str(column))}"
            )


def _reading_orientations() -> str:
    return typed("read_trials(..., angles='radians', wrap=180)", "--wrap 180")


def refuse_mismeasured(study: Study) -> None:
    """Stop at absolute errors, undoubled orientations, and a target that is misread or unused."""
    specification = study.specification
    if not specification.responses.are_angles or len(choices := _responses(study)) < _FEWEST:
        return
    name = specification.argument_with("angle")
    has_signs = np.any((choices < 0) & (choices > 0.02 - np.pi))
    crowd_at_0 = np.median(choices) < 0.4 * np.quantile(choices, 0.95)
    if _has_one_direction(study, name) and crowd_at_0 and not has_signs:
        raise ValueError(
            "no response is negative, and they crowd at 0, as absolute errors do. The model needs "
            "errors with their signs, which "
            + typed("read_trials(choice='response - target')", '--choice "response - target"')
            + " gives"
        )
    if not study.table.attrs.get(labels.ANGLES) and angles.fill_half_a_circle(choices):
        raise ValueError(
            "the responses fill just half of the circle, as orientations do. For orientations: "
            f"{_reading_orientations()}. If they are directions, give 360 in place of 180"
        )
    if name in specification.columns:
        _refuse_other_reading(study, name)
    elif name and _has_one_direction(study, name) and _are_spread(study).any():
        _refuse_unused_target(study, name)


def notices(study: Study) -> Iterator[str]:
    """Yield the notices about angles, which do not depend on the estimates."""
    if not study.specification.responses.are_angles:
        return
    if not study.table.attrs.get(labels.ANGLES) and angles.stay_in_half_a_circle(_responses(study)):
        yield (
            "The responses stay within half of the circle, and are taken for precise directions. "
            f"For orientations: {_reading_orientations()}."
        )
    name = study.specification.argument_with("angle")
    if name and _has_one_direction(study, name) and (spread := _are_spread(study)).any():
        yield (
            "The responses are spread almost evenly round the circle"
            f"{wording.in_groups(study, spread)}, so the model takes them for guesses. If the "
            f"target differs between trials, {_with_a_target(name, 'target')}."
        )
