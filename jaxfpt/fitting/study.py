"""A model and the trials that it is to explain, checked against each other."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt.fitting import copies, lapses, recording, storage
from jaxfpt.fitting.objectives import OBJECTIVES, Rows
from jaxfpt.fitting.recording import Limits, Recording
from jaxfpt.fitting.specification import Specification, specify
from jaxfpt.process import Process
from jaxfpt.trials import columns, dtypes
from jaxfpt.trials.checks import as_fitted
from jaxfpt.trials.names import find

RESPONSES = ("rt", "choice")
_RESERVED = frozenset({*storage.TABLE_COLUMNS, *storage.GROUP_COLUMNS, *storage.OBJECTIVE_COLUMNS})


class GroupTrials(NamedTuple):
    """The trials of one fit."""

    members: np.ndarray  # the rows of the table whose conditions they have
    rt: np.ndarray
    choice: np.ndarray
    rows: Rows
    key: jax.Array | None


class Origin(NamedTuple):
    """Where the rows of a study's table were in the table that the user gave."""

    index: pd.Index = pd.RangeIndex(0)  # type: ignore[assignment]
    places: np.ndarray = np.zeros(0, int)

    def of(self, row: int) -> tuple[int, Any]:
        """The position and the index label of one row."""
        return int(self.places[row]), self.index[self.places[row]]


class Study(NamedTuple):
    """The table holds the trials as they are scored, or their conditions alone."""

    specification: Specification
    objective: str
    recorded: Recording
    table: pd.DataFrame
    by: list[str]
    copies_of_choice: tuple[str, ...] = ()  # predictors that give away the choice
    origin: Origin = Origin()

    def refuse_copies(self) -> None:
        """Stop a simulation or a prediction that would be conditional on the real choices."""
        if self.copies_of_choice:
            raise ValueError(copies.notice(self.copies_of_choice))

    def members(self) -> list[np.ndarray]:
        """The rows of each group."""
        group = group_numbers(self.table, self.by)
        return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])

    def labels(self) -> pd.DataFrame:
        """The `by` columns of each group."""
        first = np.unique(group_numbers(self.table, self.by), return_index=True)[1]
        return self.table[self.by].iloc[first].reset_index(drop=True)

    def digest(self) -> str:
        """A fingerprint of the responses, whatever their order."""
        rt, choice = (self.table[x].to_numpy(float) for x in RESPONSES)
        # Nanoseconds, since a time may come back from a file a rounding away.
        times = np.nan_to_num(rt * (2e9 * choice - 1e9), copy=False)
        times.round(out=times)
        times += 0.0  # No zero stays negative.
        times.sort()
        return hashlib.sha256(times.astype("<f8", copy=False)).hexdigest()[:16]

    def groups(self, key: jax.Array | None = None) -> list[GroupTrials]:
        """The table's own trials."""
        members = self.members()
        rt, choice = (self.table[x].to_numpy(float)[np.concatenate(members)] for x in RESPONSES)
        return self.with_responses(members, rt, choice, key)

    def with_responses(
        self, members: list[np.ndarray], rt: np.ndarray, choice: np.ndarray, key: jax.Array | None
    ) -> list[GroupTrials]:
        """Groups with these conditions, and these responses end to end: NaN where there is none."""
        objective, missed, rows = OBJECTIVES[self.objective], np.isnan(rt), np.concatenate(members)
        limits: Limits = self.recorded.limits(self.recorded.deadlines(self.table)[rows], missed)
        reads = self.specification.reads if self.objective == "quantile" else []
        condition = group_numbers(self.table, reads)[rows]
        key = jax.random.key(0) if key is None else _checks.checked_key(key)
        groups, end = [], 0
        for i, own in enumerate(members):
            part = slice(end, end := end + len(own))
            times, choices, absent = rt[part], choice[part], missed[part]
            if absent.any():
                # A missed trial has stand-ins, which guide the starts and are never scored.
                others = 0 if self.recorded.go_no_go else np.resize(choices[~absent], len(own))
                times = np.where(absent, times[~absent].max(initial=0), times)
                choices = np.where(absent, others, choices)
            choices = choices.astype(np.int32)
            own_rows = objective.rows(times, choices, condition[part])
            own_rows = own_rows._replace(limits=jax.tree.map(itemgetter(part), limits))
            own_key = None if objective.is_likelihood else jax.random.fold_in(key, i)
            groups.append(GroupTrials(own, times, choices, own_rows, own_key))
        return groups


def group_numbers(table: pd.DataFrame, by: list[str]) -> np.ndarray:
    """Each trial's group, counting from 0 in sorted order."""
    if not by:
        return np.zeros(len(table), np.int64)
    return table.groupby(by, sort=True, observed=True).ngroup().to_numpy()


def _grouping(table: pd.DataFrame, by: str | Sequence[str] | None) -> list[str]:
    """The columns that `by` names."""
    names = [] if by is None else [by] if isinstance(by, str) or not np.iterable(by) else list(by)
    names = [find(name, table.columns) or name if isinstance(name, str) else name for name in names]
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"by must name columns with strings, but has {name!r:.80}")
        columns.complete(table, name)
        if name in RESPONSES:
            raise ValueError(f"cannot group by {name!r}, which is what the model explains")
        if name in _RESERVED:
            raise ValueError(f"cannot group by {name!r}, a column of the result: rename it first")
    return list(dict.fromkeys(names))


def with_choices(
    table: pd.DataFrame, specification: Specification, recorded: Recording
) -> pd.DataFrame:
    """The table with a column of choices that can be recorded."""
    possible, go_no_go = recorded.possible(specification.choices), recorded.go_no_go
    if "choice" not in table.columns:
        if len(possible) > 1:
            raise ValueError(
                f"{columns.unknown('column', 'choice', table.columns)}. Name one with --choice, or "
                "fit a model that has one boundary"
            )
        return table.assign(choice=possible[0])
    if others := (~table["choice"].dropna().isin(possible)).sum():
        cause = "only the upper boundary is timed" if go_no_go else "the model has one boundary"
        raise ValueError(
            f"{cause}, so every choice must be {possible[0]}, but {others} are not. Leave out "
            f"{'their times' if go_no_go else 'those trials'}, or the column"
        )
    return table


def scored(trials: pd.DataFrame, asked: Recording) -> tuple[Recording, pd.DataFrame, Origin]:
    """Both checked; the trials as they are scored; and where each of those was among `trials`."""
    table = as_fitted(trials, missed=asked.deadline is not None or bool(asked.go_no_go))
    recorded = recording.checked(*asked, table)
    table = dtypes.without_unused_categories(recorded.seen(table))
    return recorded, table.reset_index(drop=True), Origin(trials.index, table.index.to_numpy())


def prepare(
    trials: pd.DataFrame,
    params: Mapping[str, Any] | None,
    model: Callable[..., Process],
    by: str | Sequence[str] | None,
    lapse: Any,
    asked: Recording,
    objective: str = "likelihood",
    lapse_range: Any = None,
) -> Study:
    """From the arguments of `fit`."""
    _checks.one_of("objective", objective, tuple(OBJECTIVES))
    recorded, table, origin = scored(trials, asked)
    if recorded.stored() and objective != "likelihood":
        raise ValueError(f"{', '.join(recorded.stored())} needs the objective 'likelihood'")
    names = _grouping(table, by)
    specification = specify(model, params, lapse, table, lapse_range)
    lapses.refuse_milliseconds(specification.lapse_range, table["rt"].max())
    table = with_choices(table, specification, recorded)
    copied = copies.find(table, specification, names, recorded.go_no_go)
    return Study(specification, objective, recorded, table, names, copied, origin)
