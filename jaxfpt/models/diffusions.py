"""Ready-made models that return a `Diffusion`.

The two-choice models extend `DDM`, and share all its parameters but `d`. Position is measured from
midway between the boundaries, and a `leak` pulls it back there: the drift is `v - leak * x`. A
negative leak pushes it away.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import extend
from jaxfpt._checks import ABSENT, as_numbers, is_known, owned
from jaxfpt.extend import NOT_NEGATIVE, POSITIVE, REAL, Parameter, Range, TimeSummary
from jaxfpt.processes.diffusion.linear_boundaries import closing
from jaxfpt.processes.diffusion.process import Diffusion
from jaxfpt.processes.wiener.ddm import DDM, check_start_range
from jaxfpt.processes.wiener.parameters import RATE


def _gentle_rate(times: TimeSummary) -> np.ndarray:
    """A rate that changes things only gently over a typical decision."""
    return 0.5 / times.decision_time


def _collapse_time(times: TimeSummary) -> np.ndarray:
    return 2 * times.decision_time


def _never(times: TimeSummary) -> np.ndarray:
    return 1000 * times.slowest


_TWO_CHOICES = {
    **extend.parameters_of(DDM),
    "leak": Parameter(REAL, guess=_gentle_rate, inert=0.0),
    "gain": Parameter(NOT_NEGATIVE, guess=_gentle_rate, inert=0.0),
    "rate": RATE,
    "scale": Parameter(POSITIVE, guess=_collapse_time, inert=_never),
    # Towards 0 the boundaries start infinitely far apart, and towards infinity they become a
    # deadline at the slowest response. Real data often rise for ever in one of those directions.
    "shape": Parameter(POSITIVE, guess=2.0, searched=Range(0.75, 10, True, True)),
}


def _drift(v: ArrayLike, leak: ArrayLike) -> Callable[[Array, Array], ArrayLike]:
    """With no leak given, the drift does not mention the position, which allows shortcuts."""
    return (lambda x, _: v) if leak is ABSENT else (lambda x, _: v - leak * x)


def from_start(
    a: ArrayLike, w: ArrayLike, t0: ArrayLike, sv: ArrayLike, sw: ArrayLike, st0: ArrayLike
) -> dict[str, Any]:
    """The fields of a `Diffusion` for these parameters of a `DDM`, with 0 midway."""
    check_start_range(w, sw)
    sx0 = ABSENT if is_known(sw, 0) else a * sw
    return {"x0": a * (w - 0.5), "t0": t0, "sv": sv, "sx0": sx0, "st0": st0}


def _between(
    share: Callable[[Array], Any],
    v: ArrayLike,
    a: ArrayLike,
    leak: ArrayLike,
    sigma: ArrayLike,
    start: dict[str, Any],
) -> Diffusion:
    """A process whose boundaries are at `share(t)` of their first distance."""

    def upper(t: Array) -> ArrayLike:
        return a / 2 * share(t)

    def lower(t: Array) -> ArrayLike:
        return -(a / 2 * share(t))

    return Diffusion(_drift(v, leak), sigma, upper, lower, **start)


@extend.model(free=("v", "a", "leak", "t0"), parameters=_TWO_CHOICES)
def leaky(
    v: ArrayLike,
    a: ArrayLike,
    leak: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
) -> Diffusion:
    """A leaky accumulator between constant boundaries: an Ornstein-Uhlenbeck process.

    Args:
        v: Drift midway between the boundaries, positive towards the upper one.
        a: Distance between the boundaries.
        leak: The rate at which the position decays towards the middle.
        w: Start, as a fraction of `a` above the lower boundary.
        t0: Non-decision time.
        sigma: Noise.
        sv: Standard deviation of a normal drift across trials.
        sw: Width of a uniform start across trials, centred on `w` and in its units.
        st0: Width of a uniform non-decision time across trials, from `t0` to `t0 + st0`.

    Returns:
        A `Diffusion` with the drift `v - leak * x`.

    Example:
        >>> model = leaky(v=1.0, a=2.0, leak=1.5, t0=0.3)
    """
    return _between(lambda _: 1, v, a, leak, sigma, from_start(a, w, t0, sv, sw, st0))


@extend.model(free=("v", "a", "rate", "t0"), parameters=_TWO_CHOICES)
def linear_collapse(
    v: ArrayLike,
    a: ArrayLike,
    rate: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = ABSENT,
    sigma: ArrayLike = 1.0,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
) -> Diffusion:
    """Boundaries that close in along straight lines. The other arguments are those of `leaky`.

    Without `leak` and `sw`, the law is closed and the draws are exact, at nearly a `DDM`'s speed.

    Args:
        rate: The share of their first distance that the boundaries lose each second.

    Returns:
        A `Diffusion` with boundaries `a (1 - rate t)` apart, which meet at `t = 1 / rate`.

    Example:
        >>> model = linear_collapse(v=1.0, a=2.0, rate=0.4, t0=0.3)
    """
    upper, lower = (closing(side * a / 2, owned(as_numbers("rate", rate))) for side in (1, -1))
    return Diffusion(_drift(v, leak), sigma, upper, lower, **from_start(a, w, t0, sv, sw, st0))


@extend.model(free=("v", "a", "rate", "t0"), parameters=_TWO_CHOICES)
def exponential_collapse(
    v: ArrayLike,
    a: ArrayLike,
    rate: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = ABSENT,
    sigma: ArrayLike = 1.0,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
) -> Diffusion:
    """Boundaries that close in exponentially. The other arguments are those of `leaky`.

    Args:
        rate: The rate of the collapse, per second.

    Returns:
        A `Diffusion` with boundaries `a exp(-rate t)` apart.

    Example:
        >>> model = exponential_collapse(v=1.0, a=2.0, rate=0.8, t0=0.3)
    """
    start = from_start(a, w, t0, sv, sw, st0)
    return _between(lambda t: jnp.exp(-(rate * t)), v, a, leak, sigma, start)


@extend.model(free=("v", "a", "scale", "shape", "t0"), parameters=_TWO_CHOICES)
def weibull_collapse(
    v: ArrayLike,
    a: ArrayLike,
    scale: ArrayLike,
    shape: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = ABSENT,
    sigma: ArrayLike = 1.0,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
) -> Diffusion:
    """Boundaries that close in along a Weibull curve. The other arguments are those of `leaky`.

    Args:
        scale: The decision time by which their distance has fallen to `a / e`.
        shape: Over 1 the collapse comes late and suddenly, and under 1 early.

    Returns:
        A `Diffusion` with boundaries `a exp(-(t / scale)^shape)` apart.

    Example:
        >>> model = weibull_collapse(v=1.0, a=2.0, scale=1.5, shape=3.0, t0=0.3)
    """

    def share(t: Array) -> Array:
        return jnp.exp(-jnp.exp(shape * (jnp.log(t) - jnp.log(scale))))

    return _between(share, v, a, leak, sigma, from_start(a, w, t0, sv, sw, st0))


@extend.model(free=("v", "a", "gain", "t0"), parameters=_TWO_CHOICES)
def urgency(
    v: ArrayLike,
    a: ArrayLike,
    gain: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = ABSENT,
    sigma: ArrayLike = 1.0,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
) -> Diffusion:
    """The evidence so far, times an urgency `1 + gain t`, against constant boundaries.

    With a strong leak it is the urgency-gating model of Cisek, Puskas and El-Murr (2009). The
    other arguments are those of `leaky`.

    Args:
        gain: How much the urgency rises each second.

    Returns:
        A `Diffusion` of the evidence itself, between boundaries `a / (1 + gain t)` apart.

    Example:
        >>> model = urgency(v=1.0, a=2.0, gain=1.0, t0=0.3, leak=4.0)
    """
    start = from_start(a, w, t0, sv, sw, st0)
    return _between(lambda t: 1 / (1 + gain * t), v, a, leak, sigma, start)


# A neuron's starting values come from the inverse Gaussian, its distribution if it has no leak.


def _interval(times: TimeSummary) -> np.ndarray:
    return np.maximum(times.mean - times.non_decision, 1e-9)


def _current(times: TimeSummary) -> np.ndarray:
    return 1.25 * times.fixed.get("threshold", 1.0) / _interval(times)


def _membrane_leak(times: TimeSummary) -> np.ndarray:
    return 0.5 / _interval(times)


def _membrane_noise(times: TimeSummary) -> np.ndarray:
    variation = np.maximum(times.sd / _interval(times), 0.01)
    return times.fixed.get("threshold", 1.0) * variation / np.sqrt(_interval(times))


_NEURON = {
    "current": Parameter(REAL, guess=_current, in_evidence_units=True),
    # With a negative leak, an interval might never end.
    "leak": Parameter(REAL, guess=_membrane_leak, fitted=NOT_NEGATIVE),
    "sigma": Parameter(POSITIVE, guess=_membrane_noise, in_evidence_units=True),
    "threshold": Parameter(POSITIVE, guess=1.0, in_evidence_units=True),
    "t0": _TWO_CHOICES["t0"],
}


@extend.model(free=("current", "leak", "sigma"), parameters=_NEURON, one_boundary=True)
def integrate_and_fire(
    current: ArrayLike,
    leak: ArrayLike,
    sigma: ArrayLike,
    threshold: ArrayLike = 1.0,
    t0: ArrayLike = 0.0,
) -> Diffusion:
    """The interval between the spikes of a leaky integrate-and-fire neuron.

    Args:
        current: The input, which is the drift of the potential at its reset value of 0.
        leak: One over the membrane's time constant.
        sigma: Noise.
        threshold: The potential at which the neuron fires.
        t0: The refractory time, for which the potential rests after a spike.

    Returns:
        A `Diffusion` with one boundary and the drift `current - leak * x`.

    Example:
        >>> neuron = integrate_and_fire(current=60.0, leak=50.0, sigma=2.0, t0=0.002)
    """
    return Diffusion(lambda x, _: current - leak * x, sigma, threshold, t0=t0)
