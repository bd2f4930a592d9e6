"""Experiments simulated from known coefficients, as they would be recorded."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfpt.design.arguments import learners_params, numbers, take
from jaxfpt.design.binding import OFFERED
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.lapses import LapseTimes
from jaxfpt.design.learning import rewards
from jaxfpt.design.learning.history import ChoiceHistory
from jaxfpt.design.learning.rule import VALUES, Learning, Rule
from jaxfpt.design.likelihood import Likelihood
from jaxfpt.design.series import Series
from jaxfpt.design.states import paths
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.io import series

# Draws are made in blocks whose size is a power of two between these, so that few compile.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**10, 2**17
# A block holds about this many entries of a series at most.
_MOST_ENTRIES = 2**21
# Trials that fall outside a window are drawn again, in at most this many blocks.
_REDRAWS = 2000
# This keeps new fixations independent of the contaminants, which are drawn with the same key.
_FIXATION_STREAM = 1


def _blocks(series: Series | None, rows: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """The places among the rows that each block draws, and its size. Long series go apart."""
    is_long = series.is_long(rows) if series else np.zeros(len(rows), bool)
    for tier, width in enumerate(series.widths if series else (1,)):
        places, room = np.flatnonzero(is_long == tier), max(_MOST_ENTRIES // width, 1)
        size = max(1 << (len(places) - 1).bit_length(), _SMALLEST_BLOCK)
        size = min(size, _LARGEST_BLOCK, 1 << room.bit_length())
        for first in range(0, len(places), size):
            yield places[first : first + size], size


def _blank(study: Study, count: int) -> dict[str, np.ndarray]:
    return {name: np.full(count, np.nan) for name in study.kind.columns}


def _contaminate(
    study: Study,
    responses: dict[str, np.ndarray],
    offered: np.ndarray | float | None,
    contaminants: Contaminants,
    key: jax.Array,
) -> None:
    """Put contaminants in the place of some trials, at their estimated shares."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    uniforms = rng.random((1 + len(responses), len(responses["rt"])))
    kind = np.sum(uniforms[0, :, None] >= contaminants.shares.cumsum(1), axis=1)
    starts, ends = study.contaminant_ranges(contaminants)
    fast, slow, *_ = ends - uniforms[1] * (ends - starts)
    responses["rt"] = np.choose(kind, [fast, slow, np.inf, responses["rt"]])
    for name, guess in study.kind.timed.guessed(uniforms[2:], offered).items():
        responses[name] = np.choose(kind, [guess, guess, np.nan, responses[name]])


def draw_responses(
    study: Study,
    rows: np.ndarray,
    arguments: Mapping[str, np.ndarray | float],
    contaminants: Contaminants,
    key: jax.Array,
) -> dict[str, np.ndarray]:
    """A response for each of these rows of the table, as `Study.observed` gives the real ones.

    The `arguments` lack the series, which are padded a block at a time.
    """
    study.refuse_copies()
    censoring, responses = study.censoring, _blank(study, len(rows))
    specification, series = study.specification, study.specification.series
    likelihood, rt = Likelihood.of(specification).for_any_values(), responses["rt"]
    for waiting, size in _blocks(series, rows):
        block_key = jax.random.fold_in(key, waiting[0])
        for attempt in range(_REDRAWS):
            # The spare lanes of a block are further tries for the same trials.
            lanes = np.resize(waiting, size)
            values = take(arguments, lanes) | (series.padded(rows[lanes]) if series else {})
            lapse_times = LapseTimes.of(specification.lapse_range, contaminants.longest[lanes])
            try_key = jax.random.fold_in(block_key, attempt)
            drawn = likelihood.responses(values, lapse_times).sample(try_key, size)
            if np.isnan(drawn["rt"]).any():
                raise ValueError("the model cannot be sampled at these values")
            inside = np.flatnonzero(~censoring.outside(drawn["rt"]))
            done, tries = np.unique(lanes[inside], return_index=True)
            for name, column in responses.items():
                column[done] = drawn[name][inside[tries]]
            if not (waiting := waiting[np.isnan(rt[waiting])]).size:
                break
        else:
            raise ValueError("the model all but never responds within the window")
    if contaminants.shares.any():
        _contaminate(study, responses, arguments.get(OFFERED), contaminants, key)
    missed = (responses["rt"] > censoring.deadlines(study.table)[rows]) | (
        responses["rt"] == np.inf
    )
    if study.kind.untimed is not None:
        missed |= responses["choice"] == study.kind.untimed
    return {name: np.where(missed, np.nan, x) for name, x in responses.items()}


class Simulated(NamedTuple):
    """The response in each trial, as from `draw_responses`; and each replica's history."""

    responses: dict[str, np.ndarray]
    pasts: list[ChoiceHistory] | None = None
    states: np.ndarray | int = 0  # the hidden state of each trial, counted from 0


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
        history, (replicas, firsts, inverse) = self.learning.history, np.unique(replica, True, True)
        pasts = [history.past(row) for row in rows[firsts]]
        self.ends = np.cumsum(lengths := [len(past.rows) for past in pasts])
        self.past = ChoiceHistory.joined(pasts)
        # Where each simulated trial is among the rows of `past`, and the reverse.
        self.slots = (self.ends - lengths)[inverse] + history.step[history.scored[rows]]
        self.trial = np.full(len(self.past.rows), -1)
        self.trial[self.slots] = np.arange(len(rows))
        keys = np.asarray(jax.random.key_data(jax.random.split(key, len(pasts))))
        wrap = partial(jax.random.wrap_key_data, impl=jax.random.key_impl(key))
        drawn = [
            rewards.of_each_choice(self.learning, past.rows, wrap(key_data))
            if self.learning.learner.draw
            else past.rewards
            for past, key_data in zip(pasts, keys, strict=True)
        ]
        self.past.rewards[self.slots] = np.concatenate(drawn)[self.slots]
        owner = np.repeat(replicas, lengths)
        self.params = learners_params(study.specification, truth[owner], self.past.rows)
        fresh = np.diff(history.episode[self.past.rows], prepend=-1) != 0
        self.firsts = np.flatnonzero(fresh | (np.diff(owner, prepend=-1) != 0))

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
        learned = np.zeros((len(self.slots), places.shape[1]))
        for step in range(lengths.max()):
            now = self.firsts + np.minimum(step, lengths - 1)
            fresh = np.full(len(lengths), step == 0)
            params = {name: x[now] for name, x in self.params.items()}
            advance = partial(_step, learning.rule, state, fresh)
            state, values = advance(history.feedback(past.take(now)), params)
            asked = (step < lengths) & (self.trial[now] >= 0)
            trials = self.trial[now[asked]]
            learned[trials] = np.take_along_axis(np.asarray(values)[asked], places[now[asked]], 1)
            if respond is not None and trials.size:
                past.choice[now[asked]] = respond(trials, learned[trials], step)
                # The step is taken again, now that its choices are known.
                state, _ = advance(history.feedback(past.take(now)), params)
        return learned

    def pasts(self) -> list[ChoiceHistory]:
        parts = (np.split(x, self.ends[:-1]) for x in self.past)
        return [ChoiceHistory(*fields) for fields in zip(*parts, strict=True)]


def simulate(
    study: Study,
    rows: np.ndarray,
    replica: np.ndarray,
    coefficients: np.ndarray,
    contaminants: Contaminants,
    key: jax.Array,
    lapses: bool = True,
) -> Simulated:
    """Simulate these rows of the table, each as part of a `replica` of its whole group.

    Replica `i` has the `coefficients[i]` and the `contaminants[i]`. A trial of a history
    that is not scored is not simulated either, and teaches what it did in the experiment.
    """
    states = paths.drawn(study, rows, replica, coefficients, contaminants.longest, key)
    specification, contaminants = study.specification, contaminants.of(replica)
    arguments = numbers(specification, coefficients, replica, rows)
    arguments = Likelihood.of(specification).in_state(arguments, states)
    arguments["lapse"] = arguments["lapse"] if lapses else 0.0
    if (learning := specification.learning) is None:
        return Simulated(draw_responses(study, rows, arguments, contaminants, key), None, states)
    if (obstacle := rewards.obstacle(learning)) is not None:
        raise ValueError(obstacle)
    key, for_rewards = jax.random.split(key)
    learners = _Learners(study, rows, replica, coefficients, for_rewards)
    responses, untimed = _blank(study, len(rows)), study.kind.untimed

    def respond(trials: np.ndarray, values: np.ndarray, step: int) -> np.ndarray:
        inputs = {**take(arguments, trials), VALUES: values}
        step_key = jax.random.fold_in(key, step)
        drawn = draw_responses(study, rows[trials], inputs, contaminants.of(trials), step_key)
        for name, column in responses.items():
            column[trials] = drawn[name]
        return np.nan_to_num(drawn["choice"], nan=-1 if untimed is None else untimed)

    if learning.ignores_choices:
        learners.past.choice[learners.slots] = respond(np.arange(len(rows)), learners.run(None), 0)
    else:
        learners.run(respond)
    return Simulated(responses, learners.pasts(), states)


def _drawn(
    rng: np.random.Generator, kinds: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """For each `wanted` kind, the place of an entry of that kind; or -1 if none has any weight."""
    order = np.argsort(kinds, kind="stable")
    totals = np.r_[0, np.cumsum(weights[order])]
    low, high = (totals[np.searchsorted(kinds[order], wanted, x)] for x in ("left", "right"))
    places = np.searchsorted(totals, rng.uniform(low, high), "right") - 1
    return np.where(low < high, order[np.minimum(places, len(order) - 1)], -1)


def with_continued_fixations(study: Study, key: jax.Array) -> Study:
    """The study with as many fixations in each trial as its longest has; unchanged if it has none.

    Real fixations stop at the real response. Were the last to go on for ever, its item would be
    favoured for too long, and simulated decisions would come too soon. So each trial goes on with
    fixations that are drawn from that person's, as Krajbich, Armel and Rangel (2010) did.

    Each new fixation is a whole one of the same person's that followed a look to the same side. If
    the table has responses, the new ones come after those, and so change no trial's likelihood.
    """
    specification, recorded = study.specification, study.specification.series
    gaze, timing = map(specification.argument_with, ("gaze", "onsets"))
    if recorded is None or gaze not in recorded.flat or timing not in recorded.flat:
        return study
    rng = np.random.default_rng([_FIXATION_STREAM, *np.asarray(jax.random.key_data(key))])
    onsets, looks = (recorded.flat[name].entries.to_numpy() for name in (timing, gaze))
    firsts = recorded.flat[gaze].firsts
    trial = np.repeat(np.arange(len(study.table)), recorded.lengths)
    kind = 3 * group_numbers(study.table, study.by)[trial] + np.sign(looks)
    last = firsts + recorded.lengths - 1
    # The first fixation of a trial is shorter than the rest, and the response cut off the last.
    with np.errstate(invalid="ignore"):
        duration = np.nan_to_num(np.diff(onsets, append=np.inf), posinf=0)
    duration[firsts] = duration[last] = 0
    # A fixation that was under way at the response is more likely to be a long one.
    like_last = _drawn(rng, kind, duration, kind[last])
    end = np.fmax(onsets[last] + duration[like_last], study.table.get("rt", np.nan))
    entries, starts, current = [np.arange(len(trial))], [onsets], last
    trials, goes_on = [trial], like_last >= 0
    for count in range(1, recorded.widths[0]):
        current = _drawn(rng, np.roll(kind, 1), 1.0 * (duration > 0), kind[current])
        goes_on &= (current >= 0) & (recorded.lengths + count <= recorded.widths[0])
        trials.append(np.flatnonzero(goes_on))
        entries.append(current[goes_on])
        starts.append(np.asarray(end)[goes_on])
        end = end + duration[current]
    order = np.argsort(np.concatenate(trials), kind="stable")
    taken, lengths = np.concatenate(entries)[order], np.bincount(np.concatenate(trials))
    flat, table = {}, study.table.copy()
    for name, old in recorded.flat.items():
        column = specification.columns[name].name
        values = old.entries.iloc[taken]
        cells = series.flat(series.from_text(study.table[column])).entries.to_numpy()[taken]
        if name == timing:
            cells = np.concatenate(starts)[order]
            values = pd.Series(cells, values.index, name=column)
        flat[name], table[column] = series.Flat(values, lengths), series.as_column(cells, lengths)
    longer = recorded._replace(flat=flat, lengths=lengths)
    return study._replace(
        specification=dataclasses.replace(specification, series=longer), table=table
    )
