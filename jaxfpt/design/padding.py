"""Finding a padding of the series that a user's model function does not notice.

Repeating the last entry suits a function that looks a value up by its time, and zeros suit one that
adds pulses up. Under neither is a mean over the series right, so such a function is refused.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

from jaxfpt import _checks
from jaxfpt.design.series import Series
from jaxfpt.extend import BaseProcess, parameters_of
from jaxfpt.extend.processes import is_declared
from jaxfpt.numerics.capture import Function

_TIMES = np.geomspace(1e-3, 30, 2000)
# The position at which a function of the position and the time is compared.
_POSITION = 0.1


def _outline(part: object, times: np.ndarray) -> Iterator[np.ndarray]:
    """Numbers that say what a part of a process does at these times, however it is stored."""
    if isinstance(part, Function):
        yield np.asarray(part(*(_POSITION, times)[-len(part.uses) :]))
    elif is_declared(part):
        declared = parameters_of(part)
        timing = next((name for name, own in declared.items() if own.role == "onsets"), None)
        for name in (field.name for field in dataclasses.fields(part)):  # type: ignore[arg-type]
            value = getattr(part, name)
            if timing and name in declared and declared[name].series:
                stage = np.searchsorted(np.ravel(getattr(part, timing)), times, "right") - 1
                yield from [] if name == timing else [np.ravel(value)[stage]]
            elif not isinstance(value, str | tuple):  # A tuple lists the times of jumps.
                yield from _outline(value, times)
    elif isinstance(part, BaseProcess):
        yield np.asarray(part.logpdf(times[::100, None], max(part.choices, default=0)))
    else:
        yield from map(np.asarray, jax.tree.leaves(part))


def zero_padded(
    name: str, build: Callable[[Mapping[str, np.ndarray]], BaseProcess], series: Series
) -> frozenset[str] | None:
    """The series to pad with zeros, where `build` makes a process from one trial's series.

    The result is None if no trial needs padding.
    """
    short = np.flatnonzero(series.lengths < series.widths[-1])
    if not short.size:
        return None
    by_length = short[np.argsort(series.lengths[short], kind="stable")]
    # Trials of two or three lengths are tried, so that no trial's values can hide a change.
    rows = np.unique(by_length[np.linspace(0, len(short) - 1, 6).astype(int)])

    def agrees(zeros: frozenset[str], row: np.ndarray) -> bool:
        own = series.padded(row, int(series.lengths[row]))
        entries = np.concatenate(list(own.values()))
        times = np.r_[_TIMES, np.resize(np.abs(entries[np.isfinite(entries)]) + 1e-6, 256)]
        padded = series._replace(zero_padded=zeros).padded(row, series.widths[-1])
        with _checks.validating(False):
            one, other = (list(_outline(build(x), times)) for x in (own, padded))
        return all(
            x.shape == y.shape and np.allclose(x, y, 1e-9, 1e-12, equal_nan=True)
            for x, y in zip(one, other, strict=True)
        )

    for count in range(len(series.flat) + 1):
        for zeros in map(frozenset, itertools.combinations(series.flat, count)):
            if all(agrees(zeros, np.asarray(row)) for row in rows):
                return zeros
    raise ValueError(
        f"the model {name} depends on how long a series is, as its mean or its length does. Trials "
        "of unequal length are padded, with their last entry or with zeros, and either would "
        "change this model. Compute that quantity as a column first, as in "
        "trials.assign(mean=trials.frames.map(np.mean)), and make it an argument of the model"
    )
