"""Checks that a user's model function makes each trial's process from that trial alone.

A function that was written for whole columns may mix their rows, as `coh - coh.mean()` does. Given
one trial that is 0, and the fit would be of another model. So it is called with several trials at
once, and what it makes of each must be what it makes of that trial alone.

Nor may it notice that a series is padded. Repeating the last entry suits a function that looks a
value up by its time, and zeros suit one that adds pulses up. Under neither is a mean over the
series right, so such a function is refused.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._xla.capture import Function
from jaxfpt._xla.programs import Program
from jaxfpt.design.series import Series
from jaxfpt.extend import BaseProcess, parameters_of
from jaxfpt.extend.adapter import adapted
from jaxfpt.extend.declarations import is_declared

TRIALS = 7
_TIMES = np.geomspace(1e-3, 30, 2000)
# The position at which a function of the position and the time is compared.
_POSITION = 0.1


def _numbers(
    function: Callable[..., object], arguments: Mapping[str, ArrayLike]
) -> list[np.ndarray]:
    """The pytree leaves of the model's process; or, for an undeclared one, a log density."""
    with _checks.validating(False), np.errstate(all="ignore"):
        try:
            process = function(**arguments)  # NumPy has nothing to compile.
        except (AttributeError, TypeError):
            process = function(**jax.tree.map(jnp.asarray, dict(arguments)))
        if not is_declared(process):
            adapter = adapted(process)
            process = adapter.logpdf(1.0, adapter.choices[-1])
    return [np.asarray(leaf) for leaf in jax.tree.leaves(process)]


def _of_one_trial(
    together: np.ndarray, alone: np.ndarray, row: int, count: int
) -> np.ndarray | None:
    """Select trial `row` from `together`, to compare with `alone`; None if its axis is unclear."""
    if together.shape == alone.shape:
        return together
    if together.ndim == alone.ndim:
        axes = np.flatnonzero(np.not_equal(together.shape, alone.shape))
        if len(axes) == 1 and (together.shape[axes[0]], alone.shape[axes[0]]) == (count, 1):
            return together.take([row], axes[0])
    return None


def mixes_rows(
    function: Callable[..., object], steady: Mapping[str, ArrayLike], rows: Mapping[str, np.ndarray]
) -> bool:
    """Whether the process of one of these `rows` depends on the others."""
    count = len(next(iter(rows.values())))
    try:
        together = _numbers(function, {**steady, **rows})
        for row in (0, count - 1):
            alone = _numbers(function, {**steady, **{x: y[row : row + 1] for x, y in rows.items()}})
            for whole, one in zip(together, alone, strict=True):
                part = _of_one_trial(whole, one, row, count) if one.dtype.kind == "f" else None
                if part is not None and not np.allclose(part, one, 1e-9, 1e-12, equal_nan=True):
                    return True
    except (TypeError, ValueError, IndexError):
        return False  # It can take only one trial at a time, and so was written for one.
    return False


def refuse_mixing(name: str, program: Program) -> None:
    """Stop at a function that `mixes_rows`, unless it only reduces arrays of its own making.

    `jnp.array([left, right]).mean()` mixes rows if it is given columns, but is right for one trial.
    The `program` is the function, traced with arrays of one trial.
    """
    sizes = program.reduced_sizes()
    if sizes and min(sizes) > 1:
        return
    raise ValueError(
        f"the model {name} mixes the rows of its arguments, as coh - coh.mean() does. A model "
        "function makes one trial's process from that trial's values. Compute such a quantity as a "
        "column first, as in trials.assign(centred=trials.coh - trials.coh.mean()), or use a "
        "formula such as 'center(coh)'"
    )


def _outline(part: object, times: np.ndarray) -> Iterator[np.ndarray]:
    """Numbers that say what a part of a process does at these times, however it is stored."""
    if isinstance(part, Function):
        yield np.asarray(part(*(_POSITION, times)[-len(part.uses) :]))
    elif is_declared(part):
        declared = parameters_of(part)
        timing = next((name for name in declared if declared[name].role == "onsets"), None)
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
        unpadded = series.padded(row, int(series.lengths[row]))
        entries = np.concatenate(list(unpadded.values()))
        times = np.r_[_TIMES, np.resize(np.abs(entries[np.isfinite(entries)]) + 1e-6, 256)]
        padded = series._replace(zero_padded=zeros).padded(row, series.widths[-1])
        with _checks.validating(False):
            one, other = (list(_outline(build(x), times)) for x in (unpadded, padded))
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
