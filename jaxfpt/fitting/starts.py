"""Starting values from the data."""

from typing import Any

import numpy as np

from jaxfpt.fitting.coordinates import Anchors
from jaxfpt.fitting.specification import Estimated, Specification

# Spread of the log of the factor by which starts after the first are disturbed.
_JITTER = 0.3
# A parameter that nothing is known of is tried over this range of sizes.
_BLIND_SIZES = (0.03, 30.0)


def is_blind(parameter: Estimated) -> bool:
    """Whether neither the user nor the data suggest a value."""
    return parameter.free.init is None and parameter.field not in _FIELDS


def _field_guesses(rt: np.ndarray, choice: np.ndarray, t0: float, sigma: float) -> dict[str, Any]:
    """Rough moment estimates of a diffusion model's fields; the drift is one for each trial."""
    decision = max(1.2 * (float(np.median(rt)) - t0), 0.05 * float(np.median(rt)))
    # The mean time is (a / 2 sigma)^2 tanh(m) / m, and a typical accuracy puts that ratio at 3/4.
    a = 2 * sigma * np.sqrt(decision / 0.75)
    return {
        # Wald's identity: the mean distance covered is the drift times the mean time.
        "v": a * (choice - 0.5) / decision,
        "a": a,
        "w": 0.5,
        "t0": t0,
        "sv": sigma**2 / a,
        "sw": 0.2,
        "st0": 0.2 * float(np.median(rt)),
        "sigma": sigma,
        "lapse": 0.02,
        # The ready-made models change gently over a typical decision.
        **dict.fromkeys(("leak", "gain"), 0.5 / decision),
        "rate": 0.5 / max(float(rt.max()) - t0, decision),
        "scale": 2 * decision,
        "shape": 2.0,
        "threshold": 1.0,
    }


def _neuron_guesses(intervals: np.ndarray, threshold: float) -> dict[str, Any]:
    """From the inverse Gaussian distribution, which is that of a neuron with no leak."""
    mean = max(float(intervals.mean()), 1e-9)
    sigma = threshold * max(float(intervals.std()) / mean, 0.01) / np.sqrt(mean)
    return {"current": 1.25 * threshold / mean, "leak": 0.5 / mean, "sigma": sigma}


_FIELDS = frozenset({*_field_guesses(np.ones(1), np.ones(1), 0, 1), "current"})


def _blind_guess(parameter: Estimated, rng: np.random.Generator) -> float:
    low, high = parameter.allowed.low, parameter.allowed.high
    size = np.exp(rng.uniform(*np.log(_BLIND_SIZES)))
    if np.isfinite(low) and np.isfinite(high):
        return rng.uniform(low, high)
    if np.isfinite(low) or np.isfinite(high):
        return low + size if np.isfinite(low) else high - size
    return size if rng.random() < 0.8 else -size


def _inside(values: Any, parameter: Estimated, size: float) -> Any:
    """Values kept off the bounds, where the optimiser's coordinates have no slope."""
    low, high = parameter.allowed.low, parameter.allowed.high
    margin = 0.02 * min(high - low, size)
    return np.clip(values, low + margin, high - margin)


def candidates(
    specification: Specification,
    anchors: list[Anchors],
    rt: np.ndarray,
    choice: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of anchor values to start from, and a typical size for each entry."""
    rng = np.random.default_rng(0)
    fixed = {specification.fields.get(name): value for name, value in specification.fixed.items()}
    delays = list(rt.min() * np.array([0.85, 0.5, 0.97, 0.2]))
    if fixed.get("lapse") != 0:
        # Lapses may explain the fastest responses, and each count of them is a local optimum.
        delays[1:1] = 0.9 * np.quantile(rt, [0.02, 0.1])
    projections = [np.linalg.pinv(own.basis.T) for own in anchors]
    rows, sizes = [], []
    for k in range(count):
        t0 = fixed.get("t0", delays[k % len(delays)])
        guesses = _field_guesses(rt, choice, t0, fixed.get("sigma", 1.0))
        if "current" in specification.fields.values():
            guesses.update(
                _neuron_guesses(
                    rt - t0 * ("t0" in specification.fields), fixed.get("threshold", 1.0)
                )
            )
        row, row_sizes = [], []
        for parameter, project in zip(specification.estimated, projections, strict=True):
            guess, init = guesses.get(parameter.field or ""), parameter.free.init
            if init is not None and (guess is None or k % 2 == 0):
                guess = init
            elif guess is None:
                guess = _blind_guess(parameter, rng)
            if k and guess is not t0:
                guess = guess * np.exp(_JITTER * rng.normal())
            size = float(np.mean(np.abs(guess))) or 1.0
            if parameter.free.link in ("log", "logit"):
                guess, size = parameter.link.forward(_inside(np.mean(guess), parameter, size)), 1.0
                row.append(project @ np.broadcast_to(guess, rt.shape))
            else:
                row.append(_inside(project @ np.broadcast_to(guess, rt.shape), parameter, size))
            row_sizes.append(np.full(len(project), size))
        rows.append(np.concatenate(row))
        sizes.append(np.concatenate(row_sizes))
    return np.array(rows), np.array(sizes)
