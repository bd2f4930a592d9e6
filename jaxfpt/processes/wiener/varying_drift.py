"""Choice probabilities and distribution functions of the unit problem with a normal drift.

The short-time series has a closed form (Blurton, Kesselmeier and Gondan 2017) and the long-time
one has none, so the short one is carried out to a time by which every path has ended.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import patch
from jaxfpt.numerics.quadrature import NEGLIGIBLE, bulk, log_sum, trapezoid
from jaxfpt.numerics.special import LOG_SQRT_2PI, epsilon, log, log1mexp, magnitude, mills
from jaxfpt.processes.wiener.density import log_density
from jaxfpt.processes.wiener.distribution import Tails
from jaxfpt.processes.wiener.unit import Unit, side

# Given the choice and any drift, the chance of lasting this long is under 2e-17.
LAST_TIME = 8.0
# The first image left out weighs exp(-26^2 / (2 * LAST_TIME)), or 4e-19.
_IMAGES = 26
_TAIL_NODES = 192


@jax.jit
def _log_cdf(u: Array, unit: Unit, upper: Array) -> Array:
    """The joint log probability of the choice and a time up to `u <= LAST_TIME`."""
    view = side(unit, upper)
    assert unit.drift_variance is not None
    variance, x = unit.drift_variance, view.distance
    spread = 1 + variance * u
    scale = 1 / jnp.sqrt(u * spread)
    lean = view.away - variance * x
    travel = magnitude(lean) * u

    # As at a fixed drift, the result for the farther boundary is linear in a very small margin.
    brief = jnp.minimum(u, 1 / (1 + jnp.abs(view.away) + jnp.sqrt(lax.stop_gradient(variance))))
    safe = lax.stop_gradient(epsilon(u) ** (1 / 3) * brief)
    moved = ~view.near & (view.other < safe)
    other = jnp.where(moved, safe, view.other)

    def exponents(beyond: Array) -> tuple[Array, Array, Array]:
        """For the image at x + beyond: its lead on the drift, its bell, and its whole mass."""
        bell = -(((x + view.away * u) * scale) ** 2) / 2 - beyond * (x + beyond / 2) / u
        k = jnp.where(lean < 0, beyond, -beyond - 2 * x)
        return (
            (x + beyond) * spread - travel,
            bell - LOG_SQRT_2PI,
            k * (view.away + variance * k / 2),
        )

    shift = jnp.where(moved, view.other - safe, 0)
    ahead, bell, mass = exponents(shift)
    largest = lax.stop_gradient(jnp.where(ahead < 0, mass, bell))

    def add_image(total: Array, j: Array) -> tuple[Array, None]:
        odd = j % 2 == 1
        beyond = shift + jnp.where(odd, j - 1 + 2 * other, j)
        ahead, bell, mass = exponents(beyond)
        passed = ahead < 0
        first = mills(magnitude(ahead) * scale)
        ratios = jnp.where(passed, -first, first) + mills((ahead + 2 * travel) * scale)
        term = jnp.exp(bell - largest) * ratios + jnp.exp(
            jnp.where(passed, mass - largest, -jnp.inf)
        )
        return total + jnp.where(odd, -term, term), None

    total, _ = loops.scan(add_image, jnp.zeros_like(largest), jnp.arange(_IMAGES, dtype=u.dtype))
    return largest + log(total * jnp.where(moved, view.other / safe, 1))


def log_probability(unit: Unit, upper: Array) -> Array:
    """The log probability of the choice."""
    return _log_cdf(jnp.asarray(LAST_TIME, unit.drift.dtype), unit, upper)


def _log_survival(u: Array, unit: Unit, upper: Array) -> Array:
    """The joint log probability of the choice and a time after `u`, by quadrature."""

    def integrand(log_wait: Array) -> Array:
        return log_density(u + jnp.exp(log_wait), unit, upper) + log_wait

    assert unit.drift_variance is not None
    # The density changes no faster than this rate, and no slower than exp(-u pi^2 / 2).
    rate = lax.stop_gradient(1 / u + unit.drift**2 + unit.drift_variance + 5)
    low = jnp.broadcast_to(-NEGLIGIBLE - log(rate), jnp.shape(rate + unit.start + upper))
    high = jnp.full_like(low, math.log(1.5 * LAST_TIME))
    nodes, log_weight = trapezoid(*bulk(integrand, low, high), _TAIL_NODES)
    return log_sum(integrand(nodes)) + log_weight


def tails(u: Array, unit: Unit, upper: Array) -> Tails:
    """Both tails at a finite time `u > 0`."""
    whole = log_probability(unit, upper)
    below = _log_cdf(jnp.where(u < LAST_TIME, u, LAST_TIME), unit, upper) - whole
    # The complement of the closed form loses the digits of a small upper tail.
    remote = below > -(epsilon(u) ** 0.25)
    above = log1mexp(jnp.where(remote, -1, below))
    above = patch(remote, lambda: _log_survival(u, unit, upper) - whole, above)
    return Tails(jnp.where(remote, log1mexp(jnp.where(remote, above, -1)), below), above)
