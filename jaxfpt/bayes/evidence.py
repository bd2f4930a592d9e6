"""A model's evidence, which is its marginal likelihood, and the Bayes factor between two.

The evidence is estimated by bridge sampling (Meng and Wong 1996). Half of each chain fits a normal
proposal, and the other half is bridged to draws from that. The density is first averaged with its
mirror image about the proposal's mean, which keeps its integral and removes its skew (Warp-III of
Meng and Schilling 2002).
"""

import json
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import arviz
import jax
import numpy as np
from jax import Array, lax
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import expit

from jaxfpt._notices import notice, typed
from jaxfpt._xla import compiling
from jaxfpt.bayes import prior_summary, tables
from jaxfpt.bayes.chains import Record, Target
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.prior_draws import Share
from jaxfpt.bayes.tables import Posterior
from jaxfpt.io import columns

# Points are evaluated this many at a time.
_STRIDE = 250
# A larger standard error means that few draws overlap the proposal, and is itself unreliable.
_MOST_SE = 0.3
# Chains with this R-hat have not sampled one distribution, which the bridge takes for granted.
_MOST_R_HAT = 1.1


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


class BayesFactor(NamedTuple):
    """The result of `bayes_factor`.

    Attributes:
        factor: How many times likelier the trials are under the first model than under the second.
        log_factor: Its natural logarithm, which is the difference of the log evidences.
        se: The Monte Carlo standard error of `log_factor`. A small one is also the relative error
            of `factor`.
    """

    factor: float
    log_factor: float
    se: float


def _scaled_to_the_data(names: list[str]) -> str:
    return (
        f"the default priors of {columns.listed(names)}, which are scaled to the same trials. A "
        "Bayes factor depends on the priors however many trials there are, so state each of these "
        "with " + typed("priors=", "priors= to bayes.fit in Python")
    )


def refuse_if_undefined(model: Hierarchy) -> None:
    """Raise an error if the model needs the solver, or if a prior would come from the data."""
    if model.study.specification.solved:
        raise ValueError(
            f"{typed('evidence=True', '--evidence')} needs a density in closed form. This model "
            "needs the solver, and bridge sampling would take thousands of solves for each person. "
            "Compare such models by arviz.loo"
        )
    if model.study.specification.states is not None:
        raise ValueError(
            f"{typed('evidence=True', '--evidence')} cannot go with hidden states, since the "
            "chains keep to one order of the states, and the evidence is over all. Rank such "
            "models with compare"
        )
    if names := prior_summary.taken_from_data(model):
        raise ValueError(f"the evidence would rest on {_scaled_to_the_data(names)}")


def estimate(
    model: Hierarchy, target: Target, record: Record, allowed: Share, key: Array
) -> dict[str, float]:
    """The log evidence and its standard error, as the posterior's `attrs`."""
    potentials = jax.jit(
        lambda blocks, laplace, z: lax.map(partial(model.potential, blocks, laplace), z),
        compiler_options=compiling.quick(),
    )
    blocks, laplace = jax.device_put((target.blocks, target.laplace))

    def log_density(z: np.ndarray) -> np.ndarray:
        parts = np.resize(z, (-(-len(z) // _STRIDE), _STRIDE, z.shape[1]))
        logs = -np.concatenate([potentials(blocks, laplace, part) for part in parts])[: len(z)]
        return np.where(np.isfinite(logs), logs, -np.inf)

    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
    value, se = log_integral(log_density, record.draws["z"], record.statistics["lp"], rng)
    if allowed.log < math.log(0.99):
        notice(
            "The model allows %.2g%% of the stated prior; the rest puts some trial's parameters "
            "out of bounds. The evidence is for the prior without that rest.",
            100 * math.exp(allowed.log),
        )
    if not se <= _MOST_SE:
        notice("There are too few draws to estimate the log evidence, so it is NaN. Take more.")
        value = math.nan
    return {"log_evidence": value - allowed.log, "log_evidence_se": math.hypot(se, allowed.se)}


def _refuse_incomparable(a: Posterior, b: Posterior) -> None:
    for name, posterior in (("a", a), ("b", b)):
        tables.stored(posterior, "specification")
        if "log_evidence" not in posterior["posterior"].attrs:
            raise ValueError(f"{name} has no evidence: fit it with evidence=True")
    tables.refuse_other_trials({"a": a, "b": b})
    stated = (tables.stored(x, "priors") for x in (a, b))
    if mismatch := next(prior_summary.on_other_scales(*stated), None):
        raise ValueError(mismatch)


def _refuse_unsound(name: str, posterior: Posterior) -> None:
    attrs, diagnosis = posterior["posterior"].attrs, tables.diagnose(posterior)
    # Only a file of an earlier release lists such priors.
    if names := json.loads(attrs.get("priors_from_data", "[]")):
        raise ValueError(f"the evidence of {name} rests on {_scaled_to_the_data(names)}")
    if not (diagnosis.r_hat < _MOST_R_HAT and attrs["log_evidence_se"] <= _MOST_SE):
        raise ValueError(
            f"the chains of {name} are too short for an evidence: its standard error is "
            f"{attrs['log_evidence_se']:.2g}, with {diagnosis}. Fit it again with more draws"
        )
    if not diagnosis.converged:
        warnings.warn(
            f"the chains of {name} did not converge: {diagnosis}", RuntimeWarning, stacklevel=3
        )


def bayes_factor(a: Posterior, b: Posterior) -> BayesFactor:
    """Compare two models of the same trials by the ratio of their evidences.

    Args:
        a: The result of `bayes.fit` with `evidence=True`, or that read back from a file.
        b: The same for another model.

    Returns:
        The `factor` in favour of `a`, its natural logarithm `log_factor`, and the standard error
        `se` of that logarithm.

    Raises:
        ValueError: If the trials differ, or one prior is on two scales; or if either evidence rests
            on priors from the data, on an R-hat of 1.1 or more, or has a standard error over 0.3.

    Warns:
        RuntimeWarning: If either fit has divergences, or an R-hat of 1.01 or more.

    Example:
        >>> options = {"priors": priors, "evidence": True}  # doctest: +SKIP
        >>> effect = fpt.bayes.fit(trials, {"v": "coh"}, **options)  # doctest: +SKIP
        >>> none = fpt.bayes.fit(trials, {"v": "1"}, **options)  # doctest: +SKIP
        >>> factor, log_factor, se = bayes_factor(effect, none)  # doctest: +SKIP
    """
    _refuse_incomparable(a, b)
    _refuse_unsound("a", a)
    _refuse_unsound("b", b)
    one, other = (x["posterior"].attrs for x in (a, b))
    log_factor = float(one["log_evidence"] - other["log_evidence"])
    with np.errstate(over="ignore"):
        factor = float(np.exp(log_factor))
    se = math.hypot(one["log_evidence_se"], other["log_evidence_se"])
    return BayesFactor(factor, log_factor, se)
