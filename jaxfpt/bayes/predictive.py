"""Replicas of the experiment, simulated from draws of the posterior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._notices import notice
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.design import experiments
from jaxfpt.design.study import RESPONSES, Study, group_numbers
from jaxfpt.process import Passage

# Trials are simulated from this many draws at a time.
_STRIDE = 50
# A solved model's own sampler takes a solve for each set of parameters. With more, it takes steps.
_MOST_SOLVES = 500
# The number of those steps in the interquartile range of a typical person's response times.
_STEPS_IN_RANGE = 100


class _Stepping(NamedTuple):
    """A process that is drawn by Euler steps of `dt`, with the Brownian bridge's correction."""

    process: Any
    dt: float

    @property
    def choices(self) -> tuple[int, ...]:
        return self.process.choices

    def sample(self, key: Array, shape: tuple[int, ...]) -> Passage:
        return self.process.sample(key, shape, "euler", dt=self.dt)


def _stepping(study: Study, dt: float) -> Study:
    """The study with a model that serves only to simulate trials, by steps of `dt`."""

    def model(values: Mapping[str, ArrayLike]) -> _Stepping:
        return _Stepping(study.specification.model(values), dt)

    specification = dataclasses.replace(study.specification, model=model)  # type: ignore[arg-type]
    return study._replace(specification=specification)


def _step_of(study: Study, coefficients: np.ndarray) -> float | None:
    """The step for `coefficients[draw, person, term]`; or None to use the model's own sampler."""
    specification, person = study.specification, group_numbers(study.table, study.by)
    if not specification.solved or specification.model.traits.is_labelled:
        return None
    values = specification.arguments(coefficients[0], person, np.arange(len(person)))
    sets = np.unique(np.column_stack([x for x in values.values() if np.ndim(x)]), axis=0)
    can_step = hasattr(specification.model(values), "paths")
    if not can_step or len(sets) * len(coefficients) <= _MOST_SOLVES:
        return None
    times = study.table["rt"].groupby(person)
    spread = (times.quantile(0.75) - times.quantile(0.25)).median()
    return float(f"{spread / _STEPS_IN_RANGE:.1g}") if spread > 0 else None


def replicated(
    model: Hierarchy, longest: np.ndarray, theta: np.ndarray, key: Array
) -> dict[str, np.ndarray]:
    """Simulate the posterior predictive `rt` and `choice`, each as `[chain, draw, trial]`."""
    study, flat = model.study, np.concatenate(theta)
    person, found = group_numbers(study.table, study.by), []
    flat = np.concatenate([p.scale.inverse(flat[..., p.place]) for p in model.population], axis=-1)
    if (dt := _step_of(study, flat)) is not None:
        notice(
            "The posterior predictive trials are simulated by Euler steps of %g s, since the "
            "solver would take a solve for each set of parameters.",
            dt,
        )
        study = _stepping(study, dt)
    for first in range(0, len(flat), _STRIDE):
        part = flat[first : first + _STRIDE]
        draw, rows = np.divmod(np.arange(len(part) * len(person)), len(person))
        own = draw * len(longest) + person[rows]
        each = np.concatenate(part), np.tile(longest, len(part)), jax.random.fold_in(key, first)
        found.append(experiments.simulate(study, rows, own, *each)[:2])
    whole = np.concatenate(found, axis=1).reshape(2, *theta.shape[:2], -1)
    return dict(zip(RESPONSES, whole, strict=True))
