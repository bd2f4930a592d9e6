"""The order of each group's trials, scored or not, along which learning and hidden states run."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfpt.io import columns

# Interleaved levels change in over this share of the trials, and each has over this many runs.
_CHANGING, _RUNS = 0.2, 3


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """A whole table of trials in their order. An episode is the trials between two resets."""

    table: pd.DataFrame  # numbered from 0
    scored: np.ndarray  # the row of each trial that the likelihood scores
    group: np.ndarray  # of each row
    resets: list[str]  # the columns whose change begins an episode
    members: list[np.ndarray]  # the rows of each group, episode by episode
    step: np.ndarray  # the place of each row among those
    episode: np.ndarray  # of each row, counted through the groups in turn

    def describe_rows(self, marked: np.ndarray) -> str:
        """For a message: how many rows are marked, and the first of them."""
        return columns.describe_rows(pd.Series(0, self.table.index), marked)


def is_interleaved(level: np.ndarray, group: np.ndarray) -> bool:
    """Whether a column's levels take turns from trial to trial in each group, and not in blocks."""
    ordered = (group * (level.max() + 1) + level)[np.argsort(group, kind="stable")]
    runs = np.count_nonzero(np.diff(ordered, prepend=-1))
    return bool(runs > max(_CHANGING * len(level), _RUNS * len(np.unique(ordered))))


def _episodes(table: pd.DataFrame, group: np.ndarray, resets: Sequence[str]) -> np.ndarray:
    """The episode of each row. Interleaved levels of a reset each have one of their own."""
    order = np.argsort(group, kind="stable")
    episode = group[order]
    for name in resets:
        level = pd.factorize(columns.complete(table, name))[0]
        part = level[order]
        if not is_interleaved(level, group):
            part = np.cumsum(np.diff(part, prepend=-1) != 0)
        episode = pd.factorize(episode * (part.max() + 1) + part)[0]
    return episode[np.argsort(order)]


def of(
    table: pd.DataFrame, scored: np.ndarray, group: np.ndarray, resets: Sequence[str]
) -> Timeline:
    """The timeline of a table that is numbered from 0, where each row is in this `group`."""
    spelled = [columns.look_up(x, table.columns, "in reset, ", "column") for x in resets]
    if responses := {"rt", "choice"} & {*spelled}:
        raise ValueError(f"reset cannot be the column {min(responses)!r}, which the model explains")
    episode, step = _episodes(table, group, spelled), np.empty(len(table), np.int64)
    order = np.argsort(episode, kind="stable")
    step[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    members = np.split(order, np.cumsum(np.bincount(group))[:-1])
    return Timeline(table, scored, group, spelled, members, step, episode)
