"""Leave-one-out cross-validation of a posterior (Vehtari, Gelman and Gabry 2017)."""

import warnings
from typing import NamedTuple

import arviz
import numpy as np

from jaxfpt.bayes import output
from jaxfpt.bayes.tables import Posterior

# Trials are taken this many at a time, which bounds the memory.
_STRIDE = 256
# While no draw's weight is over this many times the mean, the plain estimate is reliable.
_EVEN = 10.0
_HIGHEST_K = 0.7


class LeftOut(NamedTuple):
    """Each trial's log predictive density, given all the other trials and given all of them."""

    without: np.ndarray
    within: np.ndarray
    is_doubtful: np.ndarray  # whether its Pareto k is too high for the first to be trusted


def _smoothed(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's estimates and Pareto k for the log-likelihoods `[chain, draw, trial]`."""
    data = output.from_groups({"log_likelihood": {"rt": scores}})
    with warnings.catch_warnings(action="ignore"):
        loo = arviz.loo(data, pointwise=True, reff=1.0)
    return np.ravel(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i), np.ravel(loo.pareto_k)


def left_out(posterior: Posterior, name: str) -> LeftOut:
    """Estimate by importance sampling. `name` is what an error calls the posterior."""
    if posterior["posterior"].attrs.get("likelihood") == "stand-in":
        raise ValueError(
            f"{name} was sampled on a stand-in for the likelihood, which is not accurate trial by "
            "trial, as LOO needs it to be. Fit it with exact=True"
        )
    if not hasattr(posterior, "log_likelihood"):
        raise ValueError(f"{name} has no log-likelihoods for LOO. Fit it with log_likelihood=True")
    everything = posterior["log_likelihood"]["rt"].values
    without, within, highest = np.empty((3, everything.shape[2]))
    for first in range(0, len(without), _STRIDE):
        part = slice(first, first + _STRIDE)
        lowest = everything[..., part].min((0, 1))
        weights = np.exp(np.maximum(lowest - everything[..., part], -600))
        highest[part] = 1 / weights.mean((0, 1))
        without[part] = lowest + np.log(highest[part])
        within[part] = lowest + np.log(np.reciprocal(weights, out=weights).mean((0, 1)))
    uneven, pareto_k = np.flatnonzero(highest > _EVEN), np.zeros(len(without))
    for first in range(0, len(uneven), _STRIDE):
        some = uneven[first : first + _STRIDE]
        scores = everything[..., some]
        output.break_ties(scores)
        without[some], pareto_k[some] = _smoothed(scores)
    return LeftOut(without, within, pareto_k > _HIGHEST_K)
