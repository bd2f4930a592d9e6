"""Replicas of the experiment, simulated from draws of the posterior or the prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._notices import notice
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.design import experiments, fixations
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.formulas import Design
from jaxfpt.design.study import RESPONSES, Study, group_numbers
from jaxfpt.extend.responses import ResponseKind
from jaxfpt.process import Passage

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
    model = model._replace(study=fixations.continued(model.study, key))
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
        found.append(experiments.simulate(study, rows, own, *each)[:2])
    whole = np.concatenate(found, axis=1).reshape(2, *draws["theta"].shape[:2], -1)
    return dict(zip(RESPONSES, whole, strict=True))
