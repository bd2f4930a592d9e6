"""The Fokker-Planck equation of one set of parameters, as a correction to a Wiener process.

The space between the boundaries is mapped onto (0, 1), and time onto a clock on which the noise
is 1. The density there is that of a driftless Wiener process, the reference, times exp(u). The
reference holds all that is singular: the start, the zeros at the boundaries and the decay. What
is left, u, is smooth from time zero on, so a polynomial in position describes it.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxfpt._xla.lanes import once
from jaxfpt.numerics import pieces
from jaxfpt.numerics.quadrature import leading, log_sum
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.model import Model, coefficient_fault
from jaxfpt.processes.wiener.density import SLOWEST_DECAY

# The reference's series changes from images to sines at this time. There, three pairs of images
# and seven sines each leave a relative error near 1e-12.
_SWITCH = 0.1
_SINES = range(1, 8)
_LAMPERTI_CELLS = 64
# The mass that is left is summed over this many points for each node.
_FINER = 8


class Density(NamedTuple):
    """A density and its two derivatives in position, each over `exp(exponent)`."""

    value: Array
    slope: Array
    bend: Array
    exponent: Array


def _images(y: Array, w: Array, u: Array) -> Array:
    sign = leading([1, 1, -1], y)
    centre, rate = leading([0, 2, 2], y) + sign * y, 1 / u
    size = jnp.exp((y - centre) * (y + centre - 2 * w) * rate / 2) * jnp.sqrt(rate / (2 * math.pi))
    # An image at centre - w and its opposite at centre + w, which must not cancel as w -> 0.
    gap, outer = -jnp.expm1(-2 * centre * w * rate), (centre + w) * rate
    bend = gap * (outer * outer - rate) - 4 * centre * w * rate * rate
    return jnp.sum(size * jnp.stack([sign * gap, 2 * w * rate - outer * gap, sign * bend]), axis=1)


def _waves(y: Array, w: Array, u: Array) -> Array:
    k = math.pi * leading(_SINES, y)
    size = 2 * jnp.sin(k * w) * jnp.exp((SLOWEST_DECAY - k * k / 2) * u)
    sin, cos = jnp.sin(k * y), jnp.cos(k * y)
    return jnp.sum(size * jnp.stack([sin, k * cos, -k * k * sin]), axis=1)


@jax.jit
def _killed(y: Array | np.ndarray, w: Array, u: Array) -> Density:
    """The density of a driftless unit Wiener process from `w`, while it stays in (0, 1)."""
    # The terms of each series lie along an axis, which compiles several times faster than writing
    # them out, and here the lanes are few.
    flip, short = w > 0.5, u < _SWITCH
    y, w = jnp.where(flip, 1 - y, y), jnp.where(flip, 1 - w, w)
    value, slope, bend = once(
        jnp.where(short, _images(y, w, jnp.minimum(u, 2 * _SWITCH)), _waves(y, w, u))
    )
    exponent = jnp.where(short, -((y - w) ** 2) / (2 * u), -SLOWEST_DECAY * u)
    return Density(value, jnp.where(flip, -slope, slope), bend, exponent)


def reference_density(y: Array | np.ndarray, w: Array, u: Array, reflects: bool) -> Density:
    """The density at the positions `y`, which must have the rank of the result.

    If the boundary at 1 reflects, this folds the density on an interval that is twice as long.
    """
    if not reflects:
        return _killed(y, w, u)
    both = _killed(jnp.stack([y / 2, 1 - y / 2]), w / 2, u / 4)
    ratio = jnp.exp(both.exponent[1] - both.exponent[0])
    parts = (
        (x[0] + ratio * sign * x[1]) / 2**k
        for k, x, sign in zip((1, 2, 3), both, (1, -1, 1), strict=False)
    )
    return Density(*parts, both.exponent[0])  # type: ignore[call-arg]


class Grid(NamedTuple):
    """Gauss nodes on (0, 1), with matrices that act on the values there."""

    y: np.ndarray
    weights: np.ndarray
    first: np.ndarray  # derivative
    second: np.ndarray
    antiderivative: np.ndarray
    ends: np.ndarray  # to the values at 0 and 1
    fine_y: np.ndarray
    fine_weights: np.ndarray
    to_fine: np.ndarray


@functools.cache
def grid(nodes: int, dtype: np.dtype) -> Grid:
    """A grid of this many nodes."""
    (x, weights), (fine, fine_weights) = map(legendre.leggauss, (nodes, _FINER * nodes))
    to_series = np.linalg.inv(legendre.legvander(x, nodes - 1))

    def at(points: np.ndarray, series: np.ndarray) -> np.ndarray:
        return legendre.legval(points, series).T

    integral = legendre.legint(to_series, scl=0.5)
    first, second = (at(x, legendre.legder(to_series, order, scl=2)) for order in (1, 2))
    parts = (
        *((x + 1) / 2, weights / 2, first, second, at(x, integral)),
        *(at(np.array([-1, 1]), to_series), (fine + 1) / 2, fine_weights / 2, at(fine, to_series)),
    )
    return Grid._make(part.astype(dtype) for part in parts)


class Frame(NamedTuple):
    """How (0, 1) lies between the boundaries: evenly in the Lamperti coordinate of time 0."""

    start: Array
    far: Array  # where a boundary is added, if the process has none
    fraction: Array  # of the way across, at each node
    stretch: Array  # its derivative


def frame(model: Model, mesh: Grid, length: Array) -> Frame:
    """The frame for this Lamperti distance between the boundaries."""
    start, near = lamperti.distance(model, model.start) / length, model.near()
    if not model.warped:
        far = near + length * model.noise(near)
        return Frame(start, far, jnp.asarray(mesh.y), jnp.ones_like(start))
    table = lamperti.positions(model, length, _LAMPERTI_CELLS)
    x, far = pieces.look_up(table, 0, jnp.asarray(mesh.y * _LAMPERTI_CELLS)), table[-1].sum()
    return Frame(start, far, (x - near) / (far - near), length * model.noise(x) / (far - near))


def edges(model: Model, frame: Frame, t: Array) -> tuple[Array, Array]:
    """The near boundary, and the distance to the far one."""
    near = model.near(t)
    return near, (frame.far if model.is_open else model.far(t)) - near


class Motion(NamedTuple):
    """The process on (0, 1) at some times, on a leading axis."""

    rate: Array  # of the clock: the mean over the nodes of the variance gained in unit time
    relative: Array | float  # each node's variance over that mean
    drift: Array
    fault: Array


def motion(model: Model, mesh: Grid, frame: Frame, t: Array) -> Motion:
    """The coefficients at the times `t[:, None]`."""
    (near, width), (speed, growth) = jax.jvp(
        lambda t: edges(model, frame, t), (t,), (jnp.ones_like(t),)
    )
    x = near + width * frame.fraction
    drift, noise = model.drift(x, t), model.noise(x if model.warped else near, t)
    fault = jnp.where(width > 0, coefficient_fault(drift, noise), 0).max()
    scale = jnp.where(width > 0, width, jnp.nan) * frame.stretch
    drift, variance = (drift - speed - growth * frame.fraction) / scale, (noise / scale) ** 2
    if not model.warped:
        return Motion(variance, 1.0, drift, fault)
    rate = (variance @ mesh.weights)[:, None]
    ito = variance / 2 * (mesh.first @ jnp.log(frame.stretch))
    return Motion(rate, variance / rate, drift - ito, fault)


class Equation(NamedTuple):
    """du/dt = diffusion (u'' + u'^2) + transport u' + source, at each node and at some times."""

    diffusion: Array
    transport: Array
    source: Array
    offset: Array | float  # what u lacks of the logarithm of the outflow over the reference's
    wall: Array | None  # the slope that stops all flow through a reflecting boundary
    lift: Array | None  # how a departure from that slope acts on each node
    outset: Array  # the slope that u would have, were this time zero
    log_density: Array  # at u = 0, to within a few nats


def equation(model: Model, mesh: Grid, frame: Frame, now: Motion, clock: Array) -> Equation:
    """The equation for u."""
    density = reference_density(mesh.y[None], frame.start, clock, model.reflects)
    ratio, slope = now.drift / now.relative, density.slope / density.value
    diffusion = now.relative * now.rate / 2
    source = -now.relative * (ratio * slope + ratio @ mesh.first.T)
    outset = ratio / now.rate
    offset = jnp.log(now.relative) if model.warped else 0.0
    if model.warped:
        source += (now.relative - 1) * now.rate * density.bend / (2 * density.value)
        outset += (now.relative - 1) * (mesh.y - frame.start) / (2 * clock)
    return Equation(
        diffusion=diffusion,
        transport=2 * diffusion * slope - now.drift,
        source=source,
        offset=offset,
        wall=2 * (ratio / now.rate) @ mesh.ends[1] if model.reflects else None,
        lift=_lift(mesh, frame, clock) if model.reflects else None,
        outset=outset,
        log_density=density.exponent,
    )


def _lift(mesh: Grid, frame: Frame, clock: Array) -> Array:
    """As in Galerkin's method, but only on the nodes that the reflected wave has reached."""
    weights = mesh.ends[1] / mesh.weights
    return weights * jnp.exp(-(1 - mesh.y) * (3 - mesh.y - 2 * frame.start) / (2 * clock))


def change(mesh: Grid, terms: Equation, u: Array) -> tuple[Array, Array]:
    """du/dt, and the slope of u."""
    # Taking out the level keeps rounding small, where u has grown large everywhere.
    level = u - u[:, len(mesh.y) // 2, None] + terms.offset
    slope, bend = jnp.split(level @ np.vstack([mesh.first, mesh.second]).T, 2, axis=1)
    if terms.wall is not None:
        bend += (terms.wall - slope @ mesh.ends[1])[:, None] * terms.lift
    return terms.diffusion * (bend + slope * slope) + terms.transport * slope + terms.source, slope


def jacobian(mesh: Grid, terms: Equation, slope: Array) -> Array:
    """The derivative `[time, node, node]` of du/dt in u."""
    second = mesh.second
    if terms.lift is not None:
        second = second - terms.lift[..., None] * (mesh.ends[1] @ mesh.first)
    along = 2 * terms.diffusion * slope + terms.transport
    return terms.diffusion[..., None] * second + along[..., None] * mesh.first


def interpolate(mesh: Grid, values: Array, y: Array) -> Array:
    """The polynomial through the values at the nodes, at one place: the barycentric formula."""
    signs = (-1.0) ** np.arange(len(mesh.y)) * np.sqrt(mesh.y * (1 - mesh.y) * mesh.weights)
    pulls = signs.astype(values.dtype) / jnp.where(y == mesh.y, 1e-15, y - mesh.y)
    return pulls @ values / pulls.sum()


def at_outset(mesh: Grid, frame: Frame, slope: Array) -> Array:
    """u at time zero, which is 0 at the start, from its slope."""
    values = mesh.antiderivative @ slope
    return values - interpolate(mesh, values, frame.start)


def log_mass(model: Model, mesh: Grid, frame: Frame, clock: Array, u: Array) -> Array:
    """The log probability of being between the boundaries."""
    density = reference_density(mesh.fine_y, frame.start, clock, model.reflects)
    return log_sum(mesh.to_fine @ u + density.exponent, mesh.fine_weights * density.value)


def resolves(mesh: Grid, clock: Array) -> Array:
    """Whether the density has spread enough for `log_mass` to see it."""
    return clock * len(mesh.fine_y) ** 2 > 4
