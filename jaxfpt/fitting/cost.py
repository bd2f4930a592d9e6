"""The notice that a fit will be slow, because its trials cannot share their solves."""

import jax.numpy as jnp
import numpy as np

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt.fitting import loss
from jaxfpt.fitting.search import Problem

# With this many solves at each step, a fit takes about a minute.
_MANY_SOLVES = 100


def announce_if_slow(problem: Problem, start: np.ndarray) -> None:
    """Give notice if the first group needs many solves at each step of a search from `start`."""
    structure, group, transform = problem.of_group(0)
    rows = len(group.rows.rt)
    by_row = [np.reshape(np.asarray(x).swapaxes(0, 1), (rows, -1)) for x in group.bases.values()]
    by_row += [np.reshape(x, (rows, -1)) for x in group.given.values() if np.ndim(x)]
    if not by_row or len(np.unique(np.hstack(by_row), axis=0)) < _MANY_SOLVES:
        return
    # At a start many slopes are 0, and so hide how the trials will come to differ.
    nearby = start + 0.01 * np.random.default_rng(0).uniform(size=start.shape)
    arguments, _ = loss.arguments(structure, group, transform, jnp.asarray(nearby))
    with _checks.validating(False):
        solves = structure.model(arguments).count_solves()
    if solves >= _MANY_SOLVES:
        notice(
            "This fit may take minutes or hours for each group, since each step solves the model "
            "about %d times. Trials share their solves if one covariate changes the process, but "
            "not if several do, nor if it sets a time such as an onset. To be faster, round such "
            "covariates to a few levels.",
            solves,
        )
