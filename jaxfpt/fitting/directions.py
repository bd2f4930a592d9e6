"""Starting values for a parameter that is a direction.

Its likelihood repeats with every turn, and has many false peaks in the slope of a covariate. So a
few regressions of the responses on its design are tried, and the one that is nearest to them wins.
"""

from collections.abc import Iterator

import numpy as np

from jaxfpt.design.specification import Estimated
from jaxfpt.fitting.coordinates import Anchors

# The slopes that a covariate has if it is the target: in radians, mirrored, as an orientation, and
# in degrees.
_SLOPES = (1.0, -1.0, 2.0, np.pi / 180, np.pi / 90)


def _trends(parameter: Estimated, anchors: Anchors) -> Iterator[np.ndarray | float]:
    """What the direction may follow, as `[group, trial]`: nothing, a covariate, or all of them."""
    yield 0.0
    graded = ~np.isin(parameter.design.matrix, (-1, 0, 1)).all(0)
    covariates = (np.linalg.pinv(anchors.to_terms).mT @ anchors.basis).swapaxes(0, 1)[graded]
    for covariate in [*covariates, *[covariates.sum(0)] * (len(covariates) > 1)]:
        yield from (slope * covariate for slope in _SLOPES)


def start(
    parameter: Estimated, anchors: Anchors, angles: np.ndarray, real: np.ndarray
) -> np.ndarray:
    """Anchor values `[group, anchor]` for responses `[group, trial]`, of which some are `real`."""

    def regressed(values: np.ndarray) -> np.ndarray:
        return anchors.nearest(values[..., None])[0]

    candidates = []
    for trend in _trends(parameter, anchors):
        left = np.exp(1j * (angles - trend))
        offset = np.angle(left.sum(1, where=real, keepdims=True))
        left *= np.exp(-1j * offset)
        common, sines = regressed(trend + offset * real), regressed(left.imag)
        # The second gives each level of a factor its own circular mean.
        candidates += [common + sines, common + np.arctan2(sines, regressed(left.real))]
    each = np.stack(candidates, axis=1)
    closeness = np.cos(angles[:, None] - each @ anchors.basis).sum(2, where=real[:, None])
    best = each[np.arange(len(each)), closeness.argmax(1)]
    if np.isfinite(middle := (parameter.allowed.low + parameter.allowed.high) / 2):
        best -= 2 * np.pi * np.round((best - middle) / (2 * np.pi))
    return best
