"""The density of a correlated race, which is that of Brownian motion leaving a wedge.

In coordinates in which the noise is independent, the two boundaries meet at the angle
`alpha = arccos(-rho)`. The density is a sum over images of the start, plus an integral for the
diffraction at the corner, which vanishes where `pi / alpha` is a whole number. Far in the right
tail those terms cancel, and the wedge's series of Bessel functions takes over.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxfpt._xla.lanes import lane_shape, once, patch, patch_few_with_slopes, with_rank
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics.normal import by_precision, mills_decline
from jaxfpt.numerics.quadrature import gauss_legendre, leading
from jaxfpt.numerics.special import LOG_SQRT_2PI, expm1, log, log_of_positive, magnitude, mills

STRONGEST = 0.99
# The turns by 2 alpha of the nearest images, and of the others that a narrow wedge has.
_NEAR, _FAR = [-2, -1, 0, 1], [*range(-12, -2), *range(2, 12)]
_NODES, _REACH = 48, 26.0
_ORDERS, _POWERS, _POSITIONS = 4, 64, 32


class Wedge(NamedTuple):
    """A race with unit noise. The start is at `(x, height)`, above the winner's boundary."""

    alpha: Array
    x: Array
    height: Array
    along: Array  # the drift in x
    towards: Array  # the winner's drift

    @classmethod
    def of(cls, v: tuple[Array, Array], a: tuple[Array, Array], rho: Array) -> "Wedge":
        """From the drifts and the distances of the winner and of the loser."""
        kappa = jnp.sqrt(1 - rho**2)
        x, along = (a[1] - rho * a[0]) / kappa, (rho * v[0] - v[1]) / kappa
        return cls(jnp.arccos(-rho), x, a[0], along, v[0])


class _Waves(NamedTuple):
    """Terms `weight * J(cosine)` of the density, on a first axis."""

    weight: Array
    cosine: Array


def _edges(alpha: Array, theta: Array) -> list[tuple[Array, Array]]:
    """The turn of the image nearest to pi, and how far inside it lies; and likewise for -pi.

    An image enters there with a kink, which the diffraction cancels. Both go by these numbers, so
    that their one-sided slopes agree.
    """
    turns = [lax.stop_gradient(jnp.round((np.pi + x) / (2 * alpha))) for x in (-theta, theta)]
    return [(k, np.pi + x - 2 * alpha * k) for k, x in zip(turns, (-theta, theta), strict=True)]


def _images(alpha: Array, theta: Array, turns: list[int]) -> _Waves:
    j, ((last, above), (first, below)) = leading(turns, theta), _edges(alpha, theta)
    inside = (j < last + (above > 0)) & (-j < first + (below > 0))
    angle = theta + 2 * alpha * j
    return _Waves(jnp.where(inside, jnp.sin(angle), 0), jnp.where(inside, jnp.cos(angle), -1))


def _diffraction(alpha: Array, theta: Array) -> _Waves:
    """Gauss nodes in u, and one more term at u = 0 that restores what they miss of its peak."""
    nu, (y, share) = np.pi / alpha, gauss_legendre(_NODES, theta)
    u, step = _REACH * y**3 / nu, 3 * _REACH * y**2 * share / nu
    weight, missed = jnp.zeros(()).astype(u.dtype), jnp.zeros_like(theta)
    for sign, (_, gap) in zip((1, -1), _edges(alpha, theta), strict=True):
        width = 2 * jnp.where(gap > 0, 1, -1) * jnp.sin(nu * gap / 2)
        # This is sinh(nu u) / (cosh(nu u) - cos(nu gap)), less its limit of 1.
        decay, rest = jnp.exp(-nu * u), -expm1(-nu * u)
        excess = decay * (2 * rest - width**2) / (rest**2 + decay * width**2)
        weight = weight + sign * step * jnp.sinh(u) * excess
        peak = jnp.sum(step * 2 * width**2 / nu / ((nu * u) ** 2 + width**2), axis=0)
        missed += sign * (peak - 2 * width / nu**2 * (np.pi / 2 - jnp.arctan(width / _REACH)))
    weights = jnp.concatenate([weight, missed[None]]) / (2 * alpha)
    cosine = jnp.concatenate([-jnp.cosh(u), -jnp.ones_like(u[:1])])
    return _Waves(weights, cosine)


def _likeliest_position(nu: Array, radius: Array, along: Array, t: Array) -> Array:
    """The mode of the loser's position y in the series' first term.

    By Debye's form of the Bessel function, `y = along t + hypot(nu t / y, radius)` there. That is
    the quadratic `y (y - pull) = push`, where `push² = (nu t)² push / (push + 2 radius y)`. The two
    are solved in turn, which converges quickly since `push` changes little with y.
    """
    pull, push = along * t + radius, nu * t
    for _ in range(3):
        root = jnp.sqrt(pull**2 + 4 * push)
        y = jnp.where(pull > 0, (pull + root) / 2, 2 * push / (root - pull))
        push = nu * t * jnp.sqrt(push / (push + 2 * radius * y))
    return y


def _bessel_sum(
    alpha: Array, along: Array, theta: Array, radius: Array, peak: Array, t: Array
) -> Array:
    """The log of the series, integrated over the loser's position, whose mode is at `peak`."""
    nu = np.pi / alpha
    spread = lax.rsqrt(1 / t + (nu / peak) ** 2 / jnp.hypot(nu, radius * peak / t))
    reach = lax.stop_gradient(peak + jnp.minimum(7 * jnp.sqrt(t), 7 * spread + 20 * peak / nu))
    low = lax.stop_gradient(jnp.maximum(peak - 7 * spread, 0))
    nodes, share = gauss_legendre(_POSITIONS, t)
    y = low + (reach - low) * nodes**2
    half, order = radius * y / (2 * t), leading(np.arange(1, _ORDERS + 1), y)

    # A coefficient of the power series is found once, as its term at the farthest position.
    k = leading(np.arange(1, _POWERS + 1), order)
    ratios = (radius * reach / (2 * t)) ** 2 / (k * (k + order * nu))
    log_terms, powers = jnp.cumsum(log(ratios), 0), jnp.exp(2 * k * log(y / reach))
    # In this unit, neither the first term nor the largest leaves the range of float32.
    log_unit = lax.stop_gradient(log_terms.max(0, initial=0)) / 2
    series = jnp.exp(-log_unit) + jnp.sum(jnp.exp(log_terms - log_unit) * powers, axis=0)
    logs = order * nu * log(half) - gammaln(order * nu + 1) - (y - along * t) ** 2 / (2 * t)
    logs += log_unit
    top = lax.stop_gradient(logs.max((0, 1)))
    terms = order * jnp.sin(order * nu * theta) * series * jnp.exp(logs - top)
    total = jnp.sum(terms * 2 * nodes * share / y, axis=(0, 1)) * (reach - low)
    return top + log_of_positive(total * nu / (alpha * t))


@custom_jvp
def _mills(z: Array) -> Array:
    """Mills' ratio, with the costlier slope that the diffraction needs at a very large `z`."""
    return mills(z)


_mills.defjvps(lambda tangent, ratio, z: -tangent * mills_decline(z, ratio))


@custom_jvp
def _is_not_whole(nu: Array) -> Array:
    """1 unless `nu` is a whole number, and 1 everywhere if it is being differentiated."""
    return (jnp.abs(nu - jnp.round(nu)) > 1e-14).astype(nu.dtype)


_is_not_whole.defjvp(lambda primals, _: (jnp.ones_like(*primals), jnp.zeros_like(*primals)))


def log_density(wedges: tuple[Wedge, Wedge], t: Array, choice: Array) -> Array:
    """The log density of a decision time and a choice, from the wedge of each choice."""
    rank = len(lanes := lane_shape(wedges, t, choice))
    wedges = tuple(Wedge._make(with_rank(x, rank) for x in own) for own in wedges)  # type: ignore[assignment]
    t, angles = jnp.broadcast_to(t, lanes), [jnp.arctan2(x.height, x.x) for x in wedges]
    # The angles and the waves are found for each set of parameters, and not for each trial.
    alpha, *angles = jnp.broadcast_arrays(wedges[0].alpha, *angles)

    def chosen(first: Array, second: Array) -> Array:
        return jnp.where(choice == 0, first, second)

    wedge, theta = Wedge._make(map(chosen, *wedges)), chosen(*angles)
    radius, per_spread = once(jnp.hypot(wedge.x, wedge.height)), once(lax.rsqrt(t))
    nearest = (wedge.x + wedge.along * t) * per_spread
    log_unit = once(jnp.where(nearest > 0, nearest**2 / 2, 0))

    def summed(first: _Waves, second: _Waves) -> Array:
        weight, cosine = map(chosen, map(once, first), map(once, second))
        z = (radius * cosine + wedge.along * t) * per_spread
        tail = _mills(magnitude(z)) * jnp.exp(-log_unit)
        # This is z^2 / 2 - log_unit, in a form that does not cancel at late times.
        gap = jnp.where(nearest > 0, (radius * cosine - wedge.x) * per_spread, z)
        excess = gap * (z + jnp.maximum(nearest, 0)) / 2
        whole = math.sqrt(2 * math.pi) * jnp.exp(jnp.where(z > 0, excess, 0))
        return jnp.sum(weight * jnp.where(z > 0, whole - tail, tail), axis=0)

    nu, none = np.pi / alpha, jnp.zeros_like(t)
    total = summed(*(_images(alpha, x, _NEAR) for x in angles))
    total += patch(nu > 3.5, lambda: summed(*(_images(alpha, x, _FAR) for x in angles)), none)
    # Where the diffraction vanishes its slope in rho does not, so it is left out only of a value.
    is_needed = _is_not_whole(nu) != 0
    total += patch(is_needed, lambda: summed(*(_diffraction(alpha, x) for x in angles)), none)
    value = log_of_positive(total * radius * per_spread**3) - 2 * LOG_SQRT_2PI
    value += jnp.where(
        nearest > 0, wedge.x**2 / (2 * t), -wedge.along * (wedge.x + wedge.along * t / 2)
    )

    peak = lax.stop_gradient(_likeliest_position(nu, radius, wedge.along, t))
    z = lax.stop_gradient(radius * peak / t)
    is_late = nu * jnp.arcsinh(nu / z) + z - jnp.hypot(nu, z) > by_precision(t, 5, 3.5)
    safe = jnp.where(is_late, radius, 0.01 * t / peak)
    arguments = alpha, wedge.along, theta, safe, peak, t
    late = patch_few_with_slopes(is_late, _bessel_sum, arguments, none) - wedge.along * wedge.x
    value = jnp.where(is_late, late, value)
    return value + wedge.towards * (wedge.height - wedge.towards * t / 2) - radius**2 / (2 * t)
