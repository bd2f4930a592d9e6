"""Trials as an experiment would record them: with lapses, a deadline and a window."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfpt.fitting.lapses import LapseTimes
from jaxfpt.fitting.specification import build, take
from jaxfpt.fitting.study import Study
from jaxfpt.process import choices_of

# Draws are made in blocks whose size is a power of two between these, so that few compile.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**10, 2**17
# Trials that fall outside a window are drawn again, in at most this many blocks.
_REDRAWS = 2000


def _block(study: Study, arguments: Any, longest: np.ndarray, key: jax.Array) -> tuple[Any, Any]:
    process, (main, lapses) = build(study.specification.model, arguments), jax.random.split(key)
    time, choice = map(np.asarray, process.sample(main, longest.shape))
    slip, when, which = np.asarray(jax.random.uniform(lapses, (3, len(longest)), jnp.float64))
    lapsed, possible = slip < arguments["lapse"], np.array(choices_of(process)[::-1])
    choice = np.where(lapsed, possible[(which * len(possible)).astype(int)], choice)
    lapse_times = LapseTimes.of(study.specification.lapse_range, longest)
    return np.where(lapsed, lapse_times.quantile(1 - when), time), choice


def draw(
    study: Study, rows: np.ndarray, arguments: dict[str, Any], longest: np.ndarray, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """A time and a choice for each of these rows of the table; NaN where there is no response."""
    study.refuse_copies()
    recorded, (rt, choice) = study.recorded, np.full((2, len(rows)), np.nan)
    size = min(max(1 << (len(rows) - 1).bit_length(), _SMALLEST_BLOCK), _LARGEST_BLOCK)
    for first in range(0, len(rows), size):
        waiting, block_key = np.arange(len(rows))[first:][:size], jax.random.fold_in(key, first)
        for attempt in range(_REDRAWS):
            # The spare lanes of a block are further tries for the same trials.
            lanes, own_key = np.resize(waiting, size), jax.random.fold_in(block_key, attempt)
            times, choices = _block(study, take(arguments, lanes), longest[lanes], own_key)
            if np.isnan(times).any():
                raise ValueError("the model cannot be sampled at these values")
            inside = np.flatnonzero(~recorded.outside(times))
            done, tries = np.unique(lanes[inside], return_index=True)
            rt[done], choice[done] = times[inside[tries]], choices[inside[tries]]
            if not (waiting := waiting[np.isnan(rt[waiting])]).size:
                break
        else:
            raise ValueError("the model all but never responds within the window")
    missed = (rt > recorded.deadlines(study.table)[rows]) | (rt == np.inf)
    missed |= recorded.go_no_go & (choice == 0)
    return np.where(missed, np.nan, rt), np.where(missed, np.nan, choice)
