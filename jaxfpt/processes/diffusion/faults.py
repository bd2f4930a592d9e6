"""What can go wrong inside a kernel. It comes out as a code, and as NaN in its lanes."""

import enum
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Codes = TypeVar("Codes", Array, np.ndarray)


class Fault(enum.IntEnum):
    """Why a `Diffusion` could not answer: the codes that `Diffusion.fault` gives.

    Example:
        >>> print(Fault(0).name, Fault.START.reason)
        NONE every start must be between lower and upper at time 0, and these must be finite
    """

    # Where there are several, the highest is reported. Refining may cure the first three.

    NONE = 0
    UNRESOLVED = enum.auto()
    ROUGH = enum.auto()
    OUT_OF_STEPS = enum.auto()
    UNFINISHED = enum.auto()
    SPREAD = enum.auto()
    TOO_SLOW = enum.auto()
    TOO_MANY_PROPOSALS = enum.auto()
    NEGATIVE = enum.auto()
    BOUND = enum.auto()
    LEAN = enum.auto()
    UNCERTAIN = enum.auto()
    ENDLESS = enum.auto()
    BOUNDARY = enum.auto()
    DRIFT = enum.auto()
    NOISE = enum.auto()
    START = enum.auto()
    ARGUMENT = enum.auto()

    @classmethod
    def _missing_(cls, value: object) -> "Fault | None":
        """A code may be an array of one number, as it is when it comes from JAX."""
        return cls(value.item()) if isinstance(value, Array | np.ndarray) else None

    @property
    def reason(self) -> str:
        """The cause and the remedy, in the words of the error that a plain call raises."""
        return _MESSAGES[self]


_MESSAGES = {
    Fault.NONE: "nothing went wrong",
    Fault.UNRESOLVED: (
        "the solver cannot reach its accuracy for this process, as happens if the drift jumps with "
        "position or passage is very rare. Raise nodes, or refinements if that is under 3, or "
        "loosen accuracy. Draws can also be made with method 'euler'"
    ),
    Fault.ROUGH: (
        "the exact methods need a drift and a noise that are smooth in position, and these jump or "
        "vary too fast for the distance that a path may cover. Use method 'euler', or a horizon"
    ),
    Fault.OUT_OF_STEPS: (
        "the solver ran out of steps: passage takes too long for how fast this process changes. "
        "If a function jumps, list those times in jumps=. Otherwise give a horizon, or a shorter "
        "one, or sample with method 'euler'"
    ),
    Fault.UNFINISHED: (
        "the solver could not follow this process to the end, as happens if a boundary jumps or is "
        "not finite. Give a shorter horizon, or sample with method 'euler'"
    ),
    Fault.SPREAD: (
        "the drift varies so much across trials that a few of them last too long for the solver to "
        "follow. Give a finite horizon, or a smaller sv"
    ),
    Fault.TOO_SLOW: (
        "passage is so slow that exact draws would not finish. Give a finite horizon, or use "
        "method 'inversion'"
    ),
    Fault.TOO_MANY_PROPOSALS: (
        "method 'girsanov' would accept under one proposal in 10,000. Use more slices, a shorter "
        "before, or method 'clock'"
    ),
    Fault.NEGATIVE: (
        "method 'girsanov' needs gamma = (drift^2 + drift') / 2 >= 0, and here it is negative. Use "
        "method 'clock', or before= for draws given passage by a time"
    ),
    Fault.BOUND: (
        "gamma = (drift^2 + drift') / 2 broke its bounds, so the draws would be wrong. Give wider "
        "bounds to method 'girsanov', or use method 'euler'"
    ),
    Fault.LEAN: "dt must be at most (noise / drift)^2 wherever a random walk goes",
    Fault.UNCERTAIN: (
        "method 'girsanov' needs a drift that leads back to the boundary, so that passage is "
        "certain. Use method 'clock' with a finite horizon, or before= for draws given passage"
    ),
    Fault.BOUNDARY: "upper or lower returns NaN at a time that the process can reach",
    Fault.ENDLESS: (
        "nothing draws this process back to its boundary, so passage may never happen or take "
        "without limit. Give a finite horizon"
    ),
    Fault.DRIFT: (
        "drift returns NaN or infinity at a position and time that the process can reach. Correct "
        "it, or add a boundary that keeps the process away from there"
    ),
    Fault.NOISE: (
        "noise must be positive and finite wherever the process can go, and is not. Correct it, or "
        "add a boundary that keeps the process away from there"
    ),
    Fault.START: "every start must be between lower and upper at time 0, and these must be finite",
    Fault.ARGUMENT: (
        "t0, a variability or an argument of this call is invalid, or a draw ran into its limit on "
        "steps. The same call outside jit and vmap names an invalid value"
    ),
}


def first_of(*candidates: Array | tuple[Array | bool, Array | int]) -> Array:
    """The first fault among codes and pairs `(condition, code)`."""
    fault = jnp.zeros((), jnp.int32)
    for candidate in reversed(candidates):
        condition, code = candidate if isinstance(candidate, tuple) else (candidate > 0, candidate)
        fault = jnp.where(condition, jnp.asarray(code, jnp.int32), fault)
    return fault


def is_coarse(code: Codes) -> Codes:
    """Whether a finer resolution may cure each of these faults."""
    return (code >= int(Fault.UNRESOLVED)) & (code <= int(Fault.OUT_OF_STEPS))


def report(codes: np.ndarray) -> None:
    """Raise the worst of these faults, if there is any."""
    if worst := Fault(codes.max(initial=0)):
        raise ValueError(worst.reason)
