"""The density of the unit problem with a uniform start, at one decision time.

Each image of the short-time series is a line times a Gaussian in the start, so its mean has a
closed form. The long-time series is smooth in the start, and a short Gauss rule averages it.
Both return the density times `exp(-shift)`, which the caller picks to keep it in range.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla.lanes import chain_rule, once
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics.quadrature import add_up, gauss_legendre
from jaxfpt.numerics.special import epsilon, magnitude, mills
from jaxfpt.processes.wiener.density import SLOWEST_DECAY, sine_series
from jaxfpt.processes.wiener.unit import Unit, or_zero, side

# At this time, the images and sines that are kept leave a relative error of about 1e-9.
SWITCH = 0.1
_SINES = 7
_START_NODES = 8


@jax.jit
def short_time(u: Array, unit: Unit, upper: Array, shift: Array) -> Array:
    """For times before the series switch."""
    view = side(unit, upper)
    width, variance = or_zero(unit.start_range, u), or_zero(unit.drift_variance, u)
    spread = 1 + variance * u
    rate, sharpness = once(1 / u), once(1 / jnp.sqrt(u * spread))
    span = width * sharpness
    per_span = u * spread * sharpness / jnp.where(width > 0, width, 1)

    def image(k: int) -> Array:
        """The mean over starts of the image at x + 2k."""
        centre = -u * (view.away + 2 * k * variance)  # of the Gaussian, as a position of the image

        def end(x: Array) -> tuple[Array, Array, Array]:
            """The image's position, its score under the Gaussian, and the Gaussian's height."""
            exponent = -(((x + view.away * u) * sharpness) ** 2) / 2 - 2 * k * (k + x) * rate
            return x + 2 * k, (x + 2 * k - centre) * sharpness, jnp.exp(exponent - shift)

        (r1, z1, e1), (r2, z2, e2) = end(view.distance - width / 2), end(view.distance + width / 2)
        # The closed form cancels over a narrow range. The trapezoid rule with its end correction is
        # then exact to the fourth power of that narrowness, and is smooth down to no range at all.
        slopes = e2 * (width - r2 * z2 * span) - e1 * (width - r1 * z1 * span)
        corrected = (r1 * e1 + r2 * e2) / 2 - slopes / 12
        if unit.start_range is None:
            return corrected
        # The peak counts only where it is in range, and there it is far below this cap.
        peak = jnp.exp(jnp.minimum(2 * k * (view.away + k * variance) - shift, 30))
        area = (
            jnp.where(z1 < 0, -e1, e1) * mills(magnitude(z1))
            - jnp.where(z2 < 0, -e2, e2) * mills(magnitude(z2))
            + jnp.where((z1 < 0) & (z2 >= 0), math.sqrt(2 * math.pi) * peak, 0)
        )
        closed = (u * spread * sharpness * (e1 - e2) + centre * area) * per_span
        return once(jnp.where(span * (1 + jnp.abs(z2)) < epsilon(u) ** 0.1, corrected, closed))

    # The image at x + 2 matters only beside the boundary, where it cancels that at x - 2. Their
    # ratio at the middle of the range will do for it.
    x = view.distance
    twin = 1 - (2 + x) / (2 - x) * jnp.exp(-4 * x * rate)
    return (image(0) + twin * image(-1)) * rate * sharpness / math.sqrt(2 * math.pi)


@jax.jit
def _long_time_and_slopes(
    u: Array, unit: Unit, upper: Array, shift: Array
) -> tuple[Array, Array, Unit]:
    variance = or_zero(unit.drift_variance, u)
    shrink = once(1 / (1 + variance * u))
    nodes, weights = gauss_legendre(1 if unit.start_range is None else _START_NODES, shrink * shift)
    start = unit.start + or_zero(unit.start_range, u) * (nodes - 0.5)
    view = side(unit._replace(start=start), upper)
    x, away = view.distance, view.away
    exponent = (x * (variance * x / 2 - away) - away * away * u / 2) * shrink - SLOWEST_DECAY * u
    height = weights * jnp.exp(exponent - shift)
    waves, waves_u, waves_x = sine_series(view, once(jnp.exp(-SLOWEST_DECAY * u)), _SINES)

    def mean(factor: Array) -> Array:
        return add_up(factor * height) * math.pi * jnp.sqrt(shrink)

    miss, lean = (x + away * u) * shrink, (variance * x - away) * shrink
    by_start = jnp.where(upper, -1, 1) * (waves_x + lean * waves)
    slopes = Unit(
        drift=jnp.where(upper, 1, -1) * mean(miss * waves),
        start=mean(by_start),
        drift_variance=mean((miss * miss - u * shrink) / 2 * waves),
        start_range=mean((nodes - 0.5) * by_start),
    )
    return mean(waves), mean(waves_u - (lean * lean + variance * shrink) / 2 * waves), slopes


@custom_jvp
def long_time(u: Array, unit: Unit, upper: Array, shift: Array) -> Array:
    """For times from the series switch on. `shift` must be a constant."""
    return _long_time_and_slopes(u, unit, upper, shift)[0]


@partial(long_time.defjvp, symbolic_zeros=True)
def _long_time_jvp(
    primals: tuple[Array, Unit, Array, Array], tangents: tuple[Array, Unit, Array, Array]
) -> tuple[Array, Array]:
    value, by_time, slopes = _long_time_and_slopes(*primals)
    return value, chain_rule(value, (by_time, *slopes), (tangents[0], *tangents[1]))
