"""Where each response falls in its own fitted distribution: its time, and then its choice.

In that order, each uses only what had happened by the time of the response. So they are right for
fixations, which end with the trial, and for learning, where a trial depends on those before it.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri, softmax

from jaxfpt.design.study import Study
from jaxfpt.results import recorded
from jaxfpt.results.recorded import RecordedResponses
from jaxfpt.results.result import Fitted

# No residual is further from 0 than about 8.
_SMALLEST = 1e-15
# The density of an angle is taken at this many points, in blocks of fewer trials. It is too narrow
# for them if its last Fourier coefficient is over this share of its first.
_ANGLES, _ANGULAR_BLOCK, _UNRESOLVED = 512, 2**12, 1e-5


class Positions(NamedTuple):
    """The fitted model's view of each trial of a study. It is NaN in a group with no fit."""

    # The probability of a response before this one; for a miss, that of any response.
    earlier: np.ndarray
    # `[trial, choice]`: the probability of each choice at this trial's time. A miss has zeros.
    shares: np.ndarray
    # At this trial's time, the probability of an angle between this one and the point opposite the
    # mean angle. It is 0 for a miss, and where the responses are not angles.
    around: np.ndarray


def _around(model: RecordedResponses, times: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Integrate the density of each angle, given its time, through its Fourier series."""
    grid = np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)[:, None]
    waves = np.fft.rfft(softmax(np.asarray(model.logpdf(times, grid)), 0), axis=0)[1:]
    start, k = np.pi - np.angle(waves[0]), np.arange(1, len(waves) + 1)[:, None]
    change = (np.exp(1j * k * angles) - np.exp(1j * k * start)) / (1j * k)
    found = ((angles - start) % (2 * np.pi) + 2 * np.sum(waves * change, 0).real) / (2 * np.pi)
    return np.where(np.abs(waves[-2:]).max(0) < _UNRESOLVED, np.clip(found, 0, 1), np.nan)


def _evaluated(study: Study, model: RecordedResponses, deadlines: np.ndarray) -> Positions:
    specification, missed = study.specification, np.isnan(model.rt)
    earlier = model.cdf(np.where(missed, deadlines, model.rt))
    no_choices, no_angles = np.zeros((len(missed), 0)), np.zeros(len(missed))
    if len(choices := study.censoring.possible(specification.choices)) == 1:
        return Positions(earlier, no_choices, no_angles)
    times = np.where(missed, np.nanmax(model.rt, initial=1), model.rt)
    if specification.is_angular:
        return Positions(
            earlier, no_choices, np.where(missed, 0, _around(model, times, model.choice))
        )
    densities = np.stack([model.logpdf(times, np.full(len(times), x)) for x in choices], 1)
    shares = softmax(np.where(missed[:, None], 0, densities), 1) * ~missed[:, None]
    return Positions(earlier, shares, no_angles)


def positions(study: Study, fit: Fitted) -> Positions:
    """Evaluate the fitted model in every trial of a study that has its responses."""
    study.refuse_copies()
    size, count = len(study.table), len(study.censoring.possible(study.specification.choices))
    found = Positions._make(np.full(x, np.nan) for x in (size, (size, count * (count > 1)), size))
    block = _ANGULAR_BLOCK if study.specification.is_angular else recorded.BLOCK
    deadlines = study.censoring.deadlines(study.table)
    for rows, padded in recorded.blocks(study, fit.groups(), block):
        evaluated = _evaluated(study, fit.recorded(study, padded), deadlines[padded])
        for whole, part in zip(found, evaluated, strict=True):
            whole[rows] = part[: len(rows)]
    return found._replace(earlier=np.clip(found.earlier, 0, 1))


def quantile_residuals(study: Study, found: Positions, key: jax.Array) -> dict[str, np.ndarray]:
    """Residuals that are standard normal if the model is right (Dunn and Smyth 1996).

    A miss or a choice covers a range of probabilities, from which one is drawn.
    """
    missed = study.table["rt"].isna().to_numpy()
    for_time, for_choice = np.asarray(jax.random.uniform(key, (2, len(missed))))
    levels = {"time": found.earlier + missed * for_time * (1 - found.earlier)}
    if study.specification.is_angular:
        levels["choice"] = np.where(missed, np.nan, found.around)
    elif found.shares.size:
        beyond = study.table["choice"].to_numpy(float)[:, None] - study.specification.choices
        below, own = ((found.shares * which).sum(1) for which in (beyond > 0, beyond == 0))
        levels["choice"] = np.where(missed, np.nan, below + for_choice * own)
    return {name: ndtri(np.clip(x, _SMALLEST, 1 - _SMALLEST)) for name, x in levels.items()}
