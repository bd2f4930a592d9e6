"""Compiled calls side by side, for loops of small operations that XLA leaves on one core."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import jax

from jaxfpt._cores import cores
from jaxfpt._xla.settings import usual_settings

__all__ = ["cores", "share_out"]

T = TypeVar("T")

# In a helper thread, `abandoned` is set once the thread that it helps has stopped on an error.
_helper = threading.local()


def share_out(
    work: Callable[[Iterator[T]], None], items: Sequence[T], count: int, compiled: bool = False
) -> None:
    """Run `work` in up to `count` threads, each on whichever concrete items it gets to first.

    Unless it is `compiled` already, the first item is done alone, so that it alone compiles. After
    an error or an interrupt the helpers stop at their next item, or their own next `share_out`.
    """
    if hasattr(_helper, "abandoned") and _helper.abandoned.is_set():
        raise CancelledError
    if min(count, len(items)) <= 1:
        return work(iter(items))
    x64, waiting, ready = jax.config.read("jax_enable_x64"), deque(items), threading.Event()
    device, abandoned = jax.config.jax_default_device, threading.Event()

    def turns(leader: bool) -> Iterator[T]:
        if not (leader or compiled):
            ready.wait()
        with suppress(IndexError):
            while True:
                yield waiting.popleft()
                ready.set()

    def help_out() -> None:
        _helper.abandoned = abandoned
        with jax.enable_x64(x64), jax.default_device(device), usual_settings():
            work(turns(leader=False))

    with ThreadPoolExecutor(count) as pool:
        helpers = [pool.submit(help_out) for _ in range(min(count, len(items)) - 1)]
        try:
            work(turns(leader=True))
            ready.set()
            for helper in helpers:
                helper.result()
        finally:
            waiting.clear()
            abandoned.set()
            ready.set()
