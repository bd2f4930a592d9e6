"""Replicas of the experiment from the posterior or the prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._notices import notice
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.design import arguments, simulation
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.study import GroupTrials, Study, contaminants_of, group_numbers
from jaxfpt.extend.protocol import Passage
from jaxfpt.extend.responses import ResponseKind

# About this many trials are simulated at a time; and at most this many draws, if each needs designs
# of its own.
_TRIALS_AT_ONCE, _CROSSED_STRIDE = 2**19, 8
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
    values = arguments.of_rows(specification, coefficients[0], person, np.arange(len(person)))
    sets = np.unique(np.column_stack([x for x in values.values() if np.ndim(x)]), axis=0)
    can_step = hasattr(specification.model(values), "paths")
    if not can_step or len(sets) * len(coefficients) <= _MOST_SOLVES:
        return None
    times = study.table["rt"].groupby(person)
    spread = (times.quantile(0.75) - times.quantile(0.25)).median()
    return float(f"{spread / _STEPS_IN_RANGE:.1g}") if spread > 0 else None


def _with_crossed_effects(
    model: Hierarchy, draws: Mapping[str, np.ndarray]
) -> tuple[Study, np.ndarray]:
    """A study and its `coefficients[draw, person, term]`, which give each trial its parameters.

    A simulation knows only the people. So a parameter that has effects of a further grouping gets a
    design with its values in each draw as a column, and coefficients that pick that column.
    """
    study, theta = model.study, draws["theta"]
    estimated = list(study.specification.estimated)
    coefficients = [pooled.coefficients(theta) for pooled in model.population]
    person, count = group_numbers(study.table, study.by), len(theta)
    for i, pooled in enumerate(model.population):
        design = pooled.parameter.design
        parts = [(design.matrix, theta[..., pooled.place], person)]
        parts += [
            (x.designs[pooled.name].matrix, effects[..., x.places(pooled.name)], x.level)
            for x, effects in zip(model.crossed, model.effects_in(draws), strict=True)
            if pooled.name in x.designs
        ]
        if len(parts) == 1:
            continue
        terms = (x * weights[:, np.repeat(level, design.width)] for x, weights, level in parts)
        linear = np.sum([term.sum(2) for term in terms], 0)
        values = Design(
            pooled.scale.inverse(linear).T, [""] * count, design.reads, None, design.width
        )
        estimated[i] = pooled.parameter._replace(design=values)
        coefficients[i] = np.repeat(np.eye(count)[:, None], theta.shape[1], axis=1)
    specification = dataclasses.replace(study.specification, estimated=estimated)
    return study._replace(specification=specification), np.concatenate(coefficients, axis=-1)


def replicated(
    model: Hierarchy,
    groups: list[GroupTrials],
    shares: np.ndarray,
    draws: Mapping[str, np.ndarray],
    key: Array,
) -> dict[str, np.ndarray]:
    """Simulate the responses from each of the `draws`, as `[chain, draw, trial]`."""
    model = model._replace(study=simulation.with_continued_fixations(model.study, key))
    study, flat = model.study, {name: np.concatenate(x) for name, x in draws.items()}
    person = group_numbers(study.table, study.by)
    contaminants, people = contaminants_of(groups, shares), len(groups)
    if (dt := _step_of(study, model.coefficients(flat["theta"]))) is not None:
        notice(
            "The predictive trials are simulated by Euler steps of %g s, since the solver would "
            "take a solve for each set of parameters.",
            dt,
        )
        model = model._replace(study=_stepping(study, dt))
    stride = -(-_TRIALS_AT_ONCE // len(person))
    stride = min(stride, _CROSSED_STRIDE) if model.crossed else stride
    responses = {name: np.empty((len(flat["theta"]), len(person))) for name in study.kind.columns}
    for first in range(0, len(flat["theta"]), stride):
        some = {name: x[first : first + stride] for name, x in flat.items()}
        study, part = _with_crossed_effects(model, some)
        draw, rows = np.divmod(np.arange(len(part) * len(person)), len(person))
        sets, coefficients = draw * people + person[rows], np.concatenate(part)
        tiled = contaminants.of(np.tile(np.arange(people), len(part)))
        part_key = jax.random.fold_in(key, first)
        drawn = simulation.simulate(study, rows, sets, coefficients, tiled, part_key).responses
        for name, column in responses.items():
            column[first : first + stride] = drawn[name].reshape(len(part), -1)
    return {name: x.reshape(*draws["theta"].shape[:2], -1) for name, x in responses.items()}
