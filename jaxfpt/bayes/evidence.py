"""A model's evidence, which is its marginal likelihood, and the Bayes factor between two."""

import json
import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from jaxfpt._notices import notice, typed
from jaxfpt.bayes import bridge, priors, stating, tables
from jaxfpt.bayes.chains import Record, Target
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.prior_draws import Share
from jaxfpt.bayes.tables import Posterior
from jaxfpt.design.censoring import Censoring
from jaxfpt.io import columns
from jaxfpt.numerics import compiling

# Points are evaluated this many at a time.
_STRIDE = 250
# A larger standard error means that few draws overlap the proposal, and is itself unreliable.
_MOST_SE = 0.3
# Chains with this R-hat have not sampled one distribution, which the bridge takes for granted.
_MOST_R_HAT = 1.1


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


def refuse_if_undefined(model: Hierarchy, given: Mapping[str, Distribution] | None) -> None:
    """Raise an error if the model needs the solver, or if a prior would come from the data."""
    if model.study.specification.solved:
        raise ValueError(
            f"{typed('evidence=True', '--evidence')} needs a density in closed form. This model "
            "needs the solver, and bridge sampling would take thousands of solves for each person. "
            "Compare such models by arviz.loo"
        )
    if names := priors.taken_from_data(model.study, model.population, model.crossed, given):
        raise ValueError(f"the evidence would rest on {_scaled_to_the_data(names)}")


def estimate(
    model: Hierarchy, target: Target, record: Record, allowed: Share, key: Array
) -> dict[str, float]:
    """The log evidence and its standard error, as the posterior's `attrs`."""
    potentials = jax.jit(
        lambda blocks, guide, z: lax.map(partial(model.potential, blocks, guide), z),
        compiler_options=compiling.quick(),
    )
    blocks, guide, _ = jax.device_put(target)

    def log_density(z: np.ndarray) -> np.ndarray:
        parts = np.resize(z, (-(-len(z) // _STRIDE), _STRIDE, z.shape[1]))
        found = -np.concatenate([potentials(blocks, guide, part) for part in parts])[: len(z)]
        return np.where(np.isfinite(found), found, -np.inf)

    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
    value, se = bridge.log_integral(log_density, record.draws["z"], record.statistics["lp"], rng)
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
    (count, digest), (other_count, other_digest) = (tables.stored(x, "trials") for x in (a, b))
    if Censoring.of(tables.stored(a, "specification")) != Censoring.of(
        tables.stored(b, "specification")
    ):
        raise ValueError("a and b differ in deadline, window or go_no_go, so in their trials too")
    if (count, digest) != (other_count, other_digest):
        raise ValueError(
            f"a and b were fitted to different trials ({count} and {other_count}), so they have no "
            "Bayes factor"
            + ". Are the times the same, and the choices coded in the same order?"
            * (count == other_count)
        )
    for mismatch in stating.on_other_scales(*(tables.stored(x, "priors") for x in (a, b))):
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
    return BayesFactor(
        factor, log_factor, math.hypot(one["log_evidence_se"], other["log_evidence_se"])
    )
