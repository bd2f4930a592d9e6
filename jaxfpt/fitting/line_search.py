"""One trial of a line search, in NumPy for `fit` and in JAX for `minimize`."""

from types import ModuleType
from typing import Any, NamedTuple, Protocol

from jax.typing import ArrayLike

# The usual constants of the Wolfe conditions (Nocedal and Wright 2006, section 3.1).
_DECREASE, _CURVATURE = 1e-4, 0.9
_OVERSHOOT = 10
# After this many trial steps a line search accepts any decrease, and after thrice as many it fails.
TRIES = 12
# A search stops after this many steps in a row that gain nothing beyond rounding error.
PATIENCE = 8


class Evaluated(Protocol):
    """The loss and its gradient at a point. Any leading axes are separate searches."""

    @property
    def loss(self) -> Any: ...

    @property
    def gradient(self) -> Any: ...


class Line(NamedTuple):
    """The state of a line search along `direction`, with the step bracketed in `[short, long]`."""

    direction: Any
    length: Any
    short: Any
    long: Any
    tries: Any


class Trial(NamedTuple):
    is_accepted: Any
    is_curved: Any  # whether the slope has risen enough to tell the curvature
    gain: Any  # how far the loss fell beyond its rounding error, or else 0
    next_line: Line  # for a step that is not accepted


def judged(old: Evaluated, new: Evaluated, line: Line, noise: ArrayLike, xp: ModuleType) -> Trial:
    """Judge the step from `old` to `new`, where the loss may stray by `noise` from its gradient."""
    slope, new_slope = (xp.sum(x.gradient * line.direction, -1) for x in (old, new))
    rounding = 8 * xp.finfo(new.loss.dtype).eps * xp.abs(new.loss)
    is_lower = new.loss <= old.loss + _DECREASE * line.length * slope + rounding
    # The same test for a parabola with these two slopes (Hager and Zhang 2005).
    is_lower |= (new.loss < old.loss + noise) & (new_slope <= -0.8 * slope)
    is_lower &= xp.isfinite(new.loss + new_slope)
    # Reject a step that overshoots far up a steep barrier, even if the loss is lower there.
    is_lower &= (new_slope < -_OVERSHOOT * slope) | (line.tries >= TRIES)
    is_curved = new_slope >= _CURVATURE * slope
    by_slopes = -line.length * (slope + new_slope) / 2
    gain = xp.where(xp.greater(noise, 0), by_slopes, old.loss - new.loss)

    short = xp.where(is_lower, line.length, line.short)
    long = xp.where(is_lower, line.long, line.length)
    parabola = -slope * line.length / (2 * (new.loss - old.loss - slope * line.length))
    share = xp.where(short > 0, 0.5, xp.fmin(xp.fmax(parabola, 0.2), 0.5))
    length = xp.where(long < xp.inf, short + share * (long - short), 4 * short)
    return Trial(
        is_accepted=is_lower & (is_curved | (line.tries >= TRIES)),
        is_curved=is_curved,
        gain=xp.where(gain > rounding, gain, 0),
        next_line=Line(line.direction, length, short, long, line.tries + 1),
    )
