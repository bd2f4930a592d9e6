"""Choosing the points at which the solver runs, until the surrogate is accurate on the posterior.

Each round fits the surrogate, samples from it briefly, and scores some of the draws exactly. That
measures its error on points that it has not seen, and shows where it needs more.
"""

import itertools
import math
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfpt._xla import compiling
from jaxfpt.bayes import mode, reparameterisation
from jaxfpt.bayes.chains import Record, Sampler, Target
from jaxfpt.bayes.surrogate import approximation
from jaxfpt.bayes.surrogate.approximation import Chart, Expansion, Surrogate
from jaxfpt.bayes.surrogate.exact import Exact

# A point gives a value and a gradient. A person's regression has at most this many of both.
_MOST_EQUATIONS = 2400
# The first points, and the most, for each coefficient and one more.
_FIRST_POINTS, _MOST_POINTS = 6, 50
# With few coefficients points are cheap, and this many reach the tails.
_FEWEST_POINTS = 42
# Each round doubles a person's points. These shares of the new ones are where the errors were
# worst, and beyond the draws.
_WORST, _OUTER = 0.1, 0.5
# A round is of little use if the people who gain points have less than this share of the error.
_WORTHWHILE = 0.3
# The first points, and the outer ones, are spread this much wider than the posterior.
_INFLATION = 1.3
# A round's chains drop this many draws and keep this many in all, of which some are scored.
_SETTLING, _KEPT, _SCORED = 30, 600, 40


class Check(NamedTuple):
    """Some draws, and the error of each person's surrogate there: exact less approximate."""

    theta: np.ndarray  # [draw, person, coefficient]
    scores: np.ndarray  # [draw, person, trial], exact
    errors: np.ndarray  # [draw, person]; minus infinity where the draw is impossible

    @property
    def deviations(self) -> np.ndarray:
        """Each person's errors less their median. That of an impossible draw counts as 1."""
        is_finite = np.isfinite(self.errors)
        finite = np.where(is_finite, self.errors, 0)
        return np.where(is_finite, finite - np.median(finite, axis=0), 1)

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
        """The total variation distance between the surrogate's posterior and the exact one.

        It is the most by which the two differ in the probability of any event.
        """
        return float(np.nan_to_num(np.abs(self.weights - 1).mean() / 2, nan=1))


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


def _furthest(pool: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Pick rows of the `pool` in turn, each the furthest from all that are known or picked."""
    distances, picked = np.sum((pool[:, None] - taken) ** 2, axis=2).min(1), []
    for _ in range(count):
        picked.append(int(distances.argmax()))
        distances = np.minimum(distances, np.sum((pool - pool[picked[-1]]) ** 2, axis=1))
    return picked


def _values_and_slopes(surrogate: Surrogate, theta: Array) -> tuple[Array, Array]:
    """Each person's surrogate and its gradient, at each of some draws."""

    def one(theta: Array) -> tuple[Array, Array]:
        values, backward = jax.vjp(surrogate.log_likelihood, theta)
        return values, backward(1 + 0 * values)[0]

    return jax.lax.map(one, theta)


def _evaluate(surrogate: Surrogate, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The surrogate `[draw, person]` and its gradient, at `theta[draw, person, coefficient]`."""
    compiled = compiling.quickly(_values_and_slopes)
    # Calls of one size share a compilation.
    filled = np.resize(theta, (-(-len(theta) // _SCORED), _SCORED, *theta.shape[1:]))
    parts = zip(*(compiled(surrogate, part) for part in filled), strict=True)
    values, slopes = (np.concatenate(part)[: len(theta)] for part in parts)
    return values, slopes


class Trainer:
    """The exact evaluations so far, and the `target` whose surrogate is fitted to them."""

    def __init__(self, exact: Exact, chart: Chart, target: Target) -> None:
        self.target, self.exact, self._chart = target, exact, chart
        self._size = target.laplace.theta.shape[1]
        self._capacity = min(_MOST_EQUATIONS // (self._size + 1), _MOST_POINTS * (self._size + 1))
        people = len(target.laplace.theta)
        # For each person, the points [point, coefficient], and the value and gradient at each.
        self._theta: list[list[np.ndarray]] = [[] for _ in range(people)]
        self._solved: list[list[np.ndarray]] = [[] for _ in range(people)]
        self._expansions: dict[int, Expansion] = {}

    def _chart_of(self, person: int) -> Chart:
        return jax.tree.map(itemgetter(person), self._chart)

    def _fit(self, person: int) -> Expansion | None:
        """Fit a person's log-likelihood; or None, if too few points were possible."""
        solved = np.array(self._solved[person])
        possible = np.isfinite(solved).all(1)
        if possible.sum() <= self._size + 1:
            return None
        theta = np.array(self._theta[person])[possible]
        transformed, derivative = self._chart_of(person).transform(theta)
        values, slopes = solved[possible, 0], solved[possible, 1:] / derivative
        return approximation.fit_surrogate(transformed, values, slopes)

    def _add(self, theta: np.ndarray, counts: np.ndarray) -> bool:
        """Solve at each person's first `counts` points, and refit. Returns whether all could be."""
        solved = self.exact.expansions(theta, np.arange(len(theta))[:, None] < counts)
        with np.errstate(invalid="ignore"):
            solved = solved.sum(2)
        for person in map(int, np.flatnonzero(counts)):
            self._theta[person] += list(theta[: counts[person], person])
            self._solved[person] += list(solved[: counts[person], person].copy())
            if (expansion := self._fit(person)) is None:
                return False
            self._expansions[person] = _padded(expansion, self._capacity)
        stacked = jax.tree.map(lambda *x: np.stack(x), *self._expansions.values())
        self.target = self.target._replace(
            surrogate=jax.device_put(Surrogate(self._chart, stacked))
        )
        return True

    def begin(self, place: mode.Placing, key: Array) -> bool:
        """Fit a first surrogate around the mode. Returns whether that could be done."""
        laplace = self.target.laplace
        count = min(max(_FIRST_POINTS * (self._size + 1), _FEWEST_POINTS), self._capacity)
        z = np.asarray(jax.random.normal(key, (count, reparameterisation.dimension(laplace))))
        theta = np.array([place(laplace, _INFLATION * x, True).theta for x in z])
        return self._add(theta, np.full(theta.shape[1], count))

    def check(self, theta: np.ndarray) -> Check:
        """Score these draws exactly, and compare."""
        assert self.target.surrogate is not None
        scores = self.exact.scores(theta)
        errors = scores.sum(2) - _evaluate(self.target.surrogate, theta)[0]
        return Check(theta, scores, np.where(np.isfinite(errors), errors, -np.inf))

    def update_laplace(self, record: Record) -> None:
        """Move the approximation to the mean of these draws, by regressing the gradients on them.

        Where the log-likelihood is far from quadratic, its mean curvature over the posterior suits
        the sampler better than that at one point.
        """
        assert self.target.surrogate is not None
        picked = spaced(record, _KEPT)
        mu, tau, theta = (np.concatenate(record.draws[x])[picked] for x in ("mu", "tau", "theta"))
        if len(theta) < 4 * self._size:
            return
        slopes = _evaluate(self.target.surrogate, theta)[1]
        sizes = np.maximum(theta.std(0), 1e-12)
        deviations = ((theta - theta.mean(0)) / sizes).swapaxes(0, 1)
        scaled = np.linalg.pinv(deviations) @ (slopes * sizes).swapaxes(0, 1)
        curved = reparameterisation.positive_part(-scaled) / (sizes[:, None] * sizes[:, :, None])
        laplace = self.target.laplace._replace(
            mu=mu.mean(0),
            tau=tau.mean(0),
            theta=theta.mean(0),
            gradient=slopes.mean(0),
            information=curved,
        )
        self.target = self.target._replace(laplace=laplace)

    def _new_points(self, person: int, draws: np.ndarray, check: Check, count: int) -> np.ndarray:
        """The checked draws with the worst errors, and then points that are far from all others.

        Some of those lie beyond the `draws`, since a long run goes further than a round does.
        """
        expansion, chart = self._expansions[person], self._chart_of(person)

        def measured(theta: np.ndarray) -> np.ndarray:
            return chart.transform(theta)[0] @ expansion.whitening @ expansion.stretching

        order = np.argsort(-np.abs(check.deviations[:, person]))
        new = check.theta[order[: int(_WORST * count)], person]
        outer = draws.mean(0) + _INFLATION * (draws - draws.mean(0))
        outer = np.where(outer < chart.cap, outer, draws)
        for pool, total in ((outer, len(new) + int(_OUTER * count)), (draws, count)):
            taken = measured(np.concatenate([self._theta[person], new]))
            new = np.concatenate([new, pool[_furthest(measured(pool), taken, total - len(new))]])
        return new

    def extend(self, record: Record, check: Check, goal: float) -> bool:
        """Add points for the people who have more than their share of an error of `goal`.

        Returns whether any were added. None are if those people's regressions are full.
        """
        squares = np.mean(check.deviations**2, axis=0)
        points = np.array([len(solved) for solved in self._theta])
        counts = np.minimum(points, self._capacity - points)
        # A small normal error of the log density gives a distance of its spread over sqrt(2 pi).
        counts[squares < 2 * math.pi * goal**2 / len(squares)] = 0
        if not counts.any() or squares[counts > 0].sum() < _WORTHWHILE * squares.sum():
            return False
        pool = np.concatenate(record.draws["theta"])[spaced(record, 4 * _KEPT)]
        theta = np.zeros((counts.max(), *pool.shape[1:]))
        for person in map(int, np.flatnonzero(counts)):
            count = counts[person]
            theta[:count, person] = self._new_points(person, pool[:, person], check, count)
        return self._add(theta, counts)

    def improve(self, sampler: Sampler, goal: float, key: Array) -> Check:
        """Go through rounds until the error is under the `goal`, or there is no more room."""
        length = _SETTLING + math.ceil(_KEPT / sampler.sampling.chains)
        for number in itertools.count():
            states = sampler.begin(self.target, jax.random.fold_in(key, number))
            record = sampler.advance(states, self.target, length)[1].after(_SETTLING)
            check = self.check(np.concatenate(record.draws["theta"])[spaced(record, _SCORED)])
            self.update_laplace(record)
            if check.error < goal or not self.extend(record, check, goal):
                break
        return check
