"""Checks that a learner suits the trials."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design import trial_order
from jaxfpt.design.learning.history import History
from jaxfpt.design.learning.learners import OBSERVED, UnstatedValue
from jaxfpt.design.learning.rule import Learning
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.design.timeline import is_interleaved
from jaxfpt.fitting.notices import miscoding
from jaxfpt.io import column_names, columns

# The default initial value suits rewards around it whose standard deviation is at most this.
_WIDEST_REWARDS = 2.0
# An option's recent rewards are averaged at this rate, once it has given this many.
_RATE, _FEWEST_REWARDS = 0.3, 3
# Another reading of the columns must add this much to the share of choices that it explains.
_CLEARLY = 0.05
# Options and rewards are judged from this many trials, and labels are at most this many.
_FEWEST_TRIALS, _MOST_LABELS = 50, 12


def _refuse_exchanged(history: History) -> None:
    """Stop if the options behave as rewards do, or the rewards as labels."""
    options, rewards = history.options, history.recorded.rewards
    offers = (history.episode[:, None] * len(history.labels) + options)[options >= 0]
    never_return = len(np.unique(offers)) > 0.9 * len(offers)
    # Two rewards of a trial are sometimes equal, and two labels never.
    ties = np.count_nonzero((options[:, 0] == options[:, 1]) & (options[:, 0] >= 0))
    are_labels = len(np.unique(rewards)) <= _MOST_LABELS and np.abs(np.diff(rewards)).min() > 0
    if len(options) >= _FEWEST_TRIALS and (never_return or (ties >= 5 and are_labels)):
        tied = "tie in some trials, and its rewards in none"
        sign = "hardly ever return" if never_return else tied
        raise ValueError(
            f"the learner's options {sign}, so they seem exchanged with its rewards. In "
            f"{typed('options', '--options')}, name the columns that say what was on offer, and in "
            f"{typed('rewards', '--rewards')} those that say what it paid"
        )


def _refuse_initial(learning: Learning, reads_differences: bool) -> None:
    history, initial = learning.history, learning.learner.initial
    seen = history.recorded.rewards[history.is_seen(history.recorded)]
    if not isinstance(initial, UnstatedValue) or "initial" in learning.names:
        return
    # If all values are always updated alike, their first value drops out of any difference.
    are_in_step = learning.ignores_choices and learning.learner.options is None
    cancels = are_in_step and reads_differences and "alpha_loss" not in learning.names
    if cancels or np.isin(seen, (0, 1)).all():
        return
    if not (seen.min() <= initial <= seen.max() and seen.std() <= _WIDEST_REWARDS):
        middle = f"{(seen.min() + seen.max()) / 2:.3g}"
        raise ValueError(
            f"by default each value begins at {initial:g}, which suits rewards of 0 and 1, but the "
            f"rewards are from {seen.min():g} to {seen.max():g}. Give the learner what the person "
            f"expects at first, as in {typed(f'initial={middle}', f'--initial {middle}')}, or "
            "estimate it by naming initial among the parameters"
        )


def _refuse_split_history(learning: Learning, by: list[str]) -> None:
    """Stop if `by` deals one person's trials out to groups that would each learn alone."""
    history = learning.history
    table, reset = history.table, history.resets
    people = [name for name in table if column_names.is_of_people(name)]
    for name in (x for x in by if x not in (*people, *reset)):
        person, level = group_numbers(table, people), group_numbers(table, [name])
        if not is_interleaved(level, person) or trial_order.has_a_whole_count(history):
            continue
        offers = (person[:, None] * len(history.labels) + history.options)[history.options >= 0]
        levels = pd.Series(np.repeat(level, (history.options >= 0).sum(1)))
        if levels.groupby(offers).nunique().max() > 1:
            raise ValueError(
                f"column {name!r} changes from trial to trial, but each group learns from its own "
                f"trials alone. If one person saw them all, take it out of {typed('by', '--by')}, "
                "and put it in a formula. If each of its values has options of its own, name it in "
                f"the learner's {typed('reset', '--reset')} too"
            )


def _takes_the_best(history: History) -> np.ndarray:
    """For each row, 1 if the option that has lately paid most was chosen, less the chance of it.

    It is 0 until every option has shown what it pays, so that sticking to one says nothing.
    """
    past, offered = history.recorded, history.shown >= 0
    option = (history.episode[:, None] * history.option_count + history.shown)[offered]
    seen = pd.Series(np.where(history.is_seen(past), past.rewards, np.nan)[offered])
    recent = seen.groupby(option).shift().groupby(option)
    means = recent.ewm(alpha=_RATE, min_periods=_FEWEST_REWARDS, ignore_na=True).mean()
    values = np.full(offered.shape, -np.inf)
    values[offered] = means.droplevel(0).sort_index()
    is_best = values == values.max(1, keepdims=True)
    hits = (is_best & history.is_chosen(past)).any(1) - 1 / offered.sum(1).clip(1)
    return np.where((is_best.sum(1) == 1) & (past.choice >= 0), hits, 0)


def _refuse_reversed(history: History) -> None:
    """Stop if the choices follow the rewards far better under another reading of the columns."""
    past, as_given = history.recorded, _takes_the_best(history)
    negated, swapped = (past._replace(rewards=x) for x in (-past.rewards, past.rewards[:, ::-1]))
    readings = {
        "the rewards are negated": dataclasses.replace(history, recorded=negated),
        "the rewards change places": dataclasses.replace(history, recorded=swapped),
        "the options change places": dataclasses.replace(history, shown=history.shown[:, ::-1]),
    }
    for change, reading in readings.items():
        otherwise = _takes_the_best(reading)
        margin = _CLEARLY * ((as_given != 0) | (otherwise != 0))
        if miscoding.is_negative(as_given - otherwise + margin):
            raise ValueError(
                f"the choices follow what has paid most far better if {change}. Put both the "
                "learner's options and its rewards in the order of the choices: the lower boundary "
                "comes first, so with accuracy the worse option does. Losses must be negative"
            )


def refuse_unsuited(study: Study) -> None:
    if (learning := study.specification.learning) is not None:
        _refuse_exchanged(learning.history)
        _refuse_initial(learning, study.specification.model.signature.is_built_in)
        _refuse_split_history(learning, study.by)
        _refuse_reversed(learning.history)


def notices(study: Study) -> Iterator[str]:
    """Yield the notices about options that were never chosen."""
    if (learning := study.specification.learning) is None:
        return
    history = learning.history
    chosen = history.options[history.is_chosen(history.recorded)]
    rewarded = history.options[~np.isnan(history.recorded.rewards)]
    for place in np.setdiff1d(np.arange(len(history.labels)), chosen):
        if learning.learner.options is not None and history.labels[place] in (0, -1):
            yield (
                f"The option {history.labels[place]:g} is never chosen. If it stands for a choice "
                "that was not offered, leave those cells empty: it is now a real option."
            )
    unseen = np.setdiff1d(np.arange(len(history.labels)), rewarded)
    if learning.learner.draw == OBSERVED and unseen.size:
        yield (
            f"No reward was ever seen of the option {columns.listed(history.labels[unseen], 5)}, "
            "so a simulation gives it the rewards of the other options. To say what it would have "
            "paid, give the learner a function as its draw."
        )
