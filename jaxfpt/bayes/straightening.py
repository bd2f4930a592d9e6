"""Coordinates in which a ridge between positive parameters is straight.

A positive parameter is pooled on the log scale. But the trials constrain sums in its own units,
such as the non-decision time plus the time to cover the threshold. Where they constrain little
else, as in a race, the posterior is a narrow ridge that the logarithm bends, and chains diverge at
its ends. So the sampler's coordinates are built on a scale that is linear in the parameter, except
close to 0. The model and its priors stay as they are, since the Jacobian is included.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid, softplus

from jaxfpt.bayes.population import Numbers, Pooled
from jaxfpt.bayes.reparameterisation import (
    Ceiling,
    LaplaceApproximation,
    Position,
    positive_part,
)

# A parameter is the softplus of its coordinate, which at the population's mode is this. With less,
# the ridges of people near 0 stay bent; with more, 0 becomes a wall for them.
_KNEE = 10.0
_LEVEL = float(np.logaddexp(0, _KNEE))
# A coefficient is constrained if, given the others, a usual person has this information on it.
_CONSTRAINED = 10.0
# With this slope, both scales have the same unit at the mode.
_SLOPE = _LEVEL * (1 + float(np.exp(-_KNEE)))


class Straightening(NamedTuple):
    """The map between the straight scale and that of pooling, which agree at the `origin`."""

    loading: np.ndarray  # [coefficient, effect]
    origin: Numbers  # the population's mode
    applies: Numbers  # [coefficient]

    @classmethod
    def of(
        cls, population: list[Pooled], loading: np.ndarray, mode: LaplaceApproximation
    ) -> "Straightening":
        """For each coefficient on the log scale that shares no random effect with another.

        One that the trials hardly constrain follows its prior, which is normal on the log scale.
        """
        is_log = [x.scale.name == "log" and np.isfinite(x.scale.low) for x in population]
        is_log = np.repeat(is_log, [len(x.terms) for x in population]).tolist()
        is_alone = (np.count_nonzero(loading, 0) == 1) & (loading.sum(0) == 1)
        is_apart = ~loading[:, ~is_alone].any(1) & (loading.sum(1) <= 1)
        has_mean = np.concatenate([x.has_mean for x in population])
        information = np.diagonal(mode.information, 0, 1, 2)
        constraint = np.where(loading.any(1), np.median(information, 0), information.sum(0))
        return cls(loading, mode.mu, is_log & is_apart & has_mean & (constraint > _CONSTRAINED))

    def pooled(self, straight: Numbers) -> tuple[Array, Array]:
        """Coefficients on the scale of pooling, and the logarithms of their slopes."""
        x = _KNEE + _SLOPE * jnp.where(self.applies, straight - self.origin, 0)
        level = softplus(x)
        value = self.origin + jnp.log(level / _LEVEL)
        log_slope = jnp.log(_SLOPE * sigmoid(x) / level)
        return jnp.where(self.applies, value, straight), jnp.where(self.applies, log_slope, 0)

    def straight(self, pooled: Numbers) -> Array:
        """The inverse of `pooled`, which keeps infinity as it is."""
        applies = self.applies & jnp.isfinite(pooled)
        level = _LEVEL * jnp.exp(jnp.where(applies, pooled - self.origin, 0))
        x = level + jnp.log(-jnp.expm1(-level))
        return jnp.where(applies, self.origin + (x - _KNEE) / _SLOPE, pooled)

    def expansion(self, laplace: LaplaceApproximation) -> LaplaceApproximation:
        """The same mode, with the log-likelihood expanded on the straight scale."""

        @jax.jit
        def derivatives(pooled: Numbers) -> tuple[Array, ...]:
            theta = self.straight(pooled)
            (_, log_slope), (slope, bend) = jax.jvp(self.pooled, [theta], [jnp.ones_like(theta)])
            return theta, slope, jnp.exp(log_slope) * bend

        theta, slope, curvature = jax.device_get(derivatives(laplace.theta))
        information = slope[..., None] * np.asarray(laplace.information) * slope[:, None]
        information -= (curvature * laplace.gradient)[..., None] * np.eye(len(self.applies))
        units = 1 / np.sqrt(1 + np.abs(np.diagonal(information, 0, 1, 2)).mean(0))
        return laplace._replace(
            theta=theta,
            gradient=slope * laplace.gradient,
            information=positive_part(information, units),
            crossed=tuple(
                x._replace(coupling=x.coupling * slope[..., None, None]) for x in laplace.crossed
            ),
            straight=(self.origin, self.applies),
        )

    def ceiling(self, ceiling: Ceiling) -> Ceiling:
        def caps(theta: Numbers, effects: Sequence[Numbers]) -> Array:
            return self.straight(ceiling.caps(self.pooled(theta)[0], effects))

        return ceiling._replace(caps=caps)

    def position(self, at: Position) -> Position:
        """A position that was found on the straight scale, on that of pooling."""
        (mu, of_mu), (theta, of_theta) = self.pooled(at.mu), self.pooled(at.theta)
        if not self.loading.size:
            return at._replace(mu=mu, theta=theta, log_jacobian=at.log_jacobian + of_mu.sum())
        is_mapped, owner = (
            (self.applies[:, None] & (self.loading != 0)).any(0),
            self.loading.argmax(0),
        )
        # A spread on the straight scale is one in the parameter's own units.
        of_tau = jnp.where(is_mapped, of_mu[owner], 0)
        spread = at.spread._replace(tau=at.spread.tau * jnp.exp(of_tau))
        effects = jnp.where(is_mapped, (theta - mu)[:, owner], spread.effects(at.residuals))
        of_effects = jnp.where(is_mapped, of_theta[:, owner] - of_tau, 0)
        change = of_mu.sum() + of_tau.sum() + of_effects.sum()
        return at._replace(
            mu=mu,
            spread=spread,
            theta=theta,
            residuals=spread.residuals(effects),
            log_jacobian=at.log_jacobian + change,
            personal=at.personal + of_effects.sum(1),
        )
