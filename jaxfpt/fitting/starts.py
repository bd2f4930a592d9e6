"""Starting values from the data."""

from typing import Any, NamedTuple

import numpy as np

from jaxfpt.fitting.batches import Batch
from jaxfpt.fitting.specification import Estimated, Specification

# Spread of the log of the factor by which starts after the first are disturbed.
_JITTER = 0.3
# A parameter that nothing is known of is tried over this range of sizes.
_BLIND_SIZES = (0.03, 30.0)


def is_blind(parameter: Estimated) -> bool:
    """Whether neither the user nor the data suggest a value."""
    return parameter.free.init is None and parameter.field not in _FIELDS


class _Times(NamedTuple):
    """Summaries of each group's response times."""

    fastest: Any
    second_percentile: Any
    first_decile: Any
    median: Any
    slowest: Any
    mean: Any
    spread: Any


def _times(rt: np.ndarray, real: np.ndarray) -> _Times:
    ordered = np.sort(np.where(real, rt, np.inf), axis=1)
    place = (real.sum(1, keepdims=True) - 1) * np.array([0, 0.02, 0.1, 0.5, 1])
    low, high = (np.take_along_axis(ordered, f(place).astype(int), 1) for f in (np.floor, np.ceil))
    # A group with no response at all has stand-ins of 0.
    quantiles = np.maximum(low + (high - low) * (place % 1), 1e-9).T
    moments = rt.mean(1, where=real), rt.std(1, where=real)
    return _Times._make([*quantiles, *moments])


def _field_guesses(times: _Times, t0: Any, sigma: float) -> dict[str, Any]:
    """Rough moment estimates of a diffusion model's fields; the drift is for an upper choice."""
    decision = np.maximum(1.2 * (times.median - t0), 0.05 * times.median)
    # The mean time is (a / 2 sigma)^2 tanh(m) / m, and a typical accuracy puts that ratio at 3/4.
    a = 2 * sigma * np.sqrt(decision / 0.75)
    return {
        # Wald's identity: the mean distance covered is the drift times the mean time.
        "v": a / 2 / decision,
        "a": a,
        "w": 0.5,
        "t0": t0,
        "sv": sigma**2 / a,
        "sw": 0.2,
        "st0": 0.2 * times.median,
        "sigma": sigma,
        "d": 0.1 * np.minimum(t0, times.fastest),
        "lapse": 0.02,
        # The ready-made models change gently over a typical decision.
        **dict.fromkeys(("leak", "gain"), 0.5 / decision),
        "rate": 0.5 / np.maximum(times.slowest - t0, decision),
        "scale": 2 * decision,
        "shape": 2.0,
        "threshold": 1.0,
    }


def _neuron_guesses(times: _Times, t0: Any, threshold: float) -> dict[str, Any]:
    """From the inverse Gaussian distribution, which is that of a neuron with no leak."""
    mean = np.maximum(times.mean - t0, 1e-9)
    sigma = threshold * np.maximum(times.spread / mean, 0.01) / np.sqrt(mean)
    return {"current": 1.25 * threshold / mean, "leak": 0.5 / mean, "sigma": sigma}


_FIELDS = frozenset({*_field_guesses(_Times._make([1] * 7), 0, 1), "current"})


def _fixed_fields(specification: Specification) -> dict[str | None, float]:
    return {specification.fields.get(name): value for name, value in specification.fixed.items()}


def _guesses(specification: Specification, times: _Times, t0: Any) -> dict[str, Any]:
    fixed = _fixed_fields(specification)
    guesses = _field_guesses(times, t0, fixed.get("sigma", 1.0))
    if "current" in specification.fields.values():
        delay = t0 * ("t0" in specification.fields)
        guesses.update(_neuron_guesses(times, delay, fixed.get("threshold", 1.0)))
    return guesses


def typical(specification: Specification, rt: Any) -> dict[str, float]:
    """A rough value for each field that the times suggest one for."""
    times = _times(np.asarray(rt)[None], np.ones((1, len(rt)), bool))
    guesses = _guesses(specification, times, 0.7 * times.first_decile)
    return {field: np.asarray(guess).item() for field, guess in guesses.items()}


def _blind_guess(parameter: Estimated, rng: np.random.Generator) -> float:
    low, high = parameter.allowed.low, parameter.allowed.high
    size = np.exp(rng.uniform(*np.log(_BLIND_SIZES)))
    if np.isfinite(low) and np.isfinite(high):
        return rng.uniform(low, high)
    if np.isfinite(low) or np.isfinite(high):
        return low + size if np.isfinite(low) else high - size
    return size if rng.random() < 0.8 else -size


def _inside(values: Any, parameter: Estimated, size: Any) -> Any:
    """Values kept off the bounds, where the optimiser's coordinates have no slope."""
    low, high = parameter.allowed.low, parameter.allowed.high
    margin = 0.02 * np.minimum(high - low, size)
    return np.clip(values, low + margin, high - margin)


def _nearest(basis: np.ndarray, active: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Anchor values `[pattern, group, anchor]` closest to values `[group, trial, pattern]`."""
    gram = basis @ basis.mT + np.eye(basis.shape[1]) * ~active[:, None]
    return np.moveaxis(np.linalg.solve(gram, basis @ patterns), -1, 0)


def _possible_difference(specification: Specification, batch: Batch, t0: Any, usual: Any) -> Any:
    """The `d` nearest to its usual guess that leaves time for the fastest of each response."""
    for parameter in specification.estimated:
        t0 = _inside(t0, parameter, t0) if parameter.field == "t0" else t0
    upper, lower = (
        batch.rt.min(1, where=batch.real & (batch.choice == code), initial=np.inf)
        for code in (1, 0)
    )
    low, high = 2 * np.maximum(t0 - upper, -t0), 2 * np.minimum(lower - t0, t0)
    margin = 0.25 * (high - low)
    return np.where(
        (low < 0) & (high > 2 * usual), usual, np.clip(usual, low + margin, high - margin)
    )


def candidates(
    specification: Specification, batch: Batch, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Anchor values `[group, candidate, anchor]` to start from, and a typical size for each."""
    rng, times = np.random.default_rng(0), _times(batch.rt, batch.real)
    fixed = _fixed_fields(specification)
    delays = [share * times.fastest for share in (0.85, 0.5, 0.97, 0.2)]
    if fixed.get("lapse") != 0:
        # Lapses may explain the fastest responses, and each count of them is a local optimum.
        delays[1:1] = 0.9 * times.second_percentile, 0.9 * times.first_decile
    sign = 2.0 * batch.choice - 1
    patterns = np.stack([np.ones_like(sign), sign], axis=-1)
    projections = [_nearest(own.basis, own.active, patterns) for own in batch.anchors]
    rows, sizes = [], []
    for k in range(count):
        t0 = fixed.get("t0", delays[k % len(delays)])
        guesses = _guesses(specification, times, t0)
        if "d" in specification.fields.values():
            guesses["d"] = _possible_difference(specification, batch, t0, guesses["d"])
        row, row_sizes = [], []
        for parameter, (level, signed) in zip(specification.estimated, projections, strict=True):
            guess, init = guesses.get(parameter.field or ""), parameter.free.init
            if init is not None and (guess is None or k % 2 == 0):
                guess = init
            elif guess is None:
                guess = _blind_guess(parameter, rng)
            by_choice = guess is guesses["v"]
            if k and guess is not t0 and guess is not guesses["d"]:
                guess = guess * np.exp(_JITTER * rng.normal())
            guess = np.broadcast_to(guess, len(level))[:, None]
            size = np.where(guess == 0, 1.0, np.abs(guess))
            if parameter.free.link in ("log", "logit"):
                guess = guess * (sign.mean(1, keepdims=True, where=batch.real) if by_choice else 1)
                row.append(level * parameter.link.forward(_inside(guess, parameter, size)))
                size = np.ones_like(size)
            else:
                row.append(_inside((signed if by_choice else level) * guess, parameter, size))
            row_sizes.append(np.broadcast_to(size, level.shape))
        rows.append(np.concatenate(row, axis=1))
        sizes.append(np.concatenate(row_sizes, axis=1))
    return np.stack(rows, axis=1), np.stack(sizes, axis=1)
