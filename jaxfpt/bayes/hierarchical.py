"""`bayes.fit`, and `bayes.prior_predictive`, which takes the same model."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from jaxfpt import _checks
from jaxfpt._notices import collected, notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.bayes import building, mode, output, prior_draws, prior_summary, tables
from jaxfpt.bayes import evidence as evidences
from jaxfpt.bayes.building import Built
from jaxfpt.bayes.chains import Sampled, Sampler, Sampling, Target
from jaxfpt.bayes.journal import Journal
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.predictive import replicated
from jaxfpt.bayes.priors import typical_values
from jaxfpt.bayes.surrogate import starting
from jaxfpt.bayes.surrogate.exact import Exact
from jaxfpt.bayes.surrogate.sampling import sample
from jaxfpt.design.column import Column
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.learning import rewards
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.states.chain import HiddenStates
from jaxfpt.extend.protocol import Process
from jaxfpt.fitting.checkpoint import fingerprint
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.fitting.loss import Structure
from jaxfpt.fitting.notices.checks import announced
from jaxfpt.fitting.notices.estimates import errors_taken_over, many_contaminants
from jaxfpt.fitting.notices.states import too_many
from jaxfpt.models.registry import DEFAULT


def separate_fits(built: Built, progress: bool) -> tuple[list[np.ndarray], list[float], list[str]]:
    """Fit each person by maximum likelihood, and give the `typical_values` and any notices."""
    study = built.model.study
    separate = estimate(study, built.groups, Effort(progress=progress))
    if np.isnan(separate.coefficients).all():
        raise ValueError(f"the sampler has no start, since every group was {separate.message[0]}")
    fitted, typical = typical_values(study, separate.coefficients)
    return (
        fitted,
        typical,
        announced([*errors_taken_over(study, separate), *too_many(study, separate, Effort())]),
    )


def _in_closed_form(
    built: Built, sampling: Sampling, key: jax.Array
) -> tuple[Hierarchy, Sampled, np.ndarray]:
    """Run NUTS on the exact likelihood, from separate fits. Adds to the notices of `built`.

    Returns the model with its priors scaled, the draws, and each person's shares of contaminants.
    """
    fitted, typical, notices = separate_fits(built, sampling.progress)
    model, blocks = built.model.with_priors(typical), built.blocks
    # The chains take their keys from `key` itself, so a fit's draws are the same with its evidence.
    for_prior, for_bridge = jax.random.split(jax.random.fold_in(key, sampling.chains))
    # This comes first, since it may refuse the priors.
    allowed = prior_draws.allowed_share(model, blocks, for_prior) if sampling.evidence else None
    finder = mode.ModeFinder(model)
    laplace = finder.laplace(blocks, fitted, typical)
    # Chains that resume need the very coordinates that they had, whatever the processor.
    straight = model.straightened(laplace)
    target = Target(blocks, sampling.journal.step(lambda: straight, lambda: straight))
    attrs: dict[str, str | float] = {"likelihood": "exact"}
    with collected() as about_chains:
        sampler = Sampler(model, sampling)
        _, record = sampler.run(target, key, may_lengthen=True)
        if allowed is not None:
            attrs |= evidences.estimate(model, target, record, allowed, for_bridge)
    built.notices.extend(notices + about_chains)
    pointwise = output.pointwise(model, blocks, record.draws) if sampling.log_likelihood else None
    return model, Sampled(record, pointwise, attrs), finder.shares(blocks, laplace)


def _fingerprint(built: Built, sampling: Sampling, key: jax.Array) -> str:
    """A hash of all that the draws depend on."""
    model, study = built.model, built.model.study
    arrays = [jax.random.key_data(key), model.user_priors, built.blocks.crossed]
    numbers = [hashlib.sha256(np.ascontiguousarray(x)).hexdigest() for x in jax.tree.leaves(arrays)]
    settings = sampling._asdict() | dict.fromkeys(["progress", "log_likelihood", "journal"])
    hierarchy = prior_summary.stated(model), model.effects, built.chosen, study.shares
    return fingerprint(study, Structure.of(study), built.groups, (settings, hierarchy, numbers))


def fit(
    trials: pd.DataFrame,
    params: Mapping[str, float | str | Free | Column] | None = None,
    model: Callable[..., Process] = DEFAULT,
    by: str | Sequence[str] | None = None,
    lapse: float | str | Free = "auto",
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
    correlated: bool = False,
    evidence: bool = False,
    pooled: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    states: HiddenStates | None = None,
) -> Any:
    """Sample the posterior of a hierarchical model by NUTS, in float64.

    The arguments that are not described here are those of `jaxfpt.fit`.

    Args:
        params: As in `jaxfpt.fit`. A formula may also choose its random effects, as in
            `"cond + (1 + cond | person) + (1 | item)"`, and then has those and no others.
        by: The columns that tell people apart. Their coefficients are partially pooled.
        shared: Parameters that are the same for everyone. Without `by`, all are whose formulas
            choose no random effect.
        priors: NumPyro distributions for any of `v_mu`, `v_tau` and the like.
        key: A JAX random key; by default a fixed one.
        chains: How many chains.
        warmup: Draws in each that tune the sampler, and are dropped.
        draws: Draws in each that are kept.
        target_accept: Nearer to 1, steps are shorter and diverge less.
        log_likelihood: Whether to keep each trial's, for LOO. It takes 8 bytes a trial and draw.
            A model that needs a solver has them only if every draw is corrected, as by `exact`.
        predictive: From how many draws of each chain to simulate the experiment again.
        progress: Whether to show a bar of the draws on standard error. A model that needs a solver
            always shows one of its solves.
        exact: For a model whose density comes from a solver, whether to correct every draw by it.
            Otherwise draws come from a stand-in for the likelihood, if that is found to change no
            posterior probability by 0.03. Other models are always sampled exactly.
        correlated: Whether to estimate the correlations among each person's random effects, as
            the variable `correlation`; and likewise those within any further grouping. Without it,
            only the levels of one parameter are correlated, as in `"0 + cond"`.
        evidence: Whether to estimate the log marginal likelihood, for `bayes.bayes_factor`. It is
            `log_evidence` in `posterior["posterior"].attrs`, beside `log_evidence_se`. Every prior
            whose default is scaled to the data must then be stated in `priors`.
        checkpoint: A file that keeps the chains as they run. The same call resumes from it.

    Returns:
        ArviZ's `InferenceData`, or from ArviZ 1 on a `DataTree`. `bayes.notices` gives its
        notices, which are also logged as they arise. The group `constant_data` has each person's
        shares of contaminants at the mode.

    Warns:
        RuntimeWarning: If there are divergences, or an R-hat of 1.01 or more.

    Example:
        >>> from jaxfpt import bayes
        >>> posterior = bayes.fit(trials, {"v": "0 + coh"}, by="subject")  # doctest: +SKIP
    """
    options = ModelOptions.among(locals())
    sampling = Sampling(
        chains=_checks.count("chains", chains, 2),
        warmup=_checks.count("warmup", warmup),
        draws=_checks.count("draws", draws, 4),
        target_accept=_checks.plain_number("target_accept", target_accept, _checks.FRACTION),
        progress=bool(progress),
        evidence=_checks.flag("evidence", evidence),
        log_likelihood=bool(log_likelihood),
        exact=_checks.flag("exact", exact),
    )
    predictive = _checks.count("predictive", predictive, 0)
    correlated = _checks.flag("correlated", correlated)
    with double_precision():
        keys = jax.random.split(jax.random.key(0) if key is None else _checks.checked_key(key))
        built = building.build(trials, options, shared, priors, correlated)
        study, notices = built.model.study, built.notices
        if sampling.evidence:
            evidences.refuse_if_undefined(built.model)
        if checkpoint is not None:
            journal = Journal(checkpoint, _fingerprint(built, sampling, keys[0]))
            sampling = sampling._replace(journal=journal)
        if study.specification.solved:
            with collected() as about_route:
                hierarchy, sampled, shares = sample(built, sampling, keys[0])
            notices += about_route
        else:
            hierarchy, sampled, shares = _in_closed_form(built, sampling, keys[0])
        samples, statistics = sampled.record
        notices += announced(many_contaminants(study, shares))
        further = {"sample_stats": statistics}
        if study.shares:
            further["constant_data"] = {x: shares[:, SHARES.index(x)] for x in study.shares}
        if sampled.pointwise is not None:
            if study.shares:
                output.break_ties(sampled.pointwise)
            further["log_likelihood"] = {"rt": sampled.pointwise}
        bound = study.specification.learning
        if predictive and bound is not None and (obstacle := rewards.obstacle(bound)):
            notices.append(f"There are no posterior predictive trials, since {obstacle}.")
            notice(notices[-1])
        elif predictive:
            first = {name: values[:, :predictive] for name, values in samples.items()}
            with collected() as about_replicas:
                replicas = replicated(hierarchy, built.groups, shares, first, keys[1])
            notices += about_replicas
            further["posterior_predictive"] = replicas
        posterior = output.inference_data(hierarchy, built.chosen, samples, further)
    if not (diagnosis := tables.diagnose(posterior)).converged:
        failure = (
            f"chains did not converge: {diagnosis}. Take more draws, raise target_accept, or make "
            "a weakly determined parameter shared"
        )
        warnings.warn(f"the {failure}", RuntimeWarning, stacklevel=2)
        notices.insert(0, f"The {failure}.")
    posterior["posterior"].attrs.update(
        sampled.attrs, notices=json.dumps(notices), converged=int(diagnosis.converged)
    )
    return posterior


def _with_priors(built: Built) -> Hierarchy:
    """The model with the priors that `fit` would use. It is fitted only if a default needs that."""
    model = built.model
    if (typical := prior_summary.typical_without_fitting(model)) is None:
        if model.study.specification.solved:
            place = mode.quick_place(model, built.blocks)
            return starting.find(built, Exact(model, built.groups, Journal()), place)[0]
        _, typical, _ = separate_fits(built, progress=False)
    return model.with_priors(typical)


def prior_predictive(
    trials: pd.DataFrame,
    params: Mapping[str, float | str | Free | Column] | None = None,
    model: Callable[..., Process] = DEFAULT,
    by: str | Sequence[str] | None = None,
    lapse: float | str | Free = "auto",
    *,
    deadline: float | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    go_no_go: bool = False,
    shared: str | Sequence[str] = (),
    priors: Mapping[str, Distribution] | None = None,
    key: jax.Array | None = None,
    draws: int = 200,
    lapse_range: tuple[float, float] | None = None,
    stimulus: str | None = None,
    per_option: Mapping[str, Sequence[str]] | None = None,
    learning: Learner | None = None,
    correlated: bool = False,
    pooled: bool = False,
    states: HiddenStates | None = None,
) -> Any:
    """Simulate the experiment from the priors, to see what they expect before it is fitted.

    The arguments that are not described here are those of `bayes.fit`, and give the same priors.

    Args:
        trials: The design to simulate. Its responses serve to scale any default prior.
        draws: How many sets of parameters to draw. Each simulates every trial once.

    Returns:
        ArviZ's `InferenceData`, or from ArviZ 1 on a `DataTree`, with one chain. The group `prior`
        has the variables that a `posterior` has, and `prior_predictive` and `observed_data` have
        `rt` and `choice`. `bayes.predictive_check` tabulates them.

    Example:
        >>> from jaxfpt import bayes
        >>> prior = bayes.prior_predictive(trials, {"v": "0 + coh"}, by="subject")  # doctest: +SKIP
    """
    options, draws = ModelOptions.among(locals()), _checks.count("draws", draws)
    correlated = _checks.flag("correlated", correlated)
    with double_precision():
        keys = jax.random.split(jax.random.key(0) if key is None else _checks.checked_key(key))
        built = building.build(trials, options, shared, priors, correlated)
        hierarchy = _with_priors(built)
        samples = prior_draws.draw(hierarchy, built.blocks, draws, keys[0])
        samples = {name: values[None] for name, values in samples.items()}
        with collected() as about_replicas:
            shares = np.zeros((len(built.groups), len(SHARES)))
            replicas = replicated(hierarchy, built.groups, shares, samples, keys[1])
        further = {"prior_predictive": replicas}
        prior = output.inference_data(hierarchy, built.chosen, samples, further, "prior")
    prior["prior"].attrs["notices"] = json.dumps(built.notices + about_replicas)
    return prior
