"""Replicas of the experiment from the posterior or the prior, and a table of them."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from jaxfpt import _checks
from jaxfpt._notices import collected, notice
from jaxfpt._xla.settings import double_precision
from jaxfpt.bayes import building, mode, output, prior_draws
from jaxfpt.bayes.building import Built, Pooling
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.priors import typical_without_fitting
from jaxfpt.bayes.surrogate import starting
from jaxfpt.bayes.surrogate.exact import Exact
from jaxfpt.bayes.tables import Posterior
from jaxfpt.design import simulation
from jaxfpt.design.column import Column
from jaxfpt.design.contaminants import SHARES, Contaminants
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import RESPONSES, Study, contaminants_of, group_numbers
from jaxfpt.extend.protocol import Passage, Process
from jaxfpt.extend.responses import ResponseKind
from jaxfpt.models.registry import DEFAULT

# Trials are simulated from this many draws at a time; from fewer, if each needs designs of its own.
_STRIDE, _CROSSED_STRIDE = 50, 8
# A solved model's own sampler takes a solve for each set of parameters. With more, it takes steps.
_MOST_SOLVES = 500
# The number of those steps in the interquartile range of a typical person's response times.
_STEPS_IN_RANGE = 100


class _Stepping(NamedTuple):
    """A process that is drawn by Euler steps of `dt`, with the Brownian bridge's correction."""

    process: Any
    dt: float

    @property
    def response_kind(self) -> ResponseKind:
        return self.process.response_kind

    def sample(self, key: Array, shape: tuple[int, ...]) -> Passage:
        return self.process.sample(key, shape, "euler", dt=self.dt)


def _stepping(study: Study, dt: float) -> Study:
    """The study with a model that serves only to simulate trials, by steps of `dt`."""

    def make(values: Mapping[str, ArrayLike]) -> Any:
        return _Stepping(study.specification.model(values), dt)

    model = dataclasses.replace(study.specification.model, make=make)
    return study._replace(specification=dataclasses.replace(study.specification, model=model))


def _step_of(study: Study, coefficients: np.ndarray) -> float | None:
    """The step for `coefficients[draw, person, term]`; or None to use the model's own sampler."""
    specification, person = study.specification, group_numbers(study.table, study.by)
    if not specification.solved or specification.model.traits.is_race:
        return None
    values = specification.arguments(coefficients[0], person, np.arange(len(person)))
    sets = np.unique(np.column_stack([x for x in values.values() if np.ndim(x)]), axis=0)
    can_step = hasattr(specification.model(values), "paths")
    if not can_step or len(sets) * len(coefficients) <= _MOST_SOLVES:
        return None
    times = study.table["rt"].groupby(person)
    spread = (times.quantile(0.75) - times.quantile(0.25)).median()
    return float(f"{spread / _STEPS_IN_RANGE:.1g}") if spread > 0 else None


def _coefficients(model: Hierarchy, theta: np.ndarray) -> list[np.ndarray]:
    """Each parameter's coefficients in their own units, from `theta` on the scale of pooling."""
    return [pooled.scale.inverse(theta[..., pooled.place]) for pooled in model.population]


def _with_crossed_effects(
    model: Hierarchy, draws: Mapping[str, np.ndarray]
) -> tuple[Study, np.ndarray]:
    """A study and its `coefficients[draw, person, term]`, which give each trial its parameters.

    A simulation knows only the people. So a parameter that has effects of a further grouping gets a
    design with its values in each draw as a column, and coefficients that pick that column.
    """
    study, theta = model.study, draws["theta"]
    estimated, coefficients = list(study.specification.estimated), _coefficients(model, theta)
    person, count = group_numbers(study.table, study.by), len(theta)
    for i, pooled in enumerate(model.population):
        design = pooled.parameter.design
        parts = [(design.matrix, theta[..., pooled.place], person)]
        parts += [
            (own.designs[pooled.name].matrix, effects[..., own.places(pooled.name)], own.level)
            for own, effects in zip(model.crossed, model.effects_in(draws), strict=True)
            if pooled.name in own.designs
        ]
        if len(parts) == 1:
            continue
        linear = np.sum(
            [np.sum(x * own[:, np.repeat(level, design.width)], 2) for x, own, level in parts], 0
        )
        values = Design(pooled.scale.inverse(linear).T, [""] * count, [], None, design.width)
        estimated[i] = pooled.parameter._replace(design=values)
        coefficients[i] = np.repeat(np.eye(count)[:, None], theta.shape[1], axis=1)
    specification = dataclasses.replace(study.specification, estimated=estimated)
    return study._replace(specification=specification), np.concatenate(coefficients, axis=-1)


def replicated(
    model: Hierarchy, contaminants: Contaminants, draws: Mapping[str, np.ndarray], key: Array
) -> dict[str, np.ndarray]:
    """Simulate `rt` and `choice` from each of the `draws`, as `[chain, draw, trial]`."""
    model = model._replace(study=simulation.with_continued_fixations(model.study, key))
    study, flat = model.study, {name: np.concatenate(x) for name, x in draws.items()}
    person, found = group_numbers(study.table, study.by), []
    people = len(contaminants.shares)
    if (dt := _step_of(study, np.concatenate(_coefficients(model, flat["theta"]), -1))) is not None:
        notice(
            "The predictive trials are simulated by Euler steps of %g s, since the solver would "
            "take a solve for each set of parameters.",
            dt,
        )
        model = model._replace(study=_stepping(study, dt))
    stride = _CROSSED_STRIDE if model.crossed else _STRIDE
    for first in range(0, len(flat["theta"]), stride):
        some = {name: x[first : first + stride] for name, x in flat.items()}
        study, part = _with_crossed_effects(model, some)
        draw, rows = np.divmod(np.arange(len(part) * len(person)), len(person))
        own = draw * people + person[rows]
        each = (
            np.concatenate(part),
            contaminants.of(np.tile(np.arange(people), len(part))),
            jax.random.fold_in(key, first),
        )
        found.append(simulation.simulate(study, rows, own, *each)[:2])
    whole = np.concatenate(found, axis=1).reshape(2, *draws["theta"].shape[:2], -1)
    return dict(zip(RESPONSES, whole, strict=True))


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
