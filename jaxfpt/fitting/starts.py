"""Starting values, from the guesses that a model declares."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxfpt.design.specification import Estimated, Specification
from jaxfpt.extend import TimeSummary
from jaxfpt.extend.declarations import Guess
from jaxfpt.fitting.batches import Batch
from jaxfpt.fitting.coordinates import Anchors
from jaxfpt.fitting.states import spread_apart

# Spread of the log of the factor by which starts after the first are disturbed.
_JITTER = 0.3
# A parameter that nothing is known of is tried over this range of sizes.
_BLIND_SIZES = (0.03, 30.0)
# Where there may be contaminants, guesses take no time for longer than this many medians.
_SLOWEST = 10
# The roles that start a little under the fastest response.
_DELAYS = ("non_decision", "mean_non_decision")


def is_blind(parameter: Estimated) -> bool:
    """Whether neither the user nor the model suggests a value."""
    has_guess = parameter.declared.guess is not None or parameter.role in (*_DELAYS, "angle")
    return parameter.free.init is None and not has_guess


class _Times(NamedTuple):
    """Summaries of each group's response times."""

    fastest: np.ndarray
    second_percentile: np.ndarray
    first_decile: np.ndarray
    median: np.ndarray
    slowest: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


def _times(rt: np.ndarray, real: np.ndarray) -> _Times:
    ordered = np.sort(np.where(real, rt, np.inf), axis=1)
    place = (real.sum(1, keepdims=True) - 1) * np.array([0, 0.02, 0.1, 0.5, 1])
    low, high = (np.take_along_axis(ordered, f(place).astype(int), 1) for f in (np.floor, np.ceil))
    # A group with no response at all has placeholder times of 0.
    quantiles = np.maximum(low + (high - low) * (place % 1), 1e-9).T
    moments = rt.mean(1, where=real), rt.std(1, where=real)
    return _Times._make([*quantiles, *moments])


def _summary(
    specification: Specification, times: _Times, delay: np.ndarray, sizes: dict[str, float]
) -> TimeSummary:
    """What the model's guesses may use, where the non-decision time starts near `delay`."""
    traits = specification.model.traits
    name = next(filter(None, map(specification.argument_with, _DELAYS)), None)
    known = specification.fixed.keys() & traits.declared.keys()
    fixed = {traits.declared[x].name: specification.fixed[x] for x in known}
    if name in specification.fixed:
        delay = np.full_like(delay, specification.fixed[name])
    elif name is None and traits.hidden_roles.isdisjoint(_DELAYS):
        delay = np.zeros_like(delay)
    for parameter in specification.estimated:
        delay = _inside(delay, parameter, delay) if parameter.name == name else delay
    own = times.fastest, times.median, times.slowest, times.mean, times.spread
    return TimeSummary(*own, delay, fixed, sizes)


def _in_each_group(guess: Guess, summary: TimeSummary) -> np.ndarray:
    return np.broadcast_to(guess(summary) if callable(guess) else guess, summary.median.shape)


def _declared_guess(parameter: Estimated, summary: TimeSummary) -> np.ndarray | None:
    guess = parameter.declared.guess
    if guess is None:
        return summary.non_decision if parameter.role in _DELAYS else None
    return _in_each_group(guess, summary)


def typical(specification: Specification, rt: np.ndarray) -> dict[str, float]:
    """A rough size for each estimated parameter that the model suggests one for."""
    times = _times(np.asarray(rt)[None], np.ones((1, len(rt)), bool))
    summary = _summary(specification, times, 0.7 * times.first_decile, specification.sizes())
    found = {}
    for parameter in specification.estimated:
        if (guess := _declared_guess(parameter, summary)) is not None:
            found[parameter.name] = parameter.declared.size or guess.item()
    return found


def _blind_guess(parameter: Estimated, rng: np.random.Generator) -> float:
    low, high = parameter.allowed.low, parameter.allowed.high
    size = np.exp(rng.uniform(*np.log(_BLIND_SIZES)))
    if np.isfinite(low) and np.isfinite(high):
        return rng.uniform(low, high)
    if np.isfinite(low) or np.isfinite(high):
        return low + size if np.isfinite(low) else high - size
    return size if rng.random() < 0.8 else -size


def _inside(values: np.ndarray, parameter: Estimated, size: np.ndarray | float) -> np.ndarray:
    """Values kept off the bounds, where the optimiser's coordinates have no slope."""
    low, high = parameter.allowed.low, parameter.allowed.high
    margin = 0.02 * np.minimum(high - low, size)
    return np.minimum(np.maximum(values, low + margin), high - margin)


def _possible_difference(batch: Batch, delay: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """A starting value for the difference between the non-decision times of the two responses.

    It is the nearest to `usual` that keeps each of them, around `delay`, under the fastest time of
    its response.
    """
    upper, lower = (
        batch.rt.min(1, where=batch.real & (batch.choice == code), initial=np.inf)
        for code in (1, 0)
    )
    low, high = 2 * np.maximum(delay - upper, -delay), 2 * np.minimum(lower - delay, delay)
    margin, has_room = 0.25 * (high - low), (low < 0) & (high > 2 * usual)
    return np.where(has_room, usual, np.clip(usual, low + margin, high - margin))


def _anchor_values(
    parameter: Estimated,
    guess: np.ndarray,
    pattern: np.ndarray,
    level: np.ndarray,
    mean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Values `[group, anchor]` that follow a pattern with this `mean`, and a typical size."""
    guess = np.broadcast_to(guess, len(level))[:, None]
    size = parameter.declared.size or np.where(guess == 0, 1.0, np.abs(guess))
    if parameter.free.link in ("log", "logit"):
        linked = parameter.link.forward(_inside(guess * mean, parameter, size))
        return level * linked, np.ones(level.shape)
    return _inside(pattern * guess, parameter, size), np.broadcast_to(size, level.shape)


def candidates(
    specification: Specification, batch: Batch, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Anchor values `[group, candidate, anchor]` to start from, and a typical size for each."""
    rng, times = np.random.default_rng(0), _times(batch.rt, batch.real)
    has_guesses = batch.blocks.rows.may_be_guesses
    if has_guesses:
        # One very slow lapse would otherwise set the mean and the spread.
        times = _times(np.minimum(batch.rt, _SLOWEST * times.median[:, None]), batch.real)
    delays = [share * times.fastest for share in (0.85, 0.5, 0.97, 0.2)]
    if specification.has_lapses or has_guesses:
        # Contaminants may explain the fastest responses, and each count of them is a local optimum.
        delays[1:1] = 0.9 * times.first_decile, 0.9 * times.second_percentile
    projections, headings = [], {}
    for parameter, own in zip(specification.estimated, batch.anchors, strict=True):
        width, states = parameter.design.width, specification.states_of(parameter.design)
        choices = np.repeat(batch.choice, states, axis=1)
        favour = specification.responses.kind.drift_pattern(choices, width // states)
        level, favoured = own.nearest(np.stack([np.ones_like(favour), favour], -1))
        real = np.repeat(batch.real, width, axis=1)
        mean = favour.mean(1, keepdims=True, where=real)
        projections.append((level, favoured, mean))
        if parameter.role == "angle":
            headings[parameter.name] = _direction_start(parameter, own, choices, real)
    rows, sizes_of_columns = [], specification.sizes()
    for k in range(count):
        summary = _summary(specification, times, delays[k % len(delays)], sizes_of_columns)
        row = []
        for parameter, (level, favoured, mean) in zip(
            specification.estimated, projections, strict=True
        ):
            if parameter.name in headings and (parameter.free.init is None or k % 2 == 1):
                turned = headings[parameter.name] + _JITTER * rng.normal() * level * (k > 0)
                size = np.full(level.shape, parameter.declared.size or 1.0)
                row.append((_inside(turned, parameter, size), size))
                continue
            guess: Any = _declared_guess(parameter, summary)
            if 0 < k == count - 1 and (inert := parameter.declared.inert) is not None:
                # The last resort, for trials that outlast every collapse that was tried.
                guess = _in_each_group(inert, summary)
            is_declared = guess is not None and (parameter.free.init is None or k % 2 == 1)
            if not is_declared:
                guess = _blind_guess(parameter, rng) if is_blind(parameter) else parameter.free.init
            role = parameter.role if is_declared else None
            if role == "non_decision_difference":
                guess = _possible_difference(batch, summary.non_decision, guess)
            elif k and role not in _DELAYS:
                guess = guess * np.exp(_JITTER * rng.normal())
            pattern, mean = (favoured, mean) if role == "drift" else (level, np.ones(1))
            row.append(_anchor_values(parameter, guess, pattern, level, mean))
        rows.append([np.concatenate(parts, axis=1) for parts in zip(*row, strict=True)])
    values, sizes = (np.stack(parts, axis=1) for parts in zip(*rows, strict=True))
    if specification.states is not None:
        values = spread_apart(specification, batch, values, sizes)
    return values, sizes


def inert_values(specification: Specification, batch: Batch) -> np.ndarray:
    """Anchor values `[group, anchor]` that turn a part of the model off, or NaN for none."""
    times = _times(batch.rt, batch.real)
    summary = _summary(specification, times, 0.7 * times.first_decile, specification.sizes())
    parts = []
    for parameter, anchors in zip(specification.estimated, batch.anchors, strict=True):
        inert = parameter.declared.inert
        value = _in_each_group(np.nan if inert is None else inert, summary)[:, None]
        with np.errstate(all="ignore"):
            linked = np.where(parameter.allowed.holds(value), parameter.link.forward(value), np.nan)
        parts.append(np.broadcast_to(linked, anchors.active.shape))
    return np.concatenate(parts, axis=1)


# Starting values for a parameter that is a direction.
# Its likelihood repeats with every turn, and has many false peaks in the slope of a covariate. So a
# few regressions of the responses on its design are tried, and the one that is nearest to them
# wins.

# The slopes that a covariate has if it is the target: in radians, mirrored, as an orientation, and
# in degrees.
_SLOPES = (1.0, -1.0, 2.0, np.pi / 180, np.pi / 90)


def _trends(parameter: Estimated, anchors: Anchors) -> Iterator[np.ndarray | float]:
    """What the direction may follow, as `[group, trial]`: nothing, a covariate, or all of them."""
    yield 0.0
    graded = ~np.isin(parameter.design.matrix, (-1, 0, 1)).all(0)
    covariates = (np.linalg.pinv(anchors.to_terms).mT @ anchors.basis).swapaxes(0, 1)[graded]
    for covariate in [*covariates, *[covariates.sum(0)] * (len(covariates) > 1)]:
        yield from (slope * covariate for slope in _SLOPES)


def _direction_start(
    parameter: Estimated, anchors: Anchors, angles: np.ndarray, real: np.ndarray
) -> np.ndarray:
    """Anchor values `[group, anchor]` for responses `[group, trial]`, of which some are `real`."""

    def regressed(values: np.ndarray) -> np.ndarray:
        return anchors.nearest(values[..., None])[0]

    candidates = []
    for trend in _trends(parameter, anchors):
        left = np.exp(1j * (angles - trend))
        offset = np.angle(left.sum(1, where=real, keepdims=True))
        left *= np.exp(-1j * offset)
        common, sines = regressed(trend + offset * real), regressed(left.imag)
        # The second gives each level of a factor its own circular mean.
        candidates += [common + sines, common + np.arctan2(sines, regressed(left.real))]
    each = np.stack(candidates, axis=1)
    closeness = np.cos(angles[:, None] - each @ anchors.basis).sum(2, where=real[:, None])
    best = each[np.arange(len(each)), closeness.argmax(1)]
    if np.isfinite(middle := (parameter.allowed.low + parameter.allowed.high) / 2):
        best -= 2 * np.pi * np.round((best - middle) / (2 * np.pi))
    return best
