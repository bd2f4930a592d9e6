"""Notices about responses that are angles: their range, and what they are measured from."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.study import Study
from jaxfpt.diagnostics import wording
from jaxfpt.trials import angles, labels

# The directions of the responses are judged only from this many of them.
_FEWEST = 50
# Another reading of a column is better if it adds this much to the mean resultant length.
_CLEARLY = 0.2
# Angles have no direction if Rayleigh's statistic is below this, as in 99% of uniform samples.
_RAYLEIGH = 4.6
# Nor do they below this mean resultant length, which a few unbalanced targets can give.
_WEAK = 0.25


def _other_reading(study: Study, name: str, choice: np.ndarray) -> Iterator[str]:
    """Yield a notice if the responses follow some multiple of a column, and not the column."""
    specification, answered = study.specification, ~np.isnan(choice)
    target, column = specification.covariates[name][answered], specification.columns[name].name
    listing = typed("read_trials(angle_columns=)", "--angle-columns")
    readings = {
        2: f"follow twice that column. If they are orientations, it must be doubled as they were: "
        f"name it in {listing}",
        0: f"cluster in one direction whatever it holds. If they are errors, and so are measured "
        f"from the target already, fix {name} at 0 or estimate it",
        -1: "follow its mirror image. Check that both are measured in the same sense of rotation",
    }
    lengths = {x: abs(angles.mean_vector(choice[answered] - x * target)) for x in (1, *readings)}
    if lengths[best := max(lengths, key=lengths.__getitem__)] > lengths[1] + _CLEARLY:
        yield f"The model takes {name} from column {column!r}, but the responses {readings[best]}."


def _no_direction(study: Study, name: str, choice: np.ndarray) -> Iterator[str]:
    """Yield a notice if a model with one direction is fitted to angles that have none."""
    groups = [x[~np.isnan(x)] for x in (choice[rows] for rows in study.members())]
    even = [
        len(x) >= _FEWEST and abs(angles.mean_vector(x)) < max(np.sqrt(_RAYLEIGH / len(x)), _WEAK)
        for x in groups
    ]
    if any(even):
        errors = typed("read_trials(choice='response - target')", '--choice "response - target"')
        column = typed(f"params={{{name!r}: Column('target')}}", f"--column {name}=target")
        yield (
            f"The responses are spread almost evenly round the circle"
            f"{wording.in_groups(study, np.array(even))}, so the model can only take them for "
            f"guesses. If the target differs between trials, fit the errors ({errors}), or give "
            f"the model the target ({column})."
        )


def _are_sizes(given: np.ndarray) -> bool:
    """Whether angles are never negative, and are more common near 0 than if they were uniform."""
    if len(given) < _FEWEST or np.any((given < 0) & (given > 0.02 - np.pi)):
        return False
    return bool(np.quantile(given, 0.3) < 0.2 * np.quantile(given, 0.95))


def notices(study: Study) -> Iterator[str]:
    """Yield the notices about angles, which do not depend on the estimates."""
    specification, choice = study.specification, study.table["choice"].to_numpy(float)
    if not specification.is_angular:
        return
    given = choice[~np.isnan(choice)]
    if not study.table.attrs.get(labels.ANGLES) and angles.stay_in_half_a_circle(given):
        reading = typed("read_trials(..., angles='radians', wrap=180)", "--wrap 180")
        yield (
            "The responses stay within half of the circle, as orientations do. The model takes "
            "them for directions, which would make orientations seem twice as precise. For "
            f"orientations: {reading}."
        )
    if _are_sizes(given):
        yield (
            "No response is negative, and they crowd at 0, as absolute errors do. The model needs "
            "errors with their signs: without them it finds a bias that is not there."
        )
    if (name := specification.argument_with("angle")) is None or len(given) < _FEWEST:
        return
    varies = any(p.name == name and not p.design.is_constant for p in specification.estimated)
    if name in specification.columns:
        yield from _other_reading(study, name, choice)
    elif not varies:
        yield from _no_direction(study, name, choice)
