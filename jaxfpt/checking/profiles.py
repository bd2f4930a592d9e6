"""The profile likelihood: the highest likelihood that is possible with some coefficients held.

A coefficient is held by a stiff quadratic penalty and not by a constraint. Wherever it ends up, the
fit is the best one with that value, so the point is exactly on the profile; one compiled search
serves every coefficient; and a bound simply stops it.
"""

import warnings
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root

from jaxfpt import _checks
from jaxfpt._progress import progress_bar
from jaxfpt._xla.settings import double_precision
from jaxfpt.design.likelihood import SLACK
from jaxfpt.design.study import Study
from jaxfpt.fitting import batches, coordinates, starts
from jaxfpt.fitting.coordinates import BoundsTransform
from jaxfpt.fitting.estimation import Effort
from jaxfpt.fitting.loss import Penalty, Structure
from jaxfpt.fitting.search import Problem
from jaxfpt.io import columns
from jaxfpt.results import estimates
from jaxfpt.results.result import FitResult, Fitted, likelihood_fit

# The penalty is half the square of: this times the distance from the target in standard errors.
_STIFFNESS = 5.0
# The bracket around an end of an interval is widened fourfold, at most this many times.
_WIDENINGS = 7
# The tolerance for an end, on the scale of the square root of twice the drop in log-likelihood.
_TOLERANCE = 1e-3
# A gain in log-likelihood of this much means that the fit was not at its optimum.
_GAIN = 0.01
# A search starts this far from a bound, since the bounds transform has no slope on the bound.
_OFF_BOUND = 0.05


class Profiler(NamedTuple):
    """The groups of one batch at their optima, ready to be refitted with coefficients held."""

    groups: np.ndarray  # their numbers in the result
    problem: Problem
    start: np.ndarray
    best: np.ndarray  # each group's maximum log-likelihood
    estimate: np.ndarray
    scale: np.ndarray  # each coefficient's standard error, or a guess

    def held(
        self, group: np.ndarray, terms: np.ndarray, offsets: np.ndarray, stiffness: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Refit each job's group with its `terms[job, :]` held `offsets` scales from the estimate.

        Returns the values that those coefficients reach, and the drop in log-likelihood there.
        """
        place, batch = (group[:, None], terms), self.problem.batch
        weights, rigid = batch.to_terms[place], stiffness / self.scale[place]
        targets = self.estimate[place] + offsets * self.scale[place]
        penalty = Penalty(weights * rigid[..., None], targets * rigid)
        found = self.problem.search(group, self.start[group], Effort().max_steps, penalty=penalty)
        reached = np.sum(weights * found.values[:, None], axis=2)
        paid = np.sum(((reached - targets) * rigid) ** 2, axis=1) / 2
        return reached, self.best[group] + batch.counts[group] * found.loss - paid


def _anchor_values(
    study: Study, members: list[np.ndarray], batch: batches.Batch, coefficients: np.ndarray
) -> np.ndarray:
    """The values `[group, anchor]` that give each trial the parameters of these coefficients."""
    specification, parts = study.specification, []
    rows = np.array([np.resize(own, batch.real.shape[1]) for own in members])
    each = zip(
        specification.estimated, batch.anchors, specification.split(coefficients), strict=True
    )
    for parameter, anchors, weights in each:
        in_trials = parameter.design.matrix[parameter.design.places(rows)] @ weights[..., None]
        parts.append(anchors.nearest(in_trials)[0])
    return np.concatenate(parts, axis=1)


def profilers(result: FitResult, study: Study, which: np.ndarray) -> Iterator[Profiler]:
    """Yield a `Profiler` for each batch of the groups whose numbers are in `which`."""
    specification, every = study.specification, study.groups()
    structure = Structure.of(study)
    errors = result.table["se"].to_numpy().reshape(Fitted(result).coefficients.shape)
    for size, part in batches.plan(study, [every[i] for i in which]):
        groups = which[part]
        batch = batches.stack(study, [every[i] for i in groups], size)
        sizes = starts.candidates(specification, batch, 1)[1][:, 0]
        transform, estimate = (
            BoundsTransform(*coordinates.bounds(specification), sizes),
            Fitted(result).coefficients,
        )
        values = _anchor_values(study, [every[i].members for i in groups], batch, estimate[groups])
        on_bound = np.minimum(values - transform.low, transform.high - values) < 1e-6 * sizes
        start = transform.coordinates(values) + _OFF_BOUND * on_bound
        guess = 0.1 * np.sum(np.abs(batch.to_terms) * sizes[:, None], axis=2)
        yield Profiler(
            groups,
            Problem(structure, batch, transform, SLACK),
            start,
            result.groups["loglik"].to_numpy()[groups],
            estimate[groups],
            np.where(errors[groups] > 0, errors[groups], guess),
        )


def _ends(profiler: Profiler, wanted: np.ndarray, z: float) -> np.ndarray:
    """Find the ends `[group, term, side]` of the intervals of the `wanted` coefficients.

    An end is where the square root of twice the drop in log-likelihood equals `z`.
    """
    group, term, side = np.nonzero(wanted[..., None] & np.ones(2, bool))
    sign, jobs = 2 * side - 1, np.arange(len(side))
    reached, least = np.full(len(jobs), np.nan), np.zeros(len(jobs))

    def excess(distance: np.ndarray, i: np.ndarray) -> np.ndarray:
        offsets = (sign[i] * distance)[:, None]
        rest, lost = profiler.held(group[i], term[i, None], offsets, _STIFFNESS)
        reached[i], least[i] = rest[:, 0], np.minimum(least[i], lost)
        return np.sqrt(2 * np.maximum(lost, 0)) - z

    near, far, short = np.zeros(len(jobs)), np.full(len(jobs), 0.3 * z), jobs
    for _ in range(_WIDENINGS):
        near[short], far[short] = far[short] * (near[short] > 0) + 1e-9, 4 * far[short]
        if not (short := short[excess(far[short], short) < 0]).size:
            break
    # An end that is still not bracketed is either at a bound, or infinite: the coefficient follows
    # the penalty's target however far that goes.
    place = group[short], term[short]
    follows = (
        np.abs(reached[short] - profiler.estimate[place]) > far[short] * profiler.scale[place] / 2
    )
    reached[short[follows]] = sign[short[follows]] * np.inf
    if (rest := np.setdiff1d(jobs, short)).size:
        root = find_root(
            excess,
            (near[rest], far[rest]),
            args=(rest,),
            tolerances={"fatol": _TOLERANCE},
            maxiter=40,
        )
        missed = ~(np.abs(excess(np.nan_to_num(root.x), rest)) < 10 * _TOLERANCE)
        reached[rest[missed]] = np.nan
    ends = np.full((*wanted.shape, 2), np.nan)
    ends[group, term, side] = reached
    ends[group[least < -_GAIN]] = np.nan
    return ends


def profile(
    result: FitResult,
    trials: pd.DataFrame,
    parameters: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    progress: bool = False,
) -> pd.DataFrame:
    """Compute confidence intervals from the profile likelihood.

    An interval that reaches a bound ends there, and one that the data leave open ends at infinity.

    Args:
        result: A fit by likelihood.
        trials: The table that was fitted.
        parameters: The names of the free parameters to profile; by default all.
        level: The probability that an interval is to cover.
        progress: Whether to show a progress bar on standard error.

    Returns:
        Those parameters' rows of the result's table, with `lower` and `upper` from the profile.
        They are NaN for a group whose search did not converge.

    Warns:
        RuntimeWarning: If an end is NaN because the profile jumps, or finds a better fit.

    Example:
        >>> table = profile(result, trials, "a")
    """
    z = NormalDist().inv_cdf(0.5 + _checks.plain_number("level", level, _checks.FRACTION) / 2)
    table = likelihood_fit(result).table
    known = list(table["parameter"].unique())
    names = known if parameters is None else np.atleast_1d(np.asarray(parameters)).tolist()
    for name in names:
        if name not in known:
            raise ValueError(columns.unknown("free parameter", name, known))
    shown, shape = table["parameter"].isin(names), Fitted(result).coefficients.shape
    wanted = shown.to_numpy().reshape(shape) & estimates.at_optimum(table, result.groups)
    ends, groups = np.full((*shape, 2), np.nan), np.flatnonzero(wanted.any(1))
    with double_precision(), progress_bar(progress, total=len(groups), unit="group") as bar:
        study = Fitted(result).study_of(trials)
        for profiler in profilers(result, study, groups):
            ends[profiler.groups] = _ends(profiler, wanted[profiler.groups], z)
            bar.update(len(profiler.groups))
    if lost := np.isnan(ends[wanted]).sum():
        warnings.warn(
            f"{lost} ends were not found: the likelihood has several peaks there, or the fit is "
            "not at its optimum. Fit with more starts, or use bootstrap",
            RuntimeWarning,
            stacklevel=2,
        )
    table = table.assign(lower=ends[..., 0].ravel(), upper=ends[..., 1].ravel())
    table = table.assign(
        **estimates.within_range(table, estimates.coefficient_ranges(study.specification))
    )
    return estimates.marked(table, result.groups)[shown].reset_index(drop=True)
