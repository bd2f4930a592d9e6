"""Many quasi-Newton searches in step, on the host, so that only the loss need be compiled.

Each round asks for the loss and its gradient at one point of every search that is still going. The
method is BFGS with the line search of Nocedal and Wright (2006, sections 3.1 and 6.1).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfpt.fitting.line_search import PATIENCE, TRIES, Line, judged

# No first trial of a line moves a coordinate, which is of order 1, by more than this share of it.
_LONGEST_STEP = 1.0
# A search is on a ridge if this many steps in a row gain next to nothing.
_RIDGE_STEPS = 10
_LEAST_CURVATURE = 1e-8
# A line that keeps failing is given up once it promises less than this, as in a quadrature's noise.
_LEAST_PROMISE = 1e-12


class SearchResult(NamedTuple):
    """The optimiser's coordinates `x`, and the loss and its gradient there, for each search."""

    x: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray
    values: np.ndarray  # the parameters at their anchors, as `loss.anchor_values` gives them
    shares: np.ndarray  # of the contaminants
    on_ridge: np.ndarray  # whether it was stopped because it moved on, but gained next to nothing

    def rows(self, which: np.ndarray | tuple[np.ndarray, ...]) -> "SearchResult":
        return SearchResult._make(part[which] for part in self)

    def put(self, which: np.ndarray, others: "SearchResult") -> None:
        """Overwrite these searches with the `others`."""
        assign(self, which, others)

    def lowest(self) -> "SearchResult":
        """For each group, the best of the searches `[group, start]`."""
        lowest = np.nan_to_num(self.loss, nan=np.inf).argmin(1)
        return self.rows((np.arange(len(lowest)), lowest))

    def or_better(self, others: "SearchResult") -> "SearchResult":
        """For each group, the lowest of this and its `others[group, start]`."""
        other = others.lowest()
        gains = other.loss < np.nan_to_num(self.loss, nan=np.inf, posinf=np.inf)
        return SearchResult._make(
            np.where(gains, x.T, y.T).T for x, y in zip(other, self, strict=True)
        )


class Stop(NamedTuple):
    """The stopping rule of a search. All but `least_gain` are as in `minimize`."""

    max_steps: int
    tolerance: float = 1e-7
    noise: float = 0.0
    least_gain: np.ndarray | float = 0.0  # of each search over `_RIDGE_STEPS`, to be worth more


class Stencil(NamedTuple):
    """Points `[..., side, coordinate, :]` for central differences."""

    points: np.ndarray
    steps: np.ndarray

    @classmethod
    def around(cls, x: np.ndarray, step: float) -> "Stencil":
        steps = step * np.maximum(1, np.abs(x))[..., None]
        offsets = np.eye(x.shape[-1]) * steps
        return cls(x[..., None, None, :] + np.stack([offsets, -offsets], axis=-3), steps)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Take central differences `[..., coordinate, :]` of a vector evaluated at each point."""
        with np.errstate(invalid="ignore"):
            return (values[..., 0, :, :] - values[..., 1, :, :]) / (2 * self.steps)


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update of inverse Hessians, after a `step` made this `change` in the gradient."""
    moved = (inverse @ change[:, :, None])[:, :, 0]
    curvature, expected = np.vecdot(step, change)[:, None], np.vecdot(change, moved)[:, None]
    half = ((1 + expected / curvature) * step / 2 - moved) / curvature
    outer = half[:, :, None] * step[:, None]
    return inverse + outer + outer.mT


def _downhill(inverse: np.ndarray, point: SearchResult) -> Line:
    direction = -(inverse @ point.gradient[:, :, None])[:, :, 0]
    reach = np.max(np.abs(direction) / np.maximum(np.abs(point.x), 1), axis=1)
    zero = np.zeros(len(reach))
    return Line(direction, np.minimum(_LONGEST_STEP / reach, 1), zero, zero + np.inf, zero.copy())


def assign(whole: Sequence[np.ndarray], which: np.ndarray, parts: Sequence[np.ndarray]) -> None:
    """Write each of the `parts` into the rows `which` of its array in `whole`."""
    for target, part in zip(whole, parts, strict=True):
        target[which] = part


def inverse_of(hessian: np.ndarray) -> np.ndarray:
    """Positive definite inverses of measured Hessians, for searches that have stalled.

    At their starts, neither these nor the curvature of the trials' scores (Berndt, Hall, Hall and
    Hausman 1974) save any steps on real data.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.mT) / 2)
    return (vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)[:, None]) @ vectors.mT


def _is_going(point: SearchResult, stop: Stop) -> np.ndarray:
    return np.isfinite(point.loss) & (np.abs(point.gradient).max(1) > stop.tolerance)


@np.errstate(all="ignore")
def descend(
    evaluate: Callable[[np.ndarray, np.ndarray], SearchResult],
    point: SearchResult,
    inverse: np.ndarray,
    stop: Stop,
) -> None:
    """Move each search's `point`, in place, to a minimum.

    `evaluate(searches, x)` gives their new points, and `inverse` is a guess at each inverse
    Hessian.
    """
    going, line = _is_going(point, stop), _downhill(inverse, point)
    idle = np.zeros(len(going), int)
    gains = np.full((len(going), _RIDGE_STEPS), np.inf)
    for steps in range(1, stop.max_steps):
        if not (which := np.flatnonzero(going)).size:
            break
        old, along = point.rows(which), Line._make(x[which] for x in line)
        new = evaluate(which, old.x + along.length[:, None] * along.direction)
        trial = judged(old, new, along, stop.noise, np)
        assign(line, which, trial.next_line)
        if (taken := trial.is_accepted).any():
            moved, new = which[taken], new.rows(taken)
            # A step without positive curvature would spoil the inverse Hessian.
            better = _updated(
                inverse[moved], new.x - old.x[taken], new.gradient - old.gradient[taken]
            )
            is_sound = trial.is_curved[taken] & np.isfinite(better).all((1, 2))
            inverse[moved[is_sound]] = better[is_sound]
            point.put(moved, new)
            assign(line, moved, _downhill(inverse[moved], new))
            idle[moved] = np.where(trial.gain[taken] > 0, 0, idle[moved] + 1)
        gains[which, steps % _RIDGE_STEPS] = np.where(taken, trial.gain, 0)
        going &= _is_going(point, stop) & (line.tries < 3 * TRIES) & (idle < PATIENCE)
        promise = -line.length * np.vecdot(point.gradient, line.direction)
        going &= (line.tries < 2) | np.isinf(line.long) | (promise > _LEAST_PROMISE)
        point.on_ridge[going & (gains.sum(1) < stop.least_gain)] = True
        going &= ~point.on_ridge
