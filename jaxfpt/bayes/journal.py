"""The checkpoint of a hierarchical fit: a journal of its slow steps, in the order they were taken.

A fit that resumes runs again from the start, but takes the outcome of each step from the journal
for as long as that lasts. So it gives the draws that an unbroken run would.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfpt import _checks
from jaxfpt._notices import remark
from jaxfpt.fitting import checkpoint

T = TypeVar("T")


def _plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _checks.is_key(leaf) else leaf)


def _restored(stored: np.ndarray, like: Any) -> Any:
    if _checks.is_key(like):
        return jax.random.wrap_key_data(
            jax.numpy.asarray(stored, np.uint32), impl=jax.random.key_impl(like)
        )
    return stored.astype(np.asarray(like).dtype).reshape(np.shape(like))


class Journal:
    """Without a `path` it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None = None, fingerprint: str = "") -> None:
        self._path, self._number, self._steps = path, 0, {}
        if path is not None:
            self._steps = checkpoint.finished(path, checkpoint.opened(path, fingerprint))
        if self._steps:
            remark("Resuming from the checkpoint")

    def step(self, work: Callable[[], T], like: Callable[[], T]) -> T:
        """The outcome of `work`, or what it gave before. `like` gives arrays of the same types."""
        number, self._number = self._number, self._number + 1
        if (stored := self._steps.pop(number, None)) is not None:
            leaves, tree = jax.tree.flatten(like())
            return jax.tree.unflatten(
                tree, [_restored(*pair) for pair in zip(stored, leaves, strict=True)]
            )
        outcome = work()
        if self._path is not None:
            checkpoint.add(self._path, {number: list(map(_plain, jax.tree.leaves(outcome)))})
        return outcome
