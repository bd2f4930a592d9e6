"""The compiled search, which runs from many starts in the groups of one batch."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cache
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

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
from jaxfpt.fitting import loss
from jaxfpt.fitting.batches import Batch
from jaxfpt.fitting.coordinates import BoundsTransform
from jaxfpt.fitting.loss import Penalty, Structure
from jaxfpt.fitting.optimiser import minimize_with_extra

# JAX arrays within the compiled search, and NumPy arrays outside it.
_Values = TypeVar("_Values", bound=Array | np.ndarray)

# A call makes up to this many searches for each group that a batch can hold.
_SEARCHES = 8
# Up to this many rows, a plain sum of their scores is as accurate as a search needs.
_FEW_ROWS = 512

# A solver's loss has this much numerical noise, so its searches have a looser tolerance. The rough
# tolerance is for the first pass, which only has to pick the best start.
_SOLVER_NOISE, _SOLVER_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 3e-6, 5e-4


class _Stop(NamedTuple):
    """The stopping rule of a search, as arguments of `minimize`."""

    max_steps: int
    tolerance: float = 1e-7
    noise: float = 0.0


class _Jobs(NamedTuple, Generic[_Values]):
    """The searches to run, one per row: a group, typical sizes, a start and any penalty."""

    group: _Values
    size: _Values
    start: _Values
    penalty: Penalty | None
    held: _Values | None = None  # the coordinates that stay at the start, if the model may need any


class SearchResult(NamedTuple, Generic[_Values]):
    """The optimiser's coordinates `x`, the loss and its gradient at the end of each search."""

    x: _Values
    loss: _Values
    gradient: _Values
    values: _Values  # the parameters at their anchors, as `loss.anchor_values` gives them

    def rows(self, which: np.ndarray | tuple[np.ndarray, ...]) -> "SearchResult[_Values]":
        return SearchResult._make(part[which] for part in self)

    def or_better(self, others: "SearchResult[np.ndarray]") -> "SearchResult[np.ndarray]":
        """For each group, the lowest of this and its `others[group, start]`."""
        lowest = np.nan_to_num(others.loss, nan=np.inf).argmin(1)
        other = others.rows((np.arange(len(lowest)), lowest))
        gains = other.loss < self.loss
        return SearchResult._make(
            np.where(gains, x.T, y.T).T for x, y in zip(other, self, strict=True)
        )


def _run_jobs(
    structure: Structure,
    groups: Blocks,
    bounds: tuple[np.ndarray, np.ndarray],
    slack: Array,
    stop: _Stop,
    jobs: _Jobs[Array],
    count: int,
) -> tuple[SearchResult[Array], Scores]:
    """Run the first `count` searches, one after another.

    Returns where they end, and the scores from each group's last evaluation.
    """

    def run(
        i: int, results: tuple[SearchResult[Array], Scores]
    ) -> tuple[SearchResult[Array], Scores]:
        job, (ends, scores) = jax.tree.map(itemgetter(i), jobs), results
        problem = (
            structure,
            groups.one(job.group),
            BoundsTransform(*bounds, job.size),
        )

        def objective(x: Array) -> tuple[Array, Scores]:
            if structure.counts_steps:
                jax.debug.callback(count_step)
            x = x if job.held is None else jnp.where(job.held, job.start, x)
            return loss.loss(*problem, slack, job.penalty, x)

        last = jax.tree.map(itemgetter(job.group), scores)
        end, last = minimize_with_extra(objective, job.start, last, **stop._asdict())
        found = SearchResult(
            end.params, end.loss, end.gradient, loss.anchor_values(*problem, end.params)
        )
        ends = jax.tree.map(lambda whole, part: whole.at[i].set(part), ends, found)
        return ends, jax.tree.map(lambda whole, part: whole.at[job.group].set(part), scores, last)

    blank = SearchResult(jobs.start, jnp.zeros(len(jobs.start)), jobs.start, jobs.start)
    unscored = Scores(
        jnp.zeros(groups.rows.rt.shape), jnp.zeros((len(groups.rows.rt), len(SHARES)))
    )
    return lax.fori_loop(0, count, run, (blank, unscored))


@cache
def _compiled_search(
    solved: bool, few_rows: bool
) -> Callable[..., tuple[SearchResult[Array], Scores]]:
    options = compiling.quick() if solved else compiling.WIDE
    options = compiling.known(options | compiling.SHORT_SUMS if few_rows else options)
    return jax.jit(_run_jobs, static_argnums=0, compiler_options=options)


_scores = jax.jit(loss.scores, static_argnums=0)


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

    def scores(self, i: int, points: np.ndarray) -> np.ndarray:
        """Evaluate the score of each row of group `i` at each of the points, as `[point, row]`."""
        own = self.of_group(i)
        return np.array([_scores(*own, self.slack, x).rows for x in points])

    def scores_at(self, groups: np.ndarray, points: np.ndarray) -> Scores:
        """Evaluate the scores of distinct groups, each at its own point.

        This reuses the compiled search, so nothing new is compiled.
        """
        jobs = _Jobs(groups, self.transform.size[groups], points, None, self._held(points, False))
        _, scores = self._call(_Stop(1), jobs, 0, len(groups))
        return jax.tree.map(lambda x: np.asarray(x)[groups], scores)

    def _held(self, starts: np.ndarray, held: np.ndarray | bool) -> np.ndarray | None:
        return np.broadcast_to(held, starts.shape) if self.structure.has_cusps else None

    @property
    def _jobs_per_call(self) -> int:
        solved = self.structure.likelihood.level is not None
        return 1 if solved else _SEARCHES * max(len(self.batch.blocks.rows.rt), 4)

    def _call(
        self, stop: _Stop, jobs: _Jobs[Array | np.ndarray], first: int, count: int
    ) -> tuple[SearchResult[Array], Scores]:
        """Call the compiled search once, for the `count` jobs that begin at index `first`."""
        groups, solved = self.batch.blocks, self.structure.likelihood.level is not None
        run = _compiled_search(solved, groups.rows.rt.shape[1] <= _FEW_ROWS)
        taken = np.minimum(first + np.arange(self._jobs_per_call), len(jobs.group) - 1)
        jobs = jax.tree.map(itemgetter(taken), jobs)
        return run(self.structure, groups, self.transform[:2], float(self.slack), stop, jobs, count)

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
    ) -> SearchResult[np.ndarray]:
        """Minimise in each of these groups from its row of `starts`. With one step, only evaluate.

        `groups` broadcasts against the leading axes of `starts`, which the result keeps. A
        `tolerance` on the gradient that is looser than the usual one ends the searches sooner. A
        `strict` search keeps to that of a closed form, even with a solver. In a model with cusps,
        the coordinates that are `held` do not move.
        """
        solved, stop, shape = (
            self.structure.likelihood.level is not None,
            _Stop(max_steps),
            starts.shape[:-1],
        )
        if solved:
            usual = _ROUGH_TOLERANCE if rough else _SOLVER_TOLERANCE
            stop = _Stop(max_steps, stop.tolerance if strict else usual, _SOLVER_NOISE)
        stop = stop._replace(tolerance=max(stop.tolerance, tolerance))
        groups = np.broadcast_to(groups, shape)
        jobs = jax.tree.map(
            lambda x: x.reshape(groups.size, *x.shape[len(shape) :]),
            _Jobs(groups, self.transform.size[groups], starts, penalty, self._held(starts, held)),
        )
        size = self._jobs_per_call
        # A call is its first job and its number of jobs. With a solver the calls run in threads, so
        # an empty call goes first to compile the search for them.
        warm_up = [(0, 0)] if solved else []
        calls = warm_up + [
            (first, min(size, groups.size - first)) for first in range(0, groups.size, size)
        ]
        found = SearchResult(
            *map(np.empty, [jobs.start.shape, groups.size, *[jobs.start.shape] * 2])
        )

        def work(turns: Iterator[tuple[int, int]]) -> None:
            for first, count in turns:
                ends, _ = self._call(stop, jobs, first, count)
                for whole, part in zip(found, ends, strict=True):
                    whole[first : first + count] = np.asarray(part)[:count]

        threads.share_out(work, calls, threads.cores() if solved else 1)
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

    If that will be slow, its steps move a progress bar; and with `announce`, a notice says why.
    """
    problem = problem.refined(level)
    if problem.structure.counts_steps:
        return problem
    solves = _solves(problem, start, level)
    if solves * _DEARER**level < _MANY_SOLVES:
        return problem
    if announce:
        notice("This fit may take minutes or hours for each group, since %s", _cause(solves, level))
    return problem._replace(structure=dataclasses.replace(problem.structure, counts_steps=True))
