"""The estimates of each group as arrays, and what the checks of a fit found."""

from typing import NamedTuple

import numpy as np

from jaxfpt.design.contaminants import SHARES

# A notice names at most this many influential trials of a group.
MOST_NAMED = 10


class Estimates(NamedTuple):
    """The outcome of the search, with a row for each group.

    `coefficients`, `identified` and `bounded` also have a column for each term.
    """

    coefficients: np.ndarray  # an arbitrary solution, if the optimum is not unique
    identified: np.ndarray  # whether the data determine the coefficient
    bounded: np.ndarray  # whether the coefficient is on a bound
    covariance: np.ndarray  # [group, term, term], NaN for a term with no standard error
    shares: np.ndarray  # [group, share] of the contaminants; 0 for those that the model lacks
    score: np.ndarray  # the total of the objective: a log-likelihood, where it is one
    dimension: np.ndarray  # free parameters, for AIC and BIC
    settled: np.ndarray  # whether the search reached an optimum
    message: np.ndarray

    @classmethod
    def blank(cls, groups: int, terms: int) -> "Estimates":
        return cls(
            coefficients=np.full((groups, terms), np.nan),
            identified=np.zeros((groups, terms), bool),
            bounded=np.zeros((groups, terms), bool),
            covariance=np.full((groups, terms, terms), np.nan),
            shares=np.zeros((groups, len(SHARES))),
            score=np.full(groups, np.nan),
            dimension=np.zeros(groups, int),
            settled=np.zeros(groups, bool),
            message=np.full(groups, "", object),
        )

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, 0, 1, 2))

    @property
    def converged(self) -> np.ndarray:
        return self.settled & self.identified.all(1)

    @property
    def values(self) -> np.ndarray:
        """The coefficients, with NaN for those that are not identified."""
        return np.where(self.identified, self.coefficients, np.nan)


class Influence(NamedTuple):
    """The influential trials of a fit, with a row for each group."""

    number: np.ndarray  # how many trials are influential
    trials: np.ndarray  # the positions in the group of the most extreme ones, padded with -1
    without: np.ndarray  # the coefficients without them; NaN for those that hardly move

    @classmethod
    def blank(cls, groups: int, terms: int) -> "Influence":
        nobody = np.full((groups, MOST_NAMED), -1)
        return cls(np.zeros(groups, int), nobody, np.full((groups, terms), np.nan))


class Findings(NamedTuple):
    """What the checks of a fit need from its compiled search, with a row for each group."""

    influence: Influence
    missed: np.ndarray  # the number of trials with no response that the model expects
