"""What all processes share: their results and their protocol."""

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


class Cost(NamedTuple):
    """What each draw took.

    Attributes:
        steps: The pieces that its path was made of: time steps, inscribed intervals, or 1.
        proposals: Candidate times that were tested; 0 for a method that rejects nothing.
        rounds: Its turns in the sampling loop; 0 for a method that has none.
    """

    steps: Array
    proposals: Array
    rounds: Array


class Paths(NamedTuple):
    """Whole paths from a stepping method.

    Attributes:
        time: The time of each step, without the non-decision time.
        position: `[..., step]`, NaN after the step on which the path ended.
        passage: Their ends, with `time == inf` for a path that was still going.
    """

    time: Array
    position: Array
    passage: Passage


@runtime_checkable
class Process(Protocol):
    """What `fit` needs of a process."""

    def sample(self, key: Array, shape: int | Sequence[int] | None = None) -> Passage:
        """Draw passages."""

    def logpdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The joint log density of time and choice."""

    def cdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The probability of this choice by this time."""
