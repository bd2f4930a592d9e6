"""Ready-made models of conflict tasks. The upper boundary is the correct response."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import ABSENT, is_known
from jaxfpt.delays.distributions import MEAN, SD, TruncatedNormal
from jaxfpt.extend import NOT_NEGATIVE, POSITIVE, REAL, Parameter, Range, TimeSummary
from jaxfpt.extend.declarations import record
from jaxfpt.models.diffusions import from_start
from jaxfpt.processes.diffusion.process import START_SHAPE, Diffusion
from jaxfpt.processes.wiener.ddm import DDM

# Widths are in units of one item of the display, so the target reaches from -0.5 to 0.5.
_TARGET_EDGE = 0.5
_NARROWEST_SD = 0.001
_TYPICAL_SD = 1.5


def _perceptual_strength(times: TimeSummary) -> np.ndarray:
    """The drift at which a congruent trial is about 98% correct, in a typical decision time."""
    return times.fixed.get("sigma", 1.0) * np.sqrt(2 / times.decision_time)


def _shrinking_rate(times: TimeSummary) -> np.ndarray:
    """A rate at which the spotlight has closed on the target by the end of a typical decision."""
    return times.fixed.get("sd0", _TYPICAL_SD) / times.decision_time


_SPOTLIGHT = {
    **extend.parameters_of(DDM),
    "p": Parameter(REAL, guess=_perceptual_strength, in_evidence_units=True),
    "sd0": Parameter(POSITIVE, guess=_TYPICAL_SD),
    "rate": Parameter(NOT_NEGATIVE, guess=_shrinking_rate),
}
_CONGRUENCE = Parameter(
    Range(-1, 1, includes_low=True, includes_high=True), "conflict", name="congruence"
)


def _checked_congruence(congruence: ArrayLike) -> _checks.Real:
    """The congruence, with an error for an invalid concrete one, and NaN for a traced one.

    The model leaves it undeclared, so that a fit reads it from a column. Recording its range here
    makes the fit check that column.
    """
    record(_CONGRUENCE, congruence)
    value = _checks.checked("congruence", congruence, _CONGRUENCE.allowed)
    if _checks.can_refuse(value):
        return value
    return jnp.where(_CONGRUENCE.allowed.holds(value), value, jnp.nan)


@extend.model(free=("p", "a", "sd0", "rate", "t0"), parameters=_SPOTLIGHT)
def shrinking_spotlight(
    p: ArrayLike,
    a: ArrayLike,
    sd0: ArrayLike,
    rate: ArrayLike,
    congruence: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
) -> Diffusion:
    """The shrinking spotlight model of the flanker task (White, Ratcliff and Starns 2011).

    Attention is a normal density centred on the target, with the standard deviation
    `sd = max(sd0 - rate t, 0.001)`. The target gets the share `u = 2 Phi(0.5 / sd) - 1` of it, and
    the flankers get the rest. Data often determine `sd0 / rate` much better than either alone.

    Args:
        p: Perceptual strength: the drift when all attention is on the target.
        a: Distance between the boundaries.
        sd0: The spotlight's standard deviation at the start, in widths of one item.
        rate: How much that standard deviation shrinks each second.
        congruence: 1 for congruent flankers, -1 for incongruent ones, and 0 for neutral ones. A
            fit reads it from the column of this name.
        w: Start, as a fraction of `a` above the lower boundary.
        t0: Non-decision time.
        sigma: Noise.
        sv: Standard deviation of a normal drift across trials.
        sw: Width of a uniform start across trials, centred on `w` and in its units.
        st0: Width of a uniform non-decision time across trials, from `t0` to `t0 + st0`.

    Returns:
        A `Diffusion` with the drift `p (u + congruence (1 - u))`, whose upper boundary is the
        correct response.

    Example:
        >>> model = shrinking_spotlight(p=4.0, a=1.2, sd0=1.8, rate=18.0, congruence=-1, t0=0.3)
        >>> print(f"{model.drift(0.0, 0.0):.2f} {model.drift(0.0, 0.2):.2f}")
        -2.25 4.00
    """
    congruence = _checked_congruence(congruence)
    _checks.common_shape(
        p=p, a=a, sd0=sd0, rate=rate, congruence=congruence, w=w, t0=t0, sigma=sigma
    )

    # The target has all the attention, to rounding, well before `sd` reaches its floor. So the
    # drift has no corner there to declare in `jumps`.
    def drift(_: Array, t: Array) -> ArrayLike:
        sd = jnp.maximum(sd0 - rate * t, _NARROWEST_SD)
        on_target = erf(_TARGET_EDGE / (math.sqrt(2) * sd))
        return p * (on_target + congruence * (1 - on_target))

    return Diffusion(drift, sigma, a / 2, -(a / 2), **from_start(a, w, t0, sv, sw, st0))


def _automatic_peak(times: TimeSummary) -> np.ndarray:
    """An amplitude of about a tenth of the distance between the boundaries."""
    return 0.25 * times.fixed.get("sigma", 1.0) * np.sqrt(times.decision_time)


def _automatic_time(times: TimeSummary) -> np.ndarray:
    return 0.4 * times.decision_time


# A likelihood may rise for ever, as the automatic process becomes a jump or a steady drift.
_FITTED_TAUS = Range(0.005, 1, includes_low=True, includes_high=True)
_DMC = {
    **extend.parameters_of(DDM),
    "amplitude": Parameter(REAL, "conflict", _automatic_peak, in_evidence_units=True),
    "tau": Parameter(POSITIVE, guess=_automatic_time, fitted=_FITTED_TAUS),
    "t0": MEAN,
    "sd_t0": SD,
    "start_shape": START_SHAPE,
    # Under 2, the drift would be infinite at the start.
    "shape": Parameter(Range(2, includes_low=True), guess=2.5),
}


@extend.model(free=("v", "a", "amplitude", "tau", "t0", "sd_t0", "start_shape"), parameters=_DMC)
def dmc(
    v: ArrayLike,
    a: ArrayLike,
    amplitude: ArrayLike,
    tau: ArrayLike,
    t0: ArrayLike = 0.0,
    sd_t0: ArrayLike = ABSENT,
    start_shape: ArrayLike = math.inf,
    shape: ArrayLike = 2.0,
    sigma: ArrayLike = 1.0,
) -> Diffusion:
    """The diffusion model for conflict tasks (Ulrich, Schröter, Leuthold and Birngruber 2015).

    A controlled process with a constant drift is joined by an automatic one, whose mean rises to
    `amplitude` at the time `(shape - 1) tau` and then dies away. In a fit, the amplitude's formula
    is by default `"0 + congruence"`. That column is 1 if a trial is congruent and otherwise -1.

    Args:
        v: The drift of the controlled process, positive towards the correct response.
        a: Distance between the boundaries, which is twice the `b` of the paper and of dRiftDM.
        amplitude: The peak of the automatic process. Its sign is the congruence.
        tau: The time scale of the automatic process, in seconds.
        t0: The mean of a normal non-decision time, which is truncated at 0.
        sd_t0: Its standard deviation.
        start_shape: The start is Beta(`start_shape`, `start_shape`) between the boundaries. It is
            at least 1, which is uniform. If it is infinite, every trial starts in the middle.
        shape: The shape of the automatic process's gamma function, which is at least 2.
        sigma: Noise.

    Returns:
        A `Diffusion` whose upper boundary is the correct response. Its drift is `v` plus the slope
        of `amplitude exp(-t / tau) (t e / ((shape - 1) tau))^(shape - 1)`.

    Example:
        >>> model = dmc(4.0, 1.0, amplitude=-0.1, tau=0.05, t0=0.3, sd_t0=0.03, start_shape=5.0)
        >>> print(f"{model.drift(0.0, 0.05):.2f}")
        4.00
    """
    power = shape - 1

    def drift(_: Array, t: Array) -> ArrayLike:
        x = t / tau
        exponent = power * (1 - jnp.log(power)) - x
        if not is_known(shape, 2):
            exponent += (power - 1) * jnp.log(x)
        return v + amplitude / tau * (jnp.exp(exponent) * (power - x))

    variability: dict[str, Any] = {"t0": t0}
    if not is_known(sd_t0, 0):
        variability = {"delay": TruncatedNormal(t0, sd_t0)}
    if not is_known(start_shape, math.inf):
        variability |= {"sx0": a, "start_shape": start_shape}
    return Diffusion(drift, sigma, a / 2, -(a / 2), **variability)
