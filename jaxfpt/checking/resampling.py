"""Refits of experiments that are simulated or resampled, and the two bootstraps."""

from statistics import NormalDist

import jax
import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt._progress import progress_bar
from jaxfpt._xla.settings import double_precision
from jaxfpt.design import simulation
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.staircase import Staircase
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.results.estimates import Estimates, at_optimum, coefficient_ranges, marked, within_range
from jaxfpt.results.result import FitResult, Fitted, checked_result

# Replicas are fitted in rounds of about this many trials, which bounds the memory.
ROUND = 2**21
# Resampling is stratified by condition if the conditions have this many trials on average.
_FEWEST_IN_CONDITION = 10
# An interval needs this share of its replicas to converge; and to be studentised, to have an error.
_ENOUGH_REPLICAS = 0.9


def refit(
    study: Study,
    members: list[np.ndarray],
    coefficients: np.ndarray,
    contaminants: Contaminants | None,
    key: jax.Array,
    effort: Effort,
    staircase: Staircase | None = None,
) -> Estimates:
    """Simulate and fit one replica for each row of `coefficients`.

    Replica `i` has the conditions of the trials `members[i]`. Without `contaminants` it has only
    stated lapses, which by default end at the longest response time that it has without them.
    """
    study = simulation.with_continued_fixations(study, key)
    rows, (draws, fits) = np.concatenate(members), jax.random.split(key)
    replica = np.repeat(np.arange(len(members)), list(map(len, members)))
    if contaminants is None:
        contaminants = Contaminants.absent(np.zeros(len(members)))
        if study.specification.has_lapses:
            truth = coefficients, contaminants
            plain = simulation.simulate(study, rows, replica, *truth, draws, False)
            np.fmax.at(contaminants.longest, replica, plain.responses["rt"])
    given = study, rows, replica, coefficients, contaminants, draws
    if staircase is None:
        responses, pasts, _ = simulation.simulate(*given)
    else:
        # Each replica has delays of its own, and so rows of its own.
        (table, responses), pasts = staircase.run(*given), None
        table = table.reset_index(drop=True)
        study = study._replace(table=table, specification=study.specification.on(table))
        members = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(replica)) + 1)
    return estimate(study, study.with_responses(members, responses, fits, pasts), effort)


def _resampled(study: Study, members: list[np.ndarray], key: jax.Array) -> Estimates:
    """Fit one replica for each entry of `members`, with its trials drawn with replacement."""
    cells = group_numbers(study.table, list(dict.fromkeys(study.by + study.specification.reads)))
    if len(cells) < _FEWEST_IN_CONDITION * (cells.max() + 1):
        cells = group_numbers(study.table, study.by)
    order, sizes, (draws, fits) = np.argsort(cells), np.bincount(cells), jax.random.split(key)
    cell = cells[np.concatenate(members)]
    places = np.asarray(jax.random.randint(draws, cell.shape, 0, sizes[cell]))
    rows = order[(np.cumsum(sizes) - sizes)[cell] + places]
    drawn = np.split(rows, np.cumsum(list(map(len, members)))[:-1])
    return estimate(study, study.with_responses(drawn, study.observed(rows), fits), Effort())


def _reach(distances: np.ndarray, errors: np.ndarray, se: np.ndarray, level: float) -> np.ndarray:
    """Half the width of each symmetric bootstrap-t interval (Hall 1988), and at least Wald's.

    `distances` and `errors` are `[replica, coefficient]`: how far each replica is from the
    estimate, and its own standard error. Near a bound there are no errors to divide by.
    """
    pivots = distances / errors
    is_studentised = np.isfinite(pivots).mean(0) >= _ENOUGH_REPLICAS
    is_studentised &= np.isfinite(se)
    # At this quantile, a further replica is nearer with the probability `level`, however few.
    spread = np.where(is_studentised, pivots, distances)
    quantile = np.nanquantile(spread, level, 0, method="weibull")
    z = NormalDist().inv_cdf((1 + level) / 2)
    return np.where(is_studentised, se * np.maximum(quantile, z), np.fmax(quantile, z * se))


def _trimmed_mean(draws: pd.DataFrame) -> pd.Series:
    """Each column's mean without its lowest and its highest tenth.

    A replica with no errors has estimates that are far out, so a plain mean overstates the bias.
    """
    ranks, count = draws.rank(method="first"), draws.count()
    cut = (count + 5) // 10
    return draws.where((ranks > cut) & (ranks <= count - cut)).mean()


def bootstrap(
    result: FitResult,
    key: jax.Array,
    n: int = 500,
    *,
    trials: pd.DataFrame | None = None,
    level: float = 0.95,
    progress: bool = False,
) -> pd.DataFrame:
    """Compute standard errors and bootstrap-t intervals, from `n` replicas of each group.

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
        replicas' 10% trimmed mean less the estimate, and `replicas`, how many converged. There is
        no interval where the fit did not converge, or over a tenth of the replicas did not.

    Example:
        >>> table = bootstrap(result, jax.random.key(0), n=20)
    """
    n, key = _checks.count("n", n, 2), _checks.checked_key(key)
    level = _checks.plain_number("level", level, _checks.FRACTION)
    with double_precision():
        specification = checked_result(result).specification
        if specification.keys() & {"learning", "states"} and trials is not None:
            raise ValueError(
                "resampling treats the trials as independent, but with learning or hidden states "
                "each depends on those before it. Leave out trials=, to simulate whole histories "
                "from the fit"
            )
        fit = Fitted(result)
        study = fit.study() if trials is None else fit.study_of(trials)
        members, usable = study.members(), at_optimum(result.table, result.groups)
        fitted = np.intersect1d(fit.groups(), np.flatnonzero(usable.any(1)))
        values, errors = np.full((2, n, *usable.shape), np.nan)
        group, replica = np.repeat(fitted, n), np.tile(np.arange(n), len(fitted))
        rounds = np.cumsum(result.groups["n"].to_numpy()[group]) // ROUND
        with progress_bar(progress, total=len(group), unit="fit") as bar:
            for i in np.unique(rounds):
                now, round_key = group[rounds == i], jax.random.fold_in(key, i)
                rows, centre = [members[g] for g in now], fit.coefficients[now]
                if trials is None:
                    fits = refit(study, rows, centre, fit.contaminants.of(now), round_key, Effort())
                else:
                    fits = _resampled(study, rows, round_key)
                place = replica[rounds == i], now
                nearest = study.specification.nearest_turn(fits.values, centre)
                values[place] = np.where(fits.settled[:, None] & usable[now], nearest, np.nan)
                errors[place] = fits.se
                bar.update(len(now))
    draws, errors = pd.DataFrame(values.reshape(n, -1)), errors.reshape(n, -1)
    estimates, se = (result.table[name].to_numpy() for name in ("estimate", "se"))
    enough, reach = draws.count().to_numpy() >= _ENOUGH_REPLICAS * n, np.full(len(se), np.nan)
    distances = np.abs(draws.to_numpy() - estimates)
    reach[enough] = _reach(distances[:, enough], errors[:, enough], se[enough], level)
    if trials is not None and (on_bound := enough & np.isnan(se)).any():
        reach[on_bound] = np.nan
        notice(
            "%d estimates are on a bound, where resampled trials give no interval. Use profile, or "
            "leave out trials=.",
            on_bound.sum(),
        )
    if lacking := np.sum(usable.ravel() & ~enough):
        notice(
            "%d estimates have no bootstrap interval, since over a tenth of their replicas did not "
            "converge. The trials hardly determine this model: use profile, or fix a parameter.",
            lacking,
        )
    table = result.table.assign(
        se=draws.std(),
        lower=estimates - reach,
        upper=estimates + reach,
        bias=_trimmed_mean(draws) - estimates,
        replicas=draws.count(),
    )
    table = table.assign(**within_range(table, coefficient_ranges(study.specification)))
    return marked(table, result.groups)
