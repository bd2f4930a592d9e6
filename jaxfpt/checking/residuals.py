"""Where each response falls in its fitted distribution, and how trials may depart from their model.

A response is placed by its time, and then by its choice. In that order, each uses only what had
happened by the time of the response. So they are right for fixations, which end with the trial, and
for learning, where a trial depends on those before it.

Each departure has a term for every trial, whose mean is 0 if the model is right. They are those of
Neyman's smooth test: Legendre polynomials of the time's position in its own distribution, and the
surprise of the choice, alone and times those polynomials. An angle has polynomials of its own.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy.special import ndtri

from jaxfpt.design.response_columns import Place
from jaxfpt.design.study import Study
from jaxfpt.io import labels
from jaxfpt.results import recorded
from jaxfpt.results.recorded import RecordedResponses
from jaxfpt.results.result import Fitted
from jaxfpt.results.states import OverStates

# No residual is further from 0 than about 8.
_SMALLEST = 1e-15

# The words for a sum of terms that is too high and for one that is too low, by degree from 1.
_OF_TIMES = (
    ("responses are slower", "responses are faster"),
    ("times are more spread out", "times are less spread out"),
    # The sign of a higher degree has no plain meaning once a lower one is off.
    *[("times have a different shape", "times have a different shape")] * 2,
)
# The same for a choice, by degree from 0.
_OF_CHOICES = (
    ("{} are more common", "{} are less common"),
    ("{} are slower", "{} are faster"),
    ("{} are more spread out in time", "{} are less spread out in time"),
)
# The same for an angle, by its degree and that of the time.
_OF_ANGLES = {
    (1, 0): ("angles are larger", "angles are smaller"),
    (2, 0): ("angles are more spread out", "angles are less spread out"),
    (2, 1): ("large errors are slower", "large errors are faster"),
    (3, 0): ("angles have a different shape", "angles have a different shape"),
    (4, 0): ("angles have a different shape", "angles have a different shape"),
}
# The same for a further part, such as a rating, whose name they follow.
_OF_PARTS = {
    (1, 0): ("are higher", "are lower"),
    (2, 0): ("are more spread out", "are less spread out"),
    (1, 1): ("rise more with the time", "fall more with the time"),
}
# Within one condition, only this many of the first of each are looked at.
_IN_A_CONDITION = 2
# A numeric column with more values than this is cut into bins, and another is not looked at.
_MOST_VALUES, _BINS, _MOST_LEVELS = 8, 4, 24
_FEWEST_TRIALS = 10


class Positions(NamedTuple):
    """Where each response of a study falls in its fitted distribution; NaN in an unfitted group."""

    # The probability of a response before this one; for a miss, that of any response.
    earlier: np.ndarray
    # These are the `Place` of each response, given its time. A miss has zeros.
    shares: np.ndarray
    fractions: np.ndarray
    spans: np.ndarray


def _evaluated(
    study: Study, model: RecordedResponses | OverStates, deadlines: np.ndarray
) -> Positions:
    rt = model.observed["rt"]
    times = np.where(missed := np.isnan(rt), np.nanmax(rt, initial=1), rt)
    with np.errstate(invalid="ignore"):
        place = study.specification.responses.place(partial(model.logpdf, times), model.observed)
    earlier = np.clip(model.cdf(np.where(missed, deadlines, rt)), 0, 1)
    return Positions(earlier, *(np.where(missed, 0, x.T).T for x in place))


def positions_of(study: Study, fit: Fitted) -> Positions:
    """Evaluate the fitted model in every trial of a study that has its responses."""
    study.refuse_copies()
    deadlines, wholes = study.censoring.deadlines(study.table), list[np.ndarray]()
    for rows, padded in recorded.blocks(study, fit.groups()):
        parts = _evaluated(study, fit.recorded(study, padded), deadlines[padded])
        wholes = wholes or [np.full((len(study.table), *x.shape[1:]), np.nan) for x in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[rows] = part[: len(rows)]
    return Positions(*wholes)


def quantile_residuals(study: Study, positions: Positions, key: jax.Array) -> dict[str, np.ndarray]:
    """Residuals that are standard normal if the model is right (Dunn and Smyth 1996).

    A miss or a choice covers a range of probabilities, from which one is drawn.
    """
    missed = study.table["rt"].isna().to_numpy()
    for_time, for_choice, *for_parts = np.asarray(
        jax.random.uniform(key, (len(study.kind.columns), len(missed)))
    )
    levels = {"time": positions.earlier + missed * for_time * (1 - positions.earlier)}
    place, choice = Place(*positions[1:]), study.table["choice"].to_numpy(float)
    if (level := study.specification.responses.residual(place, choice, for_choice)) is not None:
        levels["choice"] = np.where(missed, np.nan, level)
    for part, (low, high), uniform in zip(
        study.kind.further, np.moveaxis(place.spans, 0, -1), for_parts, strict=True
    ):
        levels[part.name] = np.where(missed, np.nan, low + uniform * (high - low))
    return {name: ndtri(np.clip(x, _SMALLEST, 1 - _SMALLEST)) for name, x in levels.items()}


class Departure(NamedTuple):
    terms: np.ndarray  # for each trial; their sum has a variance of about 1 if the model is right
    words: tuple[str, str]  # if that sum is too high, and if it is too low
    where: str  # the condition, as the end of a sentence; empty for all trials

    def described(self, total: float) -> str:
        return f"{self.words[int(total < 0)]} than the model predicts{self.where}"


def _polynomials(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The means `[degree, trial]` of orthonormal polynomials between two probabilities."""
    x, y, basis = 2 * low - 1, 2 * high - 1, np.diag(np.sqrt(2 * np.arange(len(_OF_TIMES) + 1) + 1))
    start, end = (legendre.legval(z, legendre.legint(basis)) for z in (x, y))
    return np.where(
        y - x > 1e-9, (end - start) / np.maximum(y - x, 1e-9), legendre.legval(x, basis)
    )


def _conditions(table: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """The trials at each level of each column, with the words that say where they are."""
    for name, column in table.items():
        is_binned = column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES
        levels = pd.qcut(column, _BINS, labels=False, duplicates="drop") if is_binned else column
        codes, values = pd.factorize(levels, sort=is_binned)
        if not 1 < len(values) <= _MOST_LEVELS:
            continue
        for code, value in enumerate(labels.plain(values)):
            if (rows := codes == code).sum() >= _FEWEST_TRIALS:
                inside = column[rows]
                shown = f"{inside.min():.3g} to {inside.max():.3g}" if is_binned else value
                yield f" where {name} is {shown}", rows


def _responses(study: Study, rows: np.ndarray, shares: np.ndarray) -> Mapping[str, np.ndarray]:
    """Kinds of response, each marked by `[trial, choice]`."""
    options, codes = study.specification.options, np.array(study.specification.choices)
    if not shares.size:
        return {}
    # With two choices, the second adds nothing to the first.
    named = codes if len(codes) > 2 else codes[:1]
    kinds = {
        f"{options.label(x)} responses": np.broadcast_to(codes == x, shares.shape) for x in named
    }
    favoured = shares[shares.any(1)].argmax(1)
    if options.stimulus:
        kinds["errors"] = codes != options.correct(study.table.iloc[rows])[:, None]
    elif favoured.size and favoured.min() < favoured.max():
        kinds["responses against the evidence"] = codes != codes[shares.argmax(1), None]
    return kinds


def departures_of(
    study: Study, rows: np.ndarray, positions: Positions, conditions: pd.DataFrame
) -> list[Departure]:
    """The departures of the group with these rows, in all its trials and in each condition."""
    rt, choice = (study.table[name].to_numpy(float)[rows] for name in ("rt", "choice"))
    earlier, shares, answered = positions.earlier[rows], positions.shares[rows], ~np.isnan(rt)
    # A miss stands for all later times.
    polynomials = _polynomials(earlier, np.where(answered, earlier, 1))
    # Each has its degree, its terms, their variances under the model, and its words.
    parts = [(i, polynomials[i + 1], np.ones(len(rows)), x) for i, x in enumerate(_OF_TIMES)]
    for kind, marks in _responses(study, rows, shares).items():
        chance = (shares * marks).sum(1)
        surprise = (marks & (choice[:, None] == study.specification.choices)).any(1) - chance
        for i, (high, low) in enumerate(_OF_CHOICES):
            variances = chance * (1 - chance) * polynomials[i] ** 2
            words = high.format(kind), low.format(kind)
            parts.append((i, surprise * polynomials[i], variances, words))
    for fractions in positions.fractions[rows].T:
        of_angle = _polynomials(fractions, fractions) * answered
        for (i, j), words in _OF_ANGLES.items():
            variances = answered * polynomials[j] ** 2
            parts.append((i + j - 1, of_angle[i] * polynomials[j], variances, words))
    for part, ends in zip(
        study.kind.further, np.moveaxis(positions.spans[rows], 0, -1), strict=True
    ):
        of_part = _polynomials(*ends) * answered
        for (i, j), (high, low) in _OF_PARTS.items():
            terms, words = (
                of_part[i] * polynomials[j],
                (f"{part.name}s {high}", f"{part.name}s {low}"),
            )
            parts.append((i + j - 1, terms, terms**2, words))
    departures = []
    for where, inside in [("", np.ones(len(rows), bool)), *_conditions(conditions.iloc[rows])]:
        for degree, terms, variances, words in parts:
            if not where or degree < _IN_A_CONDITION:
                # The 1 keeps a single rare response from outweighing all else.
                scaled = terms * inside / np.sqrt(1 + variances[inside].sum())
                departures.append(Departure(scaled, words, where))
    return departures
