"""Choosing the points at which the solver runs, until the stand-in is accurate on the posterior.

Each round fits the stand-in, samples from it briefly, and scores some of the draws exactly. That
measures its error on points that it has not seen, and shows where it needs more.
"""

import itertools
import math
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfpt.bayes import geometry, mode, regression, stand_in
from jaxfpt.bayes.chains import Record, Sampler, Target
from jaxfpt.bayes.chart import Chart
from jaxfpt.bayes.exact import Exact
from jaxfpt.bayes.stand_in import Expansion, StandIn
from jaxfpt.numerics import compiling

# A point gives a value and a gradient. A person's regression has at most this many of both.
_MOST_EQUATIONS = 2400
# The first points, and the most, for each coefficient and one more.
_FIRST_POINTS, _MOST_POINTS = 6, 50
# Each round adds this share of the points so far, and this share of those are the worst errors.
_GROWTH, _WORST = 0.5, 0.25
# The first points are spread this much wider than the normal approximation to the posterior.
_INFLATION = 1.2
# A round's chains drop this many draws and keep this many in all, of which some are scored.
_SETTLING, _KEPT, _SCORED = 30, 400, 48


class Check(NamedTuple):
    """Some draws, and the error of each person's stand-in there: exact less approximate."""

    theta: np.ndarray  # [draw, person, coefficient]
    scores: np.ndarray  # [draw, person, trial], exact
    errors: np.ndarray  # [draw, person]; minus infinity where the draw is impossible

    @property
    def weights(self) -> np.ndarray:
        """The importance weights that would make these draws exact, with a mean of 1."""
        total = self.errors.sum(1)
        if np.isinf(total).all():
            return np.full(len(total), np.nan)
        weights = np.exp(total - total.max())
        return weights / weights.mean()

    @property
    def error(self) -> float:
        """The standard deviation of the weights, which is about that of the total error.

        By the Cauchy-Schwarz inequality, the stand-in moves no posterior mean by more than this
        many posterior standard deviations.
        """
        return float(np.nan_to_num(self.weights.std(ddof=1), nan=np.inf))


def spaced(record: Record, count: int) -> np.ndarray:
    """The indices of at most `count` evenly spaced draws, in all the chains laid end to end."""
    total = math.prod(record.draws["theta"].shape[:2])
    return np.linspace(0, total - 1, min(count, total)).astype(int)


def has_room(size: int) -> bool:
    """Whether a person's regression can hold enough points for this many coefficients."""
    return _MOST_EQUATIONS // (size + 1) >= 2 * (size + 1)


def _padded(expansion: Expansion, capacity: int) -> Expansion:
    """Add points of no weight, so that the sampler sees the same shapes in every round."""

    def pad(x: Array | np.ndarray) -> np.ndarray:
        return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, capacity - x.shape[-1])])

    names = "points", "of_values", "of_slopes"
    return expansion._replace(**{name: pad(getattr(expansion, name)) for name in names})


def _furthest(pool: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    """Pick rows of the `pool` in turn, each the furthest from all that are known or picked."""
    distances, picked = np.sum((pool[:, None] - known) ** 2, axis=2).min(1), []
    for _ in range(count):
        picked.append(int(distances.argmax()))
        distances = np.minimum(distances, np.sum((pool - pool[picked[-1]]) ** 2, axis=1))
    return picked


def _values_and_slopes(approximation: StandIn, theta: Array) -> tuple[Array, Array]:
    """Each person's stand-in and its gradient, at each of some draws."""

    def one(theta: Array) -> tuple[Array, Array]:
        values, backward = jax.vjp(approximation.log_likelihood, theta)
        return values, backward(1 + 0 * values)[0]

    return jax.lax.map(one, theta)


def evaluate(approximation: StandIn, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stand-in `[draw, person]` and its gradient, at `theta[draw, person, coefficient]`."""
    compiled = compiling.quickly(_values_and_slopes)
    # Calls of one size share a compilation.
    filled = np.resize(theta, (-(-len(theta) // _SCORED), _SCORED, *theta.shape[1:]))
    parts = zip(*(compiled(approximation, part) for part in filled), strict=True)
    values, slopes = (np.concatenate(part)[: len(theta)] for part in parts)
    return values, slopes


class Trainer:
    """The exact evaluations so far, and the `target` whose stand-in is fitted to them."""

    def __init__(self, exact: Exact, chart: Chart, target: Target, by_trial: bool) -> None:
        """With `by_trial`, each trial's score is kept, so that `pointwise` can be called."""
        self.target, self._exact, self._chart, self._by_trial = target, exact, chart, by_trial
        self._size = target.guide.theta.shape[1]
        self._capacity = min(_MOST_EQUATIONS // (self._size + 1), _MOST_POINTS * (self._size + 1))
        self._theta: list[np.ndarray] = []  # for each point, [person, coefficient]
        self._found: list[np.ndarray] = []  # for each point, [person, function, 1 + coefficient]

    @property
    def points(self) -> int:
        """At how many points each person has been solved for the regression."""
        return len(self._theta)

    @property
    def is_full(self) -> bool:
        return self.points >= self._capacity

    def _own_chart(self, person: int) -> Chart:
        return jax.tree.map(itemgetter(person), self._chart)

    def _fit(self, person: int, functions: slice) -> Expansion | None:
        """Fit some of a person's functions; or None, if too few points were possible."""
        found = np.array([x[person, functions] for x in self._found])
        possible = np.isfinite(found).all((1, 2))
        if possible.sum() <= self._size + 1:
            return None
        theta = np.array([x[person] for x in self._theta])[possible]
        transformed, derivative = self._own_chart(person).transform(theta)
        values, slopes = found[possible, :, 0], found[possible, :, 1:] / derivative[:, None]
        return regression.fit(transformed, values, slopes)

    def _add(self, theta: np.ndarray) -> bool:
        """Solve at these points and fit the stand-in again. Returns whether there is one."""
        found = self._exact.expansions(theta)
        with np.errstate(invalid="ignore"):
            total = found.sum(2, keepdims=True)
        self._found += list(np.concatenate([total, found], axis=2) if self._by_trial else total)
        self._theta += list(theta)
        fits = [self._fit(person, slice(1)) for person in range(theta.shape[1])]
        expansions = [_padded(x, self._capacity) for x in fits if x is not None]
        if len(expansions) < len(fits):
            return False
        stacked = jax.tree.map(lambda *x: np.stack(x), *expansions)
        self.target = self.target._replace(stand_in=jax.device_put(StandIn(self._chart, stacked)))
        return True

    def begin(self, place: mode.Placing, key: Array) -> bool:
        """Fit a first stand-in around the guide's mode. Returns whether that could be done."""
        guide = self.target.guide
        count = min(_FIRST_POINTS * (self._size + 1), self._capacity)
        z = np.asarray(jax.random.normal(key, (count, geometry.dimension(guide))))
        return self._add(np.array([place(guide, _INFLATION * x, True).theta for x in z]))

    def check(self, theta: np.ndarray) -> Check:
        """Score these draws exactly, and compare."""
        assert self.target.stand_in is not None
        scores = self._exact.scores(theta)
        errors = scores.sum(2) - evaluate(self.target.stand_in, theta)[0]
        return Check(theta, scores, np.where(np.isfinite(errors), errors, -np.inf))

    def reguide(self, record: Record) -> None:
        """Build the sampler's coordinates on the mean slope and curvature over these draws."""
        assert self.target.stand_in is not None
        picked = spaced(record, _KEPT)
        mu, tau, theta = (np.concatenate(record.draws[x])[picked] for x in ("mu", "tau", "theta"))
        if len(theta) < 4 * self._size:
            return
        slopes = evaluate(self.target.stand_in, theta)[1]
        guide = mode.averaged(self.target.guide, mu, tau, theta, slopes)
        self.target = self.target._replace(guide=guide)

    def extend(self, record: Record, check: Check) -> None:
        """Add the checked draws with the worst errors, and the draws furthest from any point."""
        assert self.target.stand_in is not None
        count = min(math.ceil(_GROWTH * self.points), self._capacity - self.points)
        pool = np.concatenate(record.draws["theta"])[spaced(record, 4 * _KEPT)]
        expansions, added = jax.device_get(self.target.stand_in.expansions), []
        for person, errors in enumerate(check.errors.T):
            finite = np.where(np.isfinite(errors), errors, 0)
            sizes = np.where(np.isfinite(errors), np.abs(finite - np.median(finite)), 0)
            worst = check.theta[np.argsort(-sizes)[: int(_WORST * count)], person]
            known = np.concatenate([[x[person] for x in self._theta], worst])
            matrix = expansions.whitening[person] @ expansions.stretching[person]
            ends = (self._own_chart(person).transform(x)[0] for x in (pool[:, person], known))
            new, old = (x @ matrix for x in ends)
            added.append([*worst, *pool[_furthest(new, old, count - len(worst)), person]])
        self._add(np.swapaxes(added, 0, 1))

    def improve(self, sampler: Sampler, goal: float, key: Array) -> Check:
        """Go through rounds until the error is under the `goal`, or there is no more room."""
        length = _SETTLING + math.ceil(_KEPT / sampler.sampling.chains)
        for number in itertools.count():
            states = sampler.begin(self.target, jax.random.fold_in(key, number))
            record = sampler.advance(states, self.target, length)[1].after(_SETTLING)
            check = self.check(np.concatenate(record.draws["theta"])[spaced(record, _SCORED)])
            self.reguide(record)
            if check.error < goal or self.is_full:
                break
            self.extend(record, check)
        return check

    def pointwise(self, theta: np.ndarray) -> np.ndarray:
        """Each trial's approximate log-likelihood `[draw, trial]`, by the same regression."""
        rows = self._exact.blocks.rows
        found = np.empty((len(theta), np.count_nonzero(rows.weight)))
        for person, (trials, weight) in enumerate(zip(rows.trial, rows.weight, strict=True)):
            own = trials[weight > 0]
            expansion = self._fit(person, slice(1 + len(own)))
            assert expansion is not None
            transformed = self._own_chart(person).transform(theta[:, person])[0]
            for first in range(0, len(theta), _KEPT):
                part = slice(first, first + _KEPT)
                found[part, own] = stand_in.values_at(expansion, transformed[part])[:, 1:]
        return found
