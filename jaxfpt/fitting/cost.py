"""The notice and the progress bar of a fit that will be slow, because each step takes long."""

import dataclasses

import jax
import numpy as np

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt.fitting import loss
from jaxfpt.fitting.search import Problem

# With this many solves at each step, a fit takes about a minute.
_MANY_SOLVES = 100
# Each level of refinement makes a solve about this many times as dear.
_DEARER = 4

_arguments = jax.jit(loss.arguments, static_argnums=0)


def _solves(problem: Problem, start: np.ndarray, level: int) -> int:
    structure, group, transform = problem.refined(0).of_group(0)
    # At a start many slopes are 0, and so hide how the trials will come to differ.
    nearby = start + 0.01 * np.random.default_rng(0).uniform(size=start.shape)
    arguments, _ = jax.device_get(_arguments(structure, group, transform, nearby))
    with _checks.validating(False):
        return (
            structure.likelihood.model({**arguments, **dict(structure.likelihood.constants)})
            .with_effort(level, problem.slack)
            .count_solves()
        )


def _cause(solves: int, level: int) -> str:
    if level:
        return "the solver needs a finer resolution for these trials."
    return (
        f"each step solves the model about {solves} times. Trials share their solves if one "
        "covariate changes the process, but not if several do, nor if it sets a time such as an "
        "onset. To be faster, round such covariates to a few levels. A range of starts multiplies "
        "the solves, and so does a drift that varies across trials if there is a leak."
    )


def at_level(problem: Problem, level: int, start: np.ndarray, announce: bool) -> Problem:
    """The problem of one group at this level of its solver, for a search from `start`.

    If that will be slow, its steps move a progress bar; and with `announce`, a notice says why.
    """
    problem = problem.refined(level)
    if problem.structure.counts_steps:
        return problem
    solves = _solves(problem, start, level)
    if solves * _DEARER**level < _MANY_SOLVES:
        return problem
    if announce:
        notice("This fit may take minutes or hours for each group, since %s", _cause(solves, level))
    return problem._replace(structure=dataclasses.replace(problem.structure, counts_steps=True))
