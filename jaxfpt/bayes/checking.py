"""Predictive checks: trials simulated from the prior, and a table of them against the data."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from jaxfpt import _checks
from jaxfpt._notices import collected
from jaxfpt.bayes import building, mode, output, prior_draws, starting
from jaxfpt.bayes.building import Built, Pooling
from jaxfpt.bayes.exact import Exact
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.predictive import replicated
from jaxfpt.bayes.priors import typical_without_fitting
from jaxfpt.bayes.tables import Posterior
from jaxfpt.design.column import Column
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.learners import Learner
from jaxfpt.design.links import Free
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import contaminants_of
from jaxfpt.models.registry import DEFAULT
from jaxfpt.numerics.settings import double_precision
from jaxfpt.process import Process

_QUANTILES = (0.1, 0.5, 0.9)


def _with_priors(built: Built, given: Mapping[str, Distribution] | None) -> Hierarchy:
    """The model with the priors that `fit` would use. It is fitted only if a default needs that."""
    model, blocks, groups, *_ = built
    study = model.study
    if (typical := typical_without_fitting(study, model.population, model.crossed, given)) is None:
        if study.specification.solved:
            exact, place = Exact(study, model.population, groups), mode.quick_place(model, blocks)
            return starting.find(model, blocks, groups, exact, given, place)[0]
        typical = building.separate_fits(study, groups, progress=False).typical
    return model.with_priors(typical, given)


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
    pooling = Pooling(shared, priors, _checks.flag("correlated", correlated))
    with double_precision():
        keys = jax.random.split(jax.random.key(0) if key is None else _checks.checked_key(key))
        built = building.build(trials, options, pooling)
        hierarchy = _with_priors(built, priors)
        found = prior_draws.draw(hierarchy, built.blocks, draws, keys[0])
        found = {name: values[None] for name, values in found.items()}
        with collected() as about_replicas:
            none = contaminants_of(built.groups, np.zeros((len(built.groups), len(SHARES))))
            further = {"prior_predictive": replicated(hierarchy, none, found, keys[1])}
        prior = output.inference_data(hierarchy, built.chosen, found, further, "prior")
    prior["prior"].attrs["notices"] = json.dumps(built.notices + about_replicas)
    return prior


def _statistics(rt: np.ndarray, choice: np.ndarray, codes: np.ndarray) -> dict[str, float]:
    """Summarise one run of the experiment."""
    missed = np.isnan(rt)
    times = np.quantile(rt[~missed], _QUANTILES) if not missed.all() else [np.nan] * len(_QUANTILES)
    return {
        **{f"rt, {p:.0%} quantile": x for p, x in zip(_QUANTILES, times, strict=True)},
        **{f"share of choice {code:.0f}": float(np.mean(choice == code)) for code in codes},
        "share with no response": missed.mean(),
    }


def predictive_check(result: Posterior) -> pd.DataFrame:
    """Compare the observed times and choices with those of the simulated experiments.

    Args:
        result: The result of `bayes.prior_predictive`; or that of `bayes.fit`, for a posterior
            predictive check.

    Returns:
        A row for each `statistic` of all the trials together: three quantiles of the times, the
        share of each choice, and any share with no response. `observed` is its value in the data.
        `median`, `lower` and `upper` are its median and central 95% range over the simulated
        experiments, and `below` is the share of them in which it is under the observed value.

    Example:
        >>> prior = fpt.bayes.prior_predictive(trials, by="subject")  # doctest: +SKIP
        >>> table = predictive_check(prior)  # doctest: +SKIP
    """
    known = [x for x in ("posterior_predictive", "prior_predictive") if hasattr(result, x)]
    if not known:
        raise ValueError(
            "there are no simulated trials to check. Give the result of bayes.prior_predictive, or "
            "that of bayes.fit with predictive above 0"
        )
    rt, choice = (np.concatenate(result[known[0]][x].values) for x in ("rt", "choice"))
    real_rt, real_choice = (result["observed_data"][x].values for x in ("rt", "choice"))
    made = np.concatenate([choice.ravel(), real_choice])
    made = made[~np.isnan(made)]
    # Angles have no shares.
    codes = np.unique(made) if np.array_equal(made, made.round()) else made[:0]
    observed = pd.Series(_statistics(real_rt, real_choice, codes))
    again = pd.DataFrame([_statistics(*own, codes) for own in zip(rt, choice, strict=True)])
    table = {
        "observed": observed,
        "median": again.median(),
        "lower": again.quantile(0.025),
        "upper": again.quantile(0.975),
        "below": again.lt(observed).sum() / again.count(),
    }
    shown = pd.DataFrame(table)[(observed != 0) | again.any()]
    return shown.rename_axis("statistic").reset_index()
