"""A further grouping's log-likelihood to second order, with the means and people integrated out."""

from typing import NamedTuple

import numpy as np

from jaxfpt.bayes.geometry import CrossedGuide, Guide, Layout

# More levels than this are not rotated, which costs the square of their number at every step. Each
# then has so small a share of the trials that they are nearly independent as they are.
_MOST_ROTATED = 1000


class Curvature(NamedTuple):
    """The derivatives of the log-likelihood in a further grouping's effects."""

    gradient: np.ndarray  # [level, effect]
    information: np.ndarray  # [level, effect, effect]
    coupling: np.ndarray  # [person, coefficient, level, effect]


def positive_part(matrices: np.ndarray) -> np.ndarray:
    """Symmetrise each matrix, and set its negative eigenvalues to zero."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT


def _root(precision: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """R such that R'R is the covariance of `basis @ x`, where x has this precision."""
    return np.linalg.inv(np.linalg.cholesky(precision)) @ basis.T


def _integrated(layout: Layout, guide: Guide, own: Curvature) -> tuple[np.ndarray, np.ndarray]:
    """The marginal gradient; and W `[row, level, effect]`, where W'W is the information lost."""
    mu, theta, information = map(np.asarray, (guide.mu, guide.theta, guide.information))
    factor, free = layout.loading * np.asarray(guide.tau), np.eye(len(mu))[:, layout.has_mean]
    root = _root(factor.T @ information @ factor + np.eye(factor.shape[1]), factor)
    # The share of a force on a person's coefficients that their own effects pass on to the means.
    passed = np.eye(len(mu)) - information @ root.mT @ root
    prior = np.asarray(guide.width) ** -2
    root_mu = _root(free.T @ np.sum(passed @ information, axis=0) @ free + np.diag(prior), free)

    force = np.asarray(guide.gradient)[..., None] - information @ (mu - theta)[..., None]
    pull = free @ (prior * (np.asarray(guide.centre) - mu @ free))
    step = root_mu.T @ root_mu @ (np.sum(passed @ force, axis=0) + pull[:, None])
    moved = mu - theta + (step + root.mT @ root @ (force - information @ step))[..., 0]

    coupling = own.coupling.reshape(*theta.shape, -1)
    lost = np.concatenate([*(root @ coupling), root_mu @ np.sum(passed @ coupling, axis=0)])
    gradient = own.gradient - np.tensordot(moved, own.coupling, 2)
    return gradient, lost.reshape(-1, *gradient.shape)


def guide_of(
    layout: Layout, guide: Guide, own: Curvature, effects: np.ndarray, tau: np.ndarray, pairs: int
) -> CrossedGuide:
    """The guide of a further grouping, given that of the people at the same mode."""
    (gradient, lost), information = _integrated(layout, guide, own), own.information
    rotation, rotated = None, effects
    if len(effects) <= _MOST_ROTATED:
        # These are the eigenvectors of the information between levels, summed over the residuals.
        scaled = (lost * tau).swapaxes(0, 1).reshape(len(effects), -1)
        between = np.diag(np.diagonal(information, axis1=1, axis2=2) @ tau**2) - scaled @ scaled.T
        rotation = np.linalg.eigh(between)[1]
        gradient, lost, rotated = (rotation.T @ x for x in (gradient, lost, effects))
        information = np.tensordot(rotation.T**2, information, 1)
    information = information - np.einsum("rlj,rlk->ljk", lost, lost)
    information = positive_part(information * np.outer(tau, tau)) / np.outer(tau, tau)
    force = gradient + (information @ rotated[..., None])[..., 0]
    return CrossedGuide(tau, np.zeros(pairs), effects, rotation, force, information, own.coupling)
