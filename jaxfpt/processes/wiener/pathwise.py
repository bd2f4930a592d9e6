"""Derivatives of sampled times, by implicit reparameterisation (Figurnov, Mohamed and Mnih 2018).

A draw moves with the parameters so as to keep its value of the distribution function, whichever
exact method made it. For a draw whose choice was left to chance, that function is the one over both
choices: the one given the choice would leave out the change in the choice's probability.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import chain_rule, elementwise, once
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import LOG_SQRT_2PI, log, magnitude, mills
from jaxfpt.processes.wiener.density import SERIES_SWITCH, SLOWEST_DECAY, sines
from jaxfpt.processes.wiener.law import WienerLaw
from jaxfpt.processes.wiener.unit import Unit
from jaxfpt.processes.wiener.unit_law import logit_of_cdf

# With three images for each boundary, this leaves an error of 1e-11 at the series switch.
_SINES = 6


def _short_time(u: Array, drift: Array, w: Array) -> list[Array | int]:
    """Derivatives in time, drift and start of the distribution function over both choices."""
    rate = once(1 / u)
    scale = once(jnp.sqrt(rate))
    speed = magnitude(drift)
    totals: list[Array | int] = [0, 0, 0]
    # For the upper boundary, the drift and the start enter with the other sign.
    for flip, x in ((1, w), (-1, 1 - w)):
        away = flip * drift
        for sign, image in ((1, x), (-1, 2 - x), (1, 2 + x)):
            exponent = ((x + away * u) ** 2 + (image - x) * (image + x)) * rate / 2
            bell = once(jnp.exp(-exponent - LOG_SQRT_2PI))
            ahead = image - speed * u
            near = bell * mills(magnitude(ahead) * scale)
            near = once(jnp.where(ahead < 0, jnp.exp(-away * x - speed * image) - near, near))
            far = once(bell * mills((image + speed * u) * scale))
            term, gap = near + far, jnp.where(drift < 0, -1, 1) * (far - near)
            totals[0] += sign * image * bell * rate * scale
            totals[1] += sign * (image * gap - flip * x * term)
            totals[2] += flip * (drift * gap - 2 * bell * scale) - sign * drift * term
    return totals


def _long_time(u: Array, drift: Array, w: Array) -> list[Array | int]:
    """The derivatives of `_short_time` from the large-time series, up to a common factor."""
    # Relative to the boundary that the drift points to, the other one's factor is exp(-|drift|).
    other = jnp.exp(-magnitude(drift))
    lower, upper = jnp.where(drift < 0, 1, other), jnp.where(drift < 0, other, 1)
    low = w <= 0.5
    sin, cos = sines(jnp.where(low, w, 1 - w), _SINES)
    q = once(jnp.exp(-SLOWEST_DECAY * u))
    totals: list[Array | int] = [0, 0, 0]
    for k in range(1, _SINES + 1):
        parity = (-1) ** (k - 1)
        s = jnp.where(low, 1, parity) * sin[k - 1]
        c = jnp.where(low, 1, -parity) * cos[k - 1]
        inverse = 1 / (drift * drift + (k * math.pi) ** 2)
        both, weight = lower + parity * upper, k * q ** (k * k - 1)
        by_drift = parity * upper - both * (w + drift * (u + 2 * inverse))
        totals[0] += weight * s * both / 2
        totals[1] -= weight * inverse * s * by_drift
        totals[2] -= weight * inverse * both * (k * math.pi * c - drift * s)
    return totals


def _velocities(u: Array, drift: Array, w: Array) -> tuple[Array, Array]:
    short = u < SERIES_SWITCH
    early = _short_time(jnp.where(short, u, SERIES_SWITCH), drift, w)
    late = _long_time(jnp.where(short, SERIES_SWITCH, u), drift, w)
    by_time, by_drift, by_start = (jnp.where(short, a, b) for a, b in zip(early, late, strict=True))
    slowness = once(-1 / by_time)
    return by_drift * slowness, by_start * slowness


@custom_jvp
def _either_choice(u: Array, drift: Array, w: Array) -> Array:
    return u


@partial(_either_choice.defjvp, symbolic_zeros=True)
def _either_choice_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    u = _either_choice(*primals)
    return u, chain_rule(u, elementwise(_velocities, u, *primals[1:]), tangents[1:])


def _given_choice(u: Array, unit: Unit, upper: Array) -> tuple[Array, Array]:
    logit, slope = elementwise(logit_of_cdf, log(u), unit, upper)
    return logit, slope / u


def differentiable(u: Array, unit: Unit, given: Array | None) -> Array:
    """Exact draws `u` from this unit problem, with their derivatives."""
    failed = jnp.isnan(u)
    u = jnp.where(failed, 1, lax.stop_gradient(u))
    if given is None:
        u = _either_choice(u, unit.drift, unit.start)
    else:
        u = implicit(_given_choice, u, unit, given)
    return jnp.where(failed, jnp.nan, u)


def differentiable_times(time: Array, scaled: WienerLaw) -> Array:
    """Exact response times with their derivatives, where `d` ties the delay to the choice.

    A change in the choice's probability then moves the times too, so it is the response time that
    keeps its value of the distribution function, and not the decision time.
    """
    failed = jnp.isnan(time)
    time = lax.stop_gradient(jnp.where(failed, scaled.t0 + scaled.scale, time))
    time = implicit(partial(elementwise, lambda time, law: law.logit_at(time)), time, scaled)
    return jnp.where(failed, jnp.nan, time)
