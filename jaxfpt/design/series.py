"""The series that a model reads: their checks, and how trials of unequal length share an array.

Every trial's series is padded to one width. If a few trials are far longer than the rest, there are
two widths, and the long trials are scored apart.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.extend import Parameter
from jaxfpt.io import columns
from jaxfpt.io.series import Flat

# A second width costs a compilation. It must save this factor, on series longer than this.
_SAVING, _LONG = 4, 64
# Onsets this many times later than the responses, or earlier, are in another unit.
_TOO_LATE, _TOO_EARLY = 30, 150


class Series(NamedTuple):
    """Every series of a model, by the argument that it feeds. A trial's are equally long."""

    flat: dict[str, Flat]
    lengths: np.ndarray
    widths: tuple[int, ...]
    zero_padded: frozenset[str] = frozenset()  # The others are padded with their last value.

    def padded(self, rows: np.ndarray, width: int | None = None) -> dict[str, np.ndarray]:
        """`[*rows, width]`, cut off or padded; by default to the least width that holds them."""
        lengths = self.lengths[rows][..., None]
        width = width or next(x for x in self.widths if x >= lengths.max(initial=0))
        firsts = (np.cumsum(self.lengths) - self.lengths)[rows][..., None]
        places = firsts + np.minimum(np.arange(width), lengths - 1)
        arrays = {name: flat.entries.to_numpy()[places] for name, flat in self.flat.items()}
        for name in self.zero_padded:
            arrays[name] = np.where(np.arange(width) < lengths, arrays[name], 0)
        return arrays

    def is_long(self, rows: np.ndarray) -> np.ndarray:
        return self.lengths[rows] > self.widths[0]


def _widths(lengths: np.ndarray) -> tuple[int, ...]:
    ordered, longest = np.sort(lengths), int(lengths.max())
    costs = len(ordered) * ordered + longest * np.arange(len(ordered))[::-1]
    if longest <= _LONG or _SAVING * costs.min() > costs[-1]:
        return (longest,)
    return int(ordered[costs.argmin()]), longest


def gathered(flat: Mapping[str, Flat]) -> Series | None:
    """The series together, after checking that they agree in length; None if there are none."""
    if not flat:
        return None
    first, *others = flat.values()
    for other in others:
        if (unequal := first.lengths != other.lengths).any():
            i = unequal.argmax()
            raise ValueError(
                "the series of one trial must be equally long, but they differ "
                f"{first.rows(np.repeat(unequal, first.lengths))}: column {first.entries.name!r} "
                f"has {first.lengths[i]} entries there, and {other.entries.name!r} has "
                f"{other.lengths[i]}"
            )
    return Series(dict(flat), first.lengths, _widths(first.lengths))


def _check_onsets(flat: Flat, rt: np.ndarray | None) -> None:
    onsets, is_first = flat.entries.to_numpy(), np.zeros(len(flat.entries), bool)
    is_first[flat.firsts], name = True, f"column {flat.entries.name!r}"
    reading = typed("read_trials(events=, duration=)", "--events and --duration")
    if (early := (onsets < np.roll(onsets, 1)) & ~is_first).any():
        i = early.argmax()
        raise ValueError(
            f"the onsets in {name} are out of order {flat.rows(early)}: {onsets[i]:g} follows "
            f"{onsets[i - 1]:g}. If they are durations, {reading} turns them into onsets"
        )
    if (late := is_first & (onsets != 0)).any():
        raise ValueError(
            f"a trial's first onset must be 0, but {name} begins with {onsets[late][0]:g} "
            f"{flat.rows(late)}. For a wait before the first event, begin with a stage that has no "
            f"drift. If they are durations, {reading} turns them into onsets"
        )
    last = np.maximum.reduceat(np.where(onsets < np.inf, onsets, 0), flat.firsts)
    if rt is None or not (usable := (last > 0) & (rt > 0)).any():
        return
    ratios = np.where(usable, last / rt, np.nan)
    i = np.nanargmin(np.abs(ratios - np.nanmedian(ratios)))
    if not 1 / _TOO_EARLY < ratios[i] < _TOO_LATE:
        raise ValueError(
            f"the onsets in {name} must be in seconds, as the response times are, but "
            f"{flat.rows(np.arange(len(onsets)) == flat.firsts[i])} the last is {last[i]:g} and "
            f"the response is at {rt[i]:g} s. Convert them, or read them with {reading}"
        )


def check(series: Series | None, declared: Mapping[str, Parameter], rt: np.ndarray | None) -> None:
    """Check each series against the range of the parameter that it feeds, and onsets for order."""
    for argument, flat in series.flat.items() if series else ():
        if (parameter := declared.get(argument)) is None:
            continue
        values, name = flat.entries.to_numpy(), flat.entries.name
        if (outside := ~parameter.allowed.holds(values)).any():
            example = typed(
                f"Column({name!r}, {{1: 1, 2: -1}})", f'--column "{argument}={name}; 1=1; 2=-1"'
            )
            hint = f". Say what its codes stand for, as in {example}"
            raise ValueError(
                f"{argument} must be in {parameter.allowed}, but column {name!r} holds "
                f"{columns.listed(values[outside][:1])} {flat.rows(outside)}"
                + (hint if parameter.role == "gaze" else "")
            )
        if parameter.role == "onsets":
            _check_onsets(flat, rt)
