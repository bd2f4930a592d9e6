"""Independence Metropolis-Hastings steps, which carry a person between their posterior's peaks.

A few responses may be guesses or may come from the process, and a person's posterior then has a
peak for each account, with a valley between that NUTS seldom crosses. One kind of hop proposes a
fresh point from a mixture that was fitted to the person's draws in a first run. The other
proposes, for one effect, a value like other people's, and so leads in and out of peaks which that
run missed. Given the population the people are independent, so all hop at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from scipy.special import softmax

from jaxfpt._xla import compiling
from jaxfpt.bayes.covariance import times
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.reparameterisation import LaplaceApproximation, places_of_people
from jaxfpt.design.layout import Blocks

_PROPOSALS = 8
_COMPONENTS, _EM_STEPS, _MOST_DRAWS = 3, 25, 2000
# The components are Student's t, since a chain would stick wherever their tails were too light.
_DEGREES = 10


def _mixture(draws: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit normal components to one person's `[draw, effect]`: their means and Cholesky factors.

    This is EM. Each component starts from an equal share of the draws, ordered along the principal
    axis. It counts a few more with the variances in `floor`, so that none shrinks to a point.
    """
    centred, size = draws - draws.mean(0), draws.shape[1]
    scaled = centred / np.sqrt(floor)
    rank = (scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, -1]).argsort().argsort()
    shares = 1.0 * (rank * _COMPONENTS // len(rank) == np.arange(_COMPONENTS)[:, None])
    for _ in range(_EM_STEPS):
        counts = shares.sum(1) + 1
        means = shares @ centred / counts[:, None]
        offsets = centred - means[:, None]
        scatter = (offsets * shares[..., None]).mT @ offsets + size * np.diag(floor)
        factors = np.linalg.cholesky(scatter / (counts + size)[:, None, None])
        distances = np.sum((offsets @ np.linalg.inv(factors).mT) ** 2, axis=2)
        heights = np.log(counts) - np.linalg.slogdet(factors)[1]
        shares = softmax(heights[:, None] - distances / 2, axis=0)
    return draws.mean(0) + means, factors


class Hops(NamedTuple):
    """The proposals. A person's components are equally likely, so a rare peak is often tried."""

    means: np.ndarray  # [person, component, effect]
    factors: np.ndarray  # [person, component, effect, effect]: those of Cholesky
    whiteners: np.ndarray  # their inverses
    centre: np.ndarray  # [effect]: the mean of everyone's draws
    width: np.ndarray  # [effect]: their standard deviation
    chances: np.ndarray  # [effect]: of being the one that moves, which is greater if it is slow

    @classmethod
    def fitted(cls, draws: np.ndarray) -> "Hops":
        """From a first run's `[chain, draw, person, effect]`."""
        # The variance that a chain covers in one transition.
        step_variance = np.median(np.diff(draws, axis=1) ** 2, axis=(0, 1))
        draws = np.concatenate(draws)
        step_variance = np.maximum(step_variance, 1e-6 * draws.var((0, 1)))
        slowness = np.mean(draws.var(0) / step_variance, axis=0)
        thinned = draws[:: -(-len(draws) // _MOST_DRAWS)].swapaxes(0, 1)
        means, factors = map(np.stack, zip(*map(_mixture, thinned, step_variance), strict=True))
        everyone = draws.mean((0, 1)), draws.std((0, 1))
        return cls(means, factors, np.linalg.inv(factors), *everyone, slowness / slowness.sum())

    def _log_mixture(self, effects: Array) -> Array:
        distances = jnp.sum(times(self.whiteners, effects[:, None] - self.means) ** 2, axis=2)
        heights = jnp.log(jnp.diagonal(self.whiteners, 0, 2, 3)).sum(2)
        power = (_DEGREES + effects.shape[1]) / 2
        return logsumexp(heights - power * jnp.log1p(distances / _DEGREES), axis=1)

    def _afresh(self, effects: Array, key: Array) -> tuple[Array, Array]:
        """A draw from each person's mixture, and the log of Hastings' ratio."""
        keys, (people, size) = jax.random.split(key, 2), effects.shape
        chosen = jnp.arange(people), jax.random.randint(keys[0], (people,), 0, _COMPONENTS)
        normal = jax.random.normal(keys[1], (people, size + _DEGREES))
        noise = normal[:, :size] / jnp.sqrt(jnp.mean(normal[:, size:] ** 2, 1, keepdims=True))
        new = jnp.asarray(self.means)[chosen] + times(jnp.asarray(self.factors)[chosen], noise)
        return new, self._log_mixture(effects) - self._log_mixture(new)

    def _like_others(self, effects: Array, key: Array) -> tuple[Array, Array]:
        """The effects with one of each person's drawn anew, and the log of Hastings' ratio."""
        keys, (people, size) = jax.random.split(key, 2), effects.shape
        moves = jax.random.choice(keys[0], size, (people, 1), p=self.chances) == jnp.arange(size)
        old = (effects - self.centre) / self.width
        new = jnp.where(moves, jax.random.normal(keys[1], (people, 1)), old)
        return self.centre + self.width * new, jnp.sum(new**2 - old**2, axis=1) / 2

    def moved(self, effects: Array, log_densities: Callable[[Array], Array], key: Array) -> Array:
        """`effects[person, effect]` after a few hops. `log_densities` gives each person's own."""
        proposers = lambda x, _: (x, jnp.zeros(len(x))), self._like_others, self._afresh

        def hop(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, None]:
            (effects, current), (proposer, key) = state, step
            for_proposal, for_test = jax.random.split(key)
            new, log_ratio = lax.switch(proposer, proposers, effects, for_proposal)
            proposed, allowance = log_densities(new), jax.random.exponential(for_test, (len(new),))
            accepted = current - proposed - log_ratio < allowance
            effects = jnp.where(accepted[:, None], new, effects)
            return (effects, jnp.where(accepted, proposed, current)), None

        # The first proposal is to stay, and only finds the present densities.
        schedule = jnp.append(0, 1 + np.arange(_PROPOSALS) % 2)
        start = effects, jnp.full(len(effects), -jnp.inf)
        return lax.scan(hop, start, (schedule, jax.random.split(key, len(schedule))))[0][0]


def hops_from(
    model: Hierarchy, blocks: Blocks, laplace: LaplaceApproximation, draws: np.ndarray
) -> Hops:
    """The proposals that suit a first run's coordinates `[chain, draw, coordinate]`."""

    @partial(jax.jit, compiler_options=compiling.quick())
    def effects(blocks: Blocks, laplace: LaplaceApproximation, z: Array) -> Array:
        return model.place(blocks, laplace, z).frame.effects(z[places_of_people(laplace)])

    of_draw = partial(effects, *jax.device_put((blocks, laplace)))
    return Hops.fitted(np.array([[of_draw(z) for z in chain] for chain in draws]))


def hopped(
    model: Hierarchy,
    blocks: Blocks,
    laplace: LaplaceApproximation,
    hops: Hops,
    z: Array,
    key: Array,
) -> Array:
    """The sampler's coordinates after each person's hops."""
    frame, people = model.place(blocks, laplace, z).frame, places_of_people(laplace)
    inverse = jnp.linalg.inv(frame.matrix)

    def coordinates(effects: Array) -> Array:
        return z.at[people].set(times(inverse, effects - frame.origin))

    def log_densities(effects: Array) -> Array:
        return model.personal_densities(blocks, laplace, coordinates(effects))

    return coordinates(hops.moved(frame.effects(z[people]), log_densities, key))
