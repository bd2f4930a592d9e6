"""Transforms of the coefficients, under which a person's log-likelihood is nearer to quadratic."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.bayes.population import ArrayT, Pooled
from jaxfpt.bayes.wall import Wall


class Chart(NamedTuple):
    """For each `[person, coefficient]`, the constant of its transform, or infinity for none.

    The likelihood plunges as `t0` nears the fastest response, so such a coefficient is measured by
    the log of its gap to that `cap`. It levels off as the log of a rate or a lapse falls, since
    those may be 0, so such a coefficient is measured in its own units below its `knee`.
    """

    cap: Array | np.ndarray
    knee: Array | np.ndarray

    def transform(self, theta: ArrayT) -> tuple[ArrayT, ArrayT]:
        """The transformed coefficients, and the derivative of each."""
        xp: ModuleType = jnp if isinstance(theta, jax.Array) else np
        capped, bent = xp.isfinite(self.cap), xp.isfinite(self.knee)
        gap = -xp.expm1(xp.where(capped, theta - self.cap, -1))
        over = xp.where(bent, theta - self.knee, 0)
        soft = xp.logaddexp(over, 0)
        value = xp.where(capped, xp.log(gap), xp.where(bent, soft, theta))
        return value, xp.where(capped, 1 - 1 / gap, xp.where(bent, xp.exp(over - soft), 1))


def chart_of(population: list[Pooled], wall: Wall | None, mode: np.ndarray) -> Chart:
    """Choose each coefficient's transform, given a mode `[person, coefficient]`."""
    cap, knee = np.full((2, *mode.shape), np.inf)
    if wall is not None and wall.is_fixed:
        cap = wall.fixed
    for pooled in population:
        if np.isfinite(pooled.scale.low) and pooled.parameter.allowed.includes_low:
            knee[:, pooled.place] = mode[:, pooled.place]
    return Chart(cap, knee)
