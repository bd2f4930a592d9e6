"""Where each response falls in its own fitted distribution: its time, and then its choice.

In that order, each uses only what had happened by the time of the response. So they are right for
fixations, which end with the trial, and for learning, where a trial depends on those before it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri, softmax

from jaxfpt.design.lapses import LapseTimes, WithLapses, mixed_in
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.results.result import Fitted

# Trials are evaluated in blocks of at most this many.
_BLOCK = 2**15
# No residual is further from 0 than about 8.
_SMALLEST = 1e-15
# The density of an angle is taken at this many points, in blocks of fewer trials. It is too narrow
# for them if its last Fourier coefficient is over this share of its first.
_ANGLES, _ANGULAR_BLOCK, _UNRESOLVED = 512, 2**12, 1e-5


class Positions(NamedTuple):
    """The fitted model's view of each trial of a study. It is NaN in a group with no fit."""

    # The probability of a response before this one; for a miss, that of any response.
    earlier: np.ndarray
    # `[trial, choice]`: the probability of each choice at this trial's time. A miss has zeros.
    shares: np.ndarray
    # At this trial's time, the probability of an angle between this one and the point opposite the
    # mean angle. It is 0 for a miss, and where the responses are not angles.
    around: np.ndarray


def _blocks(study: Study, fitted: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of the fitted groups. A solver shares its work only among the trials of a group."""
    every = study.members()
    members = [every[i] for i in fitted]
    if study.specification.solved:
        yield from members
    else:
        rows = np.concatenate(members)
        size = _ANGULAR_BLOCK if study.specification.is_angular else _BLOCK
        yield from np.array_split(rows, -(-len(rows) // size))


def _around(model: WithLapses, times: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Integrate the density of each angle, given its time, through its Fourier series."""
    grid = np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)[:, None]
    waves = np.fft.rfft(softmax(np.asarray(model.logpdf(times, grid)), 0), axis=0)[1:]
    start, k = np.pi - np.angle(waves[0]), np.arange(1, len(waves) + 1)[:, None]
    change = (np.exp(1j * k * angles) - np.exp(1j * k * start)) / (1j * k)
    found = ((angles - start) % (2 * np.pi) + 2 * np.sum(waves * change, 0).real) / (2 * np.pi)
    return np.where(np.abs(waves[-2:]).max(0) < _UNRESOLVED, np.clip(found, 0, 1), np.nan)


def _evaluated(study: Study, fit: Fitted, rows: np.ndarray, group: np.ndarray) -> Positions:
    specification, censoring, table = study.specification, study.censoring, study.table.iloc[rows]
    values = specification.arguments(fit.coefficients, group, rows)
    lapse_times = LapseTimes(*specification.lapse_range or (0, fit.longest[group]))
    model = mixed_in(specification.model(values), values, lapse_times, specification.has_lapses)
    rt = table["rt"].to_numpy(float)
    ends = np.where(missed := np.isnan(rt), censoring.deadlines(table), rt)
    no_choices, no_angles = np.zeros((len(rows), 0)), np.zeros(len(rows))
    if censoring.go_no_go:
        return Positions(np.asarray(model.cdf(ends, 1)), no_choices, no_angles)
    low, high = censoring.window or (None, None)
    first = 0.0 if low is None else np.asarray(model.logsf(np.full(len(rows), low)))
    last = -np.inf if high is None else np.asarray(model.logsf(np.full(len(rows), high)))
    earlier = np.expm1(np.asarray(model.logsf(ends)) - first) / np.expm1(last - first)
    if len(choices := np.array(specification.choices)) == 1:
        return Positions(earlier, no_choices, no_angles)
    times = np.where(missed, fit.longest[group], rt)
    if specification.is_angular:
        around = _around(model, times, table["choice"].to_numpy(float))
        return Positions(earlier, no_choices, np.where(missed, 0, around))
    densities = np.stack([model.logpdf(times, np.full(len(rows), x)) for x in choices], 1)
    shares = softmax(np.where(missed[:, None], 0, densities), 1) * ~missed[:, None]
    return Positions(earlier, shares, no_angles)


def positions(study: Study, fit: Fitted) -> Positions:
    """Evaluate the fitted model in every trial of a study that has its responses."""
    study.refuse_copies()
    group, blocks = group_numbers(study.table, study.by), list(_blocks(study, fit.groups()))
    size, count = max(map(len, blocks)), len(study.censoring.possible(study.specification.choices))
    shapes = len(group), (len(group), count * (count > 1)), len(group)
    found = Positions._make(np.full(shape, np.nan) for shape in shapes)
    for rows in blocks:
        # Blocks of one size share their compiled code.
        padded = np.resize(rows, size)
        for whole, part in zip(found, _evaluated(study, fit, padded, group[padded]), strict=True):
            whole[rows] = part[: len(rows)]
    return found._replace(earlier=np.clip(found.earlier, 0, 1))


def quantile_residuals(study: Study, found: Positions, key: jax.Array) -> dict[str, np.ndarray]:
    """Residuals that are standard normal if the model is right (Dunn and Smyth 1996).

    A miss or a choice covers a range of probabilities, from which one is drawn.
    """
    missed = study.table["rt"].isna().to_numpy()
    for_time, for_choice = np.asarray(jax.random.uniform(key, (2, len(missed))))
    levels = {"time": found.earlier + missed * for_time * (1 - found.earlier)}
    if study.specification.is_angular:
        levels["choice"] = np.where(missed, np.nan, found.around)
    elif found.shares.size:
        beyond = study.table["choice"].to_numpy(float)[:, None] - study.specification.choices
        below, own = ((found.shares * which).sum(1) for which in (beyond > 0, beyond == 0))
        levels["choice"] = np.where(missed, np.nan, below + for_choice * own)
    return {name: ndtri(np.clip(x, _SMALLEST, 1 - _SMALLEST)) for name, x in levels.items()}
