"""Coordinates in which the posterior is close to a standard normal one.

If each person's likelihood were normal, two conditionals would be normal too: the population means
`mu` given the standard deviations `tau`, and each person's coefficients given both. The sampler
moves in the standardised residuals of those conditionals (Kleppe 2019). There is then no funnel,
whether people have many trials or few. The Jacobian is included, so a poor approximation costs time
and never correctness.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid, softplus
from jax.scipy.linalg import solve_triangular

# A conditional mean bends away from an upper bound over this share of the mode's distance from it.
_EASING = 0.2
# The coordinates of `tau` are scaled for a relative uncertainty of about this.
_TAU_STEP = 0.3


class Guide(NamedTuple):
    """A mode of the posterior, and each person's log-likelihood there to second order."""

    mu: Array | np.ndarray
    tau: Array | np.ndarray
    theta: Array | np.ndarray  # [person, coefficient]
    gradient: Array | np.ndarray
    information: Array | np.ndarray
    centre: Array | np.ndarray  # the mean of a normal approximation to the prior of `mu`
    width: Array | np.ndarray  # the standard deviation of that approximation


class Place(NamedTuple):
    """The model's parameters at one point of the sampler's coordinates."""

    mu: Array
    tau: Array
    theta: Array
    residuals: Array  # (theta - mu) / tau, in the terms that vary
    log_jacobian: Array  # of `mu`, `tau` and the residuals
    variance: Array  # the approximate conditional variance of the residuals


def dimension(guide: Guide) -> int:
    """The number of coordinates: those of `tau`, of `mu`, and of each person's random effects."""
    return len(guide.tau) + len(guide.mu) + len(guide.theta) * len(guide.tau)


def _whitener(precision: Array) -> tuple[Array, Array]:
    """Invert each precision matrix's Cholesky factor, and sum the inverses' log determinants."""
    if not precision.size:
        return precision, jnp.zeros(())
    factor, unit = jnp.linalg.cholesky(precision), jnp.eye(precision.shape[-1])
    inverse = solve_triangular(factor, jnp.broadcast_to(unit, factor.shape), lower=True)
    return inverse, -jnp.log(jnp.sum(factor * unit, axis=-1)).sum()


def _times(matrix: Array | np.ndarray, vector: Array | np.ndarray) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def _under(
    mean: Array, step: Array, cap: Array | np.ndarray, usual: Array | np.ndarray
) -> tuple[Array, Array]:
    """Add `step` to `mean`, bending the sum so that it stays under `cap`.

    Returns the value and the log of the Jacobian. `usual` is the mode's distance from its cap.
    """
    capped = jnp.isfinite(cap)
    cap, ease = jnp.where(capped, cap, mean), _EASING * jnp.where(capped, usual, 1)
    room = (cap - mean) / ease
    # However far the mean overshoots, the gap closes only as its inverse.
    gap = ease * (softplus(room) + sigmoid(-room) / jnp.hypot(1, room))
    reach = jnp.hypot(gap, ease)
    x = -2 * math.log(2) * step / reach
    value = jnp.where(capped, cap - gap * softplus(x) / math.log(2), mean + step)
    return value, jnp.where(capped, jnp.log(2 * gap / reach) + log_sigmoid(x), 0).sum()


def place(
    varies: np.ndarray,
    caps: Callable[[Array | np.ndarray], Array | np.ndarray] | None,
    guide: Guide,
    z: Array,
) -> Place:
    """Map the sampler's coordinates `z` to the model's parameters.

    `varies` marks the coefficients that have a random effect. `caps(theta)` gives upper bounds on
    some coefficients, which depend only on the other coefficients.
    """
    own, people = np.flatnonzero(varies), len(guide.theta)
    z_tau, z_mu, z_own = jnp.split(z, [len(own), len(own) + len(varies)])
    # A softplus has none of the steep upper tail that a logarithm gives to a spread.
    x = math.log(math.e - 1) + _TAU_STEP * z_tau
    tau = guide.tau * softplus(x)
    coupling = tau[:, None] * guide.information[:, own]
    whiten, by_own = _whitener(coupling[:, :, own] * tau + jnp.eye(len(own)))
    coupling = jnp.sum(whiten[..., None] * coupling[:, None], axis=2)

    force = guide.gradient - _times(guide.information, guide.mu - guide.theta)
    own_force = _times(whiten, tau * force[:, own])
    explained = jnp.sum(coupling[..., None] * coupling[:, :, None], axis=1)
    precision = jnp.sum(guide.information - explained, axis=0) + jnp.diag(guide.width**-2)
    total = jnp.sum(force - _times(coupling.mT, own_force), axis=0)
    whiten_mu, by_mu = _whitener(precision)
    total += (guide.centre - guide.mu) / guide.width**2
    mean, step = guide.mu + whiten_mu.T @ (whiten_mu @ total), whiten_mu.T @ z_mu
    mu, log_jacobian = mean + step, by_own + by_mu + log_sigmoid(x).sum()
    usual = None if caps is None else caps(guide.theta) - guide.theta
    if caps is not None and usual is not None:
        lowest = jnp.where(varies, jnp.inf, caps(jnp.tile(mu, (people, 1))).min(0))
        mu, change = _under(mean, step, lowest, usual.min(0))
        log_jacobian += change

    means = _times(whiten.mT, own_force - _times(coupling, mu - guide.mu))
    steps = _times(whiten.mT, z_own.reshape(people, len(own)))
    residuals = means + steps
    theta = jnp.tile(mu, (people, 1)).at[:, own].add(tau * residuals)
    if caps is not None and usual is not None:
        values, change = _under(
            mu[own] + tau * means, tau * steps, caps(theta)[:, own], usual[:, own]
        )
        theta, residuals = theta.at[:, own].set(values), (values - mu[own]) / tau
        log_jacobian += change
    return Place(mu, tau, theta, residuals, log_jacobian, jnp.sum(whiten**2, axis=1))
