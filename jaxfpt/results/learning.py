"""What a result keeps of its history and its learner, and the tables of what was learned."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt.design import arguments
from jaxfpt.design.learning.history import columns_of
from jaxfpt.design.learning.learners import DeltaRule, Learner
from jaxfpt.design.learning.rule import Learning, Rule, of_choices
from jaxfpt.design.simulation import Simulated
from jaxfpt.design.study import Study, group_numbers

_FIELDS = [field.name for field in dataclasses.fields(Learner)]


class Recorded(NamedTuple):
    """A history as a result holds it."""

    table: pd.DataFrame  # numbered from 0
    index: pd.Index  # that of the user's table
    scored: np.ndarray
    learner: Learner | None  # None without learning, and for a user's own in a result from a file
    rule: Rule | None = None

    @property
    def is_users(self) -> bool:
        return self.learner is not None and type(self.learner) is not DeltaRule


def recorded_history(study: Study, conditions: list[str]) -> Recorded | None:
    """The history of a fit, if it has one, with its `conditions` and the columns of any learner."""
    history, learning = study.specification.timeline, study.specification.learning
    if history is None:
        return None
    learner, reads = learning and learning.learner, [*conditions, *history.resets]
    if learner is not None:
        reads += [x for y in ("options", "rewards") for x in columns_of(learner, history.table, y)]
    table = history.table[list(dict.fromkeys([*reads, "rt", "choice"]))].copy()
    return Recorded(table, study.origin.index, history.scored, learner, learning and learning.rule)


def described_learner(learner: Learner) -> dict[str, Any]:
    """A learner as plain data. A function that draws rewards is left out."""
    name, settings = type(learner).__name__, {x: getattr(learner, x) for x in _FIELDS}
    if name == DeltaRule.__name__ and type(learner) is not DeltaRule:
        name += " (user's)"
    settings = {x: list(y) if isinstance(y, tuple) else y for x, y in settings.items()}
    return {"rule": name, **settings, "draw": None if callable(learner.draw) else learner.draw}


def learner_of(stored: Mapping[str, Any]) -> Learner | None:
    """The learner that was described, after checking the description; None for a user's own."""
    learner = DeltaRule(**{name: stored[name] for name in _FIELDS})
    return learner if stored["rule"] == DeltaRule.__name__ else None


def refuse_another(learner: object, stored: Mapping[str, Any] | None) -> None:
    """Raise an error unless this is the learner that was fitted, with any way to draw rewards."""
    if stored is None or not isinstance(learner, Learner):
        raise ValueError("learning must be the Learner of a result that was fitted with one")
    for name, value in described_learner(learner).items():
        if name != "draw" and value != stored[name]:
            raise ValueError(
                f"learning must be the learner that was fitted, whose {name} is {stored[name]!r}, "
                f"but this one's is {value!r}"
            )


def learning_of(study: Study) -> Learning:
    if study.specification.learning is None:
        raise ValueError("this fit has no learning: give fit a learning=, such as a DeltaRule")
    return study.specification.learning


def learned_values(study: Study, coefficients: np.ndarray) -> np.ndarray:
    """`[row, choice]` over the whole history, with NaN for a choice that is not offered."""
    specification, learning = study.specification, learning_of(study)
    history = learning.history
    values, places = np.full(history.shown.shape, np.nan), learning.places(history.recorded.rows)
    for estimate, members in zip(coefficients, study.members(), strict=True):
        past = history.past(members[0])
        values[past.rows] = of_choices(
            arguments.learned(specification, estimate, past), places[past.rows]
        )
    is_fitted = np.ones(len(values), bool)
    is_fitted[history.scored] = ~np.isnan(coefficients).any(1)[group_numbers(study.table, study.by)]
    return np.where((history.shown >= 0) & is_fitted[:, None], values, np.nan)


def values_and_errors(study: Study, coefficients: np.ndarray) -> pd.DataFrame:
    """See `FitResult.learned`."""
    specification, history = study.specification, learning_of(study).history
    recorded, before = history.recorded, learned_values(study, coefficients)
    errors = np.where(history.is_seen(recorded), recorded.rewards - before, np.nan)
    table = {}
    for name, array in (("value", before), ("prediction_error", errors)):
        table[name] = np.where(recorded.choice < 0, np.nan, array[recorded.rows, recorded.choice])
        table |= {f"{name}_{specification.options.label(i)}": x for i, x in enumerate(array.T)}
    return pd.DataFrame(table)


def simulated_history(study: Study, rows: np.ndarray, simulated: Simulated) -> pd.DataFrame:
    """Every row of the history, with the simulated responses and rewards of the scored `rows`."""
    learning = learning_of(study)
    history, table = learning.history, learning.history.table.copy()
    rt, choice = (table[name].to_numpy(float, copy=True) for name in ("rt", "choice"))
    rt[history.scored] = choice[history.scored] = np.nan
    rt[history.scored[rows]], choice[history.scored[rows]] = simulated.responses.values()
    sources = columns_of(learning.learner, table, "rewards")
    rewards = table[sources].to_numpy(float, na_value=np.nan, copy=True)
    for past in simulated.pasts or []:
        chosen = past.rewards[np.arange(len(past.rows)), past.choice]
        received = np.where(past.choice < 0, np.nan, chosen)
        rewards[past.rows] = received[:, None] if len(sources) == 1 else past.rewards
    choice[np.isnan(rt)] = np.nan
    return table.assign(**dict(zip(sources, rewards.T, strict=True)), rt=rt, choice=choice)
