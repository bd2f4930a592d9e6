"""Where each response falls in its own fitted distribution: its time, and then its choice.

In that order, each uses only what had happened by the time of the response. So they are right for
fixations, which end with the trial, and for learning, where a trial depends on those before it.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxfpt.design.response_columns import Place
from jaxfpt.design.study import Study
from jaxfpt.results import recorded
from jaxfpt.results.recorded import RecordedResponses
from jaxfpt.results.result import Fitted

# No residual is further from 0 than about 8.
_SMALLEST = 1e-15


class Positions(NamedTuple):
    """The fitted model's view of each trial of a study. It is NaN in a group with no fit."""

    # The probability of a response before this one; for a miss, that of any response.
    earlier: np.ndarray
    # These two are the `Place` of each response, given its time. A miss has zeros.
    shares: np.ndarray
    fractions: np.ndarray


def _evaluated(study: Study, model: RecordedResponses, deadlines: np.ndarray) -> Positions:
    missed, responses = np.isnan(model.rt), study.specification.responses
    times = np.where(missed, np.nanmax(model.rt, initial=1), model.rt)
    with np.errstate(invalid="ignore"):
        place = responses.place(
            partial(model.logpdf, times), model.choice, study.censoring.go_no_go
        )
    earlier = np.clip(model.cdf(np.where(missed, deadlines, model.rt)), 0, 1)
    return Positions(earlier, *(np.where(missed[:, None], 0, x) for x in place))


def positions(study: Study, fit: Fitted) -> Positions:
    """Evaluate the fitted model in every trial of a study that has its responses."""
    study.refuse_copies()
    deadlines, wholes = study.censoring.deadlines(study.table), list[np.ndarray]()
    for rows, padded in recorded.blocks(study, fit.groups()):
        parts = _evaluated(study, fit.recorded(study, padded), deadlines[padded])
        wholes = wholes or [np.full((len(study.table), *x.shape[1:]), np.nan) for x in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[rows] = part[: len(rows)]
    return Positions(*wholes)


def quantile_residuals(study: Study, found: Positions, key: jax.Array) -> dict[str, np.ndarray]:
    """Residuals that are standard normal if the model is right (Dunn and Smyth 1996).

    A miss or a choice covers a range of probabilities, from which one is drawn.
    """
    missed = study.table["rt"].isna().to_numpy()
    for_time, for_choice = np.asarray(jax.random.uniform(key, (2, len(missed))))
    levels = {"time": found.earlier + missed * for_time * (1 - found.earlier)}
    place, choice = Place(found.shares, found.fractions), study.table["choice"].to_numpy(float)
    if (level := study.specification.responses.residual(place, choice, for_choice)) is not None:
        levels["choice"] = np.where(missed, np.nan, level)
    return {name: ndtri(np.clip(x, _SMALLEST, 1 - _SMALLEST)) for name, x in levels.items()}
