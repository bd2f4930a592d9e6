"""What all processes share: their result and their protocol."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array
from jax.typing import ArrayLike


class Passage(NamedTuple):
    """When a process first reached a boundary, and which one.

    `time` is NaN where traced arguments were invalid or an iteration cap was exhausted. `choice` is
    1 for the upper boundary and 0 for the lower; it means nothing where `time` is not finite.
    """

    time: Array
    choice: Array


@runtime_checkable
class Process(Protocol):
    """What `fit` needs of a process."""

    def sample(self, key: Array, shape: int | Sequence[int] | None = None) -> Passage:
        """Draw passages."""

    def logpdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The joint log density of time and choice."""

    def cdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The probability of this choice by this time."""
