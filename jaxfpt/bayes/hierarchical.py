"""`bayes.fit`."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from jaxfpt import _checks
from jaxfpt._notices import collected
from jaxfpt.bayes import chains as nuts
from jaxfpt.bayes import likelihood, output, tables
from jaxfpt.bayes.model import Hierarchy, guide_of
from jaxfpt.bayes.ordering import in_standard_order
from jaxfpt.bayes.population import population
from jaxfpt.bayes.priors import priors_of
from jaxfpt.bayes.wall import wall_of
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.links import Free
from jaxfpt.design.study import Study, group_numbers, prepare
from jaxfpt.diagnostics.notices import before_fitting, before_sampling
from jaxfpt.fitting import starts
from jaxfpt.fitting.estimation import Effort, estimate_and_check
from jaxfpt.models.registry import DEFAULT
from jaxfpt.numerics import compiling
from jaxfpt.process import Process
from jaxfpt.results.estimates import Estimates
from jaxfpt.results.storage import refuse_reserved


def _separate_values(study: Study, found: Estimates) -> tuple[list[np.ndarray], list[float]]:
    """Each parameter's value in each trial by maximum likelihood, and a typical value of each."""
    specification = study.specification
    if np.isnan(found.coefficients).all():
        raise ValueError(f"the sampler has no start, since every group was {found.message[0]}")
    own = specification.split(found.coefficients[group_numbers(study.table, study.by)])
    guesses, fitted, typical = starts.typical(specification, study.table["rt"].dropna()), [], []
    for parameter, coefficients in zip(specification.estimated, own, strict=True):
        linear = np.sum(
            parameter.design.matrix * np.repeat(coefficients, parameter.design.width, 0), axis=1
        )
        fitted.append(np.asarray(parameter.link.inverse(linear)))
        guess = guesses.get(parameter.name) or parameter.free.init
        middle = np.nanquantile(np.abs(fitted[-1]), 0.75) * np.copysign(1, np.nanmedian(fitted[-1]))
        typical.append(float(guess or middle or 1))
    return fitted, typical


def fit(
    trials: pd.DataFrame,
    params: Mapping[str, float | str | Free] | None = None,
    model: Callable[..., Process] = DEFAULT,
    by: str | Sequence[str] | None = None,
    lapse: float | str | Free = 0.0,
    *,
    deadline: float | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    go_no_go: bool = False,
    shared: str | Sequence[str] = (),
    priors: Mapping[str, Distribution] | None = None,
    key: jax.Array | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.9,
    log_likelihood: bool = True,
    predictive: int = 50,
    progress: bool = False,
    lapse_range: tuple[float, float] | None = None,
    stimulus: str | None = None,
    per_option: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Sample the posterior of a hierarchical model by NUTS, in float64. See docs/bayes.md.

    The arguments that are not described here are those of `jaxfpt.fit`.

    Args:
        by: The columns that tell people apart. Their coefficients are partially pooled.
        shared: Parameters that are the same for everyone. Without `by`, all are.
        priors: NumPyro distributions for any of `v_mu`, `v_tau` and the like.
        key: A JAX random key; by default a fixed one.
        chains: How many chains.
        warmup: Draws in each that tune the sampler, and are dropped.
        draws: Draws in each that are kept.
        target_accept: Nearer to 1, steps are shorter and diverge less.
        log_likelihood: Whether to keep each trial's, for LOO. It takes 8 bytes a trial and draw.
        predictive: From how many draws of each chain to simulate the experiment again.
        progress: Whether to show a progress bar on standard error.

    Returns:
        ArviZ's `InferenceData`, or from ArviZ 1 on a `DataTree`. `bayes.notices` gives its
        notices, which are logged before the sampling begins.

    Warns:
        RuntimeWarning: If there are divergences, or an R-hat of 1.01 or more.

    Example:
        >>> from jaxfpt import bayes
        >>> posterior = bayes.fit(trials, {"v": "0 + coh"}, by="subject")  # doctest: +SKIP
    """
    sampling = nuts.Sampling(
        _checks.count("chains", chains, 2),
        _checks.count("warmup", warmup),
        _checks.count("draws", draws, 4),
        _checks.plain_number("target_accept", target_accept, _checks.FRACTION),
        bool(progress),
    )
    predictive = _checks.count("predictive", predictive, 0)
    with jax.enable_x64(True), compiling.uncollected():
        key = jax.random.key(0) if key is None else _checks.checked_key(key)
        asked = Censoring(deadline, window, go_no_go)
        with collected() as notices:
            study = prepare(
                trials,
                params,
                model,
                by,
                lapse,
                asked,
                "likelihood",
                lapse_range,
                stimulus,
                per_option,
            )
            refuse_reserved(study.by)
            study = in_standard_order(study)
        people, groups = population(study, shared), study.groups()
        priors_of(people, [1.0] * len(people), priors)  # so that a wrong one is refused at once
        notices += before_fitting(study, groups)
        separate, findings = estimate_and_check(study, groups, Effort(progress=progress))
        fitted, typical = _separate_values(study, separate)
        notices += before_sampling(study, groups, separate, findings)
        blocks = likelihood.blocks_of(study, groups)
        wall = wall_of(study, people, blocks)
        hierarchy = Hierarchy(study, people, priors_of(people, typical, priors), wall)
        guide, keys = guide_of(hierarchy, blocks, fitted, typical), jax.random.split(key)
        found, statistics = nuts.run(hierarchy, blocks, guide, keys[0], sampling)
        further, theta = {"sample_stats": statistics}, found["theta"]
        if log_likelihood:
            further["log_likelihood"] = {"rt": output.pointwise(hierarchy, blocks, theta)}
        if predictive and not study.copies_of_choice:
            longest = np.array([group.rt.max() for group in groups])
            again = output.replicated(hierarchy, longest, theta[:, :predictive], keys[1])
            further["posterior_predictive"] = again
        posterior = output.inference_data(hierarchy, found, further)
    if not (diagnosis := tables.diagnose(posterior)).converged:
        failure = (
            f"chains did not converge: {diagnosis}. Take more draws, raise target_accept, or make "
            "a weakly determined parameter shared"
        )
        warnings.warn(f"the {failure}", RuntimeWarning, stacklevel=2)
        notices.insert(0, f"The {failure}.")
    posterior["posterior"].attrs["notices"] = json.dumps(notices)
    return posterior
