"""A long table of events, such as fixations or pulses, joined to the trials as series."""

import os
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, names, read_log, series, sources
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.formats import frames
from jaxfpt.io.request import Request

_ONSETS = "onsets"
# A trial's events end within this factor of its response time, unless their unit is another.
_FARTHEST = 30


def _table(request: Request, keys: list[str]) -> pd.DataFrame:
    if frames.is_frame(request.events):
        return cells.tidy(frames.frame(request.events), None, request.match_case)
    if not isinstance(request.events, str | os.PathLike):
        raise ValueError(f"events must be a path or a DataFrame, but are {request.events!r:.80}")
    # The header is the line that has this name.
    header_name = next(filter(None, [request.duration, request.onset, *keys]), "rt")
    with read_log.kept():
        try:
            for_events = request._replace(rt=header_name, choice=None, sheet=None, columns=None)
            return sources.one_file(request.events, for_events)
        except Unclear as error:
            # The arguments that it suggests would be taken for those of the trials.
            raise ValueError(str(error)) from None


def _described(keys: pd.DataFrame, bad: np.ndarray, owner: str) -> str:
    values = keys[bad].head(1).to_dict("records")[0]
    shown = ", ".join(f"{name} = {value!r}" for name, value in values.items())
    return f"{columns.describe_rows(keys.iloc[:, 0], bad)} of the {owner} ({shown})"


def _owners(trials: pd.DataFrame, events: pd.DataFrame) -> np.ndarray:
    """The position of each event's trial, from the key columns of both."""
    trial_keys, event_keys = (pd.MultiIndex.from_frame(x.astype(object)) for x in (trials, events))
    if trial_keys.has_duplicates:
        raise ValueError(
            f"the values of {columns.listed(trials.columns)} do not tell the trials apart: they "
            f"are repeated {_described(trials, trial_keys.duplicated(), 'trials')}. Add the column "
            f"of the person or the block to {argument('on')}"
        )
    owners = trial_keys.get_indexer(event_keys)
    if (owners < 0).any():
        raise ValueError(
            f"there are events with no trial {_described(events, owners < 0, 'events')}. Check "
            f"{argument('on')}. To use only some trials, read them all and select with "
            f"{argument('where')}; or leave those events out"
        )
    return owners


class Events(NamedTuple):
    """Events in the order of their trials, and in their own order within each."""

    request: Request
    table: pd.DataFrame  # without the keys, and indexed by row of its source
    owners: np.ndarray  # the position of each event's trial in `trials`
    trials: pd.DataFrame  # the keys of every trial, before any is left out

    def _times(self, name: str, wanted: np.ndarray) -> np.ndarray:
        column = self.table[columns.look_up(name, self.table.columns, "in the events, ")][wanted]
        times = columns.as_numbers(column).to_numpy()
        if (bad := ~((times >= 0) & (times < np.inf))).any():
            raise ValueError(
                f"column {column.name!r} must hold times from 0 up, but has "
                f"{columns.listed(column[bad][:1])} {columns.describe_rows(column, bad)} of the "
                "events"
            )
        return times

    def _timed(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """When each wanted event begins and ends, in the events' own unit."""
        request, owners = self.request, self.owners[wanted]
        durations = 0.0 if request.duration is None else self._times(request.duration, wanted)
        if request.onset is None:
            ends = pd.Series(durations).groupby(owners).cumsum()
            return ends.groupby(owners).shift(fill_value=0).to_numpy(), ends.to_numpy()
        onsets = self._times(request.onset, wanted)
        if (early := np.r_[False, (np.diff(onsets) < 0) & (np.diff(owners) == 0)]).any():
            rows = columns.describe_rows(self.table.iloc[wanted, 0], early)
            raise ValueError(
                f"the onsets in column {request.onset!r} are out of order {rows} of the events. "
                "Sort each trial's events by time; or if those are durations, use "
                f"{argument('duration')}"
            )
        return onsets, onsets + durations

    def _check_unit(self, ends: np.ndarray, owners: np.ndarray, rt: pd.Series, unit: str) -> None:
        last = pd.Series(ends).groupby(owners).max()
        ratios = (last / rt.iloc[last.index].to_numpy()).where(last > 0).dropna()
        if ratios.empty or 1 / _FARTHEST**1.5 < ratios.median() < _FARTHEST:
            return
        place = (ratios - ratios.median()).abs().idxmin()
        raise ValueError(
            f"the events are not in the unit of the response times, or not timed from the start of "
            f"their trial: read as {unit!r}, those of row {columns.row_number(rt.index[place])} of "
            f"the trials end at {last[place]:g} s, and its response is at {rt.iloc[place]:g} s. "
            f"Say which unit they have with {argument('events_unit')}"
        )

    def added_to(self, trials: pd.DataFrame, unit: str | None) -> pd.DataFrame:
        """The checked trials that were kept, with a series for each column of the events."""
        kept = trials.index.get_indexer(self.trials.index)[self.owners]
        wanted = kept >= 0
        table, owners = self.table[wanted].reset_index(drop=True), kept[wanted]
        bare = (np.bincount(owners, minlength=len(trials)) == 0) & trials["rt"].notna().to_numpy()
        if bare.any():
            raise ValueError(
                f"there are no events {_described(self.trials.loc[trials.index], bare, 'trials')}. "
                f"Give such a trial an event, or leave it out with {argument('where')}"
            )
        if self.request.onset or self.request.duration:
            unit = self.request.events_unit or unit or "s"
            onsets, ends = (x / columns.PER_SECOND[unit] for x in self._timed(wanted))
            self._check_unit(ends, owners, trials["rt"], unit)
            if _ONSETS in table and names.find(self.request.onset or "", table) != _ONSETS:
                raise ValueError(f"the events have a column named {_ONSETS!r} already: rename it")
            table[_ONSETS] = onsets
            if self.request.onset and self.request.duration:
                table, owners = _with_gaps_filled(table, owners, ends)
        lengths = np.bincount(owners, minlength=len(trials))
        if taken := [name for name in table if name in trials]:
            notice("The events' %s now end in '_events'", columns.listed(taken))
        table = table.rename(columns={name: f"{name}_events" for name in taken})
        trials = trials.copy(deep=False)
        for name, column in table.items():
            trials[name] = series.as_column(column.to_numpy(), lengths)
        return trials


def _with_gaps_filled(
    table: pd.DataFrame, owners: np.ndarray, ends: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Put an event of zeros in each gap, and before a first event that does not begin at 0."""
    is_first = np.diff(owners, prepend=-1) != 0
    before = np.where(is_first, 0, np.roll(ends, 1))
    has_gap = table[_ONSETS].to_numpy() > before * (1 + 1e-9)
    if has_gap.any():
        notice("Filled %d gaps between events with an event whose values are 0", has_gap.sum())
    places = np.repeat(np.arange(len(table)), 1 + has_gap)
    is_gap = np.diff(places, append=-1) == 0
    filled = {
        name: np.where(is_gap, "0" if column.dtype.kind == "O" else 0, column.to_numpy()[places])
        for name, column in table.items()
    }
    filled[_ONSETS] = np.where(is_gap, before[places], filled[_ONSETS])
    return pd.DataFrame(filled), owners[places]


def joined(request: Request, trials: pd.DataFrame) -> Events | None:
    """Read the events, and find the trial of each. The result is None if there are no events."""
    if request.events is None:
        if stray := [x for x in ("on", "onset", "duration", "events_unit") if getattr(request, x)]:
            raise ValueError(
                f"{argument(stray[0])} is about events, so it needs {argument('events')}"
            )
        return None
    if request.events_unit is not None and not (request.onset or request.duration):
        raise ValueError(
            f"{argument('events_unit')} is that of {argument('onset')} or "
            f"{argument('duration')}: name the column of the events that holds one of those"
        )
    keys = [request.on] if isinstance(request.on, str) else list(request.on or ())
    events = _table(request, keys)
    if not keys:
        keys = [str(name) for name in events if names.find(name, trials.columns) is not None]
        if not keys:
            raise ValueError(
                f"the events share no column with the trials. They have {columns.listed(events)}. "
                "Give both tables the same names for the columns that identify a trial"
            )
        notice("Joining the events to the trials on %s", columns.listed(keys))
    trial_keys = trials[[columns.look_up(key, trials.columns, "in the trials, ") for key in keys]]
    event_keys = events[[columns.look_up(key, events.columns, "in the events, ") for key in keys]]
    owners = _owners(trial_keys, event_keys)
    order = np.argsort(owners, kind="stable")
    table = events.drop(columns=event_keys.columns).iloc[order]
    return Events(request, table, owners[order], trial_keys)
