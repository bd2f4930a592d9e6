"""The law of a Wiener process's passage to one boundary, in the units of `numerics.start_range`.

Given that the path arrives, its time depends on the size of the drift alone. A drift away from the
boundary only weights each distance by its chance of arrival, `exp(-2 * speed * distance)`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.lanes import once, stored
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics import normal
from jaxfpt.numerics.quadrature import gauss_legendre
from jaxfpt.numerics.special import (
    expm1,
    exprel,
    log,
    log1p,
    log_of_positive,
    log_total,
    magnitude,
    mills,
    polynomial,
    tiny,
)
from jaxfpt.processes.wiener import start_range
from jaxfpt.processes.wiener.start_range import Keep, Quick, Slopes

# The mean over distances is a quadrature over the part of their range where the tail changes. This
# many standard deviations from the mean distance covered, a tail is 1 to rounding.
_NODES, _SATURATED = 40, 8.5
# The part ends where the integrand has fallen by this many nats.
_NATS = 36.0
# 1 - exprel(x), over x.
_SHORTFALL = tuple((-1) ** k / math.factorial(k + 2) for k in range(9))


def _tail_over_density(distance: Array, speed: Array) -> tuple[Array, Array]:
    """One tail given arrival, over the normal density; and where it is the later tail."""
    z = distance - speed
    # The two Mills' ratios of the later tail cancel at a short distance. Their difference is then
    # the integral of their slope, by Gauss's rule with two nodes.
    short = distance < normal.by_precision(z, 1e-3, 0.05) * jnp.maximum(speed, 1)
    offset = jnp.where(short, distance / math.sqrt(3), distance)
    nearer, further = jnp.where(short, speed - offset, magnitude(z)), speed + offset
    first, second = mills(nearer), mills(further)
    slopes = normal.mills_decline(nearer, first) + normal.mills_decline(further, second)
    ratios = jnp.where(short, distance * slopes, first + jnp.where(z < 0, -second, second))
    return ratios, short | (z < 0)


def log_tail_given_arrival(distance: Array, speed: Array, later: Array) -> Array:
    """At one distance, the log probability of having arrived; or where `later`, of not yet."""
    ratios, is_later = _tail_over_density(distance, speed)
    smaller = log_of_positive(ratios) + normal.log_density(distance - speed)
    return jnp.where(is_later == later, smaller, log1p(-jnp.exp(smaller)))


def _span(z: Array) -> Array:
    """How far past `z` the normal density is negligible beside its greatest value from there on."""
    beyond = jnp.maximum(z, 0)
    return 2 * _NATS / (jnp.sqrt(beyond**2 + 2 * _NATS) + beyond) + (beyond - z)


def _parts(z: Array, width: Array, speed: Array, away: Array, later: Array) -> tuple[Array, ...]:
    """As shares of the range of distances: the ends of the changing part, and of the flat part."""
    per_width, decay = 1 / jnp.maximum(width, tiny(width)), _NATS / jnp.maximum(speed, 1e-3)
    top = jnp.clip((_SATURATED - z) * per_width, 0, 1)
    bottom = jnp.clip((-_SATURATED - z) * per_width, 0, 1)
    late_start = top - _span(-jnp.minimum(z + width, _SATURATED)) * per_width
    late_end = jnp.minimum(top, jnp.where(away, decay * per_width, 1))
    early_span = jnp.minimum(_span(jnp.maximum(z, -_SATURATED)), jnp.where(away, decay, jnp.inf))
    return (
        jnp.where(later, jnp.where(away, 0, jnp.maximum(late_start, 0)), bottom),
        jnp.where(later, late_end, jnp.minimum(bottom + early_span * per_width, 1)),
        jnp.where(later, top, 0),
        jnp.where(later, 1, bottom),
    )


def _decay(covered: Array) -> Array:
    """The rate at which the chance of ever arriving falls with the distance."""
    return jnp.where(covered < 0, -2 * covered, 0)


def log_tail(near: Array, width: Array | None, covered: Array, later: Array) -> Array:
    """The log probability of having arrived; or where `later`, of arriving later."""
    speed, decay = magnitude(covered), _decay(covered)
    if width is None:
        return log_tail_given_arrival(near, speed, later) - decay * near
    near, width, speed, later = jnp.broadcast_arrays(near, width, speed, later)
    start, end, flat_start, flat_end = _parts(
        *lax.stop_gradient((near - speed, width, speed)), covered < 0, later
    )
    nodes, weights = gauss_legendre(_NODES, near)
    distance = near + width * (start + (end - start) * nodes)
    terms = log_tail_given_arrival(distance, speed, later) - decay * distance
    changing = log_total(terms, weights) + log_of_positive(end - start)
    share = flat_end - flat_start
    flat = log_of_positive(share * exprel(decay * width * share))
    return log_total(jnp.stack([changing, flat - decay * (near + width * flat_start)]))


def log_never(near: Array, width: Array | None, covered: Array) -> Array:
    """The log probability of never arriving, which is the same at every time."""
    decay = _decay(covered)
    never = -expm1(-decay * near)
    if width is not None:
        x = decay * width
        series = x * polynomial(_SHORTFALL, jnp.minimum(x, 0.1))
        never += jnp.exp(-decay * near) * jnp.where(x < 0.1, series, 1 - exprel(x))
    return log_of_positive(never)


def log_density(near: Array, width: Array | None, covered: Array) -> Array:
    """The log of the density times the time."""
    if width is None:
        return log(near) + normal.log_density(near - covered)
    return start_range.log_density(near, width, covered)


def careful_score(near: Array, width: Array | None, covered: Array, wins: Array) -> Array:
    """`log_density` where it `wins`, and else the log survival."""
    parts = log_tail(near, width, covered, jnp.array(True)), log_never(near, width, covered)
    survival = log_total(jnp.stack(jnp.broadcast_arrays(*parts)))
    return jnp.where(wins, log_density(near, width, covered), survival)


@custom_jvp
def score(near: Array, covered: Array, wins: Array) -> Array:
    """`careful_score` at one distance, whose slopes cost far less than its own derivative would."""
    pending = once(log_tail(near, None, covered, jnp.array(True)))
    never = once(-expm1(-_decay(covered) * near))
    survival = jnp.where(never > 0, log(jnp.exp(pending) + never), pending)
    return jnp.where(wins, log_density(near, None, covered), survival)


@score.defjvp
def _score_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    near, covered, wins = primals
    value, z, reflected = once(score(*primals)), near - covered, near + covered
    # The normal density at `z`, and the mass of the image beyond the boundary, over the survival.
    ratios, is_later = _tail_over_density(near, magnitude(covered))
    is_tail, is_ahead = is_later & (covered >= 0), reflected > 0
    plain = jnp.exp(jnp.where(is_tail | wins, 0, normal.log_density(z) - value))
    density = once(jnp.where(is_tail, 1 / jnp.where(is_tail & ~wins, ratios, 1), plain))
    ratio = once(mills(magnitude(reflected)))
    whole = jnp.exp(jnp.where(is_ahead | wins, 0, 2 * near * covered - value))
    image = jnp.where(is_ahead, density * ratio, whole - density * ratio)
    ahead = density * (normal.mills_decline(magnitude(reflected), ratio) + near * ratio)
    in_near = jnp.where(
        wins, 1 / near - z, 2 * jnp.where(is_ahead, ahead, density - covered * image)
    )
    in_near, in_covered = stored((once(in_near), once(jnp.where(wins, z, -2 * near * image))))
    return value, in_near * tangents[0] + in_covered * tangents[1]


def _quick_score(
    near: Array, width: Array, covered: Array, wins: Array, keep: Keep
) -> tuple[Array, Slopes, Array]:
    wide, width = start_range.usable_width(width)
    ends, far = start_range.ends(near, width, covered, keep), near + width
    drifts = (jnp.abs(covered) > 1e-3) & (near + covered > 0)
    pull = jnp.where(drifts, covered, 1)
    # The paths that have arrived and come back, by the method of images.
    first, last = keep(ends.first * mills(near + pull)), keep(ends.last * mills(far + pull))
    per_width, per_pull = 1 / width, 1 / pull
    images = (last - first + ends.mass) * per_width * per_pull / 2
    slopes = (
        (last - first) * per_width,
        (last - images) * per_width,
        ((far * last - near * first + ends.first - ends.last) * per_width - images) * per_pull,
    )
    survival = Quick(
        ends.short.value - images,
        tuple(x - y for x, y in zip(ends.short.slopes, slopes, strict=True)),  # type: ignore[arg-type]
        ends.short.terms * (1 + jnp.abs(per_pull)),
    )
    quick = survival.unless(wins, ends.density)
    value, trusted = start_range.if_trusted(quick, wide & (wins | drifts), keep)
    per_value = 1 / value
    return log(value), tuple(x * per_value for x in quick.slopes), trusted  # type: ignore[return-value]


score_with_range = start_range.quick_or_careful(_quick_score, careful_score)
