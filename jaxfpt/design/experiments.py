"""Whole experiments simulated from known coefficients. A learner learns from its own choices."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfpt.design import rewards, simulation
from jaxfpt.design.history import Past
from jaxfpt.design.learners import Feedback
from jaxfpt.design.learning import VALUES, Learning, Rule
from jaxfpt.design.specification import take
from jaxfpt.design.study import Study


class Simulated(NamedTuple):
    """A time and a choice for each trial, with NaN for no response; and each replica's history."""

    rt: np.ndarray
    choice: np.ndarray
    pasts: list[Past] | None = None


@partial(jax.jit, static_argnums=0)
def _step(rule: Rule, *arguments: Any) -> tuple[list[jax.Array], jax.Array]:
    return jax.vmap(rule.step)(*arguments)


class _Learners:
    """The histories of some replicas, end to end, as their choices are filled in."""

    def __init__(
        self, study: Study, rows: np.ndarray, replica: np.ndarray, truth: np.ndarray, key: jax.Array
    ) -> None:
        assert study.specification.learning is not None
        self.learning: Learning = study.specification.learning
        history, (numbers, firsts, own) = self.learning.history, np.unique(replica, True, True)
        pasts = [history.past(row) for row in rows[firsts]]
        self.ends = np.cumsum(lengths := [len(past.rows) for past in pasts])
        self.past = Past(*map(np.concatenate, zip(*pasts, strict=True)))
        # Where each simulated trial is among the rows of `past`, and the reverse.
        self.slots = (self.ends - lengths)[own] + history.step[history.scored[rows]]
        self.trial = np.full(len(self.past.rows), -1)
        self.trial[self.slots] = np.arange(len(rows))
        keys = np.asarray(jax.random.key_data(jax.random.split(key, len(pasts))))
        drawn = [
            rewards.of_each_choice(self.learning, past.rows, jax.random.wrap_key_data(own, impl=jax.random.key_impl(key)))
            if self.learning.learner.draw
            else past.rewards
            for past, own in zip(pasts, keys, strict=True)
        ]
        self.past.rewards[self.slots] = np.concatenate(drawn)[self.slots]
        owner = np.repeat(numbers, lengths)
        self.params = study.specification.learners_params(truth[owner], self.past.rows)
        fresh = np.diff(history.episode[self.past.rows], prepend=-1) != 0
        self.firsts = np.flatnonzero(fresh | (np.diff(owner, prepend=-1) != 0))

    def _feedback(self, slots: np.ndarray) -> Feedback:
        return self.learning.history.feedback(Past(*(x[slots] for x in self.past)))

    def run(
        self, respond: Callable[[np.ndarray, np.ndarray, int], np.ndarray] | None
    ) -> np.ndarray:
        """Go through all the episodes side by side, and return the values of each simulated trial.

        `respond(trials, values, step)` gives the choices of some trials, with -1 for none.
        """
        learning, past, history = self.learning, self.past, self.learning.history
        lengths = np.diff(self.firsts, append=len(past.rows))
        state: list[Any] = [np.zeros((len(lengths), *kind.shape)) for kind in learning.rule.state]
        places = learning.places(past.rows) % history.option_count
        found = np.zeros((len(self.slots), places.shape[1]))
        for step in range(lengths.max()):
            now, fresh = (
                self.firsts + np.minimum(step, lengths - 1),
                np.full(len(lengths), step == 0),
            )
            params = {name: x[now] for name, x in self.params.items()}
            after, values = _step(learning.rule, state, fresh, self._feedback(now), params)
            asked = (step < lengths) & (self.trial[now] >= 0)
            trials = self.trial[now[asked]]
            found[trials] = np.take_along_axis(np.asarray(values)[asked], places[now[asked]], 1)
            if respond is not None and trials.size:
                past.choice[now[asked]] = respond(trials, found[trials], step)
                after, _ = _step(learning.rule, state, fresh, self._feedback(now), params)
            state = after
        return found

    def pasts(self) -> list[Past]:
        parts = (np.split(x, self.ends[:-1]) for x in self.past)
        return [Past(*own) for own in zip(*parts, strict=True)]


def simulate(
    study: Study,
    rows: np.ndarray,
    replica: np.ndarray,
    coefficients: np.ndarray,
    longest: np.ndarray,
    key: jax.Array,
    lapses: bool = True,
) -> Simulated:
    """Simulate these rows of the table, each as part of a `replica` of its whole group.

    Replica `i` has the `coefficients[i]`, and lapses that are up to `longest[i]` long. A trial of a
    history that is not scored is not simulated either, and teaches what it did in the experiment.
    """
    specification, longest = study.specification, longest[replica]
    arguments = specification.numbers(coefficients, replica, rows)
    arguments["lapse"] = arguments["lapse"] if lapses else 0.0
    if (learning := specification.learning) is None:
        return Simulated(*simulation.draw(study, rows, arguments, longest, key))
    if (obstacle := rewards.obstacle(learning)) is not None:
        raise ValueError(obstacle)
    key, for_rewards = jax.random.split(key)
    learners = _Learners(study, rows, replica, coefficients, for_rewards)
    rt, choice = np.full((2, len(rows)), np.nan)

    def respond(trials: np.ndarray, values: np.ndarray, step: int) -> np.ndarray:
        own = {**take(arguments, trials), VALUES: values}
        own_key = jax.random.fold_in(key, step)
        rt[trials], choice[trials] = simulation.draw(
            study, rows[trials], own, longest[trials], own_key
        )
        # With go_no_go, no response is the choice of the lower boundary.
        return np.nan_to_num(choice[trials], nan=0 if study.censoring.go_no_go else -1)

    if learning.ignores_choices:
        learners.past.choice[learners.slots] = respond(np.arange(len(rows)), learners.run(None), 0)
    else:
        learners.run(respond)
    return Simulated(rt, choice, learners.pasts())
