"""The progress bars."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

# The bars that count the steps of slow work. They are global, so that any thread can reach them.
_counters: list[tqdm] = []


def progress_bar(shown: bool, **options: Any) -> tqdm:
    """A bar on standard error that appears once work is long, and spares a log file."""
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(disable=not shown, delay=1, mininterval=interval, leave=False, **options)


@contextmanager
def counting_steps(
    label: str = "Searching", unit: str = " steps", shown: bool = True
) -> Iterator[None]:
    """Show a bar of the calls to `count_step` within the block, from when the first is made."""
    with progress_bar(shown, desc=label, unit=unit) as bar:
        _counters.append(bar)
        try:
            yield
        finally:
            _counters[:] = [other for other in _counters if other is not bar]


def count_step() -> None:
    for bar in _counters[-1:]:
        bar.update()
