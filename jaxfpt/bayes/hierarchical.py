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
from jaxfpt._notices import collected, notice
from jaxfpt.bayes import likelihood, output, solved, tables
from jaxfpt.bayes.chains import Sampler, Sampling, Target
from jaxfpt.bayes.likelihood import Blocks
from jaxfpt.bayes.mode import guide_of
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.ordering import in_standard_order
from jaxfpt.bayes.population import population
from jaxfpt.bayes.predictive import replicated
from jaxfpt.bayes.priors import priors_of, typical_values
from jaxfpt.bayes.solved import Sampled
from jaxfpt.bayes.wall import wall_of
from jaxfpt.design import rewards
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.column import Column
from jaxfpt.design.learners import Learner
from jaxfpt.design.links import Free
from jaxfpt.design.study import GroupTrials, prepare
from jaxfpt.diagnostics.notices import before_fitting, before_sampling
from jaxfpt.fitting.estimation import Effort, estimate_and_check
from jaxfpt.models.registry import DEFAULT
from jaxfpt.numerics import compiling
from jaxfpt.process import Process
from jaxfpt.results.storage import refuse_reserved


def _in_closed_form(
    model: Hierarchy,
    blocks: Blocks,
    groups: list[GroupTrials],
    priors: Mapping[str, Distribution] | None,
    sampling: Sampling,
    key: jax.Array,
    by_trial: bool,
) -> Sampled:
    """Run NUTS on the exact likelihood, starting from a separate fit of each person."""
    study = model.study
    separate, findings = estimate_and_check(study, groups, Effort(progress=sampling.progress))
    if np.isnan(separate.coefficients).all():
        raise ValueError(f"the sampler has no start, since every group was {separate.message[0]}")
    fitted, typical = typical_values(study, separate.coefficients)
    notices = before_sampling(study, groups, separate, findings)
    model = model._replace(priors=priors_of(model.population, typical, priors))
    target = Target(blocks, guide_of(model, blocks, fitted, typical))
    with collected() as about_chains:
        _, record = Sampler(model, sampling).run(target, key)
    pointwise = output.pointwise(model, blocks, record.draws["theta"]) if by_trial else None
    return Sampled(model, record, pointwise, {"likelihood": "exact"}, notices + about_chains)


def fit(
    trials: pd.DataFrame,
    params: Mapping[str, float | str | Free | Column] | None = None,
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
    exact: bool = False,
    learning: Learner | None = None,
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
        progress: Whether to show a bar of the draws on standard error. A model that needs a solver
            always shows one of its solves.
        exact: For a model whose density comes from a solver, whether to correct every draw by it.
            Otherwise draws come from a stand-in for the likelihood, if that is found to change no
            posterior probability by 0.03. Other models are always sampled exactly.

    Returns:
        ArviZ's `InferenceData`, or from ArviZ 1 on a `DataTree`. `bayes.notices` gives its
        notices, which are also logged as they arise.

    Warns:
        RuntimeWarning: If there are divergences, or an R-hat of 1.01 or more.

    Example:
        >>> from jaxfpt import bayes
        >>> posterior = bayes.fit(trials, {"v": "0 + coh"}, by="subject")  # doctest: +SKIP
    """
    sampling = Sampling(
        _checks.count("chains", chains, 2),
        _checks.count("warmup", warmup),
        _checks.count("draws", draws, 4),
        _checks.plain_number("target_accept", target_accept, _checks.FRACTION),
        bool(progress),
    )
    predictive = _checks.count("predictive", predictive, 0)
    exact = _checks.flag("exact", exact)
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
                learning,
            )
            refuse_reserved(study.by)
            study = in_standard_order(study)
        people, groups = population(study, shared), study.groups()
        # These priors await their scales. Making them now refuses a wrong one at once.
        unscaled = priors_of(people, [1.0] * len(people), priors)
        notices += before_fitting(study, groups)
        blocks, keys = likelihood.blocks_of(study, groups), jax.random.split(key)
        hierarchy = Hierarchy(study, people, unscaled, wall_of(study, people, blocks))
        arguments = hierarchy, blocks, groups, priors, sampling, keys[0], bool(log_likelihood)
        if study.specification.solved:
            with collected() as about_route:
                sampled = solved.sample(*arguments, always_correct=exact)
            notices += about_route
        else:
            sampled = _in_closed_form(*arguments)
        hierarchy, (found, statistics) = sampled.model, sampled.record
        notices += sampled.notices
        further, theta = {"sample_stats": statistics}, found["theta"]
        if sampled.pointwise is not None:
            further["log_likelihood"] = {"rt": sampled.pointwise}
        bound = study.specification.learning
        if predictive and bound is not None and (obstacle := rewards.obstacle(bound)):
            notices.append(f"There are no posterior predictive trials, since {obstacle}.")
            notice(notices[-1])
        elif predictive and not study.copies_of_choice:
            longest = np.array([group.rt.max() for group in groups])
            with collected() as about_replicas:
                again = replicated(hierarchy, longest, theta[:, :predictive], keys[1])
            notices += about_replicas
            further["posterior_predictive"] = again
        posterior = output.inference_data(hierarchy, found, further)
    if not (diagnosis := tables.diagnose(posterior)).converged:
        failure = (
            f"chains did not converge: {diagnosis}. Take more draws, raise target_accept, or make "
            "a weakly determined parameter shared"
        )
        warnings.warn(f"the {failure}", RuntimeWarning, stacklevel=2)
        notices.insert(0, f"The {failure}.")
    posterior["posterior"].attrs.update(sampled.attrs, notices=json.dumps(notices))
    return posterior
