"""The ways in which a group's trials may depart from their model, each with its words.

Each way has a term for every trial, whose mean is 0 if the model is right. They are those of
Neyman's smooth test: Legendre polynomials of the time's position in its own distribution, and the
surprise of the choice, alone and times those polynomials. An angle has polynomials of its own.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from jaxfpt.checking.residuals import Positions
from jaxfpt.design.study import Study
from jaxfpt.io import labels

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
# Within one condition, only this many of the first of each are looked at.
_IN_A_CONDITION = 2
# A numeric column with more values than this is cut into bins, and another is not looked at.
_MOST_VALUES, _BINS, _MOST_LEVELS = 8, 4, 24
_FEWEST_TRIALS = 10


class Departure(NamedTuple):
    terms: np.ndarray  # for each trial; their sum has a variance of about 1 if the model is right
    words: tuple[str, str]  # if that sum is too high, and if it is too low
    where: str  # the condition, as the end of a sentence; empty for all trials

    def described(self, total: float) -> str:
        return f"{self.words[int(total < 0)]} than the model predicts{self.where}"


def _polynomials(earlier: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """Orthonormal polynomials `[degree, trial]`. A miss has their means over all later times."""
    x, each = 2 * earlier - 1, np.diag(np.sqrt(2 * np.arange(len(_OF_TIMES) + 1) + 1))
    beyond = -legendre.legval(x, legendre.legint(each, lbnd=1)) / np.maximum(1 - x, 1e-300)
    return np.where(missed & (x < 1 - 1e-9), beyond, legendre.legval(x, each))


def _conditions(table: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """The trials at each level of each column, with the words that say where they are."""
    for name, column in table.items():
        is_binned = column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES
        levels = pd.qcut(column, _BINS, labels=False, duplicates="drop") if is_binned else column
        codes, values = pd.factorize(levels, sort=is_binned)
        for code, value in enumerate(
            labels.plain(values) if 1 < len(values) <= _MOST_LEVELS else ()
        ):
            if (rows := codes == code).sum() >= _FEWEST_TRIALS:
                own = column[rows]
                shown = f"{own.min():.3g} to {own.max():.3g}" if is_binned else value
                yield f" where {name} is {shown}", rows


def _responses(study: Study, rows: np.ndarray, shares: np.ndarray) -> Mapping[str, np.ndarray]:
    """Kinds of response, each marked by `[trial, choice]`."""
    options, codes = study.specification.options, np.array(study.specification.choices)
    if not shares.size:
        return {}
    # Of two choices, one tells all.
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


def of_group(
    study: Study, rows: np.ndarray, found: Positions, conditions: pd.DataFrame
) -> list[Departure]:
    """The departures of the group with these rows, in all its trials and in each condition."""
    rt, choice = (study.table[name].to_numpy(float)[rows] for name in ("rt", "choice"))
    polynomials, shares = _polynomials(found.earlier[rows], np.isnan(rt)), found.shares[rows]
    # Each has its degree, its terms, their variances under the model, and its words.
    parts = [(i, polynomials[i + 1], np.ones(len(rows)), x) for i, x in enumerate(_OF_TIMES)]
    for kind, marks in _responses(study, rows, shares).items():
        chance = (shares * marks).sum(1)
        surprise = (marks & (choice[:, None] == study.specification.choices)).any(1) - chance
        for i, (high, low) in enumerate(_OF_CHOICES):
            variances = chance * (1 - chance) * polynomials[i] ** 2
            parts.append(
                (i, surprise * polynomials[i], variances, (high.format(kind), low.format(kind)))
            )
    for fractions in found.fractions[rows].T:
        answered = ~np.isnan(rt)
        of_angle = _polynomials(fractions, np.zeros(len(rows), bool)) * answered
        for (i, j), words in _OF_ANGLES.items():
            variances = answered * polynomials[j] ** 2
            parts.append((i + j - 1, of_angle[i] * polynomials[j], variances, words))
    departures = []
    for where, own in [("", np.ones(len(rows), bool)), *_conditions(conditions.iloc[rows])]:
        for degree, terms, variances, words in parts:
            if not where or degree < _IN_A_CONDITION:
                # The 1 keeps a single rare response from outweighing all else.
                scaled = terms * own / np.sqrt(1 + variances[own].sum())
                departures.append(Departure(scaled, words, where))
    return departures
