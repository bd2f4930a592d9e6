"""The chain through some rows of a table at known coefficients, and draws of its paths."""

import jax
import numpy as np

from jaxfpt.design import arguments
from jaxfpt.design.censoring import Limits, log_kept
from jaxfpt.design.lapses import LapseTimes
from jaxfpt.design.likelihood import Likelihood
from jaxfpt.design.states.forward_backward import Passes, Steps
from jaxfpt.design.study import Study

# This keeps the states independent of the contaminants and fixations, which have the same key.
_STREAM = 2

_passes = jax.jit(Passes.of, static_argnums=2)


def passes_through(
    study: Study,
    rows: np.ndarray,
    replica: np.ndarray,
    coefficients: np.ndarray,
    longest: np.ndarray,
    limits: Limits,
) -> Passes:
    """The chain of each replica, whose rows have these `limits` and its `longest` time."""
    specification, states, kept = study.specification, study.specification.states, None
    assert states is not None
    place = specification, coefficients, replica, rows
    if limits.are_cut:
        likelihood, times = (
            Likelihood.of(specification),
            LapseTimes.of(specification.lapse_range, longest[replica]),
        )
        each = (arguments.of_rows(*place, state) for state in range(states.chain.n))
        logs = [log_kept(likelihood.responses(values, times), limits) for values in each]
        kept = np.array([np.broadcast_to(x, rows.shape) for x in logs])
    steps = Steps.of(states.timeline, rows, replica, np.arange(len(rows)))
    return _passes(steps, states.chain.transitions(arguments.numbers(*place)), rows.shape, kept)


def drawn(
    study: Study,
    rows: np.ndarray,
    replica: np.ndarray,
    coefficients: np.ndarray,
    longest: np.ndarray,
    key: jax.Array,
) -> np.ndarray | int:
    """A state for each row, counted from 0; or just 0, if the study has no hidden states."""
    if study.specification.states is None:
        return 0
    limits = study.censoring.limits(np.full(len(rows), np.inf), np.zeros(len(rows), bool))
    passes = passes_through(study, rows, replica, coefficients, longest, limits)
    steps, matrices = jax.device_get(passes)
    rng = np.random.default_rng([_STREAM, *np.asarray(jax.random.key_data(key))])
    # This is where each state would lead at each step, so that the loop only follows the path.
    leads_to = np.sum(rng.random(steps.rows.shape) >= matrices.cumsum(1)[:, :-1], 1)
    path, replicas = np.zeros(steps.rows.shape, int), np.arange(len(steps.rows))
    for step in range(path.shape[1]):
        path[:, step] = leads_to[path[:, step - 1], replicas, step]
    states = np.zeros(len(rows), int)
    states[steps.rows[steps.is_scored]] = path[steps.is_scored]
    return states
