"""Notices about fixations whose codes seem to be wrong."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.study import Study


def _if_rare(sides: np.ndarray, study: Study) -> float | None:
    """The share of choices on these sides, which are 1, -1 or 0; None unless it is under chance."""
    agreement = sides * (2 * study.table["choice"] - 1)
    total, count = agreement.sum(), agreement.abs().sum()
    return (1 + total / count) / 2 if total < -3 * np.sqrt(count) else None


def notices(study: Study) -> Iterator[str]:
    """Yield a notice if gaze is always on one side, or if choices go against it or the values."""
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
                f"Column({column!r}, {{LEFT: 1, RIGHT: -1}})",
                f'--column "{name}={column}; LEFT=1; RIGHT=-1"',
            )
            + ", in which LEFT and RIGHT are the column's own codes."
        )
        return
    if (share := _if_rare(np.sign(looks[flat.firsts + flat.lengths - 1]), study)) is not None:
        yield (
            "The item that was looked at last is chosen in only "
            f"{share:.0%} of the trials, where people usually choose "
            "it. If left and right are reversed in the choices or in the fixations, the estimates "
            "are wrong. The upper boundary must be the choice of the left item "
            f"({typed('upper=', '--upper')}), and 1 in {name} a look at it."
        )
    elif {"left", "right"} <= specification.covariates.keys():
        better = np.sign(specification.covariates["left"] - specification.covariates["right"])
        if (share := _if_rare(better, study)) is not None:
            yield (
                f"The item of higher value is chosen in only {share:.0%} of the trials. If the "
                "columns of left and right are exchanged, the estimates are wrong."
            )
