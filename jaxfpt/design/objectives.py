"""What `fit` can maximise: for each objective, the rows it scores and the score of each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.design import lapses
from jaxfpt.design.censoring import Limits, log_kept, log_missed
from jaxfpt.design.contaminants import Densities
from jaxfpt.design.lapses import LapseTimes, WithLapses
from jaxfpt.design.series import LongRows
from jaxfpt.extend import BaseProcess
from jaxfpt.numerics.special import log

T = TypeVar("T")
# Indices of rows: a vector, or a vector for each axis if the rows have several.
_Indices = Array | np.ndarray | tuple[Array | np.ndarray, ...]

# Quantiles that divide a choice's times, by the fewest trials that support them.
_QUANTILES = ((12, (0.1, 0.3, 0.5, 0.7, 0.9)), (4, (0.5,)), (0, ()))

# Simulated trials for each real one, in each of the two independent sets.
_SIMULATIONS = 2
# The distance is rounded off below this difference in log time, which makes it smooth.
_ROUNDING = 0.05


class Rows(NamedTuple):
    """What is scored in one group: its trials, or the bins between its quantiles."""

    # A trial, counted within the group, whose conditions the row has. A stacked batch drops it.
    trial: np.ndarray
    rt: Array | np.ndarray
    choice: Array | np.ndarray
    weight: Array | np.ndarray  # how many trials it stands for
    limits: Limits = Limits()
    contaminants: Densities | None = None  # None if the model estimates no share of them

    @property
    def may_be_guesses(self) -> bool:
        """Whether a response that comes before the process can make one has any density."""
        return self.contaminants is not None and bool(
            np.asarray(self.contaminants.background).any()
        )


class RowModel(NamedTuple):
    """The model of each row, and what else a score may need."""

    responses: WithLapses
    key: Array | None
    # The chance of no response costs many times a density, so only the rows that need it pay.
    missed: _Indices | None = None  # their indices; any beyond the end are padding
    of_missed: WithLapses | None = None


def _taken(tree: T, rows: Rows, indices: _Indices) -> T:
    """Select the rows at `indices` from each leaf. A leaf that all rows share stays a scalar."""

    def take(x: ArrayLike) -> ArrayLike:
        if jnp.size(x) == 1:
            return jnp.reshape(x, ()) if jnp.ndim(x) else x
        of_responses = jnp.shape(x)[rows.rt.ndim :]
        return jnp.broadcast_to(x, rows.rt.shape + of_responses).at[indices].get(mode="clip")

    return jax.tree.map(take, tree)


def row_model(
    make: Callable[[dict[str, ArrayLike]], BaseProcess],
    values: dict[str, ArrayLike],
    rows: Rows,
    has_lapses: bool,
    lapse_times: LapseTimes,
    missed: _Indices | None,
    key: Array | None = None,
) -> RowModel:
    """The model whose process `make` builds from the `values` of these rows."""

    def responses(values: dict[str, ArrayLike], times: LapseTimes) -> WithLapses:
        return lapses.mixed_in(make(values), values, times, has_lapses)

    whole = RowModel(responses(values, lapse_times), key)
    if missed is None:
        return whole
    of_missed = responses(*_taken((values, lapse_times), rows, missed))
    return whole._replace(missed=missed, of_missed=of_missed)


class Objective(NamedTuple):
    """What a fit maximises: how trials become rows, and how each row is scored."""

    # Makes the rows from each trial's time, choice and condition, and the model's possible choices.
    rows: Callable[[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]], Rows]
    scores: Callable[[RowModel, Rows], Array]
    is_likelihood: bool


def _each_trial(rt: np.ndarray, choice: np.ndarray, *_: object) -> Rows:
    return Rows(np.arange(len(rt)), rt, choice, np.ones(len(rt)))


def _log_densities(model: RowModel, rows: Rows) -> Array:
    scores = model.responses.logpdf(rows.rt, rows.choice)
    if model.missed is not None and model.of_missed is not None:
        silent = log_missed(model.of_missed, _taken(rows.limits, rows, model.missed))
        scores = scores.at[model.missed].set(silent, mode="drop", unique_indices=True)
    return scores - log_kept(model.responses, rows.limits)


def with_long_rows(
    scores: Array,
    make: Callable[[dict[str, ArrayLike]], BaseProcess],
    values: dict[str, ArrayLike],
    rows: Rows,
    has_lapses: bool,
    lapse_times: LapseTimes,
    long: LongRows | None,
) -> Array:
    """Log-likelihoods, with those of the rows whose series were cut off computed from the whole."""
    if long is None:
        return scores
    others = {name: x for name, x in values.items() if name not in long.series}
    values, own, lapse_times = _taken((others, rows, lapse_times), rows, long.places)
    missed = None
    if own.limits.missed is not None:
        missed = jnp.arange(len(own.rt)) + len(own.rt) * ~own.limits.missed
    model = row_model(make, {**values, **long.series}, own, has_lapses, lapse_times, missed)
    return scores.at[long.places].set(_log_densities(model, own), mode="drop")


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


def _log_bin_probabilities(model: RowModel, rows: Rows) -> Array:
    cumulative = model.responses.cdf(rows.rt, rows.choice)
    before = jnp.concatenate([jnp.zeros(1), jnp.where(rows.rt < jnp.inf, cumulative, 0)[:-1]])
    return log(jnp.where(rows.weight > 0, cumulative - before, 1))


def saturated_loglik(rows: Rows) -> float:
    """The log-likelihood of the bins' own frequencies, from which G^2 is measured."""
    totals = np.bincount(rows.trial, rows.weight)[rows.trial]
    used = rows.weight > 0
    return float(rows.weight[used] @ np.log(rows.weight[used] / totals[used]))


def _distance(
    is_angular: bool, time: Array, choice: Array, other_time: ArrayLike, other_choice: ArrayLike
) -> Array:
    """A smooth distance between two responses, in log time and in choice.

    Two choices are 1 apart, and so are opposite angles, along the chord between them.
    """
    apart = jnp.sin((choice - other_choice) / 2) ** 2 if is_angular else choice != other_choice
    return jnp.sqrt(log(time / other_time) ** 2 + apart + _ROUNDING**2)


def _energy_scores(model: RowModel, rows: Rows) -> Array:
    """Minus the energy score (Gneiting and Raftery 2007), whose mean is best at the true model.

    The key is fixed, so the score is a smooth function of the parameters.
    """

    def mean(function: Callable[[Array, Array], Array], key: Array) -> Array:
        return model.responses.expect(function, key, _SIMULATIONS, rows.rt.shape)

    assert model.key is not None
    first, second = jax.random.split(model.key)
    distance = partial(_distance, model.responses.process.is_angular)

    def score(time: Array, choice: Array) -> Array:
        spread = mean(lambda *other: distance(time, choice, *other), second)
        return spread / 2 - distance(time, choice, rows.rt, rows.choice)

    return mean(score, first)


OBJECTIVES = {
    "likelihood": Objective(_each_trial, _log_densities, is_likelihood=True),
    "quantile": Objective(_quantile_bins, _log_bin_probabilities, is_likelihood=True),
    "simulation": Objective(_each_trial, _energy_scores, is_likelihood=False),
}
