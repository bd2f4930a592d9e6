"""The exact log-likelihood of a solved model, one person and one set of coefficients at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._progress import count_step
from jaxfpt._xla import compiling, threads
from jaxfpt.bayes import likelihood
from jaxfpt.bayes.population import Pooled
from jaxfpt.design.layout import Blocks
from jaxfpt.design.likelihood import SLACK, Scores
from jaxfpt.design.study import GroupTrials, Study

# A person's gradients move up a level if this share of a set of evaluations is too coarse.
_TOO_COARSE = 0.25


class Exact:
    """Evaluates each person's trials by the solver, on all the cores.

    Coefficients are `theta[point, person, coefficient]`, on the scale of pooling. Results are
    `[point, person, trial]`, where a person's trials are in order and padded with zeros.
    """

    def __init__(self, study: Study, population: list[Pooled], groups: list[GroupTrials]) -> None:
        self._study, self._population = study, population
        self.blocks = likelihood.blocks_of(study, groups, apart=True)
        self._people = [jax.device_put(self.blocks.one(i)) for i in range(len(groups))]
        # Each level is compiled only once some evaluation needs it.
        self.ladder = study.specification.solver_levels
        self._levels = np.zeros(len(groups), int)
        jit = partial(jax.jit, static_argnums=0, compiler_options=compiling.quick())
        self._compiled, self._with_slopes = jit(self._scores), jit(self._expansion)

    def _scores(self, level: int, slack: Array, own: Blocks, theta: Array) -> Scores:
        return likelihood.scores(self._study, self._population, own, theta, level, slack)

    def _alone(self, level: int, slack: float, own: Blocks, theta: np.ndarray) -> Array:
        return self._compiled(level, slack, own, theta).rows

    def _expansion(self, level: int, slack: Array, own: Blocks, theta: Array) -> Array:
        """`[trial, 1 + coefficient]`: each trial's score, and then its gradient."""
        slopes, scores = jax.jacfwd(
            lambda x: (self._scores(level, slack, own, x).rows,) * 2, has_aux=True
        )(theta)
        return jnp.column_stack([scores, slopes])

    def _fill(
        self,
        found: np.ndarray,
        function: Callable[[Blocks, np.ndarray], Array],
        theta: np.ndarray,
        wanted: np.ndarray,
    ) -> None:
        """Store `function` of each point and person that is `wanted`."""

        def work(jobs: Iterator[tuple[int, int]]) -> None:
            for point, person in jobs:
                found[point, person] = function(self._people[person], theta[point, person])
                count_step()

        threads.share_out(work, list(zip(*np.nonzero(wanted), strict=True)), threads.cores())

    def _blank(self, theta: np.ndarray, *more: int) -> np.ndarray:
        return np.full((len(theta), *self.blocks.rows.rt.shape, *more), np.nan)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """The log-likelihood of each trial, refined as `logpdf` is. NaN if no level gives one."""
        found = self._blank(theta)
        for level in self.ladder:
            coarse = np.isnan(found).any(2)
            if level:
                often = coarse.sum(0) > max(_TOO_COARSE * len(theta), 4)
                self._levels[often] = np.maximum(self._levels[often], level)
            if coarse.any():
                self._fill(found, partial(self._alone, level, 1.0), theta, coarse)
        return found

    def rough_scores(self, theta: np.ndarray, level: int) -> np.ndarray:
        """The same at one level, with the slack that a search allows itself."""
        found = self._blank(theta)
        self._fill(found, partial(self._alone, level, SLACK), theta, np.ones(theta.shape[:2], bool))
        return found

    def expansions(
        self, theta: np.ndarray, wanted: np.ndarray | bool = True, refine: bool = True
    ) -> np.ndarray:
        """The scores and their gradients on a last axis, at each `[point, person]` that is wanted.

        They have the slack of a search, are at the level that each person usually needs, and are
        NaN where that is too coarse. If many are, and with `refine`, the person moves up a level.
        """
        found = self._blank(theta, 1 + theta.shape[2])
        coarse = wanted = np.broadcast_to(wanted, theta.shape[:2])
        for level in self.ladder:
            here = self._levels == level
            self._fill(found, partial(self._with_slopes, level, SLACK), theta, here & coarse)
            coarse = wanted & np.isnan(found[..., 0]).any(2)
            if refine and level < self.ladder[-1]:
                self._levels += here & (coarse.sum(0) > _TOO_COARSE * wanted.sum(0))
        return found

    def shares(self, theta: np.ndarray) -> np.ndarray:
        """Each person's shares of contaminants at `theta[person, coefficient]`."""
        people = zip(self._levels.tolist(), self._people, theta, strict=True)
        return np.nan_to_num(
            [self._compiled(level, SLACK, *own).shares[0] for level, *own in people]
        )

    def by_trial(self, scores: np.ndarray) -> np.ndarray:
        """Rearrange the last axes `[person, trial]` into one, in the order of the study's table."""
        return scores.reshape(*scores.shape[:-2], -1)[..., self.blocks.table_order()]
