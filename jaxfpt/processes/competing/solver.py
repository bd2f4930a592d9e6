"""The passage densities of two competing accumulators, by a Galerkin solve in two dimensions.

The drift is minus the gradient of a potential U, so the density is exp(-U) times a function whose
Fokker-Planck operator H is symmetric. In polynomials that vanish at the boundaries, H is a sum of
Kronecker products, and the floors are its natural conditions. H is then projected on a rational
Krylov space of the start and of both fluxes. That model is small and stable at all times, and its
derivatives are right with the space held fixed (Baur, Beattie, Benner and Gugercin 2011).

Everything here is in units of the noise.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from numpy.polynomial import legendre

from jaxfpt._xla import loops

# The densities are given in this many octaves of time, each of which has this many even steps.
OCTAVES, STEPS = 12, 8
# The first step is built from one that is shorter by this many halvings.
_HALVINGS = 7
# The pole of the Krylov space, in units of the reciprocal of the first time.
_POLE = 4.0


class Pair(NamedTuple):
    """The parameters of one race. Each is a number, or has a last axis of the two accumulators."""

    v: Array
    a: Array
    leak: Array
    inhibition: Array


class Resolution(NamedTuple):
    polynomials: int  # along each side
    vectors: int  # in the Krylov space
    # The octaves begin where a straight path is this many standard deviations from its boundary.
    edge: float


class _Basis(NamedTuple):
    """Orthonormal polynomials on the unit interval, which vanish at 1."""

    nodes: np.ndarray
    weighted: np.ndarray  # [polynomial, node]: their values times the weights of the quadrature
    position: np.ndarray  # the matrices of x and of its square
    square: np.ndarray
    stiffness: np.ndarray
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
    return _Basis(
        nodes=x,
        weighted=weighted,
        position=weighted * x @ values.T,
        square=weighted * x**2 @ values.T,
        stiffness=rises * weights / 2 @ rises.T,
        at_floor=(-1) ** np.arange(count + 1) @ series,
        slope_at_boundary=slopes.sum(0),
    )


def _operator(pair: Pair, basis: _Basis) -> list[tuple[Array, Array]]:
    """The two factors of each Kronecker product in H."""
    (v, a, leak, inhibition), unit = pair, jnp.eye(len(basis.at_floor), dtype=pair.v.dtype)
    x = [a[i] * basis.position for i in (0, 1)]
    floor = [np.outer(basis.at_floor, basis.at_floor) / (2 * a[i]) for i in (0, 1)]
    alone = [
        basis.stiffness / (2 * a[i] ** 2)
        + v[i] * floor[i]
        + (leak**2 + inhibition**2) / 2 * a[i] ** 2 * basis.square
        - (leak * v[i] + inhibition * v[1 - i]) * x[i]
        + (v[i] ** 2 - leak) / 2 * unit
        for i in (0, 1)
    ]
    return [
        (alone[0], unit),
        (unit, alone[1]),
        (inhibition * (leak * x[0] - floor[0]), x[1]),
        (x[0], inhibition * (leak * x[1] - floor[1])),
    ]


def _start_and_fluxes(pair: Pair, basis: _Basis) -> Array:
    """The start, and what gives the flux through each boundary, as `[3, polynomial²]`."""
    v, a, leak, inhibition = pair

    def flux(i: int) -> Array:
        loser = a[1 - i] * basis.nodes
        potential = leak * (a[i] ** 2 + loser**2) / 2 + inhibition * a[i] * loser
        along = basis.weighted @ jnp.exp(v[i] * a[i] + v[1 - i] * loser - potential)
        return jnp.outer(basis.slope_at_boundary, along) / (-2 * a[i] ** 2)

    return jnp.array([np.outer(basis.at_floor, basis.at_floor), flux(0), flux(1).T]).reshape(3, -1)


def _krylov_space(terms: list[tuple[Array, Array]], seeds: Array, pole: Array, size: int) -> Array:
    """Orthonormal rows that span the powers of the inverse of `H + pole`, applied to the seeds."""
    matrix = sum(jnp.kron(*term) for term in terms) + pole * jnp.eye(
        seeds.shape[1], dtype=seeds.dtype
    )
    factor = cho_factor(matrix, lower=True)

    def add(k: Array, rows: Array) -> Array:
        new = cho_solve(
            factor, jnp.where(k < len(seeds), seeds[k % len(seeds)], rows[k - len(seeds)])
        )
        for _ in range(2):
            new = new - rows @ new @ rows
            new = new / jnp.linalg.norm(new)
        return rows.at[k].set(new)

    return loops.fori_loop(0, size, add, jnp.zeros((size, seeds.shape[1]), seeds.dtype))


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
    basis = _Basis._make(x.astype(first.dtype) for x in basis)
    terms, seeds = _operator(pair, basis), _start_and_fluxes(pair, basis)
    space = _krylov_space(
        *lax.stop_gradient((terms, seeds, _POLE / first.min())), resolution.vectors
    )
    squares = space.reshape(len(space), resolution.polynomials, -1)
    applied = sum(left @ squares @ right for left, right in terms)
    operator, (start, *fluxes) = jnp.reshape(applied, space.shape) @ space.T, seeds @ space.T
    return jax.vmap(_log_flux, (None, None, 0, 0))(operator, start, jnp.array(fluxes), first)
