"""The estimates of each group as arrays."""

from typing import NamedTuple

import numpy as np

from jaxfpt.design.contaminants import SHARES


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
