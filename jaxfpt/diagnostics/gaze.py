"""Refusing fixations, choices or values whose left and right are miscoded."""

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.study import Study
from jaxfpt.diagnostics import direction

# Among this many fixations, some are on each item.
_FEWEST = 30


def refuse_miscoded(study: Study) -> None:
    """Stop if gaze is always on one side, or if choices go against it or against the values."""
    specification = study.specification
    name = specification.argument_with("gaze")
    if specification.series is None or name not in specification.series.flat:
        return
    flat = specification.series.flat[name]
    looks, column = flat.entries.to_numpy(), flat.entries.name
    if len(looks) >= _FEWEST and not looks.min() < 0 < looks.max():
        raise ValueError(
            f"the fixations in column {column!r} are never on the "
            f"{'right' if looks.max() > 0 else 'left'} item. In {name}, 1 is the left item, -1 the "
            "right, and 0 neither. Say what the codes stand for with "
            + typed(
                f"Column({column!r}, {{LEFT: 1, RIGHT: -1}})",
                f'--column "{name}={column}; LEFT=1; RIGHT=-1"',
            )
            + ", in which LEFT and RIGHT are the column's own codes"
        )
    chosen = 2 * study.table["choice"].to_numpy(float) - 1
    left, right = (specification.covariates.get(side, 1.0) for side in ("left", "right"))
    upper = f"the upper boundary must be the choice of the left item ({typed('upper=', '--upper')})"
    if direction.is_negative(chosen * np.sign(left - right)):
        raise ValueError(
            f"the item of lower value is chosen far more often than the other, but {upper}, and "
            "the argument left its value. If the task was to choose the worse, negate the values"
        )
    # Gaze makes an item of negative value less attractive.
    last = looks[flat.firsts + flat.lengths - 1]
    if direction.is_negative(chosen * np.sign(last * (left + right))):
        raise ValueError(
            "choices go against the last fixation far more often than with it, so left and right "
            f"are reversed in one of them: {upper}, and 1 in {name} a look at it"
        )
