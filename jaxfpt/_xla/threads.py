"""Compiled calls side by side, for loops of small operations that XLA leaves on one core."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import jax

from jaxfpt._cores import cores
from jaxfpt._xla.settings import usual_settings

__all__ = ["cores", "share_out"]

T = TypeVar("T")


def share_out(
    work: Callable[[Iterator[T]], None], items: Sequence[T], count: int, compiled: bool = False
) -> None:
    """Run `work` in up to `count` threads, each on whichever concrete items it gets to first.

    Unless it is `compiled` already, the first item is done alone, so that it alone compiles.
    """
    x64, waiting, ready = jax.config.read("jax_enable_x64"), deque(items), threading.Event()
    device = jax.config.values["jax_default_device"]

    def turns(leader: bool) -> Iterator[T]:
        if not (leader or compiled):
            ready.wait()
        with suppress(IndexError):
            while True:
                yield waiting.popleft()
                ready.set()

    def help_out() -> None:
        with jax.enable_x64(x64), jax.default_device(device), usual_settings():
            work(turns(leader=False))

    with ThreadPoolExecutor(count) as pool:
        helpers = [pool.submit(help_out) for _ in range(min(count, len(items)) - 1)]
        try:
            work(turns(leader=True))
        finally:
            # After an error or an interrupt, the helpers stop at their next item.
            waiting.clear()
            ready.set()
    for helper in helpers:
        helper.result()
