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

from jaxfpt._xla.loops import while_loop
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


def _quantiles(ordered: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """`np.quantile` of sorted values, in a tenth of its time, which counts with many groups."""
    return np.interp(np.multiply(levels, len(ordered) - 1), np.arange(len(ordered)), ordered)


def edges_of(times: np.ndarray) -> np.ndarray:
    """Where a group's fast guesses end, its bulk starts and ends, and its slow lapses start."""
    if not times.size:
        return np.zeros(EDGES)
    times = np.sort(times)
    lower, median, upper = _quantiles(times, (0.25, 0.5, 0.75))
    fast = median * min(_FAST_END, (lower / median) ** 2)
    slow = median * _SLOW_START * max(1, upper / median / _USUAL_RATIO) ** _SLOW_POWER
    return np.array([fast, *_quantiles(times[(fast < times) & (times < slow)], _BULK), slow])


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
    return (np.clip(time, start, end) - start) / np.where(start < end, end - start, np.inf)


class Densities(NamedTuple):
    """How likely each trial is as a contaminant. At most one of the shares can explain a trial."""

    kind: Array | np.ndarray  # the place of that share in `SHARES`, or -1
    density: Array | np.ndarray  # of the trial as a contaminant of that kind
    background: Array | np.ndarray  # the density of the background, times its share
    process: Array | np.ndarray  # the share that the background leaves to the process


def densities(
    estimated: Sequence[str],
    rt: np.ndarray,
    guess: np.ndarray | float,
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


class Suspects(NamedTuple):
    """In arrays `[block, trial]` of several groups, the few trials that a share can explain."""

    places: tuple[Array | np.ndarray, ...]
    group_of_block: Array | np.ndarray
    counts: Array | np.ndarray  # of all each group's trials

    @classmethod
    def of(cls, trials: Densities, is_real: np.ndarray, group_of_block: np.ndarray) -> "Suspects":
        counts = np.bincount(group_of_block, is_real.sum(1))
        return cls(np.nonzero(is_real & (trials.kind >= 0)), group_of_block, counts)


def _maximised(
    ratio: Array, members: Array, counts: Array | np.ndarray, group: Array | np.ndarray | None
) -> Array:
    """The odds `[share, group]` of each share against the process that maximise the likelihood.

    `ratio` is each trial's density under the process over that as a contaminant, and `group` is
    whose it is, if there are several. At the optimum, 1 / sum(1 / (ratio + odds)) over a share's
    `members`, which are weights, equals (1 + all the odds) / `counts`, unless its odds are 0. The
    left side is concave and nearly linear in the odds, so Newton's method climbs to the root from 0
    in a few steps, and in one if there are no contaminants.
    """
    none = jnp.zeros((len(SHARES), len(counts)))

    def total(values: Array) -> Array:
        return values.sum(1, keepdims=True) if group is None else none.at[:, group].add(values)

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        odds, _, steps = state
        inverse = 1 / (ratio + (odds if group is None else odds[:, group]))
        first, second = total(members * inverse), total(members * inverse**2)
        is_active = (odds > 0) | (first * (1 + odds.sum(0)) > counts)
        first, second = jnp.where(is_active, first, 0), jnp.where(is_active, second, 1)
        intercept, slope = odds - first / second, first**2 / second
        level = (1 + intercept.sum(0)) / (counts - slope.sum(0))
        better = jnp.maximum(intercept + slope * level, 0)
        return better, jnp.nanmax(jnp.abs(better - odds)), steps + 1

    def going(state: tuple[Array, Array, int]) -> Array:
        return (state[1] > _LAST_STEP) & (state[2] < _MOST_STEPS)

    return while_loop(going, step, (none, jnp.array(jnp.inf), 0))[0]


class Odds(NamedTuple):
    """The odds of each share against the process."""

    of_groups: Array  # [share, group]
    of_rows: Array  # the same, shaped to broadcast against `[share, *rows]`

    @property
    def shares(self) -> Array:
        """The shares `[group, share]`."""
        return (self.of_groups / (1 + self.of_groups.sum(0))).T


def best_odds(
    scores: Array, trials: Densities, weight: Array | np.ndarray, suspects: Suspects | None
) -> Odds:
    """The odds that suit these log-likelihoods: of one group, or with `suspects` of several.

    They are at a maximum, so the gradient of a group's total is exact with them held fixed.
    """
    base = trials.process * jnp.exp(lax.stop_gradient(scores)) + trials.background
    kind = jnp.where(weight > 0, trials.kind, -1)
    ratio = jnp.where(kind < 0, 1, base / jnp.where(kind < 0, 1, trials.density))
    ratio, kinds = jnp.maximum(ratio, _SMALLEST_RATIO), np.arange(len(SHARES))[:, None]
    if suspects is None:
        members = (kind.ravel() == kinds) * weight.ravel()
        odds = _maximised(ratio.ravel(), members, jnp.sum(weight)[None], None)
        return Odds(odds, odds)
    places, group_of_block = suspects.places, suspects.group_of_block
    group = jnp.asarray(group_of_block)[places[0]]
    odds = _maximised(ratio[places], kind[places] == kinds, suspects.counts, group)
    return Odds(odds, odds[:, group_of_block, None])


def contaminated(scores: Array, trials: Densities, odds: Odds) -> Array:
    """Each trial's log-likelihood with contaminants, from that under the process."""
    own = sum(jnp.where(trials.kind == i, x, 0) for i, x in enumerate(odds.of_rows))
    otherwise = trials.density * own + trials.background
    # Where only the process explains a trial, stay on the log scale, since it may underflow.
    mixed = log(trials.process * jnp.where(otherwise > 0, jnp.exp(scores), 1) + otherwise)
    return mixed + jnp.where(otherwise > 0, 0, scores) - jnp.log1p(odds.of_rows.sum(0))
