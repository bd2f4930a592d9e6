"""What a fit says of its hidden states: their transitions, and each trial's probabilities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from jaxfpt.design import arguments
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.states.chain import STATE, States, as_array
from jaxfpt.design.states.forward_backward import Passes
from jaxfpt.design.states.paths import passes_through
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.results import recorded
from jaxfpt.results.recorded import RecordedResponses

# The column of a simulated table that has the true states.
SIMULATED = "simulated_state"


def required(study: Study) -> States:
    if study.specification.states is None:
        raise ValueError("this fit has no hidden states: give fit states=HiddenStates(2)")
    return study.specification.states


def transitions(study: Study, coefficients: np.ndarray) -> pd.DataFrame:
    """See `FitResult.transitions`."""
    count, group = required(study).chain.n, group_numbers(study.table, study.by)
    rows = np.flatnonzero(~np.isnan(coefficients).any(1)[group])
    values = arguments.numbers(study.specification, coefficients, group[rows], rows)
    each = as_array(required(study).chain.transitions(values), rows.shape).reshape(
        len(rows), count**2
    )
    means = pd.DataFrame(each).groupby(group[rows]).mean().reindex(range(len(coefficients)))
    levels = np.arange(1, count + 1)
    labels = study.labels().merge(pd.DataFrame({"from": levels}), how="cross")
    index = labels.set_index(list(labels)).index
    return pd.DataFrame(means.to_numpy().reshape(-1, count), index, pd.Index(levels, name="to"))


class Beliefs(NamedTuple):
    """The probability `[state, trial]` of each state; NaN in a group that was not fitted."""

    expected: np.ndarray  # given no response
    predicted: np.ndarray  # given the earlier trials
    filtered: np.ndarray  # given those and its own
    smoothed: np.ndarray  # given all the trials


@jax.jit
def _from_other_trials(passes: Passes, scores: jax.Array) -> list[jax.Array]:
    shape = scores.shape[1:]
    messages = passes.messages(scores)
    expected = passes.given_earlier(passes.messages(jnp.zeros_like(scores)), shape)
    return [expected, passes.given_earlier(messages, shape), passes.given_others(messages, shape)]


def beliefs(
    study: Study, coefficients: np.ndarray, contaminants: Contaminants, groups: np.ndarray
) -> Beliefs:
    """The states of these groups, in a study that has its responses."""
    states, group = required(study), group_numbers(study.table, study.by)
    scores, expected, predicted, others = np.full((4, states.chain.n, len(group)), np.nan)
    for rows, padded in recorded.blocks(study, groups):
        for state, own in enumerate(scores):
            responses = RecordedResponses(study, coefficients, contaminants, padded, state)
            own[rows] = responses.outcomes()[0][: len(rows)]
    rows = np.flatnonzero(np.isin(group, groups))
    limits = recorded.limits_of(study, rows)
    passes = passes_through(study, rows, group[rows], coefficients, contaminants.longest, limits)
    expected[:, rows], predicted[:, rows], others[:, rows] = _from_other_trials(
        passes, scores[:, rows]
    )
    with np.errstate(divide="ignore"):
        return Beliefs(
            expected, predicted, *(softmax(np.log(x) + scores, 0) for x in (predicted, others))
        )


def table(study: Study, probabilities: np.ndarray) -> pd.DataFrame:
    """Probabilities `[state, trial]` as a table with a row for every trial that was given."""
    whole = np.full((len(study.origin.index), len(probabilities)), np.nan)
    whole[study.origin.places] = probabilities.T
    names = [f"{STATE}_{k + 1}" for k in range(len(probabilities))]
    return pd.DataFrame(whole, study.origin.index, names)


def labelled(study: Study, rows: np.ndarray, states: np.ndarray | int) -> pd.Series:
    """The simulated states of some rows, numbered from 1, for the table of `FitResult.simulate`."""
    learning = study.specification.learning
    return pd.Series(states + 1, rows if learning is None else learning.history.scored[rows])


class OverStates(NamedTuple):
    """As `RecordedResponses`, where each row's state has only a probability."""

    each: list[RecordedResponses]  # in each state
    weights: np.ndarray  # [state, row], before the row's own response is known
    smoothed: np.ndarray  # and given all the responses

    @property
    def observed(self) -> dict[str, np.ndarray]:
        return self.each[0].observed

    def _mixed(self, logs: list[np.ndarray]) -> np.ndarray:
        return logsumexp(np.stack(np.broadcast_arrays(*logs), -1), -1, self.weights.T)

    def logpdf(self, *response: Any) -> np.ndarray:
        return self._mixed([x.logpdf(*response) for x in self.each])

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return np.sum([p * x.cdf(time) for p, x in zip(self.weights, self.each, strict=True)], 0)

    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        scores, suspicions = zip(*(x.outcomes() for x in self.each), strict=True)
        return self._mixed(list(scores)), np.sum(self.smoothed * np.nan_to_num(suspicions), 0)
