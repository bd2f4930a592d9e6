"""Coordinates in which the posterior is close to a standard normal one.

If each person's likelihood were normal, two conditionals would be normal too: the population means
`mu` given the standard deviations `tau`, and each person's coefficients given both. The sampler
moves in the standardised residuals of those conditionals (Kleppe 2019). There is then no funnel,
whether people have many trials or few. The Jacobian is included, so a poor approximation costs time
and never correctness.

The effects of a further grouping, such as items, are placed first, by their marginal posterior.
The means and the people then follow, given those effects.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid, softplus
from jax.scipy.linalg import solve_triangular

from jaxfpt.bayes.covariance import Correlations, Spread, spread_at, times
from jaxfpt.bayes.population import Numbers

# A conditional mean bends away from an upper bound over this share of the mode's distance from it.
_EASING = 0.2
# More levels than this are not rotated, which costs the square of their number at every step. Each
# then has so small a share of the trials that they are nearly independent as they are.
_MOST_ROTATED = 1000


class CrossedLaplace(NamedTuple):
    """A further grouping's effects at a mode, and their marginal log-likelihood to second order.

    That is expanded in a `rotation` of the levels, which leaves their prior as it is, and in which
    they are nearly independent: exactly so, if the design is balanced.
    """

    tau: Numbers
    partials: Numbers  # a zero for each correlation that is estimated
    effects: Numbers  # [level, effect]
    rotation: Numbers | None  # [level, rotated level]
    force: Numbers  # [rotated level, effect]: the gradient where the effects are zero
    information: Numbers  # [rotated level, effect, effect]
    coupling: Numbers  # [person, coefficient, level, effect]: the information between the two


class LaplaceApproximation(NamedTuple):
    """A mode of the posterior, and each person's log-likelihood there to second order."""

    mu: Numbers
    tau: Numbers
    theta: Numbers  # [person, coefficient]
    gradient: Numbers
    information: Numbers
    centre: Numbers  # the mean of a normal approximation to the prior of each estimated `mu`
    width: Numbers  # the standard deviation of that approximation
    partials: Numbers  # a zero for each correlation that is estimated
    crossed: tuple[CrossedLaplace, ...] = ()
    # If all this is on the scale of `straightening.py`: its origin, and where that scale applies.
    straight: tuple[Numbers, Numbers] | None = None


class ThetaLayout(NamedTuple):
    """How each person's coefficients are made: `theta = mu + loading @ effects`."""

    loading: np.ndarray  # [coefficient, effect]
    has_mean: np.ndarray  # [coefficient]: where `mu` is estimated; elsewhere it is 0


class Ceiling(NamedTuple):
    """Upper bounds on some coefficients, and what is bent to keep each under its bound."""

    # From `theta` and each further grouping's effects. It reads no coefficient that has a bound.
    caps: Callable[[Numbers, Sequence[Numbers]], Numbers]
    by_effect: np.ndarray  # [coefficient, effect]
    by_mean: np.ndarray  # [coefficient]


class Crossed(NamedTuple):
    """A further grouping's part of a `Position`."""

    spread: Spread
    effects: Array  # [level, effect]
    residuals: Array  # standard normal in the prior; of the rotated levels
    variance: Array  # their approximate variance


class Frame(NamedTuple):
    """Each person's effects, with the means added and before any bend, as `origin + matrix @ z`.

    Here `z` is their own coordinates. A peak of their likelihood keeps its place in these terms
    when the population changes, as it does not in `z`.
    """

    origin: Array  # [person, effect]
    matrix: Array  # [person, effect, coordinate]

    def effects(self, z: Array) -> Array:
        return self.origin + times(self.matrix, z)


class Position(NamedTuple):
    """The model's parameters at one point of the sampler's coordinates."""

    mu: Array
    spread: Spread
    theta: Array
    residuals: Array  # each person's random effects, standard normal in the prior
    log_jacobian: Array  # of `mu`, every spread and partial correlation, and all the residuals
    variance: Array  # the approximate conditional variance of the residuals
    crossed: tuple[Crossed, ...]
    personal: Array  # [person]: the part of `log_jacobian` that their own coordinates change
    frame: Frame


def _sizes(laplace: LaplaceApproximation) -> list[int]:
    """The numbers of coordinates: of the people's covariance, of `mu`, and of their effects.

    Those of each further grouping's covariance and effects follow.
    """
    effects = len(laplace.tau)
    sizes = [effects + len(laplace.partials), len(laplace.centre), len(laplace.theta) * effects]
    for crossed in laplace.crossed:
        sizes += [len(crossed.tau) + len(crossed.partials), crossed.effects.size]
    return sizes


def dimension(laplace: LaplaceApproximation) -> int:
    """The number of the sampler's coordinates."""
    return sum(_sizes(laplace))


def places_of_people(laplace: LaplaceApproximation) -> np.ndarray:
    """The index `[person, effect]` of each person's own coordinates."""
    spread, means, people, *_ = _sizes(laplace)
    return spread + means + np.arange(people).reshape(len(laplace.theta), -1)


def _whitener(precision: Array) -> tuple[Array, Array]:
    """For each precision matrix, W such that W'W is its inverse; and the log determinants' sum.

    W' is lower triangular, like the factor of a `Spread`, so their product is too. Otherwise a
    change of a correlation would turn each person's axes, and jolt anyone far from their mode.
    """
    if not precision.size:
        return precision, jnp.zeros(())
    factor, unit = jnp.linalg.cholesky(precision[..., ::-1, ::-1]), jnp.eye(precision.shape[-1])
    inverse = solve_triangular(factor, jnp.broadcast_to(unit, factor.shape), lower=True)
    return inverse[..., ::-1, ::-1], -jnp.log(jnp.sum(factor * unit, axis=-1)).sum()


def _under(mean: Array, step: Array, cap: Numbers, usual: Numbers) -> tuple[Array, Array]:
    """Add `step` to `mean`, bending the sum so that it stays under `cap`.

    Returns the value and each row's log Jacobian. `usual` is the mode's distance from its cap.
    """
    capped = jnp.isfinite(cap)
    cap, ease = jnp.where(capped, cap, mean), _EASING * jnp.where(capped, usual, 1)
    room = (cap - mean) / ease
    # However far the mean overshoots, the gap closes only as its inverse.
    gap = ease * (softplus(room) + sigmoid(-room) / jnp.hypot(1, room))
    reach = jnp.hypot(gap, ease)
    x = -2 * math.log(2) * step / reach
    value = jnp.where(capped, cap - gap * softplus(x) / math.log(2), mean + step)
    return value, jnp.where(capped, jnp.log(2 * gap / reach) + log_sigmoid(x), 0).sum(-1)


def _crossed(
    laplace: CrossedLaplace, correlations: Correlations, z_spread: Array, z: Array
) -> tuple[Crossed, Array]:
    """Place a further grouping, and give the log of the Jacobian."""
    spread = spread_at(laplace.tau, correlations, z_spread)
    precision = spread.pulled_back(spread.pulled_back(laplace.information).mT)
    whiten, log_jacobian = _whitener(precision + jnp.eye(len(laplace.tau)))
    whitened = times(whiten, spread.pulled_back(laplace.force)) + z.reshape(laplace.effects.shape)
    residuals = times(whiten.mT, whitened)
    effects = spread.effects(residuals)
    if laplace.rotation is not None:
        effects = times(laplace.rotation, effects.T).T
    placed = Crossed(spread, effects, residuals, jnp.sum(whiten**2, axis=1))
    return placed, log_jacobian + spread.log_jacobian


def _mapped(matrix: np.ndarray, x: Numbers) -> Array:
    """A constant matrix times each vector. One that only picks entries costs no arithmetic."""
    if matrix.size and np.isin(matrix, (0, 1)).all() and (matrix.sum(1) <= 1).all():
        return jnp.where(matrix.any(1), x[..., matrix.argmax(1)], 0)
    return times(matrix, x)


def _least(room: Numbers, by_effect: np.ndarray) -> Array:
    """For each `[person, effect]`, the least `room` of the coefficients that it keeps in bounds."""
    if (by_effect.sum(0) <= 1).all():
        return jnp.where(by_effect.any(0), room[:, by_effect.argmax(0)], jnp.inf)
    return jnp.min(jnp.where(by_effect, room[..., None], jnp.inf), axis=1)


def place(
    layout: ThetaLayout,
    ceiling: Ceiling | None,
    correlations: Sequence[Correlations],
    laplace: LaplaceApproximation,
    z: Array,
) -> Position:
    """Map the sampler's coordinates `z` to the model's parameters.

    The `correlations` are those of the people, and then of each further grouping.
    """
    loading, people = layout.loading, len(laplace.theta)
    free = np.eye(len(laplace.mu))[layout.has_mean]
    z_spread, z_mu, z_people, *z_crossed = jnp.split(z, np.cumsum(_sizes(laplace))[:-1])
    spread = spread_at(laplace.tau, correlations[0], z_spread)
    force = laplace.gradient - times(laplace.information, laplace.mu - laplace.theta)
    crossed, log_jacobian = [], spread.log_jacobian
    groupings = zip(laplace.crossed, correlations[1:], z_crossed[::2], z_crossed[1::2], strict=True)
    for at_mode, structure, *coordinates in groupings:
        placed, change = _crossed(at_mode, structure, *coordinates)
        force -= jnp.sum(at_mode.coupling * (placed.effects - at_mode.effects), axis=(2, 3))
        crossed.append(placed)
        log_jacobian += change

    def pulled_back(gradient: Numbers) -> Array:
        return spread.pulled_back(_mapped(loading.T, gradient))

    coupling = pulled_back(laplace.information).mT
    whiten, by_people = _whitener(pulled_back(coupling) + jnp.eye(len(laplace.tau)))
    coupling = jnp.sum(whiten[..., None] * coupling[:, None], axis=2)
    effect_force = times(whiten, pulled_back(force))

    explained = jnp.sum(coupling[..., None] * coupling[:, :, None], axis=1)
    precision = _mapped(free, _mapped(free, jnp.sum(laplace.information - explained, axis=0)).T)
    whiten_mu, by_mu = _whitener(precision + jnp.diag(laplace.width**-2))
    total = _mapped(free, jnp.sum(force - times(coupling.mT, effect_force), axis=0))
    total += (laplace.centre - _mapped(free, laplace.mu)) / laplace.width**2
    mean = laplace.mu + _mapped(free.T, whiten_mu.T @ (whiten_mu @ total))
    step = _mapped(free.T, whiten_mu.T @ z_mu)
    mu, log_jacobian = mean + step, log_jacobian + by_people + by_mu
    if ceiling is not None:
        usual = ceiling.caps(laplace.theta, [x.effects for x in laplace.crossed]) - laplace.theta
        crossed_effects = [x.effects for x in crossed]
        lowest = ceiling.caps(jnp.tile(mu, (people, 1)), crossed_effects).min(0)
        caps = jnp.where(ceiling.by_mean, lowest, jnp.inf)
        mu, change = _under(jnp.asarray(mean), step, caps, usual.min(0))
        log_jacobian += change

    means = times(whiten.mT, effect_force - times(coupling, mu - laplace.mu))
    steps = times(whiten.mT, z_people.reshape(people, len(laplace.tau)))
    residuals = means + steps
    effects, personal = spread.effects(residuals), jnp.zeros(people)
    if ceiling is not None and (bent := ceiling.by_effect.any(0)).any():
        others = mu + _mapped(loading * ~bent, effects)
        caps = _least(ceiling.caps(others, crossed_effects) - others, ceiling.by_effect)
        effects, personal = _under(
            spread.effects(means), spread.effects(steps), caps, _least(usual, ceiling.by_effect)
        )
        residuals, log_jacobian = spread.residuals(effects), log_jacobian + personal.sum()
    theta, variance = mu + _mapped(loading, effects), jnp.sum(whiten**2, axis=1)
    frame = Frame(np.linalg.pinv(loading) @ mu + spread.effects(means), spread.effects(whiten).mT)
    return Position(
        mu, spread, theta, residuals, log_jacobian, variance, tuple(crossed), personal, frame
    )


class Derivatives(NamedTuple):
    """The derivatives of the log-likelihood in a further grouping's effects."""

    gradient: np.ndarray  # [level, effect]
    information: np.ndarray  # [level, effect, effect]
    coupling: np.ndarray  # [person, coefficient, level, effect]


def positive_part(matrices: np.ndarray, units: np.ndarray | float = 1.0) -> np.ndarray:
    """Symmetrise each matrix, and zero the eigenvalues that are negative in these `units`."""
    matrices = matrices * np.outer(units, units)
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT / np.outer(units, units)


def _root(precision: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """R such that R'R is the covariance of `basis @ x`, where x has this precision."""
    return np.linalg.inv(np.linalg.cholesky(precision)) @ basis.T


def _integrated(
    layout: ThetaLayout, laplace: LaplaceApproximation, crossed: Derivatives
) -> tuple[np.ndarray, np.ndarray]:
    """The marginal gradient; and W `[row, level, effect]`, where W'W is the information lost."""
    mu, theta, information = map(np.asarray, (laplace.mu, laplace.theta, laplace.information))
    factor, free = layout.loading * np.asarray(laplace.tau), np.eye(len(mu))[:, layout.has_mean]
    root = _root(factor.T @ information @ factor + np.eye(factor.shape[1]), factor)
    # The share of a force on a person's coefficients that their own effects pass on to the means.
    passed = np.eye(len(mu)) - information @ root.mT @ root
    prior = np.asarray(laplace.width) ** -2
    root_mu = _root(free.T @ np.sum(passed @ information, axis=0) @ free + np.diag(prior), free)

    force = np.asarray(laplace.gradient)[..., None] - information @ (mu - theta)[..., None]
    pull = free @ (prior * (np.asarray(laplace.centre) - mu @ free))
    step = root_mu.T @ root_mu @ (np.sum(passed @ force, axis=0) + pull[:, None])
    moved = mu - theta + (step + root.mT @ root @ (force - information @ step))[..., 0]

    coupling = crossed.coupling.reshape(*theta.shape, -1)
    lost = np.concatenate([*(root @ coupling), root_mu @ np.sum(passed @ coupling, axis=0)])
    gradient = crossed.gradient - np.tensordot(moved, crossed.coupling, 2)
    return gradient, lost.reshape(-1, *gradient.shape)


def crossed_laplace(
    layout: ThetaLayout,
    laplace: LaplaceApproximation,
    crossed: Derivatives,
    effects: np.ndarray,
    tau: np.ndarray,
    pairs: int,
) -> CrossedLaplace:
    """The approximation for a further grouping, given that for the people at the same mode."""
    (gradient, lost), information = _integrated(layout, laplace, crossed), crossed.information
    rotation, rotated = None, effects
    if len(effects) <= _MOST_ROTATED:
        # These are the eigenvectors of the information between levels, summed over the residuals.
        scaled = (lost * tau).swapaxes(0, 1).reshape(len(effects), -1)
        between = np.diag(np.diagonal(information, axis1=1, axis2=2) @ tau**2) - scaled @ scaled.T
        rotation = np.linalg.eigh(between)[1]
        gradient, lost, rotated = (rotation.T @ x for x in (gradient, lost, effects))
        information = np.tensordot(rotation.T**2, information, 1)
    information = positive_part(information - np.einsum("rlj,rlk->ljk", lost, lost), tau)
    force = gradient + (information @ rotated[..., None])[..., 0]
    return CrossedLaplace(
        tau, np.zeros(pairs), effects, rotation, force, information, crossed.coupling
    )
