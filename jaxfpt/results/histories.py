"""What a result keeps of its learning: the learner, and every trial that it learned from."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt.design.history import columns_of
from jaxfpt.design.learners import DeltaRule, Learner
from jaxfpt.design.learning import Learning, Rule

_FIELDS = [field.name for field in dataclasses.fields(Learner)]


class Recorded(NamedTuple):
    """A history as a result holds it."""

    table: pd.DataFrame  # numbered from 0
    index: pd.Index  # that of the user's table
    scored: np.ndarray
    learner: Learner | None  # None for a user's own, in a result from a file
    rule: Rule | None = None

    @property
    def is_users(self) -> bool:
        return self.learner is not None and type(self.learner) is not DeltaRule


def of(learning: Learning, conditions: list[str], index: pd.Index) -> Recorded:
    """The history of a fit, with the columns of its `conditions` and those of its learner."""
    learner, history = learning.learner, learning.history
    own = [
        x
        for field in ("reset", "options", "rewards")
        for x in columns_of(learner, history.table, field)
    ]
    table = history.table[list(dict.fromkeys([*conditions, *own, "rt", "choice"]))].copy()
    return Recorded(table, index, history.scored, learner, learning.rule)


def described(learner: Learner) -> dict[str, Any]:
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
    for name, value in described(learner).items():
        if name != "draw" and value != stored[name]:
            raise ValueError(
                f"learning must be the learner that was fitted, whose {name} is {stored[name]!r}, "
                f"but this one's is {value!r}"
            )
