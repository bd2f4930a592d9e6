"""The density of a process with a normal non-decision time, by Galerkin's method. It is for fits.

What is sharp in a decision time's density is smoothed away by the delay. So one coarse solve, from
the whole distribution of starts at once, gives the response time's density to high order: its error
is that of the backward equation, whose boundary values are the normal density and are smooth. A
second and coarser solve estimates that error. The drift may depend on time, and nothing else may.

Positions here run from -1 at the near boundary to 1 at the far one.
"""

import dataclasses
import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxfpt._xla import loops
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.delays.distributions import TruncatedNormal
from jaxfpt.extend.laws import Law
from jaxfpt.numerics import normal
from jaxfpt.numerics.special import LOG_SQRT_2PI, log, tiny
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.solver import start_average, tilting
from jaxfpt.processes.diffusion.solver.radau import RADAU_MATRIX, RADAU_NODES


class _Discretisation(NamedTuple):
    """Steps grow by the share `growth` each, up to the `widest`, in standard deviations."""

    modes: int
    steps: int  # the most
    growth: float
    widest: float


# At each level of a fit's refinement, the grid of the answer and that of its check.
_GRIDS = (
    (_Discretisation(28, 96, 0.22, 1.0), _Discretisation(24, 76, 0.3, 1.33)),
    (_Discretisation(52, 512, 0.07, 0.55), _Discretisation(44, 390, 0.093, 0.73)),
)
LEVELS = len(_GRIDS)
# The first step is this share of the widest, times the rate of growth.
_FIRST_STEP = 0.09
# The drift is probed at this many times, which must be at most `_PROBE_GAP` apart.
_PROBES, _PROBE_GAP = 2**13, 0.9e-3
# The check's error is at least this many times that of the answer.
_CAUTION = 3.0
# Past this many standard deviations, the delay's density is nothing.
_REACH = 8.0


def applies(model: Model, delay: object) -> bool:
    """Whether the process has the form that this solver takes, but for having no horizon."""
    is_plain = not (model.moves or model.jumps) and model.sv is None
    return isinstance(delay, TruncatedNormal) and tilting.is_even(model) and is_plain


class _Modes(NamedTuple):
    """Orthonormal polynomials that vanish at both ends, in which diffusion is diagonal."""

    series: np.ndarray  # [Legendre polynomial, mode]
    decays: np.ndarray  # at unit diffusivity
    carrying: np.ndarray  # what a unit drift does to the modes
    shares: np.ndarray  # [boundary, mode]: the integral of each with the line that is 1 there


@cache
def _basis(modes: int) -> _Modes:
    x, weights = legendre.leggauss(modes + 2)
    series = np.eye(modes + 2, modes) - np.eye(modes + 2, modes, -2)

    def values(series: np.ndarray) -> np.ndarray:
        return legendre.legval(x, series) * np.sqrt(weights)

    series = series @ np.linalg.inv(np.linalg.qr(values(series).T, "r"))
    turn, rates, _ = np.linalg.svd(values(legendre.legder(series)), full_matrices=False)
    series = series @ turn
    lines = np.stack([1 - x, 1 + x]) / 2 * np.sqrt(weights)
    at_nodes = values(series).T
    return _Modes(series, rates**2, values(legendre.legder(series)) @ at_nodes, lines @ at_nodes)


def _start_moments(model: Model, count: int) -> Array:
    """The means of the first Legendre polynomials over the starts."""
    near, width = model.near(), model.far() - model.near()
    # The recurrence of the starts' own orthogonal polynomials multiplies by the position.
    position = (2 * (model.start - near) / width - 1) * np.eye(count // 2 + 1)
    if model.sx0 is not None:
        power = start_average.beta_power(model)
        links = start_average.recurrence(len(position), 0 * width if power is None else power)
        position += model.sx0 / width * (jnp.diag(links, 1) + jnp.diag(links, -1))

    def following(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * k + 1) * position @ now - k * before) / (k + 1)), now[0]

    first = jnp.eye(len(position), dtype=model.dtype)[0]
    return loops.scan(following, (0 * first, first), jnp.arange(count, dtype=model.dtype))[1]


class _Exits(NamedTuple):
    """A rule for integrals of smooth functions against the density of the decision time."""

    times: Array
    masses: Array  # [time, boundary]. Some are negative


def _steps(grid: _Discretisation, sd: Array, until: Array) -> Array:
    """The lengths of the steps. They are stretched if they would not reach `until`."""
    shares = np.minimum(_FIRST_STEP * grid.growth * (1 + grid.growth) ** np.arange(grid.steps), 1)
    return jnp.maximum(grid.widest * sd, until / shares.sum()) * shares


def _solve(model: Model, grid: _Discretisation, sd: Array, until: Array) -> tuple[_Exits, Array]:
    """The exits up to `until`, and how much of the drift the steps may have overlooked."""
    basis, half = _basis(grid.modes), (model.far() - model.near()) / 2
    lengths = _steps(grid, sd, until)
    firsts = jnp.cumsum(lengths) - lengths
    times = firsts[:, None] + lengths[:, None] * RADAU_NODES
    drifts = jnp.broadcast_to(model.drift(model.start, times), times.shape) / half
    decays = jnp.diag(basis.decays * (model.noise(model.start) / half) ** 2 / 2)
    moments = _start_moments(model, grid.modes + 2)

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (modes, masses), length = state, lengths[k]
        rates = drifts[k][:, None, None] * basis.carrying - decays
        coupled = RADAU_MATRIX[:, None, :, None] * rates.swapaxes(0, 1)
        size = 3 * grid.modes
        system = np.eye(size) - length * coupled.reshape(size, size)
        stages = jnp.linalg.solve(system, jnp.tile(modes, 3)).reshape(3, -1)
        # What ends at a boundary is what the drift brings nearer to it, less what stays inside.
        carried = (length * drifts[k] * (stages @ basis.shares.sum(0)))[:, None] * np.array([-1, 1])
        change = np.linalg.inv(RADAU_MATRIX) @ (stages - modes) @ basis.shares.T
        return stages[-1], masses.at[k].set(RADAU_MATRIX[-1][:, None] * (carried / 2 - change))

    modes, taken = moments @ basis.series, jnp.sum(firsts < until)
    _, masses = loops.fori_loop(0, taken, step, (modes, jnp.zeros((grid.steps, 3, 2), model.dtype)))
    at_once = (1 + moments[1] * np.array([-1, 1])) / 2 - basis.shares @ modes
    exits = _Exits(jnp.append(0, times), jnp.concatenate([at_once[None], masses.reshape(-1, 2)]))
    weights = jnp.where(firsts < until, lengths, 0)[:, None] * RADAU_MATRIX[-1]
    return exits, _overlooked(*lax.stop_gradient((model, drifts * half, weights)))


def _overlooked(model: Model, drifts: Array, weights: Array) -> Array:
    """The gap between the steps' integrals of the drift and its square, and a fine grid's."""
    gap, noise = weights.sum() / _PROBES, model.noise(model.start)
    pairs = np.arange(_PROBES // 2)[:, None] * 2 + 1 + np.array([-1, 1]) / math.sqrt(3)
    probed = jnp.broadcast_to(model.drift(model.start, gap * pairs), pairs.shape)
    moved, squared = (gap * (probed**k).sum() - (weights * drifts**k).sum() for k in (1, 2))
    error = jnp.abs(moved) / (model.far() - model.near()) + jnp.abs(squared) / noise**2 / 10
    return jnp.where(1.2 * gap <= _PROBE_GAP, error, jnp.inf)


class Smoothed(NamedTuple):
    """One set of parameters, solved twice."""

    fine: _Exits
    coarse: _Exits
    allowed: Array  # the relative error in a density


def extent(delay: TruncatedNormal, t: Array) -> Array:
    """The longest decision time that matters to a response at the time `t`."""
    return jnp.maximum(t - delay.mean, 0) + _REACH * delay.sd


def solve(
    model: Model, level: int, allowed: Array, sd: Array, until: Array
) -> tuple[Smoothed, Array]:
    """The solution for delays whose standard deviation is `sd` or more, and its fault."""
    fixed, (fine, coarse) = lax.stop_gradient(model), _GRIDS[level]
    exits, overlooked = _solve(model, fine, sd, until)
    fault = first_of(fixed.fault(), (~(overlooked <= allowed), Fault.UNRESOLVED))
    return Smoothed(exits, _solve(fixed, coarse, sd, until)[0], allowed), fault


def _kernel(times: Array, centre: Array, sd: Array) -> tuple[Array, Array]:
    """`[lane, time]`: standard scores, and the normal density over its greatest after time 0."""
    z = (times - centre[:, None]) / sd[:, None]
    return z, jnp.exp((jnp.minimum(centre / sd, 0)[:, None] ** 2 - z * z) / 2)


@custom_jvp
def _smooth(times: Array, masses: Array, centre: Array, sd: Array) -> Array:
    """`[lane, boundary]`: the sum of the masses under each lane's kernel."""
    return _kernel(times, centre, sd)[1] @ masses


@_smooth.defjvp
def _smooth_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The kernel is large, and is the same in every direction. The times do not move.
    (times, masses, centre, sd), (_, of_masses, of_centre, of_sd) = primals, tangents
    (z, kernel), early = _kernel(times, centre, sd), jnp.minimum(centre / sd, 0)[:, None]
    by_centre, by_sd = (kernel * x @ masses for x in (z + early, z * z - early**2))
    moved = (by_centre * of_centre[:, None] + by_sd * of_sd[:, None]) / sd[:, None]
    return kernel @ masses, kernel @ of_masses + moved


@dataclasses.dataclass(frozen=True)
class SmoothedDensity(Law):
    """The density of the decision time plus a normal delay."""

    solution: Smoothed
    delay: TruncatedNormal

    def log_density_at(self, t: Array, at_far: Array) -> Array:
        """The joint log density, for a vector of lanes. It is NaN where it may not be accurate."""
        solution, delay, is_inside = self.solution, self.delay, (t > 0) & (t < jnp.inf)
        centre, sd = jnp.where(is_inside, t - delay.mean, 0), delay.sd

        def chosen(both: Array) -> Array:
            return jnp.where(at_far, both[:, 1], both[:, 0])

        density = jnp.maximum(chosen(_smooth(*solution.fine, centre, sd)), tiny(t))
        value = log(density / sd) - jnp.minimum(centre / sd, 0) ** 2 / 2 - LOG_SQRT_2PI
        value -= normal.log_below(delay.mean / sd)
        # The kernel is not truncated, so whatever it gives to a negative delay is an error too.
        (times, masses), (_, kernel) = solution.coarse, _kernel(solution.coarse.times, centre, sd)
        check, beyond = kernel @ masses, jnp.where(times > t[:, None], kernel, 0) @ jnp.abs(masses)
        error = (jnp.abs(chosen(check) - density) / _CAUTION + 2 * chosen(beyond)) / density
        is_accurate = error <= jnp.minimum(solution.allowed * jnp.maximum(-value / 3, 1), 0.3)
        return jnp.where(is_inside, value * jnp.where(is_accurate, 1, jnp.nan), -jnp.inf)
