"""The rewards that a simulated person would get for each choice."""

import jax
import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.learning.history import History
from jaxfpt.design.learning.learners import OBSERVED
from jaxfpt.design.learning.rule import Learning


def obstacle(learning: Learning) -> str | None:
    """Why the experiment cannot be simulated, and the remedy; None if it can."""
    history = learning.history
    unknown = ((history.options >= 0) & np.isnan(history.recorded.rewards)).any(1)
    unknown &= np.isin(history.recorded.rows, history.scored)
    if learning.learner.draw is not None or not unknown.any():
        return None
    rows = history.describe_rows(unknown)
    observed = typed(f"draw={OBSERVED!r}", f"--draw {OBSERVED}")
    return (
        "a simulated person makes other choices, and so needs the rewards of unchosen options, "
        f"which are not recorded {rows}. Give the learner a column of rewards for each choice; or "
        f"{observed}, to draw from the rewards that each option was seen to give"
        + typed("; or a function draw(key, trials) that returns them", "")
    )


def _from_observed(history: History, rows: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """Fill in each unknown reward with one that its option gave, in that episode if it gave any.

    An option that never gave one draws from all the rewards.
    """
    rewards, known = history.recorded.rewards[rows], ~np.isnan(history.recorded.rewards)
    known &= history.options >= 0
    within = history.episode[:, None] * len(history.labels) + history.options
    for kind in (within, history.options, np.zeros_like(within)):
        order = np.argsort(kind[known], kind="stable")
        first, end = (np.searchsorted(kind[known][order], kind[rows], x) for x in ("left", "right"))
        drawn = np.append(history.recorded.rewards[known][order], np.nan)
        picked = np.where(end > first, first + (luck * (end - first)).astype(int), -1)
        rewards = np.where(np.isnan(rewards), drawn[picked], rewards)
    return np.where(history.options[rows] >= 0, rewards, np.nan)


def of_each_choice(learning: Learning, rows: np.ndarray, key: jax.Array) -> np.ndarray:
    """The rewards `[row, choice]` in these rows of the history, for a learner with a `draw`."""
    history, draw = learning.history, learning.learner.draw
    recorded = history.recorded.rewards[rows]
    if not callable(draw):
        seed = np.asarray(jax.random.key_data(key))
        return _from_observed(history, rows, np.random.default_rng(seed).random(recorded.shape))
    table = history.table.iloc[rows].drop(columns=["rt", "choice"], errors="ignore")
    drawn = np.asarray(draw(key, table.reset_index(drop=True)), float)
    if drawn.shape != recorded.shape or not np.isfinite(drawn[history.options[rows] >= 0]).all():
        raise ValueError(
            "the learner's draw must return a finite reward for each trial and each choice that it "
            f"offers, in the shape {recorded.shape}, but returns the shape {drawn.shape}"
            + (" with missing values" if drawn.shape == recorded.shape else "")
        )
    return drawn
