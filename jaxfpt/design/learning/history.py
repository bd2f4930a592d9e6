"""The history from which values are learned: what each trial offered, and what it paid."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, typed
from jaxfpt.design.formulas.response_options import ResponseOptions, refuse_other_order
from jaxfpt.design.learning.learners import Feedback, Learner
from jaxfpt.design.timeline import Timeline
from jaxfpt.io import columns, names


class ChoiceHistory(NamedTuple):
    """What happened in some rows of a history, in the experiment or in a simulation of it."""

    rows: np.ndarray
    choice: np.ndarray  # -1 for none
    rewards: np.ndarray  # [row, choice], with NaN for those that are not known

    @classmethod
    def joined(cls, parts: Sequence["ChoiceHistory"]) -> "ChoiceHistory":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, places: np.ndarray) -> "ChoiceHistory":
        return ChoiceHistory(*(x[places] for x in self))


@dataclasses.dataclass(frozen=True, eq=False)
class History(Timeline):
    """A table of trials as a learner reads it."""

    labels: np.ndarray  # of the options
    options: np.ndarray  # [row, choice]: the place in `labels`, or -1 if it was not offered
    shown: np.ndarray  # the same, with each episode's options numbered from 0
    recorded: ChoiceHistory
    sees_all: bool

    @property
    def option_count(self) -> int:
        """The most options in one episode."""
        return int(self.shown.max()) + 1

    def past(self, trial: int) -> ChoiceHistory:
        """What was recorded in the whole group of this scored trial."""
        return self.recorded.take(self.members[self.group[self.scored[trial]]])

    def is_chosen(self, past: ChoiceHistory) -> np.ndarray:
        return past.choice[..., None] == np.arange(self.shown.shape[1])

    def is_seen(self, past: ChoiceHistory) -> np.ndarray:
        """`[row, choice]`: whether the person saw that reward."""
        known = (self.shown[past.rows] >= 0) & ~np.isnan(past.rewards)
        return known if self.sees_all else known & self.is_chosen(past)

    def best_choices(self) -> np.ndarray:
        """For each row, the choice whose option gave most on average in that episode; or -1."""
        kind = self.episode[:, None] * self.option_count + self.shown
        rewards = self.recorded.rewards
        known = (self.shown >= 0) & ~np.isnan(rewards)
        means = pd.Series(rewards[known]).groupby(kind[known]).mean()
        means = means.reindex(kind.ravel(), fill_value=-np.inf).to_numpy().reshape(kind.shape)
        means = np.where(self.shown >= 0, means, -np.inf)
        is_clear = (means == means.max(1, keepdims=True)).sum(1) == 1
        return np.where(is_clear, means.argmax(1), -1)

    def feedback(self, past: ChoiceHistory) -> Feedback:
        """What each row teaches about each option, as `[..., row, option]`."""
        slots = (self.shown[past.rows][..., None] == np.arange(self.option_count)).astype(float)
        seen, chosen = self.is_seen(past), self.is_chosen(past)
        marks = np.ones_like(seen), chosen, seen, np.where(seen, past.rewards, 0)
        shown, chosen, seen, reward = (np.einsum("...c,...co->...o", 1.0 * x, slots) for x in marks)
        # An option that is shown in two places teaches the mean of their rewards.
        reward = reward / np.maximum(seen, 1)
        return Feedback(np.minimum(shown, 1), chosen, np.minimum(seen, 1), reward)


def columns_of(learner: Learner, table: pd.DataFrame, field: str) -> list[str]:
    """The columns that a field of a learner names, as the table spells them."""
    spelled = [names.find(x, table.columns) or x for x in getattr(learner, field) or ()]
    for name in spelled:
        if name not in table:
            raise ValueError(f"in the learner's {field}, {columns.unknown('column', name, table)}")
        if name in ("rt", "choice"):
            hint = ". If the choices are the options, give None" if field == "options" else ""
            raise ValueError(
                f"the learner's {field} cannot be the column {name!r}, which the model "
                f"explains{hint}"
            )
    return spelled


def _check_count(field: str, sources: list[str], responses: ResponseOptions) -> None:
    choices = [responses.label(code) for code in range(responses.number)]
    if len(sources) != responses.number:
        raise ValueError(
            f"the learner's {field} are {columns.listed(sources)}, but need a column for each of "
            f"the choices {columns.listed(choices)}, in that order. If those are not the choices, "
            f"list them with {typed('read_trials(choices=)', '--choices')}"
        )
    refuse_other_order(field, sources, choices)


def _options(
    learner: Learner, table: pd.DataFrame, responses: ResponseOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the options, and the place among them of each `[row, choice]`."""
    if learner.options is None:
        labels = np.array([responses.label(code) for code in range(responses.number)], object)
        return labels, np.tile(np.arange(len(labels)), (len(table), 1))
    _check_count("options", sources := columns_of(learner, table, "options"), responses)
    cells = pd.Series(table[sources].to_numpy(object).ravel())
    # A column with gaps holds 2.0, and one with any text "2", where another holds 2.
    numbers = pd.to_numeric(cells, errors="coerce")
    places, labels = pd.factorize(cells.mask(numbers.notna(), numbers))
    return np.asarray(labels, object), places.reshape(len(table), -1)


def _rewards(
    learner: Learner, table: pd.DataFrame, responses: ResponseOptions, choice: np.ndarray
) -> np.ndarray:
    """`[row, choice]`, with NaN for those that were not recorded."""
    if "choice" not in table and callable(learner.draw):
        return np.full((len(table), responses.number), np.nan)
    rewards = []
    for name in (sources := columns_of(learner, table, "rewards")):
        column = table[name].astype(float) if table[name].dtype.kind == "b" else table[name]
        rewards.append(columns.as_numbers(column).to_numpy())
        if (bad := column.notna() & ~np.isfinite(rewards[-1])).any():
            raise ValueError(
                f"the rewards in column {name!r} must be numbers, but it holds "
                f"{columns.listed(column[bad][:1])} {columns.describe_rows(column, bad)}"
            )
    if len(sources) == 1:
        return np.where(choice[:, None] == np.arange(responses.number), rewards[0][:, None], np.nan)
    _check_count("rewards", sources, responses)
    return np.stack(rewards, axis=1)


def _check_trials(history: History, learner: Learner, responses: ResponseOptions) -> None:
    """Stop at a trial whose choice has no option, or whose feedback has no reward."""
    table, past, offered = history.table, history.recorded, history.options >= 0
    chosen = history.is_chosen(past)
    is_scored = np.isin(np.arange(len(table)), history.scored)
    unknown = (chosen & ~offered) | (is_scored & ~offered.any(1))[:, None]
    if unknown.any():
        name = columns_of(learner, table, "options")[np.argwhere(unknown)[0, 1]]
        raise ValueError(
            f"the chosen option is unknown {history.describe_rows(unknown.any(1))}: column "
            f"{name!r} is empty there. The learner's options must be in the order of the choices, "
            f"{columns.listed(map(responses.label, range(responses.number)))}"
        )
    needed = offered & chosen.any(1, keepdims=True) if history.sees_all else chosen
    if (missing := needed & np.isnan(past.rewards)).any():
        sources = columns_of(learner, table, "rewards")
        name = sources[np.argwhere(missing)[0, 1] % len(sources)]
        hint = ". If only the chosen option's reward was shown, use feedback='chosen'"
        raise ValueError(
            f"a reward is missing {history.describe_rows(missing.any(1))}: column {name!r} is "
            f"empty there. If that trial gave nothing, write 0{hint if history.sees_all else ''}"
        )


def notice_oddities(history: History) -> None:
    """Give notice of trials that teach but are not scored, and of options that seem typos."""
    if unscored := len(history.table) - len(history.scored):
        notice(
            "The %d trials that are left out of the likelihood stay in the history, and teach what "
            "their choices and rewards say.",
            unscored,
        )
    counts = np.bincount(history.options[history.options >= 0])
    if np.median(counts) >= 10 and (counts == 1).any():
        rare = np.isin(history.options, np.flatnonzero(counts == 1)).any(1)
        notice(
            "The option %s is unknown but for one trial, %s, so it is taken for a new option that "
            "has its initial value. If it is a mistake for another, correct it.",
            columns.listed(history.labels[counts == 1], most=5),
            history.describe_rows(rare),
        )


def of(learner: Learner, timeline: Timeline, responses: ResponseOptions) -> History:
    """Read what the trials of a timeline offered and paid."""
    table, episode = timeline.table, timeline.episode
    labels, options = _options(learner, table, responses)
    pairs = episode[:, None] * len(labels) + options
    distinct = np.unique(pairs[options >= 0])
    firsts = np.searchsorted(distinct, episode * len(labels))[:, None]
    shown = np.where(options >= 0, np.searchsorted(distinct, pairs) - firsts, -1)

    choice = np.full(len(table), -1)
    if "choice" in table:
        choice = table["choice"].fillna(-1).to_numpy(np.int64)
    rewards = _rewards(learner, table, responses, choice)
    recorded = ChoiceHistory(np.arange(len(table)), choice, rewards)
    history = History(
        **vars(timeline),
        labels=labels,
        options=options,
        shown=shown,
        recorded=recorded,
        sees_all=learner.feedback == "all",
    )
    _check_trials(history, learner, responses)
    return history
