"""The exact log-likelihood of a solved model, one person and one set of coefficients at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._progress import count_step
from jaxfpt._xla import compiling, threads
from jaxfpt.bayes.journal import Journal
from jaxfpt.bayes.model import Hierarchy, blocks_of
from jaxfpt.design.layout import Blocks
from jaxfpt.design.likelihood import SLACK
from jaxfpt.design.study import GroupTrials

# A person's gradients move up a level if this share of a set of evaluations is too coarse.
_TOO_COARSE = 0.25


class Exact:
    """Evaluates each person's trials by the solver, on all the cores.

    Coefficients are `theta[point, person, coefficient]`, on the scale of pooling. Results are
    `[point, person, trial]`, where a person's trials are in order and padded with zeros.
    """

    def __init__(self, model: Hierarchy, groups: list[GroupTrials], journal: Journal) -> None:
        self._model, self._journal, study = model, journal, model.study
        self.blocks = blocks_of(study, groups, apart=True)
        self._people = [jax.device_put(self.blocks.one(i)) for i in range(len(groups))]
        # Each level is compiled only once some evaluation needs it.
        self.ladder = study.specification.solver_levels
        self._levels = np.zeros(len(groups), int)
        jit = partial(jax.jit, compiler_options=compiling.quick())
        self._compiled = jit(model.scores, static_argnames=("level", "left_out"))
        self._with_slopes = jit(self._expansion, static_argnames="level")

    def _expansion(self, trials: Blocks, theta: Array, level: int, slack: Array) -> Array:
        """`[trial, 1 + coefficient]`: each trial's score, and then its gradient."""
        slopes, scores = jax.jacfwd(
            lambda x: (self._model.scores(trials, x, level, slack).rows,) * 2, has_aux=True
        )(theta)
        return jnp.column_stack([scores, slopes])

    def _alone(self, trials: Blocks, theta: np.ndarray, /, **options: float) -> Array:
        return self._compiled(trials, theta, **options).rows

    def _fill(
        self,
        results: np.ndarray,
        function: Callable[[Blocks, np.ndarray], Array],
        theta: np.ndarray,
        wanted: np.ndarray,
    ) -> None:
        """Store `function` of each point and person that is `wanted`."""

        def work(jobs: Iterator[tuple[int, int]]) -> None:
            for point, person in jobs:
                results[point, person] = function(self._people[person], theta[point, person])
                count_step()

        def solve() -> np.ndarray:
            threads.share_out(work, list(zip(*np.nonzero(wanted), strict=True)), threads.cores())
            return results[wanted]

        if wanted.any():
            results[wanted] = self._journal.step(solve, lambda: results[wanted])

    def _blank(self, theta: np.ndarray, *more: int) -> np.ndarray:
        return np.full((len(theta), *self.blocks.rows.rt.shape, *more), np.nan)

    def scores(self, theta: np.ndarray, **options: bool) -> np.ndarray:
        """Each trial's `Hierarchy.scores`, refined as `logpdf` is. NaN if no level gives one."""
        scores = self._blank(theta)
        for level in self.ladder:
            coarse = np.isnan(scores).any(2)
            if level:
                often = coarse.sum(0) > max(_TOO_COARSE * len(theta), 4)
                self._levels[often] = np.maximum(self._levels[often], level)
            if coarse.any():
                self._fill(
                    scores, partial(self._alone, level=level, slack=1.0, **options), theta, coarse
                )
        return scores

    def rough_scores(self, theta: np.ndarray, level: int) -> np.ndarray:
        """The same at one level, with the slack that a search allows itself."""
        scores = self._blank(theta)
        score = partial(self._alone, level=level, slack=SLACK)
        self._fill(scores, score, theta, np.ones(theta.shape[:2], bool))
        return scores

    def expansions(
        self, theta: np.ndarray, wanted: np.ndarray | bool = True, refine: bool = True
    ) -> np.ndarray:
        """The scores and their gradients on a last axis, at each `[point, person]` that is wanted.

        They have the slack of a search, are at the level that each person usually needs, and are
        NaN where that is too coarse. If many are, and with `refine`, the person moves up a level.
        """
        results = self._blank(theta, 1 + theta.shape[2])
        coarse = wanted = np.broadcast_to(wanted, theta.shape[:2])
        for level in self.ladder:
            here = self._levels == level
            expand = partial(self._with_slopes, level=level, slack=SLACK)
            self._fill(results, expand, theta, here & coarse)
            coarse = wanted & np.isnan(results[..., 0]).any(2)
            if refine and level < self.ladder[-1]:
                self._levels += here & (coarse.sum(0) > _TOO_COARSE * wanted.sum(0))
        return results

    def shares(self, theta: np.ndarray) -> np.ndarray:
        """Each person's shares of contaminants at `theta[person, coefficient]`."""
        people = zip(self._levels.tolist(), self._people, theta, strict=True)
        scores = (self._compiled(*person, level=level, slack=SLACK) for level, *person in people)
        return np.nan_to_num([x.shares[0] for x in scores])

    def by_trial(self, scores: np.ndarray) -> np.ndarray:
        """Rearrange the last axes `[person, trial]` into one, in the order of the study's table."""
        return scores.reshape(*scores.shape[:-2], -1)[..., self.blocks.table_order()]
