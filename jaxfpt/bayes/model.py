"""The hierarchical model: its density in the sampler's coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.bayes import geometry, likelihood
from jaxfpt.bayes.geometry import Guide, Place
from jaxfpt.bayes.likelihood import Blocks
from jaxfpt.bayes.population import ArrayT, Pooled
from jaxfpt.bayes.priors import Prior
from jaxfpt.bayes.stand_in import StandIn
from jaxfpt.bayes.wall import Wall
from jaxfpt.design.study import Study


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

    def place(
        self, blocks: Blocks, guide: Guide, z: Array, heeds_wall: Array | bool = True
    ) -> Place:
        """The model's parameters at the sampler's coordinates `z`."""
        if (wall := self.wall) is None:
            return geometry.place(self.varies, None, guide, z)

        def caps(theta: Array | np.ndarray) -> Array:
            return jnp.where(heeds_wall, wall.caps(blocks, theta), jnp.inf)

        return geometry.place(self.varies, caps, guide, z)

    def potential(
        self, blocks: Blocks, guide: Guide, z: Array, stand_in: StandIn | None = None
    ) -> Array:
        """Minus the log density of the coordinates, up to a constant.

        A `stand_in` takes the place of the likelihood, but not of the bounds on the parameters.
        """
        at = self.place(blocks, guide, z)
        if stand_in is None:
            total = self.scores(blocks, at.theta).sum()
        else:
            allowed = jnp.all(likelihood.within_bounds(self.population, blocks, at.theta))
            total = jnp.where(allowed, stand_in.log_likelihood(at.theta).sum(), -jnp.inf)
        total += at.log_jacobian - jnp.sum(at.residuals**2) / 2
        for pooled, prior, tau in zip(
            self.population, self.priors, self.spreads(at.tau), strict=True
        ):
            total += prior.mu.log_prob(at.mu[pooled.place]).sum() + prior.tau.log_prob(tau).sum()
        return -total
