"""Trials as an experiment would record them: with lapses, a deadline and a window."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxfpt.design.lapses import LapseTimes, mixed_in
from jaxfpt.design.specification import take
from jaxfpt.design.study import Study

# Draws are made in blocks whose size is a power of two between these, so that few compile.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**10, 2**17
# Trials that fall outside a window are drawn again, in at most this many blocks.
_REDRAWS = 2000


def _block(
    study: Study, values: Mapping[str, np.ndarray | float], longest: np.ndarray, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Draw one uncensored trial for each lane of `values`, lapses included."""
    specification = study.specification
    times = LapseTimes.of(specification.lapse_range, longest)
    return mixed_in(specification.model(values), values, times, True).sample(key, len(longest))


def draw(
    study: Study,
    rows: np.ndarray,
    arguments: Mapping[str, np.ndarray | float],
    longest: np.ndarray,
    key: jax.Array,
) -> tuple[np.ndarray, np.ndarray]:
    """A time and a choice for each of these rows of the table; NaN where there is no response."""
    study.refuse_copies()
    censoring, (rt, choice) = study.censoring, np.full((2, len(rows)), np.nan)
    size = min(max(1 << (len(rows) - 1).bit_length(), _SMALLEST_BLOCK), _LARGEST_BLOCK)
    for first in range(0, len(rows), size):
        waiting, block_key = np.arange(len(rows))[first:][:size], jax.random.fold_in(key, first)
        for attempt in range(_REDRAWS):
            # The spare lanes of a block are further tries for the same trials.
            lanes, own_key = np.resize(waiting, size), jax.random.fold_in(block_key, attempt)
            times, choices = _block(study, take(arguments, lanes), longest[lanes], own_key)
            if np.isnan(times).any():
                raise ValueError("the model cannot be sampled at these values")
            inside = np.flatnonzero(~censoring.outside(times))
            done, tries = np.unique(lanes[inside], return_index=True)
            rt[done], choice[done] = times[inside[tries]], choices[inside[tries]]
            if not (waiting := waiting[np.isnan(rt[waiting])]).size:
                break
        else:
            raise ValueError("the model all but never responds within the window")
    missed = (rt > censoring.deadlines(study.table)[rows]) | (rt == np.inf)
    missed |= censoring.go_no_go & (choice == 0)
    return np.where(missed, np.nan, rt), np.where(missed, np.nan, choice)
