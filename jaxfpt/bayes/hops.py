"""Metropolis steps that carry a person between the peaks of their posterior.

A person's `t0` may lie on either side of a response that could be a guess, with a valley between
that NUTS seldom crosses. A first run shows the line along which each person's peaks lie. A hop
moves along it by the difference of two of that run's draws, as in differential evolution (ter Braak
and Vrugt 2008). Given the population the people are independent, so all hop at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.bayes import reparameterisation
from jaxfpt.bayes.reparameterisation import LaplaceApproximation

_PROPOSALS = 4


class Hops(NamedTuple):
    """Each person's principal axis in the sampler's coordinates, and their draws along it."""

    places: np.ndarray  # [person, effect]: where the person is among all the coordinates
    axes: np.ndarray  # [person, effect]
    positions: np.ndarray  # [draw, person]

    @classmethod
    def along(cls, draws: np.ndarray, laplace: LaplaceApproximation) -> "Hops":
        """From a first run's coordinates `[chain, draw, coordinate]`."""
        places = reparameterisation.places_of_people(laplace)
        own = np.concatenate(draws)[:, places]
        own = own - own.mean(0)
        axes = np.linalg.eigh(np.einsum("dpj,dpk->pjk", own, own))[1][..., -1]
        return cls(places, axes, np.sum(own * axes, axis=2))

    def moved(self, z: Array, log_densities: Callable[[Array], Array], key: Array) -> Array:
        """The coordinates after a few proposals. `log_densities` gives each person's own."""

        def propose(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            (z, now), (for_pair, for_test) = state, jax.random.split(key)
            first, second = jax.random.choice(for_pair, self.positions, (2,))
            # The first proposal is to stay, and only finds the present densities.
            steps = jnp.where(jnp.isnan(now), 0, first - second)[:, None] * self.axes
            then = log_densities(z.at[self.places].add(steps))
            accepted = jnp.isnan(now) | (now - then < jax.random.exponential(for_test, now.shape))
            z = z.at[self.places].add(jnp.where(accepted[:, None], steps, 0))
            return (z, jnp.where(accepted, then, now)), None

        start = z, jnp.full(len(self.axes), jnp.nan)
        return lax.scan(propose, start, jax.random.split(key, 1 + _PROPOSALS))[0][0]
