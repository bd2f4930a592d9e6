"""Trials as an experiment would record them: with contaminants, a deadline and a window."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxfpt.design.binding import OFFERED
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.lapses import LapseTimes, WithLapses
from jaxfpt.design.series import Series
from jaxfpt.design.specification import take
from jaxfpt.design.study import Study

# Draws are made in blocks whose size is a power of two between these, so that few compile.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**10, 2**17
# A block holds about this many entries of a series at most.
_MOST_ENTRIES = 2**21
# Trials that fall outside a window are drawn again, in at most this many blocks.
_REDRAWS = 2000


def _block(
    study: Study, values: Mapping[str, np.ndarray | float], longest: np.ndarray, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Draw one uncensored trial for each lane of `values`, lapses included."""
    specification = study.specification
    times = LapseTimes.of(specification.lapse_range, longest)
    responses = WithLapses(specification.model(values), values["lapse"], times, values.get(OFFERED))
    return responses.sample(key, len(longest))


def _blocks(series: Series | None, rows: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """The places among the rows that each block draws, and its size. Long series go apart."""
    is_long = series.is_long(rows) if series else np.zeros(len(rows), bool)
    for tier, width in enumerate(series.widths if series else (1,)):
        places, room = np.flatnonzero(is_long == tier), max(_MOST_ENTRIES // width, 1)
        size = max(1 << (len(places) - 1).bit_length(), _SMALLEST_BLOCK)
        size = min(size, _LARGEST_BLOCK, 1 << room.bit_length())
        for first in range(0, len(places), size):
            yield places[first : first + size], size


def _contaminate(
    study: Study,
    rt: np.ndarray,
    choice: np.ndarray,
    offered: np.ndarray | float | None,
    contaminants: Contaminants,
    key: jax.Array,
) -> None:
    """Put contaminants in the place of some trials, at their estimated shares."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    which_kind, when, which_choice = rng.random((3, len(rt)))
    kind = np.sum(which_kind[:, None] >= contaminants.shares.cumsum(1), axis=1)
    starts, ends = study.contaminant_ranges(contaminants)
    fast, slow, *_ = ends - when * (ends - starts)
    guess = study.timed_responses.guesses(which_choice, offered)
    choice[:] = np.choose(kind, [guess, guess, np.nan, choice])
    rt[:] = np.choose(kind, [fast, slow, np.inf, rt])


def draw(
    study: Study,
    rows: np.ndarray,
    arguments: Mapping[str, np.ndarray | float],
    contaminants: Contaminants,
    key: jax.Array,
) -> tuple[np.ndarray, np.ndarray]:
    """A time and a choice for each of these rows of the table; NaN where there is no response.

    The `arguments` lack the series, which are padded a block at a time.
    """
    study.refuse_copies()
    censoring, (rt, choice) = study.censoring, np.full((2, len(rows)), np.nan)
    series = study.specification.series
    for waiting, size in _blocks(series, rows):
        block_key = jax.random.fold_in(key, waiting[0])
        for attempt in range(_REDRAWS):
            # The spare lanes of a block are further tries for the same trials.
            lanes, own_key = np.resize(waiting, size), jax.random.fold_in(block_key, attempt)
            values = take(arguments, lanes) | (series.padded(rows[lanes]) if series else {})
            times, choices = _block(study, values, contaminants.longest[lanes], own_key)
            if np.isnan(times).any():
                raise ValueError("the model cannot be sampled at these values")
            inside = np.flatnonzero(~censoring.outside(times))
            done, tries = np.unique(lanes[inside], return_index=True)
            rt[done], choice[done] = times[inside[tries]], choices[inside[tries]]
            if not (waiting := waiting[np.isnan(rt[waiting])]).size:
                break
        else:
            raise ValueError("the model all but never responds within the window")
    if contaminants.shares.any():
        _contaminate(study, rt, choice, arguments.get(OFFERED), contaminants, key)
    missed = (rt > censoring.deadlines(study.table)[rows]) | (rt == np.inf)
    missed |= censoring.go_no_go & (choice == 0)
    return np.where(missed, np.nan, rt), np.where(missed, np.nan, choice)
