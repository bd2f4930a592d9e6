"""Notices about fixations whose codes seem to be wrong."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.study import Study


def notices(study: Study) -> Iterator[str]:
    """Yield a notice if gaze is always on one side, or if choices go against the last look."""
    specification = study.specification
    name = specification.argument_with("gaze")
    if specification.series is None or name not in specification.series.flat:
        return
    flat = specification.series.flat[name]
    looks, column = flat.entries.to_numpy(), flat.entries.name
    if not looks.min() < 0 < looks.max():
        yield (
            f"The fixations in column {column!r} are never on the "
            f"{'right' if looks.max() > 0 else 'left'} item. In {name}, 1 is the left item, -1 the "
            "right, and 0 neither, so a code of 0 for the right item gives the wrong model. Say "
            "what the codes stand for with "
            + typed(
                f"Column({column!r}, {{1: 1, 0: -1}}).", f'--column "{name}={column}; 1=1; 0=-1".'
            )
        )
        return
    agreement = np.sign(looks[flat.firsts + flat.lengths - 1]) * (2 * study.table["choice"] - 1)
    count = agreement.abs().sum()
    if agreement.sum() < -3 * np.sqrt(count):
        yield (
            "The item that was looked at last is chosen in only "
            f"{(1 + agreement.sum() / count) / 2:.0%} of the trials, where people usually choose "
            "it. If left and right are reversed in the choices or in the fixations, the estimates "
            "are wrong. The upper boundary must be the choice of the left item "
            f"({typed('upper=', '--upper')}), and 1 in {name} a look at it."
        )
