"""Fixations for a simulated trial that outlasts those which were recorded.

Real fixations stop at the real response. Were the last to go on for ever, its item would be
favoured for too long, and simulated decisions would come too soon. So each trial goes on with
fixations that are drawn from that person's, as Krajbich, Armel and Rangel (2010) did.
"""

import dataclasses

import jax
import numpy as np
import pandas as pd

from jaxfpt.design.study import Study, group_numbers
from jaxfpt.io import series

# This keeps the fixations independent of the contaminants, which are drawn with the same key.
_STREAM = 1


def _drawn(
    rng: np.random.Generator, kinds: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """For each `wanted` kind, the place of an entry of that kind; or -1 if none has any weight."""
    order = np.argsort(kinds, kind="stable")
    totals = np.r_[0, np.cumsum(weights[order])]
    low, high = (totals[np.searchsorted(kinds[order], wanted, x)] for x in ("left", "right"))
    places = np.searchsorted(totals, rng.uniform(low, high), "right") - 1
    return np.where(low < high, order[np.minimum(places, len(order) - 1)], -1)


def continued(study: Study, key: jax.Array) -> Study:
    """The study with as many fixations in each trial as its longest has; unchanged if it has none.

    Each new fixation is a whole one of the same person's that followed a look to the same side. If
    the table has responses, the new ones come after those, and so change no trial's likelihood.
    """
    specification, recorded = study.specification, study.specification.series
    gaze, timing = map(specification.argument_with, ("gaze", "onsets"))
    if recorded is None or gaze not in recorded.flat or timing not in recorded.flat:
        return study
    rng = np.random.default_rng([_STREAM, *np.asarray(jax.random.key_data(key))])
    onsets, looks = (recorded.flat[name].entries.to_numpy() for name in (timing, gaze))
    firsts, trial = (
        recorded.flat[gaze].firsts,
        np.repeat(np.arange(len(study.table)), recorded.lengths),
    )
    kind = 3 * group_numbers(study.table, study.by)[trial] + np.sign(looks)
    last = firsts + recorded.lengths - 1
    # The first fixation of a trial is shorter than the rest, and the response cut off the last.
    with np.errstate(invalid="ignore"):
        duration = np.nan_to_num(np.diff(onsets, append=np.inf), posinf=0)
    duration[firsts] = duration[last] = 0
    # A fixation that was under way at the response is more likely to be a long one.
    like_last = _drawn(rng, kind, duration, kind[last])
    end = np.fmax(onsets[last] + duration[like_last], study.table.get("rt", np.nan))
    entries, starts, current = [np.arange(len(trial))], [onsets], last
    trials, goes_on = [trial], like_last >= 0
    for count in range(1, recorded.widths[0]):
        current = _drawn(rng, np.roll(kind, 1), 1.0 * (duration > 0), kind[current])
        goes_on &= (current >= 0) & (recorded.lengths + count <= recorded.widths[0])
        trials.append(np.flatnonzero(goes_on))
        entries.append(current[goes_on])
        starts.append(np.asarray(end)[goes_on])
        end = end + duration[current]
    order = np.argsort(np.concatenate(trials), kind="stable")
    taken, lengths = np.concatenate(entries)[order], np.bincount(np.concatenate(trials))
    flat, table = {}, study.table.copy()
    for name, old in recorded.flat.items():
        column = specification.columns[name].name
        values, cells = (
            old.entries.iloc[taken],
            series.flat(series.from_text(study.table[column])).entries,
        )
        cells = cells.to_numpy()[taken]
        if name == timing:
            cells = np.concatenate(starts)[order]
            values = pd.Series(cells, values.index, name=column)
        flat[name], table[column] = series.Flat(values, lengths), series.as_column(cells, lengths)
    longer = recorded._replace(flat=flat, lengths=lengths)
    return study._replace(
        specification=dataclasses.replace(specification, series=longer), table=table
    )
