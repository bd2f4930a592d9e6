"""`bayes.fit`."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import pandas as pd
from numpyro.distributions import Distribution

from jaxfpt import _checks
from jaxfpt._notices import collected, notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.bayes import building, output, prior_draws, tables
from jaxfpt.bayes import evidence as evidences
from jaxfpt.bayes.building import Built, Pooling
from jaxfpt.bayes.chains import Sampler, Sampling, Target
from jaxfpt.bayes.mode import ModeFinder
from jaxfpt.bayes.predictive import replicated
from jaxfpt.bayes.surrogate.sampling import Sampled, sample
from jaxfpt.design.column import Column
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.learning import rewards
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import contaminants_of
from jaxfpt.extend.protocol import Process
from jaxfpt.fitting.notices.checks import announced
from jaxfpt.fitting.notices.estimates import many_contaminants
from jaxfpt.models.registry import DEFAULT


def _in_closed_form(
    built: Built,
    priors: Mapping[str, Distribution] | None,
    sampling: Sampling,
    key: jax.Array,
    by_trial: bool,
) -> Sampled:
    """Run NUTS on the exact likelihood, starting from a separate fit of each person."""
    model, blocks, groups, *_ = built
    fitted, typical, notices = building.separate_fits(model.study, groups, sampling.progress)
    model = model.with_priors(typical, priors)
    # The chains take their keys from `key` itself, so a fit's draws are the same with its evidence.
    for_prior, for_bridge = jax.random.split(jax.random.fold_in(key, sampling.chains))
    # This comes first, since it may refuse the priors.
    allowed = prior_draws.allowed_share(model, blocks, for_prior) if sampling.evidence else None
    climber = ModeFinder(model)
    target = Target(blocks, climber.guide(blocks, fitted, typical))
    attrs: dict[str, str | float] = {"likelihood": "exact"}
    with collected() as about_chains:
        sampler = Sampler(model, sampling)
        record = sampler.lengthened(*sampler.run(target, key), target)
        if allowed is not None:
            attrs |= evidences.estimate(model, target, record, allowed, for_bridge)
    pointwise = output.pointwise(model, blocks, record.draws) if by_trial else None
    shares = climber.shares(blocks, target.guide)
    return Sampled(model, record, pointwise, attrs, notices + about_chains, shares)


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
) -> Any:
    """Sample the posterior of a hierarchical model by NUTS, in float64. See docs/bayes.md.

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
        _checks.count("chains", chains, 2),
        _checks.count("warmup", warmup),
        _checks.count("draws", draws, 4),
        _checks.plain_number("target_accept", target_accept, _checks.FRACTION),
        bool(progress),
        _checks.flag("evidence", evidence),
    )
    predictive = _checks.count("predictive", predictive, 0)
    exact = _checks.flag("exact", exact)
    pooling = Pooling(shared, priors, _checks.flag("correlated", correlated))
    with double_precision():
        keys = jax.random.split(jax.random.key(0) if key is None else _checks.checked_key(key))
        built = building.build(trials, options, pooling)
        hierarchy, blocks, groups, chosen, notices = built
        study = hierarchy.study
        if sampling.evidence:
            evidences.refuse_if_undefined(hierarchy, priors)
        arguments = priors, sampling, keys[0], bool(log_likelihood)
        if study.specification.solved:
            with collected() as about_route:
                sampled = sample(hierarchy, blocks, groups, *arguments, always_correct=exact)
            notices += about_route
        else:
            sampled = _in_closed_form(built, *arguments)
        hierarchy, (found, statistics) = sampled.model, sampled.record
        notices += [*sampled.notices, *announced(many_contaminants(study, sampled.shares))]
        further = {"sample_stats": statistics}
        if study.shares:
            further["constant_data"] = {x: sampled.shares[:, SHARES.index(x)] for x in study.shares}
        if sampled.pointwise is not None:
            if study.shares:
                output.break_ties(sampled.pointwise)
            further["log_likelihood"] = {"rt": sampled.pointwise}
        bound = study.specification.learning
        if predictive and bound is not None and (obstacle := rewards.obstacle(bound)):
            notices.append(f"There are no posterior predictive trials, since {obstacle}.")
            notice(notices[-1])
        elif predictive:
            first = {name: values[:, :predictive] for name, values in found.items()}
            with collected() as about_replicas:
                again = replicated(
                    hierarchy, contaminants_of(groups, sampled.shares), first, keys[1]
                )
            notices += about_replicas
            further["posterior_predictive"] = again
        posterior = output.inference_data(hierarchy, chosen, found, further)
    if not (diagnosis := tables.diagnose(posterior)).converged:
        failure = (
            f"chains did not converge: {diagnosis}. Take more draws, raise target_accept, or make "
            "a weakly determined parameter shared"
        )
        warnings.warn(f"the {failure}", RuntimeWarning, stacklevel=2)
        notices.insert(0, f"The {failure}.")
    posterior["posterior"].attrs.update(sampled.attrs, notices=json.dumps(notices))
    return posterior
