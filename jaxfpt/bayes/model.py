"""The hierarchical model: its likelihood, and its density in the sampler's coordinates."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.linalg import block_diag

from jaxfpt.bayes import reparameterisation
from jaxfpt.bayes.covariance import Correlations
from jaxfpt.bayes.population import ArrayT, Numbers, Pooled
from jaxfpt.bayes.priors import Prior, SpreadPrior, UserPriors, priors_of
from jaxfpt.bayes.random_effects import Grouping
from jaxfpt.bayes.reparameterisation import Ceiling, LaplaceApproximation, Position, ThetaLayout
from jaxfpt.bayes.straightening import Straightening
from jaxfpt.bayes.surrogate.approximation import Surrogate
from jaxfpt.bayes.t0_bound import T0Bound
from jaxfpt.bayes.tables import Effect
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.layout import Blocks, CrossedBlocks, in_blocks, lay_out
from jaxfpt.design.likelihood import Likelihood, Scores, Values, within_bounds
from jaxfpt.design.study import GroupTrials, Study

# Each person has one block, unless that pads the trials by more than this; then blocks are short.
_MOST_PADDING, _SHORT_BLOCK = 1.15, 32


def blocks_of(
    study: Study, groups: list[GroupTrials], apart: bool = False, crossed: Sequence[Grouping] = ()
) -> Blocks:
    """Everyone's trials with their designs. If they are scored `apart`, each has one block."""
    counts = np.array([len(group.members) for group in groups])
    is_even = apart or counts.max() <= _MOST_PADDING * counts.mean()
    width = int(counts.max()) if is_even else _SHORT_BLOCK
    blocks = lay_out(study, groups, width, apart, has_crossed=bool(crossed))

    def laid_out(designs: Mapping[str, Design]) -> dict[str, np.ndarray]:
        return {name: in_blocks(x, blocks.rows.trial) for name, x in designs.items()}

    designs = {p.name: p.design for p in study.specification.estimated if not p.design.is_constant}
    others = [CrossedBlocks(x.level[blocks.rows.trial], laid_out(x.designs)) for x in crossed]
    return blocks._replace(designs=laid_out(designs), crossed=tuple(others))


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
        edges = np.cumsum([0, *(len(prior.spread) for prior in self.priors)])
        return [tau[..., start:end] for start, end in itertools.pairwise(edges)]

    def log_prior(self, tau: Array, partials: Array, residuals: Array) -> Array:
        """The normalised log density of the covariance, and of the standardised effects."""
        total = -(jnp.sum(residuals**2) + residuals.size * math.log(2 * math.pi)) / 2
        for prior, part in zip(self.priors, self.split(tau), strict=True):
            total += prior.tau.log_prob(part).sum()
        return total + self.correlations.log_prior(partials)


class Hierarchy(NamedTuple):
    """The static part of a hierarchical model, which is compiled into the sampler."""

    study: Study
    population: list[Pooled]
    priors: list[Prior]
    t0_bound: T0Bound | None
    crossed: tuple[Grouping, ...] = ()
    correlations: Mapping[str, Correlations] | None = None  # by the prefix of each family
    user_priors: UserPriors = None

    @property
    def layout(self) -> ThetaLayout:
        loading = block_diag(*(pooled.loading for pooled in self.population))
        return ThetaLayout(loading, np.concatenate([pooled.has_mean for pooled in self.population]))

    @property
    def families(self) -> list[Family]:
        """The random effects of the people, and then those of each further grouping."""
        families = []
        for prefix in ("", *(grouping.prefix for grouping in self.crossed)):
            priors = [x.spreads[prefix] for x in self.priors if prefix in x.spreads]
            correlations = (self.correlations or {}).get(prefix, Correlations())
            families.append(Family(prefix, priors, correlations))
        return families

    @property
    def effects(self) -> dict[str, list[Effect]]:
        """Each grouping's random effects in order, by the prefix of its variables."""
        scales = {pooled.name: pooled.scale.name for pooled in self.population}
        terms = {"": {pooled.name: pooled.effects for pooled in self.population}}
        for grouping in self.crossed:
            terms[grouping.prefix] = {name: x.terms for name, x in grouping.designs.items()}
        return {
            prefix: [Effect(name, x, scales[name]) for name in by_name for x in by_name[name]]
            for prefix, by_name in terms.items()
        }

    def with_priors(self, typical: list[float]) -> "Hierarchy":
        """The model with its default priors scaled to each parameter's `typical` value."""
        priors = priors_of(self.population, typical, self.user_priors, self.crossed)
        return self._replace(priors=priors)

    def rough(self, name: str) -> np.ndarray:
        """Concatenate the `centre` or the `width` of every parameter's prior."""
        return np.concatenate([getattr(prior, name) for prior in self.priors])

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """All coefficients in their own units, from `theta` on the scale of pooling."""
        return np.concatenate([x.coefficients(theta) for x in self.population], axis=-1)

    def effects_in(self, draws: Mapping[str, ArrayT]) -> list[ArrayT]:
        """Pick each further grouping's effects from a dict of draws."""
        return [draws[f"{grouping.prefix}effects"] for grouping in self.crossed]

    def shifted(self, blocks: Blocks, effects: Sequence[Numbers]) -> Blocks:
        """The blocks with each further grouping's `effects[level, effect]` in place.

        Effects may have a first axis of people, so that a gradient tells apart each person's share.
        """
        shifts: dict[str, Array] = {}
        groupings = zip(self.crossed, blocks.crossed, effects, strict=True)
        for grouping, (level, designs), table in groupings:
            index = level if table.ndim == 2 else (blocks.group[:, None], level)
            for name, design in designs.items():
                places = np.r_[grouping.places(name)]
                for k, column in zip(places, design.swapaxes(0, 1), strict=True):
                    value = jnp.asarray(table)[..., k][index]
                    value = value if column.ndim == 2 else value[..., None]
                    shifts[name] = shifts.get(name, 0) + value * column
        return blocks._replace(shifts=shifts)

    def is_allowed(self, blocks: Blocks, theta: Array) -> Array | bool:
        """Whether every formula keeps its parameter within its bounds, in each trial."""
        allowed: Array | bool = True
        for pooled in self.population:
            low, high = pooled.parameter.linked_bounds
            if pooled.name in blocks.designs and np.isfinite([low, high]).any():
                allowed &= within_bounds(pooled.predictor(blocks, theta), low, high, blocks.rows)
        return allowed

    def arguments(self, blocks: Blocks, theta: Array) -> Values:
        """The model's arguments and the lapse, in each trial."""
        coefficients = {x.name: x.coefficients(theta) for x in self.population}
        predictors = {x.name: x.predictor(blocks, theta) for x in self.population}
        return Likelihood.of(self.study.specification).arguments(blocks, coefficients, predictors)

    def scores(
        self,
        blocks: Blocks,
        theta: Array,
        level: int | None = None,
        slack: ArrayLike = 1.0,
        left_out: bool = False,
    ) -> Scores:
        """The log-likelihood `[block, trial]`, from `theta[person, coefficient]`.

        With further groupings, the blocks must first be `shifted` by their effects.
        """
        likelihood = Likelihood.of(self.study.specification).at_level(level)
        rows, shares = likelihood.scores(blocks, self.arguments(blocks, theta), slack, left_out)
        rows = jnp.where(self.is_allowed(blocks, theta), rows, -jnp.inf)
        shares = jnp.broadcast_to(shares, (math.prod(theta.shape[:-1]), shares.shape[1]))
        return Scores(jnp.where(blocks.rows.weight > 0, rows, 0), shares)

    def place(
        self,
        blocks: Blocks,
        laplace: LaplaceApproximation,
        z: Array,
        is_bounded: Array | bool = True,
    ) -> Position:
        """The model's parameters at the sampler's coordinates `z`."""
        layout, correlations = self.layout, [family.correlations for family in self.families]
        t0_bound, ceiling = self.t0_bound, None
        if t0_bound is not None:

            def caps(theta: Numbers, effects: Sequence[Numbers]) -> Array:
                bounds = t0_bound.caps(self.shifted(blocks, effects), theta)
                return jnp.where(is_bounded, bounds, jnp.inf)

            ceiling = Ceiling(caps, *t0_bound.bent(layout.loading))
        if laplace.straight is None:
            return reparameterisation.place(layout, ceiling, correlations, laplace, z)
        scale = Straightening(layout.loading, *laplace.straight)
        ceiling = ceiling and scale.ceiling(ceiling)
        return scale.position(reparameterisation.place(layout, ceiling, correlations, laplace, z))

    def straightened(self, laplace: LaplaceApproximation) -> LaplaceApproximation:
        """The approximation at a mode, on the scale on which the sampler does best."""
        scale = Straightening.of(self.population, self.layout.loading, laplace)
        return scale.expansion(laplace)

    def drawn(self, at: Position) -> dict[str, Array]:
        """The parameters at a position, as one draw of a dict of draws."""
        draw, (people, *others) = (
            {"mu": at.mu, "tau": at.spread.tau, "theta": at.theta},
            self.families,
        )
        if people.correlations.size:
            draw["partials"] = at.spread.partials
        for family, (spread, effects, _, _) in zip(others, at.crossed, strict=True):
            draw |= {f"{family.prefix}tau": spread.tau, f"{family.prefix}effects": effects}
            if family.correlations.size:
                draw[f"{family.prefix}partials"] = spread.partials
        return draw

    def personal_densities(self, blocks: Blocks, laplace: LaplaceApproximation, z: Array) -> Array:
        """For each person, the terms of the joint log density that their own coordinates change."""
        at = self.place(blocks, laplace, z)
        rows = self.scores(self.shifted(blocks, [x.effects for x in at.crossed]), at.theta).rows
        return (at.personal - jnp.sum(at.residuals**2, 1) / 2).at[blocks.group].add(rows.sum(1))

    def potential(
        self,
        blocks: Blocks,
        laplace: LaplaceApproximation,
        z: Array,
        surrogate: Surrogate | None = None,
    ) -> Array:
        """Minus the log of the joint density of the trials and the coordinates.

        No constant is left out, except that a prior is not scaled up for the values that it gives
        and the model excludes. A `surrogate` takes the place of the likelihood, but not of the
        bounds on the parameters.
        """
        at = self.place(blocks, laplace, z)
        if surrogate is None:
            shifted = self.shifted(blocks, [crossed.effects for crossed in at.crossed])
            total = self.scores(shifted, at.theta).rows.sum()
        else:
            allowed = jnp.all(self.is_allowed(blocks, at.theta))
            total = jnp.where(allowed, surrogate.log_likelihood(at.theta).sum(), -jnp.inf)
        people, *others = self.families
        total += at.log_jacobian + people.log_prior(at.spread.tau, at.spread.partials, at.residuals)
        for family, (spread, _, residuals, _) in zip(others, at.crossed, strict=True):
            total += family.log_prior(spread.tau, spread.partials, residuals)
        for pooled, prior in zip(self.population, self.priors, strict=True):
            # The terms that have a mean come first.
            total += prior.mu.log_prob(at.mu[pooled.place][: pooled.has_mean.sum()]).sum()
        return -total
