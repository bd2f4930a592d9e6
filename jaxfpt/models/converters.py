"""A `Diffusion` with unit noise from the parameters of HSSM's models, under HSSM's own names.

The conventions are those of ssm-simulators, which defines these models for HSSM. The boundaries
start at `-a` and `a`, and their clock starts with the decision, after the non-decision time. Each
converter is a ready-made model, and a fit estimates all its parameters unless some are fixed.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt.extend import Parameter, Range, TimeSummary
from jaxfpt.extend.models import REGISTRY
from jaxfpt.models.diffusions import leaky, linear_collapse, weibull_collapse
from jaxfpt.processes.diffusion.process import Diffusion

_LEAKY, _LINEAR, _WEIBULL = (
    REGISTRY[model.__name__].parameters for model in (leaky, linear_collapse, weibull_collapse)
)


def _guess(parameter: Parameter, times: TimeSummary) -> np.ndarray:
    """The starting value that one of our own parameters would have."""
    return np.asarray(parameter.guess(times) if callable(parameter.guess) else parameter.guess)


def _half_separation(times: TimeSummary) -> np.ndarray:
    return _guess(_LINEAR["a"], times) / 2


def _gentle_angle(times: TimeSummary) -> np.ndarray:
    """An angle at which the boundaries are still apart at the slowest response."""
    height = times.fixed.get("a", _half_separation(times))
    return np.arctan(height * _guess(_LINEAR["rate"], times))


_HSSM = {
    "v": _LINEAR["v"],
    "a": dataclasses.replace(_LINEAR["a"], guess=_half_separation),
    "z": _LINEAR["w"],
    "t": _LINEAR["t0"],
    # A negative angle is refused by `from_hssm_angle` itself, which can say what to do instead.
    "theta": Parameter(
        Range(-math.pi / 2, math.pi / 2),
        guess=_gentle_angle,
        fitted=Range(0, math.pi / 2, includes_low=True),
        inert=0.0,
    ),
    "alpha": _WEIBULL["shape"],
    "beta": _WEIBULL["scale"],
    "g": _LEAKY["leak"],
}


def _refuse_widening(theta: ArrayLike) -> None:
    """Raise an error for a concrete negative angle. A traced one gives NaN, by its rate."""
    if _checks.can_refuse(theta) and (negative := np.asarray(theta) < 0).any():
        offender = _checks.first_offender(np.asarray(theta), negative)
        raise ValueError(
            f"theta must be at least 0, but is {offender}. With a negative theta the boundaries "
            "move apart, and a trial may never end, so that model needs a horizon: use "
            "Diffusion(v, upper=lambda time: a - time * jnp.tan(theta), "
            "lower=lambda time: time * jnp.tan(theta) - a, x0=a * (2 * z - 1), t0=t, horizon=20.0)"
        )


def _tangent(theta: ArrayLike) -> Array | np.ndarray:
    """The tangent, in NumPy unless given a JAX array, so that it stays concrete under `jit`."""
    return jnp.tan(theta) if isinstance(theta, Array) else np.tan(np.asarray(theta))


@extend.model(free=("v", "a", "z", "t", "theta"), parameters=_HSSM)
def from_hssm_angle(
    v: ArrayLike, a: ArrayLike, z: ArrayLike, t: ArrayLike, theta: ArrayLike
) -> Diffusion:
    """Make a `linear_collapse` from the parameters of HSSM's `angle` model.

    Args:
        v: Drift.
        a: Half the distance between the boundaries at the start.
        z: Start, as a fraction of the whole distance.
        t: Non-decision time.
        theta: The angle of the collapse in radians, from 0 up to pi / 2. Each boundary moves
            inwards by `tan(theta)` each second.

    Returns:
        The same model as a `Diffusion`, whose boundaries meet at the decision time
        `a / tan(theta)`.

    Raises:
        ValueError: If `theta` is negative, which HSSM allows down to -0.1. The boundaries then
            move apart, and the message gives a `Diffusion` with a horizon to use instead. A traced
            negative `theta` gives NaN.

    Example:
        >>> model = from_hssm_angle(v=1.0, a=1.5, z=0.5, t=0.3, theta=np.pi / 4)
        >>> print(f"{model.upper(1.0):.1f}")
        0.5
    """
    _refuse_widening(theta)
    return linear_collapse(v, 2 * a, rate=_tangent(theta) / a, w=z, t0=t)


@extend.model(free=("v", "a", "z", "t", "alpha", "beta"), parameters=_HSSM)
def from_hssm_weibull(
    v: ArrayLike, a: ArrayLike, z: ArrayLike, t: ArrayLike, alpha: ArrayLike, beta: ArrayLike
) -> Diffusion:
    """Make a `weibull_collapse` from the parameters of HSSM's `weibull` model.

    Args:
        v: Drift.
        a: Half the distance between the boundaries at the start.
        z: Start, as a fraction of the whole distance.
        t: Non-decision time.
        alpha: The shape of the collapse. Over 1 it comes late and suddenly, and under 1 early.
        beta: Its scale: the decision time by which the boundaries have fallen to `a / e`.

    Returns:
        The same model as a `Diffusion`, with boundaries `a exp(-(time / beta)^alpha)` either side
        of the middle.

    Example:
        >>> model = from_hssm_weibull(v=1.0, a=1.0, z=0.5, t=0.3, alpha=3.0, beta=1.5)
        >>> print(f"{model.upper(1.5):.3f}")
        0.368
    """
    return weibull_collapse(v, 2 * a, scale=beta, shape=alpha, w=z, t0=t)


@extend.model(free=("v", "a", "z", "g", "t"), parameters=_HSSM)
def from_hssm_ornstein(
    v: ArrayLike, a: ArrayLike, z: ArrayLike, g: ArrayLike, t: ArrayLike
) -> Diffusion:
    """Make a `leaky` accumulator from the parameters of HSSM's `ornstein` model.

    Args:
        v: Drift midway between the boundaries.
        a: Half the distance between the boundaries.
        z: Start, as a fraction of the whole distance.
        g: The leak. A positive one pulls the position towards the middle, and a negative one
            pushes it away.
        t: Non-decision time.

    Returns:
        The same model as a `Diffusion`, with the drift `v - g * x`.

    Example:
        >>> model = from_hssm_ornstein(v=1.0, a=1.0, z=0.5, g=0.5, t=0.3)
        >>> print(f"{model.drift(1.0, 0.0):.1f}")
        0.5
    """
    return leaky(v, 2 * a, leak=g, w=z, t0=t)
