"""The hierarchical model: its density in the sampler's coordinates, and a mode to build them on."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.bayes import geometry, likelihood
from jaxfpt.bayes.geometry import Guide, Place
from jaxfpt.bayes.likelihood import Blocks
from jaxfpt.bayes.population import ArrayT, Pooled
from jaxfpt.bayes.priors import Prior, inside
from jaxfpt.bayes.wall import Wall
from jaxfpt.design.study import Study
from jaxfpt.fitting import uncertainty
from jaxfpt.numerics import compiling

_NEWTON_STEPS, _HALVINGS = 60, 20
# The mode is near enough when a step gains less than this, and the spreads change by less.
_SETTLED = 0.01
# `tau` is estimated as if one more person were this far from the mean, in its prior's scale.
_ONE_MORE = 0.2
# A start is moved at least this far under a cap, in the same units.
_CLEARANCE = 0.02


class Hierarchy(NamedTuple):
    """The static part of a hierarchical model, which is compiled into the sampler."""

    study: Study
    population: list[Pooled]
    priors: list[Prior]
    wall: Wall | None

    @property
    def varies(self) -> np.ndarray:
        return np.concatenate([pooled.varies for pooled in self.population])

    def rough(self, name: str) -> np.ndarray:
        """Concatenate the `centre`, the `width` or the `spread` of every parameter's prior."""
        return np.concatenate([getattr(prior, name) for prior in self.priors])

    def spreads(self, tau: ArrayT) -> list[ArrayT]:
        """Split the last axis of `tau` into an array for each parameter."""
        ends = np.cumsum([len(prior.spread) for prior in self.priors])
        return [
            tau[..., end - len(p.spread) : end] for p, end in zip(self.priors, ends, strict=True)
        ]

    def scores(self, blocks: Blocks, theta: Array) -> Array:
        return likelihood.scores(self.study, self.population, blocks, theta)

    def place(self, blocks: Blocks, guide: Guide, z: Array) -> Place:
        caps = None if self.wall is None else partial(self.wall.caps, blocks)
        return geometry.place(self.varies, caps, guide, z)

    def potential(self, blocks: Blocks, guide: Guide, z: Array) -> Array:
        """Minus the log density of the coordinates, up to a constant."""
        at = self.place(blocks, guide, z)
        total = self.scores(blocks, at.theta).sum() - jnp.sum(at.residuals**2) / 2 + at.log_jacobian
        for pooled, prior, tau in zip(
            self.population, self.priors, self.spreads(at.tau), strict=True
        ):
            total += prior.mu.log_prob(at.mu[pooled.place]).sum() + prior.tau.log_prob(tau).sum()
        return -total


def _outset(
    model: Hierarchy, blocks: Blocks, fitted: list[np.ndarray], typical: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The `mu` and `theta` nearest to each parameter's value in each trial, from separate fits."""
    members, width = model.study.members(), model.rough("width")
    mu, theta = np.zeros(len(width)), np.zeros((len(members), len(width)))
    for pooled, values, size in zip(model.population, fitted, typical, strict=True):
        target, matrix = inside(pooled, values, abs(size)), pooled.parameter.design.matrix
        # Clip outliers, such as the values of a person whose separate fit diverged.
        low, middle, high = np.nanquantile(target, [0.1, 0.5, 0.9])
        target = np.clip(np.nan_to_num(target, nan=middle), 2 * low - high, 2 * high - low)
        mu[pooled.place] = theta[:, pooled.place] = np.linalg.lstsq(matrix, target)[0]
        rest, own = target - matrix @ mu[pooled.place], theta[:, pooled.place]
        for i, trials in enumerate(members if pooled.varies.any() else []):
            rows = pooled.parameter.design.places(trials)
            own[i, pooled.varies] += np.linalg.lstsq(matrix[rows][:, pooled.varies], rest[rows])[0]
    if model.wall is not None:
        caps = np.asarray(model.wall.caps(blocks, jnp.asarray(theta)))
        unit = np.abs(caps) if model.wall.pooled.scale.name == "identity" else 1
        caps = caps - _CLEARANCE * np.where(np.isfinite(caps), unit, 0)
        theta = np.minimum(theta, np.where(model.varies, caps, caps.min(0)))
    return np.where(model.varies, mu, theta[0]), theta


def guide_of(
    model: Hierarchy, blocks: Blocks, fitted: list[np.ndarray], typical: list[float]
) -> Guide:
    """Find a mode, by alternating Newton steps for `mu` and `theta` with EM steps for `tau`."""
    jit = partial(jax.jit, compiler_options=compiling.known(compiling.QUICK))
    total = jit(jax.value_and_grad(lambda x, blocks: model.scores(blocks, x).sum()))
    place, varies = jit(model.place), model.varies
    centre, width, spread = map(model.rough, ("centre", "width", "spread"))
    mu, theta = _outset(model, blocks, fitted, typical)

    def height(mu: np.ndarray, theta: np.ndarray, tau: np.ndarray) -> float:
        """The log posterior given `tau`, with a normal approximation to the prior of `mu`."""
        squares = np.sum(((theta - mu)[:, varies] / tau) ** 2) + np.sum(
            ((mu - centre) / width) ** 2
        )
        return float(total(theta, blocks)[0]) - squares / 2

    def spreads(squares: np.ndarray) -> np.ndarray:
        return np.sqrt((squares.sum(0) + (_ONE_MORE * spread) ** 2) / (len(squares) + 1))

    def expanded(mu: np.ndarray, theta: np.ndarray, tau: np.ndarray) -> Guide:
        # People are independent, so one finite difference gives a column of everyone's Hessian.
        steps = uncertainty.STEP * width
        if model.study.specification.solved:
            steps = uncertainty.SOLVER_STEP * width
        sides = [[total(theta + s * x, blocks)[1] for x in np.diag(steps)] for s in (1, -1)]
        scaled = np.nan_to_num(np.subtract(sides[1], sides[0]).transpose(1, 0, 2) / 2)
        scaled = scaled * (width / steps)[:, None] * width
        values, vectors = np.linalg.eigh((scaled + scaled.mT) / 2)
        information = (
            (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT / np.outer(width, width)
        )
        return Guide(
            mu, tau, theta, np.asarray(total(theta, blocks)[1]), information, centre, width
        )

    tau = spreads((theta - mu)[:, varies] ** 2)
    if not np.isfinite(height(mu, theta, tau)):
        raise ValueError(
            "some trial is impossible where the sampler would start. Check that fit gives each "
            "group a result; a link keeps a formula's values within their bounds"
        )
    for _ in range(_NEWTON_STEPS):
        guide, before = expanded(mu, theta, tau), height(mu, theta, tau)
        aim = jax.device_get(place(blocks, guide, np.zeros(geometry.dimension(guide))))
        for share in 0.5 ** np.arange(_HALVINGS):
            moved = mu + share * (aim.mu - mu), theta + share * (aim.theta - theta)
            if (gain := height(*moved, tau) - before) > 0:
                mu, theta = moved
                break
        tau = spreads((theta - mu)[:, varies] ** 2 + tau**2 * aim.variance)
        if not gain > _SETTLED and np.all(np.abs(tau / guide.tau - 1) < _SETTLED):
            break
    return expanded(mu, theta, tau)
