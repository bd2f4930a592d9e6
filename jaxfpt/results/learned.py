"""The tables of a fit with learning: its values and prediction errors, and a simulated history."""

import numpy as np
import pandas as pd

from jaxfpt.design.experiments import Simulated
from jaxfpt.design.history import columns_of
from jaxfpt.design.learning import Learning, of_choices
from jaxfpt.design.study import Study, group_numbers


def learning_of(study: Study) -> Learning:
    if study.specification.learning is None:
        raise ValueError("this fit has no learning: give fit a learning=, such as a DeltaRule")
    return study.specification.learning


def values(study: Study, coefficients: np.ndarray) -> np.ndarray:
    """`[row, choice]` over the whole history, with NaN for a choice that is not offered."""
    specification, learning = study.specification, learning_of(study)
    history = learning.history
    found, places = np.full(history.shown.shape, np.nan), learning.places(history.recorded.rows)
    for own, members in zip(coefficients, study.members(), strict=True):
        past = history.past(members[0])
        found[past.rows] = of_choices(specification.learned(own, past), places[past.rows])
    is_fitted = np.ones(len(found), bool)
    is_fitted[history.scored] = ~np.isnan(coefficients).any(1)[group_numbers(study.table, study.by)]
    return np.where((history.shown >= 0) & is_fitted[:, None], found, np.nan)


def values_and_errors(study: Study, coefficients: np.ndarray) -> pd.DataFrame:
    """See `FitResult.learned`."""
    specification, history = study.specification, learning_of(study).history
    recorded, before = history.recorded, values(study, coefficients)
    errors = np.where(history.is_seen(recorded), recorded.rewards - before, np.nan)
    table = {}
    for name, each in (("value", before), ("prediction_error", errors)):
        table[name] = np.where(recorded.choice < 0, np.nan, each[recorded.rows, recorded.choice])
        table |= {f"{name}_{specification.options.label(i)}": x for i, x in enumerate(each.T)}
    return pd.DataFrame(table)


def simulated_history(study: Study, rows: np.ndarray, simulated: Simulated) -> pd.DataFrame:
    """Every row of the history, with the simulated responses and rewards of the scored `rows`."""
    learning = learning_of(study)
    history, table = learning.history, learning.history.table.copy()
    rt, choice = (table[name].to_numpy(float, copy=True) for name in ("rt", "choice"))
    rt[history.scored] = choice[history.scored] = np.nan
    rt[history.scored[rows]], choice[history.scored[rows]] = simulated.rt, simulated.choice
    sources = columns_of(learning.learner, table, "rewards")
    rewards = table[sources].to_numpy(float, na_value=np.nan, copy=True)
    for past in simulated.pasts or []:
        received = np.where(
            past.choice < 0, np.nan, past.rewards[np.arange(len(past.rows)), past.choice]
        )
        rewards[past.rows] = received[:, None] if len(sources) == 1 else past.rewards
    choice[np.isnan(rt)] = np.nan
    return table.assign(**dict(zip(sources, rewards.T, strict=True)), rt=rt, choice=choice)
