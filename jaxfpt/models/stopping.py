"""Ready-made models of the stop-signal task. Their go processes are races, as in `races.py`."""

import dataclasses

import numpy as np
from jax.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from jaxfpt import extend
from jaxfpt._checks import ABSENT
from jaxfpt.extend import POSITIVE, Parameter, Range
from jaxfpt.processes.race.race import Race
from jaxfpt.processes.stopping.ex_gaussian import ExGaussian
from jaxfpt.processes.stopping.stop_signal import StopSignal
from jaxfpt.processes.wiener.wald import Wald

# One person's trials often drive either part of a runner's spread towards 0.
_RESOLVED = Range(0.005, includes_low=True)
_FLOOR = 0.05
_GOING = {
    name: dataclasses.replace(x, searched=None if name == "mu" else _RESOLVED)
    for name, x in extend.parameters_of(ExGaussian).items()
}
_STOPPING = {
    # Far under the floor, the mean of the normal part no longer changes the distribution.
    "stop_mu": Parameter(POSITIVE, guess=0.18, searched=Range(_FLOOR, includes_low=True)),
    "stop_sigma": Parameter(POSITIVE, guess=0.03, searched=_RESOLVED, between_people=0.6),
    "stop_tau": Parameter(POSITIVE, guess=0.05, searched=_RESOLVED, between_people=0.6),
    "stop_floor": Parameter(extend.NOT_NEGATIVE),
    **{name: extend.parameters_of(StopSignal)[name] for name in ("tf", "gf")},
}
_FREE = "stop_mu", "stop_sigma", "stop_tau", "tf", "gf"


@extend.model(
    free=("mu", "sigma", "tau", *_FREE),
    parameters=_GOING | _STOPPING,
    accumulators=True,
    whole_trial=("ssd", *_STOPPING),
)
def stop_signal(
    mu: ArrayLike,
    sigma: ArrayLike,
    tau: ArrayLike,
    stop_mu: ArrayLike,
    stop_sigma: ArrayLike,
    stop_tau: ArrayLike,
    ssd: ArrayLike,
    tf: ArrayLike = 0.0,
    gf: ArrayLike = 0.0,
    stop_floor: ArrayLike = _FLOOR,
) -> StopSignal:
    """The ex-Gaussian race of BEESTS (Matzke and others 2013, 2017, 2019).

    Args:
        mu: The mean of the normal part of each go runner's time, along the last axis.
        sigma: Its standard deviation.
        tau: The mean of the exponential part.
        stop_mu: The `mu` of the stop runner. It and the later arguments have no such axis.
        stop_sigma: Its `sigma`.
        stop_tau: Its `tau`.
        ssd: The stop-signal delay; NaN or infinity on a go trial. A fit reads it from a column.
        tf: The probability of a trigger failure.
        gf: The probability of a go failure.
        stop_floor: The shortest stop-signal reaction time.

    Returns:
        A `StopSignal`. A fit derives `ssrt`, the stop runner's mean time.

    Example:
        >>> task = stop_signal([0.45, 0.75], 0.06, 0.09, 0.18, 0.03, 0.05, ssd=0.25)
        >>> withheld = task.logsf(jnp.inf)
    """
    go = Race(ExGaussian(mu, sigma, tau))
    return StopSignal(go, ExGaussian(stop_mu, stop_sigma, stop_tau, stop_floor), ssd, tf, gf)


@extend.model(
    free=("v", "a", "t0", *_FREE),
    parameters=extend.parameters_of(Wald) | _STOPPING,
    accumulators=True,
    whole_trial=("ssd", *_STOPPING),
)
def stop_signal_diffusion(
    v: ArrayLike,
    a: ArrayLike,
    t0: ArrayLike,
    stop_mu: ArrayLike,
    stop_sigma: ArrayLike,
    stop_tau: ArrayLike,
    ssd: ArrayLike,
    tf: ArrayLike = 0.0,
    gf: ArrayLike = 0.0,
    stop_floor: ArrayLike = _FLOOR,
    sa: ArrayLike = ABSENT,
) -> StopSignal:
    """A racing diffusion against an ex-Gaussian stop runner (Tanis and others 2024).

    `v`, `a`, `t0` and `sa` are those of `racing_diffusion`, and the rest those of `stop_signal`.

    Returns:
        A `StopSignal`. A fit derives `ssrt`, the stop runner's mean time.

    Example:
        >>> task = stop_signal_diffusion([3.5, 0.8], 1.0, 0.15, 0.18, 0.03, 0.05, ssd=0.25)
    """
    go = Race(Wald(v, a, t0, sa=sa))
    return StopSignal(go, ExGaussian(stop_mu, stop_sigma, stop_tau, stop_floor), ssd, tf, gf)


@extend.derived(of=stop_signal)
@extend.derived(of=stop_signal_diffusion)
def ssrt(
    stop_mu: np.ndarray, stop_sigma: np.ndarray, stop_tau: np.ndarray, stop_floor: float = _FLOOR
) -> np.ndarray:
    """The mean of an ex-Gaussian time above its floor."""
    z, k = (stop_floor - stop_mu) / stop_sigma, stop_sigma / stop_tau
    survival = ndtr(-z) + np.exp(k * (k / 2 - z) + log_ndtr(z - k))
    excess = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)
    return stop_floor + stop_tau + stop_sigma * excess / survival
