"""The notice that a fit will be slow, because each step takes many solves."""

import jax
import numpy as np

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt.fitting import loss
from jaxfpt.fitting.search import Problem

# With this many solves at each step, a fit takes about a minute.
_MANY_SOLVES = 100

_arguments = jax.jit(loss.arguments, static_argnums=0)


def is_slow(problem: Problem, start: np.ndarray, announce: bool) -> bool:
    """Whether the first group needs many solves at each step from `start`, with any notice."""
    structure, group, transform = problem.of_group(0)
    # At a start many slopes are 0, and so hide how the trials will come to differ.
    nearby = start + 0.01 * np.random.default_rng(0).uniform(size=start.shape)
    arguments, _ = jax.device_get(_arguments(structure, group, transform, nearby))
    with _checks.validating(False):
        solves = structure.model(arguments).count_solves()
    if announce and solves >= _MANY_SOLVES:
        notice(
            "This fit may take minutes or hours for each group, since each step solves the model "
            "about %d times. Trials share their solves if one covariate changes the process, but "
            "not if several do, nor if it sets a time such as an onset. To be faster, round such "
            "covariates to a few levels. A range of starts multiplies the solves, and so does a "
            "drift that varies across trials if there is a leak.",
            solves,
        )
    return solves >= _MANY_SOLVES
