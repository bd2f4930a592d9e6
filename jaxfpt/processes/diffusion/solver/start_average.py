"""The density averaged over a range of starts, from solves at a few of them.

From any start, the density is that of the solver's reference times a factor. The reference changes
very fast with the start at early times, but is known. The factor's logarithm is nearly a parabola,
so a polynomial through a few solves describes it. Their product is integrated where it matters.

The place `y` of a start goes from 0 to 1 across the range, evenly in the Lamperti coordinate.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxfpt._xla import loops
from jaxfpt.numerics.normal import by_precision
from jaxfpt.numerics.quadrature import gauss_legendre, leading, log_sum
from jaxfpt.numerics.special import log, log1p, tiny
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.shared_solves.interpolation import left_out
from jaxfpt.processes.diffusion.solver.solution import reference_flow

# Starts crowd where trials do, but only up to this power over their number. Beyond the outermost,
# the polynomial magnifies the solver's error, and the earliest responses come from there.
_MOST_CROWDING = 20.0
_LAMPERTI_NODES, _NEWTON_STEPS = 24, 8
# Above this shape, a series for the Beta function does not cancel as its gamma functions do.
_SERIES_FROM = 50.0


class Starts(NamedTuple):
    """The starts to solve from, and their range, in the Lamperti coordinate."""

    positions: Array  # as the user measures them
    places: Array
    links: Array  # of the recurrence of the polynomials whose zeros those are
    log_weights: Array  # what the density of each start has beyond that of its place
    gap: Array  # between the near boundary and the range
    width: Array
    power: Array | None  # of `y (1 - y)`, in the density of the place


def recurrence(count: int, power: Array) -> Array:
    """The recurrence of the polynomials that are orthonormal under `(1 - x^2)^power` on (-1, 1)."""
    k = np.arange(1, count)
    return jnp.sqrt(k * (k + 2 * power) / ((2 * k + 2 * power) ** 2 - 1)).astype(power.dtype)


def _polynomials(links: Array, x: Array) -> list[Array]:
    terms = [jnp.ones_like(x), x / links[0]]
    for k in range(1, len(links)):
        terms.append((x * terms[-1] - links[k - 1] * terms[-2]) / links[k])
    return terms


def beta_power(model: Model) -> Array | None:
    """The power of `y (1 - y)` in the density of the starts, unless they are uniform."""
    if model.start_shape is None:
        return None
    # A start that is narrower than this is as good as a point.
    return jnp.minimum(model.start_shape, by_precision(model.start, 1e9, 1e4)) - 1


def of(model: Model, count: int) -> Starts:
    """The model's range, with this many starts in it."""
    assert model.sx0 is not None
    first, extent, power = model.start - model.sx0 / 2, model.sx0, beta_power(model)
    crowding = jnp.zeros((), model.dtype) if power is None else lax.stop_gradient(power)
    links = recurrence(count, jnp.minimum(crowding, _MOST_CROWDING / count))
    places = (1 + jnp.linalg.eigvalsh(jnp.diag(links, 1) + jnp.diag(links, -1))) / 2
    shares, log_weights, slowness = places, 0 * first * places, 1 / model.noise(first)
    if model.warped:
        nodes, weights = gauss_legendre(_LAMPERTI_NODES, shares)

        def covered(shares: Array) -> Array:
            return shares * (weights / model.noise(first + extent * shares * nodes)).sum(0)

        def improve(_: int, shares: Array) -> Array:
            change = (covered(shares) - slowness * places) * model.noise(first + extent * shares)
            return jnp.clip(shares - change, shares / 2, (1 + shares) / 2)

        slowness = covered(jnp.ones(1, model.dtype))[0]
        shares = loops.fori_loop(0, _NEWTON_STEPS, improve, shares)
        log_weights = log(model.noise(first + extent * shares) * slowness)
        if power is not None:
            log_weights += power * log(shares * (1 - shares) / (places * (1 - places)))
    positions, gap = model.mirror(first + extent * shares), lamperti.distance(model, first)
    return Starts(positions, places, links, log_weights, gap, extent * slowness, power)


def _log_beta(power: Array, y: Array) -> Array:
    """The log density of a symmetric Beta distribution, whose shape is `power + 1`."""
    shape, is_narrow = power + 1, power > _SERIES_FROM
    series = log(shape) / 2 - 1 / (8 * shape) + 1 / (192 * shape**3)
    ratio = jnp.where(is_narrow, series, gammaln(shape + 0.5) - gammaln(shape))
    off_centre = (2 * y - 1) ** 2
    product = jnp.where(
        off_centre < 0.25,
        log1p(-jnp.minimum(off_centre, 0.25)),
        log(jnp.maximum(4 * y * (1 - y), tiny(y))),
    )
    return power * product + ratio + math.log(2 / math.sqrt(math.pi))


def _window(slope: Array, bend: Array, power: Array | float, nats: float) -> tuple[Array, Array]:
    """Where in (0, 1) `(y (1 - y))^power exp(slope y - bend y^2 / 2)` is `nats` or less down."""
    bend = jnp.maximum(bend, 1e-6)
    # Near the mode, 1 / (1 - y) is taken for 4 y. That leaves a quadratic equation.
    steeper = bend + 4 * power
    root = jnp.hypot(slope, 2 * jnp.sqrt(power * steeper))
    mode = jnp.where(slope > 0, (slope + root) / (2 * steeper), 2 * power / (root - slope + 1e-30))
    y = jnp.minimum(mode, 1 - power / (jnp.maximum(slope, 0) + 2 * power + 1e-30))
    # The logarithm is concave, so a parabola from any point bounds it.
    rise = slope - bend * y + jnp.where(power > 0, power / y - power / (1 - y), 0)
    root = jnp.hypot(rise, jnp.sqrt(2 * nats * (bend + 8 * power)))
    left, right = (2 * nats / jnp.maximum(root + x, 1e-30) for x in (rise, -rise))
    # Close to 0 the power falls like a gamma density, and sooner than that parabola.
    as_gamma = y * (nats + jnp.sqrt(2 * nats * power)) / power
    right = jnp.where((power > 0) & (y == mode), jnp.minimum(right, as_gamma), right)
    return jnp.maximum(y - left, 0), jnp.minimum(y + right, 1)


def gaps(model: Model, starts: Starts, length: Array) -> Array:
    """The distance from each absorbing boundary to the range, over the `length` between them."""
    both = jnp.stack([starts.gap, length - starts.gap - starts.width])[: 1 + model.two_ends]
    return jnp.where(both > 0, both / length, 0)


def log_density(
    model: Model, starts: Starts, length: Array, clock: Array, factors: Array, digits: float
) -> tuple[Array, Array]:
    """The mean over the range, and the error in it that comes from having so few solves.

    Args:
        model: The process.
        starts: Its range of starts.
        length: The Lamperti distance between the boundaries of the solves.
        clock: The reference's time, as a vector.
        factors: `[start, absorbing boundary, time]`: the log density over the reference's.
        digits: How many decimal digits of the mean are wanted.

    Returns:
        Two arrays `[absorbing boundary, time]`.
    """
    factors = factors + leading(starts.log_weights, factors[0])
    # Seen from the far boundary, the starts come in the reverse order.
    factors = jnp.where(np.arange(factors.shape[1])[:, None] == 1, factors[::-1], factors)
    level, gap = lax.stop_gradient(factors[0]), gaps(model, starts, length)[:, None]
    width, links = starts.width / length, starts.links
    basis = jnp.stack(_polynomials(links, 2 * starts.places - 1))
    series = jnp.tensordot(basis / (basis * basis).sum(0), factors - level, 1)
    curve = series[2] / (links[0] * links[1])
    slope = 2 * series[1] / links[0] - 4 * curve - gap * width / clock
    bend, power = width**2 / clock - 8 * curve, 0.0 if starts.power is None else starts.power
    low, high = _window(*lax.stop_gradient((slope, bend, power)), nats=2.3 * digits + 5)

    is_beta = starts.power is not None
    nodes, weights = gauss_legendre(math.ceil((4 * digits + 4) * (1.4 if is_beta else 1)), level)
    if is_beta:
        # Nodes crowd towards the ends, where a fractional power has no derivative.
        nodes, weights = nodes**2 * (3 - 2 * nodes), weights * 6 * nodes * (1 - nodes)
    y = low + (high - low) * nodes
    distance = jnp.maximum(gap + width * y, tiny(y) ** 0.5)
    parts = [c * x for c, x in zip(series, _polynomials(links, 2 * y - 1), strict=True)]
    terms = reference_flow(model, clock, distance, np.False_) + sum(parts)
    if starts.power is not None:
        terms += _log_beta(starts.power, y)
    total = log_sum(terms, weights)
    shares = weights * jnp.exp(terms - total)
    effects = jnp.stack([(shares * x).sum(0) for x in parts[-4:]])
    value = total + level + log(high - low)
    return value, lax.stop_gradient(left_out(effects) + left_out(series) ** 2)
