"""The searches of a batch of groups, which share one compiled loss."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt._progress import count_step
from jaxfpt._xla import compiling, threads
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.layout import Blocks
from jaxfpt.design.likelihood import Scores
from jaxfpt.fitting import descent, loss
from jaxfpt.fitting.batches import Batch
from jaxfpt.fitting.coordinates import BoundsTransform
from jaxfpt.fitting.descent import SearchResult, Stop
from jaxfpt.fitting.loss import Penalty, Structure

# A call scores about this many rows at most, or else one point, so that Ctrl-C never waits long.
_ROWS_PER_CALL = 2**16
# Up to this many rows, a plain sum of their scores is as accurate as a search needs.
_FEW_ROWS = 512
# Work of this many seconds is worth sharing among threads.
_WORTH_THREADS = 1e-3

# Two optima are the same if their log-likelihoods differ by less than this.
SAME_PEAK = 1e-6

# A solver's loss has this much numerical noise, so its searches have a looser tolerance. The rough
# tolerance is for the first pass, which only has to pick the best start.
_SOLVER_NOISE, _SOLVER_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 3e-6, 5e-4
# With a solver, a search that gains less log-likelihood than this in ten steps is on a ridge.
_LEAST_GAIN = 1e-3
# A solver's gradient makes small jumps where its time steps change, so differences need this step.
SOLVER_STEP = 3e-4


class _Jobs(NamedTuple):
    """The points to evaluate, one per row: each with its group, typical sizes and any penalty."""

    group: np.ndarray
    size: Array | np.ndarray
    x: np.ndarray
    penalty: Penalty | None

    def rows(self, which: np.ndarray) -> "_Jobs":
        penalty = self.penalty and Penalty._make(part[which] for part in self.penalty)
        return _Jobs(self.group[which], self.size[which], self.x[which], penalty)


def _evaluate(
    structure: Structure,
    groups: Blocks,
    bounds: Array,
    slack: Array,
    jobs: _Jobs,
    count: Array,
) -> tuple[Array, Array]:
    """Evaluate the first `count` jobs, one after another.

    For each, the first result holds the loss, its gradient, the anchors' values and the shares of
    contaminants, side by side. The second is the score of each row in the last job.
    """

    def add(i: int, results: tuple[Array, Array]) -> tuple[Array, Array]:
        job = jax.tree.map(itemgetter(i), jobs)
        problem = structure, groups.one(job.group), BoundsTransform(bounds[0], bounds[1], job.size)
        both = jax.value_and_grad(
            lambda x: loss.loss(*problem, slack, job.penalty, x), has_aux=True
        )
        (value, scores), gradient = both(job.x)
        summary = jnp.r_[value, gradient, loss.anchor_values(*problem, job.x), scores.shares]
        return results[0].at[i].set(summary), scores.rows

    capacity, size = jobs.x.shape
    summaries = jnp.zeros((capacity, 1 + 2 * size + len(SHARES)))
    return lax.fori_loop(0, count, add, (summaries, jnp.zeros(groups.rows.rt.shape[1])))


class _Evaluator:
    """The compiled loss of a problem, which shares the points among the cores if they are dear."""

    def __init__(self, problem: "Problem", jobs: _Jobs) -> None:
        blocks, rows = problem.batch.blocks, problem.batch.blocks.rows.rt.shape[1]
        options = compiling.wide_and_short if rows <= _FEW_ROWS else compiling.wide
        self._capacity = 1 if problem.is_solved else max(_ROWS_PER_CALL // rows, 1)
        self._seconds_each = np.inf if problem.is_solved else 0.0
        self._shared = blocks, np.array(problem.transform[:2]), np.float64(problem.slack)
        self._program: Callable[..., tuple[Array, Array]] = compiling.kept(
            _evaluate,
            problem.structure,
            compiling.quick if problem.is_solved else options,
            *self._shared,
            jobs.rows(np.zeros(self._capacity, int)),
            np.int32(0),
        )

    def __call__(self, jobs: _Jobs, rows: np.ndarray | None = None) -> SearchResult:
        """Evaluate the jobs, and write the scores `[job, row]` into `rows` if that is given."""
        total, size = jobs.x.shape
        hands = threads.cores() if total * self._seconds_each > _WORTH_THREADS else 1
        each = min(self._capacity, -(-total // hands)) if rows is None else 1
        summaries = np.empty((total, 1 + 2 * size + len(SHARES)))

        def work(firsts: Iterator[int]) -> None:
            for first in firsts:
                count, began = min(each, total - first), time.perf_counter()
                taken = jobs.rows(np.minimum(first + np.arange(self._capacity), total - 1))
                summary, scores = self._program(*self._shared, taken, np.int32(count))
                summaries[first : first + count] = np.asarray(summary)[:count]
                if rows is not None:
                    rows[first] = scores
                self._seconds_each = (time.perf_counter() - began) / count

        threads.share_out(work, range(0, total, each), hands, compiled=True)
        count_step()
        losses, gradient, values, shares = np.split(summaries, [1, 1 + size, 1 + 2 * size], axis=1)
        no = np.zeros(total, bool)
        return SearchResult(jobs.x.copy(), losses[:, 0], gradient, values, shares, on_ridge=no)


class Problem(NamedTuple):
    """A batch of groups to fit, with the bounds transform of each."""

    structure: Structure
    batch: Batch
    transform: BoundsTransform  # with a row of sizes for each group
    slack: float = 1.0  # how many times its usual error a solver may make

    def refined(self, level: int) -> "Problem":
        return self._replace(
            structure=dataclasses.replace(
                self.structure, likelihood=self.structure.likelihood.at_level(level)
            )
        )

    def of_group(self, i: int) -> tuple[Structure, Blocks, BoundsTransform]:
        return self.structure, self.batch.blocks.one(i), self.transform.rows(i)

    @property
    def is_solved(self) -> bool:
        return self.structure.likelihood.level is not None

    def scores_at(self, groups: np.ndarray, points: np.ndarray) -> Scores:
        """Evaluate the scores `[point, row]` of these groups, each at its own point."""
        jobs = _Jobs(groups, self.transform.size[groups], points, None)
        rows = np.empty((len(groups), self.batch.blocks.rows.rt.shape[1]))
        return Scores._make([rows, _Evaluator(self, jobs)(jobs, rows).shares])

    def adopt(self, groups: np.ndarray, values: np.ndarray, best: SearchResult) -> SearchResult:
        """The optima of these groups, moved to other anchor `values` where those fit as well."""
        found = self.search(groups, self.transform.rows(groups).coordinates(values), 1)
        is_worse = ~((found.loss - best.loss) * self.batch.counts[groups] < SAME_PEAK)
        found.put(is_worse, best.rows(is_worse))
        return found._replace(on_ridge=best.on_ridge)

    def search(
        self,
        groups: np.ndarray,
        starts: np.ndarray,
        max_steps: int,
        rough: bool = False,
        penalty: Penalty | None = None,
        tolerance: float = 0.0,
        strict: bool = False,
        held: np.ndarray | bool = False,
    ) -> SearchResult:
        """Minimise in each of these groups from its row of `starts`. With one step, only evaluate.

        `groups` broadcasts against the leading axes of `starts`, which the result keeps. A
        `tolerance` on the gradient that is looser than the usual one ends the searches sooner. A
        `strict` search keeps to that of a closed form, even with a solver, and begins by measuring
        the curvature. The coordinates that are `held` do not move.
        """
        shape, stop = starts.shape[:-1], Stop(max_steps)
        groups = np.broadcast_to(groups, shape).astype(int)
        jobs: _Jobs = jax.tree.map(
            lambda x: x.reshape(groups.size, *x.shape[len(shape) :]),
            _Jobs(groups, self.transform.size[groups], starts, penalty),
        )
        counts = self.batch.counts[jobs.group]
        if self.is_solved:
            usual = _ROUGH_TOLERANCE if rough else _SOLVER_TOLERANCE
            usual = stop.tolerance if strict else usual
            stop = Stop(max_steps, usual, _SOLVER_NOISE, _LEAST_GAIN / counts)
        stop = stop._replace(tolerance=max(stop.tolerance, tolerance))
        evaluator = _Evaluator(self, jobs)
        is_free = self.batch.active[jobs.group] & ~np.asarray(held)

        def evaluate(which: np.ndarray, x: np.ndarray) -> SearchResult:
            point = evaluator(jobs.rows(which)._replace(x=x))
            point.gradient[~is_free[which]] = 0
            return point

        found = evaluate(np.arange(groups.size), jobs.x)
        if max_steps > 1:
            inverse = np.eye(starts.shape[-1]) / self.batch.reach[jobs.group][:, None]
            if strict:
                stencil, size = descent.Stencil.around(jobs.x, SOLVER_STEP), starts.shape[-1]
                around = evaluate(
                    np.arange(groups.size).repeat(2 * size), stencil.points.reshape(-1, size)
                )
                inverse = descent.inverse_of(
                    stencil.slopes(around.gradient.reshape(stencil.points.shape))
                )
            descent.descend(evaluate, found, inverse, stop)
        return SearchResult._make(part.reshape(shape + part.shape[1:]) for part in found)


# With this many solves at each step, a fit takes about a minute.
_MANY_SOLVES = 100
# Each level of refinement makes a solve about this many times as dear.
_DEARER = 4

_arguments = jax.jit(loss.arguments, static_argnums=0)


def _solves(problem: Problem, start: np.ndarray, level: int) -> int:
    structure, group, transform = problem.refined(0).of_group(0)
    # At a start many slopes are 0, and so hide how the trials will come to differ.
    nearby = start + 0.01 * np.random.default_rng(0).uniform(size=start.shape)
    arguments, _ = jax.device_get(_arguments(structure, group, transform, nearby))
    arguments = structure.likelihood.in_state(arguments)
    with _checks.validating(False):
        return (
            structure.likelihood.model({**arguments, **dict(structure.likelihood.constants)})
            .with_effort(level, problem.slack)
            .count_solves()
        )


def _cause(solves: int, level: int) -> str:
    if level:
        return "the solver needs a finer resolution for these trials."
    return (
        f"each step solves the model about {solves} times. Trials share their solves if one "
        "covariate changes the process, but not if several do, nor if it sets a time such as an "
        "onset. To be faster, round such covariates to a few levels. A range of starts multiplies "
        "the solves, and so does a drift that varies across trials if there is a leak."
    )


def at_level(problem: Problem, level: int, start: np.ndarray, announce: bool) -> Problem:
    """The problem of one group at this level of its solver, for a search from `start`.

    With `announce`, a notice says why it will be slow, if so.
    """
    problem = problem.refined(level)
    if announce and (solves := _solves(problem, start, level)) * _DEARER**level >= _MANY_SOLVES:
        notice("This fit may take minutes or hours for each group, since %s", _cause(solves, level))
    return problem
