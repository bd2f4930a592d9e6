"""The `Process` protocol, and the records that processes return: passages, paths and drawings."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._checks import Shape

T = TypeVar("T")
# A boundary is a height, or a function that gives its height at each time.
_Boundary = ArrayLike | Callable[..., ArrayLike]

# A path in a picture has this many steps.
DRAWN_STEPS = 1024


class Passage(NamedTuple):
    """When a process first reached a boundary, and which one.

    `time` is NaN where traced arguments were invalid or an iteration cap was exhausted. `choice` is
    1 for the upper boundary and 0 for the lower, or in a race the winner, from 0; or for a
    continuous report, an angle in radians. It means nothing where `time` is not finite.
    """

    time: Array
    choice: Array


class Cost(NamedTuple):
    """What each draw took.

    Attributes:
        steps: The pieces that its path was made of: time steps, intervals, slices, or 1.
        proposals: Candidate times that were tested; 0 for a method that rejects nothing.
        rounds: Its turns in the sampling loop; 0 for a method that has none.
        points: The points of the path at which a test evaluated the drift; or, of a Gaussian
            process, that were drawn.
    """

    steps: Array
    proposals: Array
    rounds: Array
    points: Array


class Paths(NamedTuple):
    """Whole paths.

    Attributes:
        time: The time of each step, without the non-decision time.
        position: `[..., step]`. From a stepping method, NaN after the step on which the path ended.
        passage: Their ends, with `time == inf` for a path that was still going.
    """

    time: Array
    position: Array
    passage: Passage


@runtime_checkable
class Process(Protocol):
    """The least that `fit` needs of a process. `jaxfpt.extend` lets one declare more."""

    def sample(self, key: Array, shape: Shape = None) -> Passage:
        """Draw passages."""

    def logpdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The joint log density of time and choice."""

    def cdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The probability of this choice by this time."""


class Trajectory(NamedTuple):
    """One path of a picture, and the choice that it stands for; None if it did not end."""

    time: np.ndarray
    position: np.ndarray
    choice: int | None


class Drawing(NamedTuple):
    """What a process's method `trajectories` gives `plots.paths` to draw."""

    paths: list[Trajectory]
    boundaries: list[tuple[np.ndarray, np.ndarray]]  # the times and the heights of each

    def shifted(self, delay: float) -> "Drawing":
        """The same drawing, later by this time."""
        paths = [path._replace(time=path.time + delay) for path in self.paths]
        return Drawing(paths, [(time + delay, height) for time, height in self.boundaries])


def drawing_between(
    paths: Paths, onset: ArrayLike, lower: _Boundary, upper: _Boundary, horizon: float
) -> Drawing:
    """The drawing of paths between two boundaries, each a number or a function of the time."""
    (time, position, (ends, choices)), onset = jax.device_get(paths), np.asarray(onset)
    low, high = (
        np.broadcast_to(x(np.maximum(time, 1e-30)) if callable(x) else x, time.shape)
        for x in (lower, upper)
    )
    lines = []
    for path, end, choice in zip(position, ends - onset, choices, strict=True):
        shown, ended = time <= min(end + time[1], horizon), int(choice) if end <= horizon else None
        lines.append(Trajectory(onset + time[shown], np.clip(path, low, high)[shown], ended))
    apart = (low <= high) & (time <= horizon)
    boundaries = [(onset + time[apart], x[apart]) for x in (low, high) if x[0] ** 2 < np.inf]
    return Drawing(lines, boundaries)


def drawing_below(time: ArrayLike, position: ArrayLike, height: ArrayLike) -> Drawing:
    """The drawing of whole paths `[path, step]`, each until it first reaches this height."""
    time, position, height = map(np.asarray, (time, position, height))
    lines = []
    for path in position:
        reached = np.flatnonzero(path >= height)
        shown = slice(reached[0] + 1 if reached.size else None)
        choice = 1 if reached.size else None
        lines.append(Trajectory(time[shown], np.minimum(path, height)[shown], choice))
    return Drawing(lines, [(time, np.full_like(time, height))])


def direct_cost(shape: tuple[int, ...]) -> Cost:
    """The cost of draws that take no loop."""
    none = jnp.zeros(shape, jnp.int32)
    return Cost(steps=none + 1, proposals=none, rounds=none, points=none)


def weighted_mean(fn: Callable[[Array, Array], T], passage: Passage, chance: Array) -> T:
    """The mean over trials of `fn`, from passages `[outcome, trial, ...]` and their chances."""

    def weighted(time: Array, choice: Array, chance: Array) -> T:
        return jax.tree.map(lambda value: chance * value, fn(time, choice))

    values = jax.vmap(jax.vmap(weighted))(passage.time, passage.choice, chance)
    return jax.tree.map(lambda value: value.sum(0).mean(0), values)
