"""The hierarchical model: its density in the sampler's coordinates."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from scipy.linalg import block_diag

from jaxfpt.bayes import likelihood, reparameterisation
from jaxfpt.bayes.covariance import Correlations
from jaxfpt.bayes.population import ArrayT, Pooled
from jaxfpt.bayes.priors import Prior, SpreadPrior, priors_of
from jaxfpt.bayes.random_effects import Grouping
from jaxfpt.bayes.reparameterisation import Ceiling, LaplaceApproximation, Layout, Place
from jaxfpt.bayes.surrogate.approximation import Surrogate
from jaxfpt.bayes.t0_bound import Wall
from jaxfpt.bayes.tables import Effect
from jaxfpt.design.layout import Blocks
from jaxfpt.design.likelihood import Scores
from jaxfpt.design.study import Study


class Family(NamedTuple):
    """All the random effects of one grouping: the people, or a further one.

    In a dict of draws they have the keys `tau`, `partials` if they are correlated, and for a
    further grouping `effects`. Each begins with the `prefix`.
    """

    prefix: str  # "" for the people, or such as "item_"
    priors: list[SpreadPrior]  # for each parameter in turn
    correlations: Correlations

    @property
    def spread(self) -> np.ndarray:
        """A typical standard deviation of each effect."""
        return np.concatenate([prior.spread for prior in self.priors])

    def split(self, tau: ArrayT) -> list[ArrayT]:
        """Split a last axis of effects into an array for each parameter."""
        ends = np.cumsum([len(prior.spread) for prior in self.priors])
        return [
            tau[..., end - len(p.spread) : end] for p, end in zip(self.priors, ends, strict=True)
        ]

    def log_prior(self, tau: Array, partials: Array, residuals: Array) -> Array:
        """The normalised log density of the covariance, and of the standardised effects."""
        total = -(jnp.sum(residuals**2) + residuals.size * math.log(2 * math.pi)) / 2
        for prior, own in zip(self.priors, self.split(tau), strict=True):
            total += prior.tau.log_prob(own).sum()
        return total + self.correlations.log_prior(partials)


class Hierarchy(NamedTuple):
    """The static part of a hierarchical model, which is compiled into the sampler."""

    study: Study
    population: list[Pooled]
    priors: list[Prior]
    wall: Wall | None
    crossed: tuple[Grouping, ...] = ()
    correlations: Mapping[str, Correlations] | None = None  # by the prefix of each family

    @property
    def varies(self) -> np.ndarray:
        return np.concatenate([pooled.varies for pooled in self.population])

    @property
    def layout(self) -> Layout:
        loading = block_diag(*(pooled.loading for pooled in self.population))
        return Layout(loading, np.concatenate([pooled.has_mean for pooled in self.population]))

    @property
    def families(self) -> list[Family]:
        """The random effects of the people, and then those of each further grouping."""
        priors = {"": [SpreadPrior(prior.tau, prior.spread) for prior in self.priors]}
        for name in (grouping.name for grouping in self.crossed):
            priors[f"{name}_"] = [x.crossed[name] for x in self.priors if name in x.crossed]
        known = self.correlations or {}
        return [Family(x, own, known.get(x, Correlations())) for x, own in priors.items()]

    @property
    def effects(self) -> dict[str, list[Effect]]:
        """Each grouping's random effects in order, by the prefix of its variables."""
        scales = {pooled.name: pooled.scale.name for pooled in self.population}
        terms = {"": {pooled.name: pooled.effects for pooled in self.population}}
        for grouping in self.crossed:
            terms[f"{grouping.name}_"] = {name: x.terms for name, x in grouping.designs.items()}
        return {
            prefix: [Effect(name, x, scales[name]) for name in by_name for x in by_name[name]]
            for prefix, by_name in terms.items()
        }

    def with_priors(
        self, typical: list[float], given: Mapping[str, Distribution] | None
    ) -> "Hierarchy":
        """The model with the `given` priors, and for the rest defaults for `typical` values."""
        return self._replace(priors=priors_of(self.population, typical, given, self.crossed))

    def rough(self, name: str) -> np.ndarray:
        """Concatenate the `centre`, the `width` or the `spread` of every parameter's prior."""
        return np.concatenate([getattr(prior, name) for prior in self.priors])

    def effects_in(self, draws: Mapping[str, ArrayT]) -> list[ArrayT]:
        """Pick each further grouping's effects from a dict of draws."""
        return [draws[f"{grouping.name}_effects"] for grouping in self.crossed]

    def scores(
        self, blocks: Blocks, theta: Array, effects: Sequence[Array | np.ndarray] = ()
    ) -> Scores:
        """The log-likelihood `[block, trial]`, given each further grouping's `effects` too."""
        blocks = likelihood.shifted(self.crossed, blocks, effects)
        return likelihood.scores(self.study, self.population, blocks, theta)

    def place(
        self, blocks: Blocks, guide: LaplaceApproximation, z: Array, heeds_wall: Array | bool = True
    ) -> Place:
        """The model's parameters at the sampler's coordinates `z`."""
        layout, correlations = self.layout, [family.correlations for family in self.families]
        if (wall := self.wall) is None:
            return reparameterisation.place(layout, None, correlations, guide, z)

        def caps(theta: Array | np.ndarray, effects: Sequence[Array | np.ndarray]) -> Array:
            own = wall.caps(likelihood.shifted(self.crossed, blocks, effects), theta)
            return jnp.where(heeds_wall, own, jnp.inf)

        ceiling = Ceiling(caps, *wall.bent(layout.loading))
        return reparameterisation.place(layout, ceiling, correlations, guide, z)

    def drawn(self, at: Place) -> dict[str, Array]:
        """The parameters at a place, as one draw of a dict of draws."""
        found, (people, *others) = {"mu": at.mu, "tau": at.tau, "theta": at.theta}, self.families
        if people.correlations.size:
            found["partials"] = at.partials
        for family, own in zip(others, at.crossed, strict=True):
            found |= {f"{family.prefix}tau": own.spread.tau, f"{family.prefix}effects": own.effects}
            if family.correlations.size:
                found[f"{family.prefix}partials"] = own.spread.partials
        return found

    def potential(
        self,
        blocks: Blocks,
        guide: LaplaceApproximation,
        z: Array,
        stand_in: Surrogate | None = None,
    ) -> Array:
        """Minus the log of the joint density of the trials and the coordinates.

        No constant is left out, except that a prior is not scaled up for the values that it gives
        and the model excludes. A `stand_in` takes the place of the likelihood, but not of the
        bounds on the parameters.
        """
        at = self.place(blocks, guide, z)
        if stand_in is None:
            total = self.scores(blocks, at.theta, [own.effects for own in at.crossed]).rows.sum()
        else:
            allowed = jnp.all(likelihood.is_allowed(self.population, blocks, at.theta))
            total = jnp.where(allowed, stand_in.log_likelihood(at.theta).sum(), -jnp.inf)
        people, *others = self.families
        total += at.log_jacobian + people.log_prior(at.tau, at.partials, at.residuals)
        for family, own in zip(others, at.crossed, strict=True):
            total += family.log_prior(own.spread.tau, own.spread.partials, own.residuals)
        for pooled, prior in zip(self.population, self.priors, strict=True):
            # The terms that have a mean come first.
            total += prior.mu.log_prob(at.mu[pooled.place][: pooled.has_mean.sum()]).sum()
        return -total
