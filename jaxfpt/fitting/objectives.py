"""What `fit` can maximise: for each objective, the rows it scores and the score of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.fitting import lapses
from jaxfpt.fitting.lapses import LapseTimes
from jaxfpt.fitting.recording import Limits, log_kept, log_missed
from jaxfpt.numerics.special import log
from jaxfpt.process import choices_of

# Quantiles that divide a choice's times, by the fewest trials that support them.
_QUANTILES = ((12, (0.1, 0.3, 0.5, 0.7, 0.9)), (4, (0.5,)), (0, ()))

# Simulated trials for each real one, in each of the two independent sets.
_SIMULATIONS = 2
# The distance is rounded off below this difference in log time, which makes it smooth.
_ROUNDING = 0.05


class Rows(NamedTuple):
    """What is scored in one group."""

    trial: Any  # a trial, counted within the group, whose conditions the row has
    rt: Any
    choice: Any
    weight: Any  # how many trials it stands for
    limits: Limits = Limits()


class Scene(NamedTuple):
    """The model for each row, and what else a score may need."""

    process: Any
    lapse: Any  # None without lapses
    lapse_times: LapseTimes
    key: Any
    # The chance of no response costs many times a density, so only the rows that need it pay.
    missed: Any = None  # their indices; any beyond the end are padding
    of_missed: "Scene | None" = None


def _taken(tree: Any, rows: Rows, indices: Any) -> Any:
    """Those rows of each leaf. What all the rows share stays one number."""

    def take(x: Any) -> Any:
        if jnp.size(x) == 1:
            return jnp.reshape(x, ()) if jnp.ndim(x) else x
        return jnp.broadcast_to(x, rows.rt.shape).at[indices].get(mode="clip")

    return jax.tree.map(take, tree)


def scene_of(
    make: Callable[[dict[str, Any]], Any],
    values: dict[str, Any],
    rows: Rows,
    lapse: Any,
    lapse_times: LapseTimes,
    missed: Any,
    key: Any = None,
) -> Scene:
    """That of the process which `make` builds from the `values` of these rows."""
    whole = Scene(make(values), lapse, lapse_times, key)
    if missed is None:
        return whole
    values, lapse, lapse_times = _taken((values, lapse, lapse_times), rows, missed)
    return whole._replace(missed=missed, of_missed=Scene(make(values), lapse, lapse_times, key))


class Objective(NamedTuple):
    """A way of judging a model. Higher scores are better."""

    rows: Callable[[np.ndarray, np.ndarray, np.ndarray], Rows]  # from rt, choice and condition
    scores: Callable[[Scene, Rows], Array]
    is_likelihood: bool


def _each_trial(rt: np.ndarray, choice: np.ndarray, _: np.ndarray) -> Rows:
    return Rows(np.arange(len(rt)), rt, choice, np.ones(len(rt)))


def _log_densities(scene: Scene, rows: Rows) -> Array:
    process, lapse, lapse_times = scene[:3]
    scores = process.logpdf(rows.rt, rows.choice)
    if lapse is not None:
        scores = lapses.mixed(scores, rows.rt, lapse, lapse_times, len(choices_of(process)))
    if scene.of_missed is not None:
        silent = log_missed(*scene.of_missed[:3], _taken(rows.limits, rows, scene.missed))
        scores = scores.at[scene.missed].set(silent, mode="drop", unique_indices=True)
    return scores - log_kept(process, lapse, lapse_times, rows.limits)


def _quantile_bins(rt: np.ndarray, choice: np.ndarray, condition: np.ndarray) -> Rows:
    """For each condition and choice, bins in order of time; `rt` is the end of each."""
    order = np.argsort(condition, kind="stable")
    cells = np.split(order, np.flatnonzero(np.diff(condition[order])) + 1)
    bins = []
    for cell in cells:
        for code in (0, 1):
            times = np.sort(rt[cell][choice[cell] == code])
            levels = next(levels for fewest, levels in _QUANTILES if len(times) >= fewest)
            ends = np.append(np.unique(np.quantile(times, levels)) if levels else [], np.inf)
            counts = np.diff(np.searchsorted(times, ends, side="right"), prepend=0)
            bins += [(cell[0], end, code, count) for end, count in zip(ends, counts, strict=True)]
    trial, ends, codes, counts = map(np.array, zip(*bins, strict=True))
    return Rows(trial, ends, codes.astype(choice.dtype), counts.astype(float))


def _log_bin_probabilities(scene: Scene, rows: Rows) -> Array:
    cumulative = scene.process.cdf(rows.rt, rows.choice)
    if scene.lapse is not None:
        uniform = scene.lapse_times.cdf(rows.rt) / len(choices_of(scene.process))
        cumulative = (1 - scene.lapse) * cumulative + scene.lapse * uniform
    before = jnp.concatenate([jnp.zeros(1), jnp.where(rows.rt < jnp.inf, cumulative, 0)[:-1]])
    return log(jnp.where(rows.weight > 0, cumulative - before, 1))


def saturated_loglik(rows: Rows) -> float:
    """The log-likelihood of the bins' own frequencies, from which G^2 is measured."""
    totals = np.bincount(rows.trial, rows.weight)[rows.trial]
    used = rows.weight > 0
    return float(rows.weight[used] @ np.log(rows.weight[used] / totals[used]))


def _distance(time: Array, choice: Array, other_time: Array, other_choice: Array) -> Array:
    return jnp.sqrt(log(time / other_time) ** 2 + (choice != other_choice) + _ROUNDING**2)


def _energy_scores(scene: Scene, rows: Rows) -> Array:
    """Minus the energy score (Gneiting and Raftery 2007), whose mean is best at the true model.

    The key is fixed, so the score is a smooth function of the parameters.
    """

    if not hasattr(scene.process, "expect"):
        raise ValueError(
            "objective 'simulation' needs a process with the method expect, as DDM has"
        )

    def mean(function: Callable[[Array, Array], Array], key: Array) -> Array:
        main, other = jax.random.split(key)
        value = scene.process.expect(function, main, _SIMULATIONS)
        if scene.lapse is None:
            return value
        choices = jnp.array(choices_of(scene.process))
        shares = 1 - jax.random.uniform(other, (len(choices), *rows.rt.shape))
        lapsed = jax.vmap(function)(scene.lapse_times.quantile(shares), choices).mean(0)
        return (1 - scene.lapse) * value + scene.lapse * lapsed

    first, second = jax.random.split(scene.key)

    def score(time: Array, choice: Array) -> Array:
        spread = mean(lambda *other: _distance(time, choice, *other), second)
        return spread / 2 - _distance(time, choice, rows.rt, rows.choice)

    return mean(score, first)


OBJECTIVES = {
    "likelihood": Objective(_each_trial, _log_densities, is_likelihood=True),
    "quantile": Objective(_quantile_bins, _log_bin_probabilities, is_likelihood=True),
    "simulation": Objective(_each_trial, _energy_scores, is_likelihood=False),
}
