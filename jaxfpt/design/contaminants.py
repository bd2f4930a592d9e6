"""The contaminants of `lapse="auto"`: fast guesses, slow lapses, and lapses with no response.

A recorded trial is a fast guess, uniform from 0 to half of a group's median time; or a slow lapse,
uniform from four times the median; or a lapse that gave no response; or else it comes from the
process, but for a small fixed background. The three shares are estimated. All of these lie where a
process has little mass, and so cannot take over its errors or its tail.

Contaminants are shares of the trials that were recorded, and so are mixed in after censoring and
truncation. Given the process, the likelihood is concave in them, and they are profiled out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.numerics.loops import while_loop
from jaxfpt.numerics.special import log

AUTO, EDGES = "auto", 4
# The names of the estimated shares, which are columns of a result's `groups`.
SHARES = FAST_GUESSES, SLOW_LAPSES, NO_RESPONSE = "fast_guesses", "slow_lapses", "no_response"
# The background has the density of this share, spread evenly up to the longest time.
_BACKGROUND = 0.001
# Between these quantiles of the times it is fainter by this factor. Otherwise it could explain the
# few errors of an accurate person, and leave the process free to make none.
_BULK, _FAINT = (0.1, 0.95), 1e-6
# In medians: where fast guesses end, and where slow lapses start.
_FAST_END, _SLOW_START = 0.5, 4.0
# Skewed times get more room. Guesses end by the lower quartile's ratio to the median, squared, and
# slow lapses start later by this power of how far the upper quartile is past its usual ratio.
_USUAL_RATIO, _SLOW_POWER = 1.35, 8
# Slow lapses end at the longest time, or at this multiple of their start if that is later.
_SLOW_END = 1.5
# Newton's method converges quadratically, so after a step this small the shares are exact.
_LAST_STEP, _MOST_STEPS = 1e-9, 30
# A trial that the process cannot explain has this ratio of densities, whose square is still normal.
_SMALLEST_RATIO = 1e-100


def is_auto(lapse: object) -> bool:
    return isinstance(lapse, str) and lapse == AUTO


def edges_of(times: np.ndarray) -> np.ndarray:
    """Where a group's fast guesses end, its bulk starts and ends, and its slow lapses start."""
    if not times.size:
        return np.zeros(EDGES)
    lower, median, upper = np.quantile(times, [0.25, 0.5, 0.75])
    fast = median * min(_FAST_END, (lower / median) ** 2)
    slow = median * _SLOW_START * max(1, upper / median / _USUAL_RATIO) ** _SLOW_POWER
    return np.r_[fast, np.quantile(times[(fast < times) & (times < slow)], _BULK), slow]


class Contaminants(NamedTuple):
    """The contaminants of each group; or of each trial, once indexed by the trials' groups."""

    longest: np.ndarray  # the longest response time, which also bounds a stated lapse
    edges: np.ndarray  # [group, edge], as `edges_of` gives them
    shares: np.ndarray  # [group, share], in the order of `SHARES`

    @classmethod
    def absent(cls, longest: np.ndarray) -> "Contaminants":
        return cls(longest, np.zeros((len(longest), EDGES)), np.zeros((len(longest), len(SHARES))))

    def of(self, groups: np.ndarray) -> "Contaminants":
        return Contaminants._make(part[groups] for part in self)

    def ranges(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the ends `[kind, group]` of the contaminants that have a time.

        The kinds are fast guesses, slow lapses, and the background before the bulk, after it and
        throughout. They are cut to the times from `low` to `high`, and so may be empty.
        """
        (fast_end, bulk_start, bulk_end, slow_start), longest = self.edges.T, self.longest
        zero, slow_end = np.zeros_like(longest), np.maximum(_SLOW_END * slow_start, longest)
        starts = np.array([zero, slow_start, zero, bulk_end, zero])
        ends = np.array([fast_end, slow_end, bulk_start, longest, longest])
        return np.clip(starts, low, high), np.clip(ends, low, high)


def uniform_density(time: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The density of a uniform distribution, which is 0 everywhere if its range is empty."""
    return ((start <= time) & (time <= end)) / np.where(start < end, end - start, np.inf)


def uniform_cdf(time: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.clip((time - start) / np.where(start < end, end - start, np.inf), 0, 1)


class Densities(NamedTuple):
    """How likely each trial is as a contaminant. At most one of the shares can explain a trial."""

    kind: Array | np.ndarray  # the place of that share in `SHARES`, or -1
    density: Array | np.ndarray  # of the trial as a contaminant of that kind
    background: Array | np.ndarray  # the density of the background, times its share
    process: Array | np.ndarray  # the share that the background leaves to the process


def densities(
    estimated: Sequence[str],
    rt: np.ndarray,
    guess: np.ndarray,
    ranges: tuple[np.ndarray, np.ndarray],
) -> Densities:
    """The densities of some trials, whose `rt` is NaN where they had no response.

    `estimated` names the shares that the model has, and `guess` is the probability with which a
    guess makes each trial's choice.
    """
    uniform, shares = uniform_density(rt, *ranges) * guess, background_shares(estimated, ranges)
    each = np.array([*uniform[:2], np.isnan(rt)]) * np.isin(SHARES, estimated)[:, None]
    kind = np.where(each.any(0), each.argmax(0), -1)
    return Densities(kind, each.sum(0), np.sum(shares * uniform[2:], 0), 1 - shares.sum(0))


def background_shares(
    estimated: Sequence[str], ranges: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The shares of the last three ranges. They go with fast guesses, not with a stated lapse."""
    widths = (ranges[1] - ranges[0])[2:]
    share = _BACKGROUND if FAST_GUESSES in estimated else 0.0
    return share * widths * [[1], [1], [_FAINT]] / np.where(widths[2] > 0, widths[2], np.inf)


class _Groups(NamedTuple):
    """Whose each block of an array `[..., block, trial]` is. None stands for one group."""

    of_block: Array | np.ndarray | None
    count: int

    def total(self, values: Array) -> Array:
        """Sum `[..., block, trial]` to `[..., group]`."""
        sums = values.sum(-1)
        if self.of_block is None:
            return sums
        return jnp.zeros((*sums.shape[:-1], self.count)).at[..., self.of_block].add(sums)

    def spread(self, values: Array) -> Array:
        """Lay out `[..., group]` so that it broadcasts against the trials."""
        return (values if self.of_block is None else values[..., self.of_block])[..., None]


def _best_odds(ratio: Array, members: Array, counts: Array, groups: _Groups) -> Array:
    """The odds `[share, group]` of each share against the process that maximise the likelihood.

    `ratio` is each trial's density under the process over that as a contaminant. At the optimum,
    1 / sum(1 / (ratio + odds)) over a share's `members` equals (1 + all the odds) / `counts`,
    unless its odds are 0. The left side is concave and nearly linear in the odds, so Newton's
    method climbs to the root from 0 in a few steps, and in one if there are no contaminants.
    """

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        odds, _, steps = state
        inverse = members / (ratio + groups.spread(odds))
        first, second = groups.total(inverse), groups.total(inverse**2)
        is_active = (odds > 0) | (first * (1 + odds.sum(0)) > counts)
        first, second = jnp.where(is_active, first, 0), jnp.where(is_active, second, 1)
        intercept, slope = odds - first / second, first**2 / second
        level = (1 + intercept.sum(0)) / (counts - slope.sum(0))
        better = jnp.maximum(intercept + slope * level, 0)
        return better, jnp.nanmax(jnp.abs(better - odds)), steps + 1

    def going(state: tuple[Array, Array, int]) -> Array:
        return (state[1] > _LAST_STEP) & (state[2] < _MOST_STEPS)

    none = jnp.zeros((len(SHARES), groups.count))
    return while_loop(going, step, (none, jnp.array(jnp.inf), 0))[0]


def with_best_shares(
    scores: Array,
    trials: Densities | None,
    weight: Array | np.ndarray,
    group_of_block: Array | np.ndarray | None = None,
    group_count: int = 1,
) -> tuple[Array, Array]:
    """Each trial's log-likelihood at its group's best shares, and those shares `[group, share]`.

    `scores` are the log-likelihoods under the process: a vector for one group, or `[block, trial]`.
    The shares are at a maximum, so the gradient of a group's total is exact with them held fixed.
    """
    if trials is None:
        return scores, jnp.zeros((group_count, len(SHARES)))
    groups, blocks = _Groups(group_of_block, group_count), jnp.atleast_2d(scores)
    is_real = jnp.atleast_2d(weight) > 0
    base = trials.process * jnp.exp(blocks) + trials.background
    members = (trials.kind == np.arange(len(SHARES))[:, None, None]) & is_real
    ratio = lax.stop_gradient(base) / jnp.where(trials.kind < 0, 1, trials.density)
    ratio = jnp.where(members.any(0), jnp.maximum(ratio, _SMALLEST_RATIO), 1)
    odds = _best_odds(ratio, members, groups.total(1.0 * is_real), groups)
    as_contaminant = trials.density * jnp.sum(members * groups.spread(odds), 0)
    # Where only the process explains a trial, stay on the log scale, since `base` may underflow.
    is_mixed = as_contaminant + trials.background > 0
    mixed = log(jnp.where(is_mixed, base + as_contaminant, trials.process))
    mixed += jnp.where(is_mixed, 0, blocks) - groups.spread(jnp.log1p(odds.sum(0)))
    return mixed.reshape(scores.shape), (odds / (1 + odds.sum(0))).T
