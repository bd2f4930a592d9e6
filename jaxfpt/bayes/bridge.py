"""The log of a density's integral, by bridge sampling (Meng and Wong 1996).

Half of each chain fits a normal proposal, and the other half is bridged to draws from that. The
density is first averaged with its mirror image about the proposal's mean, which keeps its integral
and removes its skew (Warp-III of Meng and Schilling 2002).
"""

import math
from collections.abc import Callable

import arviz
import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import expit


def _proposal(draws: np.ndarray, effective: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of some draws, and the Cholesky factor of their covariance.

    Each correlation is shrunk by the share of their mean square that is noise (Schäfer and
    Strimmer 2005), since there may be more of them than draws.
    """
    mean, sd, size = draws.mean(0), draws.std(0), draws.shape[1]
    scaled = (draws - mean) / sd
    correlation, apart = scaled.T @ scaled / len(draws), ~np.eye(size, dtype=bool)
    noise = ((scaled**2).T @ scaled**2 / len(draws) - correlation**2) / effective
    shrinkage = min(noise[apart].sum() / np.sum(correlation[apart] ** 2), 1) if size > 1 else 0
    return mean, sd[:, None] * np.linalg.cholesky(correlation * (1 - shrinkage * apart))


def _effective_size(values: np.ndarray) -> float:
    """The effective number of `values[chain, draw]` for estimating their mean."""
    if values.shape[1] < 4 or not np.ptp(values):
        return values.size
    return min(float(arviz.ess(values, method="mean")), values.size)


def _solved(of_draws: np.ndarray, of_proposals: np.ndarray) -> tuple[float, float]:
    """The optimal bridge's estimate and its standard error (Frühwirth-Schnatter 2004).

    The arguments are the log ratios of the density to the proposal's: at draws `[chain, draw]`
    from the former, and at independent draws from the latter.
    """
    if not np.isfinite(of_proposals).any():
        return math.nan, math.inf
    offset = math.log(_effective_size(of_draws) / len(of_proposals))

    def terms(estimate: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(estimate - offset - of_draws), expit(of_proposals + offset - estimate)

    def imbalance(estimate: float) -> float:
        at_draws, at_proposals = terms(estimate)
        return math.exp(offset) * at_draws.mean() - at_proposals.mean()

    ratios = np.concatenate([of_draws.ravel(), of_proposals[np.isfinite(of_proposals)]])
    estimate = brentq(imbalance, of_draws.min() - 50, ratios.max() + 50, xtol=1e-9)
    at_draws, at_proposals = terms(estimate)
    variance = at_draws.var() / at_draws.mean() ** 2 / _effective_size(at_draws)
    variance += at_proposals.var() / at_proposals.mean() ** 2 / len(at_proposals)
    return estimate, math.sqrt(variance)


def log_integral(
    log_density: Callable[[np.ndarray], np.ndarray],
    draws: np.ndarray,
    at_draws: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Estimate the log of the integral of a density, and its standard error.

    Args:
        log_density: Evaluates points `[point, coordinate]`.
        draws: Chains `[chain, draw, coordinate]` that have that density.
        at_draws: Its log at those draws.
        rng: Draws from the proposal.
    """
    half, size = draws.shape[1] // 2, draws.shape[2]
    first, second = np.concatenate(draws[:, :half]), np.concatenate(draws[:, half:])
    if not np.ptp(first, axis=0).all():
        return math.nan, math.inf
    mean, factor = _proposal(first, len(first) / 2)
    constant = np.log(np.diag(factor)).sum() + size * math.log(2 * math.pi) / 2

    def log_ratios(here: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        mirrored = log_density(mean - whitened @ factor.T)
        return np.logaddexp(here, mirrored) - math.log(2) + constant + np.sum(whitened**2, 1) / 2

    whitened = solve_triangular(factor, (second - mean).T, lower=True).T
    of_draws = log_ratios(at_draws[:, half:].ravel(), whitened).reshape(len(draws), -1)
    fresh = rng.standard_normal(second.shape)
    return _solved(of_draws, log_ratios(log_density(mean + fresh @ factor.T), fresh))
