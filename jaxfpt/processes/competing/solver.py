"""The passage densities of two competing accumulators, by a Galerkin solve in two dimensions.

The drift is minus the gradient of a potential U. The density is written as exp(-tilt U) times a
function in polynomials that vanish at the boundaries. The Fokker-Planck operator H of that is a sum
of Kronecker products, and the floors are its natural conditions. H is then projected on the
rational Krylov spaces of the start and of both fluxes. That model is small, and its derivatives are
right with the space held fixed (Baur, Beattie, Benner and Gugercin 2011).

Everything here is in units of the noise.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from numpy.polynomial import legendre

from jaxfpt._xla import loops

# The densities are given in this many octaves of time, each of which has this many even steps.
OCTAVES, STEPS = 12, 8
# The first step is built from one that is shorter by this many halvings.
_HALVINGS = 7
# The pole of the Krylov space, in units of the reciprocal of the first time.
_POLE = 4.0
# With no tilt, the late densities are small differences of large terms; and with a tilt of 1, which
# makes H symmetric, the early ones are.
_TILT = 0.6


class Pair(NamedTuple):
    """The parameters of one race. Each is a number, or has a last axis of the two accumulators."""

    v: Array
    a: Array
    leak: Array
    inhibition: Array


class Resolution(NamedTuple):
    polynomials: int  # along each side
    vectors: int  # in the Krylov space; a multiple of 3
    # The octaves begin where a straight path is this many standard deviations from its boundary.
    edge: float


class _Basis(NamedTuple):
    """Orthonormal polynomials on the unit interval, which vanish at 1."""

    nodes: np.ndarray
    weighted: np.ndarray  # [polynomial, node]: their values times the weights of the quadrature
    position: np.ndarray  # the matrices of x and of its square
    square: np.ndarray
    stiffness: np.ndarray
    carried: np.ndarray  # what a constant drift adds to H, and one that is proportional to x
    stretched: np.ndarray
    at_floor: np.ndarray
    slope_at_boundary: np.ndarray


@cache
def _basis(count: int) -> _Basis:
    nodes, weights = legendre.leggauss(2 * count)
    series = np.eye(count + 1, count) - np.eye(count + 1, count, -1)
    gram = series.T @ (series / (2 * np.arange(count + 1) + 1)[:, None])
    series = series @ np.linalg.inv(np.linalg.cholesky(gram)).T
    slopes = 2 * legendre.legder(series)
    values, rises, x = (
        legendre.legval(nodes, series),
        legendre.legval(nodes, slopes),
        (nodes + 1) / 2,
    )
    weighted = values * weights / 2

    def tilted(matrix: np.ndarray) -> np.ndarray:
        return -(1 - _TILT / 2) * matrix - _TILT / 2 * matrix.T

    return _Basis(
        nodes=x,
        weighted=weighted,
        position=weighted * x @ values.T,
        square=weighted * x**2 @ values.T,
        stiffness=rises * weights / 2 @ rises.T,
        carried=tilted(rises * weights / 2 @ values.T),
        stretched=tilted(rises * x * weights / 2 @ values.T),
        at_floor=(-1) ** np.arange(count + 1) @ series,
        slope_at_boundary=slopes.sum(0),
    )


def _operator(pair: Pair, basis: _Basis) -> list[tuple[Array, Array]]:
    """The two factors of each Kronecker product in H."""
    (v, a, leak, inhibition), unit = pair, jnp.eye(len(basis.at_floor), dtype=pair.v.dtype)
    x = [a[i] * basis.position for i in (0, 1)]
    carried, square = [basis.carried / a[i] for i in (0, 1)], _TILT * (1 - _TILT / 2)
    alone = [
        basis.stiffness / (2 * a[i] ** 2)
        + v[i] * carried[i]
        - leak * basis.stretched
        + square * ((leak**2 + inhibition**2) * a[i] ** 2 * basis.square + v[i] ** 2 * unit)
        - square * 2 * (leak * v[i] + inhibition * v[1 - i]) * x[i]
        for i in (0, 1)
    ]
    return [
        (alone[0], unit),
        (unit, alone[1]),
        (inhibition * (2 * square * leak * x[0] - carried[0]), x[1]),
        (x[0], inhibition * (2 * square * leak * x[1] - carried[1])),
    ]


def _start_and_fluxes(pair: Pair, basis: _Basis) -> Array:
    """The start, and what gives the flux through each boundary, as `[3, polynomial²]`."""
    v, a, leak, inhibition = pair

    def flux(i: int) -> Array:
        loser = a[1 - i] * basis.nodes
        potential = leak * (a[i] ** 2 + loser**2) / 2 + inhibition * a[i] * loser
        along = basis.weighted @ jnp.exp(_TILT * (v[i] * a[i] + v[1 - i] * loser - potential))
        return jnp.outer(basis.slope_at_boundary, along) / (-2 * a[i] ** 2)

    return jnp.array([np.outer(basis.at_floor, basis.at_floor), flux(0), flux(1).T]).reshape(3, -1)


def _appended(rows: Array, place: Array, new: Array) -> Array:
    """Orthonormal rows, with one more in an empty place."""
    for _ in range(2):
        new = new - rows @ new @ rows
        new = new / jnp.linalg.norm(new)
    return rows.at[place].set(new)


def _krylov_space(terms: list[tuple[Array, Array]], seeds: Array, pole: Array, size: int) -> Array:
    """Orthonormal rows from the inverse powers of `H + pole` on the start, and of its transpose on
    the fluxes.
    """
    unit = jnp.eye(seeds.shape[1], dtype=seeds.dtype)
    factor, count = lu_factor(sum(jnp.kron(*term) for term in terms) + pole * unit), size // 3

    def extend(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        forward, backward, last = state
        forward = _appended(forward, k, lu_solve(factor, last[0]))
        for i, new in enumerate(lu_solve(factor, last[1:].T, trans=1).T):
            backward = _appended(backward, 2 * k + i, new)
        return forward, backward, jnp.array([forward[k], backward[2 * k], backward[2 * k + 1]])

    blank = jnp.zeros((size, seeds.shape[1]), seeds.dtype)
    forward, backward, _ = loops.fori_loop(0, count, extend, (blank[:count], blank[count:], seeds))
    return jnp.linalg.qr(jnp.concatenate([forward, backward]).T)[0].T


def _log_flux(operator: Array, start: Array, flux: Array, first: Array) -> Array:
    """The log of `flux @ exp(-t operator) @ start`, as `[octave, step]` from the `first` time on.

    A step's propagator is squared from one octave to the next, and is kept from underflow.
    """
    short, unit = operator * first / (STEPS * 2**_HALVINGS), jnp.eye(len(start), dtype=start.dtype)
    # The reciprocal of the series damps every mode, however fast it is.
    series = unit + short @ (unit + short @ (unit + short @ (unit + short / 4) / 3) / 2)
    step = loops.fori_loop(0, _HALVINGS, lambda _, x: x @ x, jnp.linalg.inv(series))

    def advanced(step: Array, state: Array) -> tuple[Array, Array]:
        return loops.scan(lambda x, _: (step @ x, flux @ x), state, length=STEPS)

    def octave(carry: Any, _: None) -> tuple[Any, Array]:
        step, log_step, state, log_state = carry
        state, fluxes = advanced(step, state)
        logs = (
            log_state + log_step * np.arange(STEPS + 1) + jnp.log(jnp.append(fluxes, flux @ state))
        )
        norm, size = lax.stop_gradient((jnp.linalg.norm(step), jnp.linalg.norm(state)))
        log_state += STEPS * log_step + jnp.log(size)
        step, log_step = step / norm, log_step + jnp.log(norm)
        return (step @ step, 2 * log_step, state / size, log_state), logs

    zero = jnp.zeros((), start.dtype)
    return loops.scan(octave, (step, zero, advanced(step, start)[0], zero), length=OCTAVES)[1]


def first_times(pair: Pair, resolution: Resolution) -> Array:
    """For each choice, the time before which its density is too small for the solver.

    The faster accumulator sets the pace of both, since the other can win only by being as fast.
    """
    # These are smooth forms of a drift's positive part, and of the larger of the two.
    rates = (jnp.hypot(pair.v, 1 / pair.a) + pair.v) / (2 * pair.a)
    pull, edge = jnp.sum(rates**4) ** 0.25 * pair.a**2, resolution.edge
    return (2 * pair.a / (edge + jnp.sqrt(edge**2 + 4 * pull))) ** 2


def log_densities(pair: Pair, resolution: Resolution) -> Array:
    """`[choice, octave, step]`, with both ends of each octave. One that fails has NaN."""
    basis, first = _basis(resolution.polynomials), first_times(pair, resolution)
    terms, seeds = _operator(pair, basis), _start_and_fluxes(pair, basis)
    space = _krylov_space(
        *lax.stop_gradient((terms, seeds, _POLE / first.min())), resolution.vectors
    )
    squares = space.reshape(len(space), resolution.polynomials, -1)
    applied = sum(left @ squares @ right.T for left, right in terms)
    operator, (start, *fluxes) = space @ jnp.reshape(applied, space.shape).T, seeds @ space.T
    return jax.vmap(_log_flux, (None, None, 0, 0))(operator, start, jnp.array(fluxes), first)
