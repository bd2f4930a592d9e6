"""What `fit` can maximise: for each objective, the rows that it scores.

The scores of the likelihood itself are in `likelihood.py`.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.design.censoring import Limits
from jaxfpt.design.contaminants import Densities
from jaxfpt.design.lapses import WithLapses
from jaxfpt.numerics.special import log

# Quantiles that divide a choice's times, by the fewest trials that support them.
_QUANTILES = ((12, (0.1, 0.3, 0.5, 0.7, 0.9)), (4, (0.5,)), (0, ()))

# Simulated trials for each real one, in each of the two independent sets.
_SIMULATIONS = 2
# The distance is rounded off below this difference in log time, which makes it smooth.
_ROUNDING = 0.05


class Rows(NamedTuple):
    """What is scored in one group: its trials, or the bins between its quantiles."""

    # A trial whose conditions the row has: counted within the group, or in `Blocks` in the table.
    trial: Any
    rt: Array | np.ndarray
    choice: Array | np.ndarray
    weight: Array | np.ndarray  # how many trials it stands for
    limits: Limits = Limits()
    contaminants: Densities | None = None  # None if the model estimates no share of them
    further: Mapping[str, Array | np.ndarray] = {}  # such as a rating

    @property
    def may_be_guesses(self) -> bool:
        """Whether a response that comes before the process can make one has any density."""
        return self.contaminants is not None and bool(
            np.asarray(self.contaminants.background).any()
        )


def _each_trial(rt: np.ndarray, choice: np.ndarray, *_: object) -> Rows:
    return Rows(np.arange(len(rt)), rt, choice, np.ones(len(rt)))


def _quantile_bins(
    rt: np.ndarray, choice: np.ndarray, condition: np.ndarray, choices: tuple[int, ...]
) -> Rows:
    """For each condition and choice, bins in order of time; `rt` is the end of each."""
    order = np.argsort(condition, kind="stable")
    cells = np.split(order, np.flatnonzero(np.diff(condition[order])) + 1)
    bins = []
    for cell in cells:
        for code in choices:
            times = np.sort(rt[cell][choice[cell] == code])
            levels = next(levels for fewest, levels in _QUANTILES if len(times) >= fewest)
            ends = np.append(np.unique(np.quantile(times, levels)) if levels else [], np.inf)
            counts = np.diff(np.searchsorted(times, ends, side="right"), prepend=0)
            bins += [(cell[0], end, code, count) for end, count in zip(ends, counts, strict=True)]
    trial, ends, codes, counts = map(np.array, zip(*bins, strict=True))
    return Rows(trial, ends, codes.astype(choice.dtype), counts.astype(float))


def log_bin_probabilities(responses: WithLapses, rows: Rows) -> Array:
    cumulative = responses.cdf(rows.rt, rows.choice)
    before = jnp.concatenate([jnp.zeros(1), jnp.where(rows.rt < jnp.inf, cumulative, 0)[:-1]])
    return log(jnp.where(rows.weight > 0, cumulative - before, 1))


def saturated_loglik(rows: Rows) -> float:
    """The log-likelihood of the bins' own frequencies, from which G^2 is measured."""
    totals = np.bincount(rows.trial, rows.weight)[rows.trial]
    used = rows.weight > 0
    return float(rows.weight[used] @ np.log(rows.weight[used] / totals[used]))


def energy_scores(responses: WithLapses, rows: Rows, key: Array | None) -> Array:
    """Minus the energy score (Gneiting and Raftery 2007), whose mean is best at the true model.

    The key is fixed, so the score is a smooth function of the parameters.
    """

    def distance(time: Array, choice: Array, other_time: ArrayLike, other: ArrayLike) -> Array:
        apart = responses.process.response_kind.squared_distance(choice, other)
        return jnp.sqrt(log(time / other_time) ** 2 + apart + _ROUNDING**2)

    def score(time: Array, choice: Array) -> Array:
        spread = responses.expect(
            partial(distance, time, choice), second, _SIMULATIONS, rows.rt.shape
        )
        return spread / 2 - distance(time, choice, rows.rt, rows.choice)

    assert key is not None
    first, second = jax.random.split(key)
    return responses.expect(score, first, _SIMULATIONS, rows.rt.shape)


# Each makes rows from the trials' times, choices and conditions, and the model's possible choices.
OBJECTIVES: dict[str, Callable[..., Rows]] = {
    "likelihood": _each_trial,
    "quantile": _quantile_bins,
    "simulation": _each_trial,
}
