"""The parametric and the nonparametric bootstrap."""

import warnings

import jax
import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._progress import progress_bar
from jaxfpt.design import angular
from jaxfpt.design.study import RESPONSES, Study, group_numbers
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.judging import replicas
from jaxfpt.results.estimates import Estimates
from jaxfpt.results.result import FitResult, Fitted, checked_result

# Replicas are fitted in rounds of about this many trials, which bounds the memory.
_ROUND = 2**21
# Resampling is stratified by condition if the conditions have this many trials on average.
_FEWEST_IN_CONDITION = 10


def _resampled(study: Study, members: list[np.ndarray], key: jax.Array) -> Estimates:
    """Fit one replica for each entry of `members`, with its trials drawn with replacement."""
    cells = group_numbers(study.table, list(dict.fromkeys(study.by + study.specification.reads)))
    if len(cells) < _FEWEST_IN_CONDITION * (cells.max() + 1):
        cells = group_numbers(study.table, study.by)
    order, sizes, (draws, fits) = np.argsort(cells), np.bincount(cells), jax.random.split(key)
    own = cells[np.concatenate(members)]
    places = np.asarray(jax.random.randint(draws, own.shape, 0, sizes[own]))
    rows = order[(np.cumsum(sizes) - sizes)[own] + places]
    drawn = np.split(rows, np.cumsum(list(map(len, members)))[:-1])
    rt, choice = (study.table[name].to_numpy(float)[rows] for name in RESPONSES)
    return estimate(study, study.with_responses(drawn, rt, choice, fits), Effort())


def bootstrap(
    result: FitResult,
    key: jax.Array,
    n: int = 500,
    *,
    trials: pd.DataFrame | None = None,
    level: float = 0.95,
    progress: bool = False,
) -> pd.DataFrame:
    """Compute bootstrap standard errors and percentile intervals, from `n` replicas of each group.

    Args:
        result: A fit.
        key: A JAX random key.
        n: How many replicas.
        trials: The table that was fitted, to draw its trials with replacement within each
            condition. By default the replicas are simulated from the fitted model.
        level: The probability that an interval is to cover.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The result's table, with `se`, `lower` and `upper` from the replicas. It adds `bias`, the
        replicas' mean less the estimate, and `replicas`, how many converged.

    Warns:
        RuntimeWarning: If a twentieth of some group's replicas did not converge.

    Example:
        >>> table = bootstrap(result, jax.random.key(0), n=20)
    """
    n, key = _checks.count("n", n, 2), _checks.checked_key(key)
    tail = (1 - _checks.plain_number("level", level, _checks.FRACTION)) / 2
    with jax.enable_x64(True):
        if "learning" in checked_result(result).specification and trials is not None:
            raise ValueError(
                "resampling treats the trials as independent, but with learning each depends on "
                "those before it. Leave out trials=, to simulate whole histories from the fit"
            )
        study = Fitted(result).study() if trials is None else Fitted(result).study_of(trials)
        members, fitted = study.members(), Fitted(result).groups()
        found = np.full((len(members), n, len(study.specification.terms)), np.nan)
        group, replica = np.repeat(fitted, n), np.tile(np.arange(n), len(fitted))
        rounds = np.cumsum(result.groups["n"].to_numpy()[group]) // _ROUND
        with progress_bar(progress, total=len(group), unit="fit") as bar:
            for i in np.unique(rounds):
                now, own_key = group[rounds == i], jax.random.fold_in(key, i)
                own = [members[g] for g in now]
                if trials is None:
                    fits = replicas.of_fit(Fitted(result), study, now, own_key)
                else:
                    fits = _resampled(study, own, own_key)
                centre = Fitted(result).coefficients[now]
                values = angular.nearest_turn(study.specification, fits.values, centre)
                found[now, replica[rounds == i]] = np.where(fits.settled[:, None], values, np.nan)
                bar.update(len(now))
    draws = pd.DataFrame(found.transpose(1, 0, 2).reshape(n, -1))
    known = result.table["estimate"].notna()
    if (fewest := draws.count()[known].min()) < 0.95 * n:
        message = f"as few as {fewest} of {n} replicas converged, so the intervals may mislead"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result.table.assign(
        se=draws.std().where(known),
        lower=draws.quantile(tail).where(known),
        upper=draws.quantile(1 - tail).where(known),
        bias=draws.mean() - result.table["estimate"],
        replicas=draws.count(),
    )
