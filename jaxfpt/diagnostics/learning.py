"""Notices about a learner that seems not to suit the trials."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.history import History
from jaxfpt.design.learners import OBSERVED, Learner
from jaxfpt.design.learning import Learning
from jaxfpt.design.study import Study
from jaxfpt.trials import columns, names

# The default initial value suits rewards that span no more than this.
_WIDEST_REWARDS = 4.0
# Groups whose rows alternate more often than this are conditions, unless they are people.
_MOST_ALTERNATION = 0.2


def _initial(learning: Learning) -> Iterator[str]:
    history, initial = learning.history, learning.learner.initial
    seen = history.recorded.rewards[history.is_seen(history.recorded)]
    if initial != Learner.initial or "initial" in learning.names or not seen.size:
        return
    if not (seen.min() <= initial <= seen.max() and np.ptp(seen) <= _WIDEST_REWARDS):
        yield (
            f"Each value begins at {initial:g}, which suits rewards of 0 and 1, but the rewards "
            f"are from {seen.min():g} to {seen.max():g}. The learning rate depends on that. Give "
            f"what the person expects at first with {typed('initial=', '--initial')}, or estimate "
            "it by naming initial among the parameters."
        )


def _alternation(history: History, by: list[str]) -> Iterator[str]:
    for name in (x for x in by if not names.is_of_people(x)):
        people = [x for x in history.table if names.is_of_people(x)]
        changes = history.table[[name, *people]].astype(str)
        changes = (changes != changes.shift()).to_numpy()[1:]
        if np.mean(changes[:, 0] & ~changes[:, 1:].any(1)) > _MOST_ALTERNATION:
            yield (
                f"Column {name!r} changes from trial to trial, and each of its groups learns from "
                "its own trials alone. If one person saw them all, that breaks their history: "
                f"take it out of {typed('by', '--by')}, and put it in a formula."
            )


def _order(history: History) -> Iterator[str]:
    best, choice = history.best_choices(), history.recorded.choice
    judged = (best >= 0) & (choice >= 0)
    chances, hits = 1 / (history.options[judged] >= 0).sum(1), (best == choice)[judged]
    if np.sum(hits - chances) < -4 * np.sqrt(np.sum(chances * (1 - chances))):
        yield (
            f"The option that paid most is chosen in only {hits.mean():.0%} of the trials. If the "
            "learner's options or rewards are not in the order of the choices, the estimates are "
            "wrong. The lower boundary comes first, so with accuracy the worse option does. Losses "
            "must be negative rewards."
        )


def _unchosen(learning: Learning) -> Iterator[str]:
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


def notices(study: Study) -> Iterator[str]:
    if (learning := study.specification.learning) is not None:
        yield from _initial(learning)
        yield from _alternation(learning.history, list(study.by))
        yield from _order(learning.history)
        yield from _unchosen(learning)
