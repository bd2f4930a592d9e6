"""The forward and backward passes over a chain of hidden states (Rabiner 1989).

A trial that is in the history but is not scored moves the chain on. Under a window, the chain goes
from each kept trial to the next through any number that were cut, whether or not the table has
them.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt.design.states.chain import Matrix, among_kept, stationary
from jaxfpt.design.timeline import Timeline
from jaxfpt.numerics.special import log


class Steps(NamedTuple):
    """The steps of each group's chain, as `[group, step]`; or of one group's, as `[step]`."""

    # The flat index of the row that is scored at this step; or else the nearest after, or before.
    rows: Any
    is_scored: Any
    is_fresh: Any  # whether the state is drawn from the stationary distribution

    @classmethod
    def of(
        cls,
        timeline: Timeline,
        trials: np.ndarray,
        group: np.ndarray,
        rows: np.ndarray,
        rounded: Callable[[int], int] = int,
    ) -> "Steps":
        """For some scored `trials`, each of which is in a `group` and has one of the `rows`."""
        scored = timeline.scored[trials]
        _, firsts, group = np.unique(group, return_index=True, return_inverse=True)
        histories = [timeline.members[i] for i in timeline.group[scored[firsts]]]
        shape = len(histories), rounded(max(map(len, histories)))
        places, is_fresh = np.full(shape, np.nan), np.ones(shape, bool)
        places[group, timeline.step[scored]] = rows
        for fresh, history in zip(is_fresh, histories, strict=True):
            fresh[1 : len(history)] = np.diff(timeline.episode[history]) != 0
        nearest = pd.DataFrame(places.T).bfill().ffill().to_numpy(np.int32).T
        return cls(nearest, ~np.isnan(places), is_fresh)

    def of_rows(self, values: Any, shape: tuple[int, ...]) -> Array:
        """Values `[..., *shape]` of the rows, at each step."""
        values = jnp.asarray(values)
        leading = values.shape[: max(values.ndim - len(shape), 0)]
        return jnp.broadcast_to(values, leading + shape).reshape(*leading, -1)[..., self.rows]

    def summed(self, values: Array, shape: tuple[int, ...]) -> Array:
        """The reverse: for each row, the sum of the values at its steps."""
        leading = values.shape[: values.ndim - self.rows.ndim]
        sums = jnp.zeros((*leading, np.prod(shape, dtype=int))).at[..., self.rows].add(values)
        return sums.reshape(leading + shape)


class Messages(NamedTuple):
    """What the other trials say of each step's state, as `[state, ..., step]` that sum to 1."""

    before: Array  # the probability of the last step's state, given the trials up to that
    after: Array  # proportional to the likelihood of the later trials, given this step's state


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(0)


def _scaled(steps: Steps, scores: Array) -> tuple[Array, Array]:
    """The densities `[state, ..., step]` over the largest of each step, and the log of that."""
    logs = jnp.where(steps.is_scored, steps.of_rows(scores, scores.shape[1:]), 0)
    largest = lax.stop_gradient(logs.max(0))
    is_possible = largest != -jnp.inf
    return jnp.exp(jnp.where(is_possible, logs - largest, 0)), largest


class Passes(NamedTuple):
    """A chain's steps with their probabilities. `scores[state, *rows]` are log densities."""

    steps: Steps
    matrices: Array  # [from, to, ..., step]

    @staticmethod
    def of(
        steps: Steps, transitions: Matrix, shape: tuple[int, ...], kept: Array | None
    ) -> "Passes":
        """For rows of this `shape`. With a window, `kept[state, *rows]` is the log chance of it."""
        matrix = [[steps.of_rows(x, shape) for x in row] for row in transitions]
        matrices = jnp.where(steps.is_fresh, jnp.array(stationary(matrix)), jnp.array(matrix))
        if kept is None:
            return Passes(steps, matrices)
        # A cut trial leaves the state as it is, or at the start of an episode makes it stationary.
        onward = jnp.array(among_kept(matrix, list(jnp.exp(steps.of_rows(kept, shape)))))
        unit = jnp.eye(len(matrix)).reshape(*onward.shape[:2], *(1,) * steps.rows.ndim)
        before = jnp.where(steps.is_fresh, matrices, unit)
        return Passes(
            steps, jnp.sum(before[:, :, None] * jnp.where(steps.is_scored, onward, unit), 1)
        )

    def messages(self, scores: Array) -> Messages:
        """Both passes, side by side in one loop. They carry no gradient."""
        forward = lax.stop_gradient(self.matrices * _scaled(self.steps, scores)[0])
        both = jnp.stack([forward, forward.swapaxes(0, 1)[..., ::-1]], 2)

        def step(weights: Array, matrix: Array) -> tuple[Array, Array]:
            return _normalised(reduce(jnp.add, weights[:, None] * matrix)), weights

        even = jnp.full(both.shape[1:-1], 1 / len(both))
        weights = jnp.moveaxis(loops.scan(step, even, jnp.moveaxis(both, -1, 0))[1], 0, -1)
        return Messages(weights[:, 0], weights[:, 1, ..., ::-1])

    def _predicted(self, messages: Messages) -> Array:
        return jnp.sum(messages.before[:, None] * self.matrices, 0)

    def _in_rows(self, weights: Array, shape: tuple[int, ...]) -> Array:
        """The probability of each state in each row. A row that is in no step has zeros."""
        return self.steps.summed(jnp.where(self.steps.is_scored, _normalised(weights), 0), shape)

    def given_earlier(self, messages: Messages, shape: tuple[int, ...]) -> Array:
        """The probability of each state in each row, given the earlier trials."""
        return self._in_rows(self._predicted(messages), shape)

    def given_others(self, messages: Messages, shape: tuple[int, ...]) -> Array:
        """The same, given every trial but that row's own."""
        return self._in_rows(self._predicted(messages) * messages.after, shape)

    def log_likelihoods(self, messages: Messages, scores: Array) -> Array:
        """Each row's log density given the earlier trials. Only their sum has a true gradient.

        That comes from the messages (Fisher's identity), so no loop is differentiated.
        """
        densities, largest = _scaled(self.steps, scores)
        joint = self._predicted(messages) * densities
        value, whole = largest + log(joint.sum(0)), log(jnp.sum(joint * messages.after, 0))
        each = lax.stop_gradient(value) + (whole - lax.stop_gradient(whole))
        return self.steps.summed(each, scores.shape[1:])
