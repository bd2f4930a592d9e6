"""`CorrelatedRace`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt.extend import Range, parameter
from jaxfpt.extend.laws import Question
from jaxfpt.numerics.streams import open_streams
from jaxfpt.processes.correlated import sampling, wedge
from jaxfpt.processes.correlated.wedge import STRONGEST, Wedge
from jaxfpt.processes.wiener import parameters

_CORRELATION = Range(-STRONGEST, STRONGEST, includes_low=True, includes_high=True)
# The density is taken for 0 where `v^2 t` or `a^2 / t`, which are in its exponent, passes this.
_EXTREME = 1e8


@extend.process
class CorrelatedRace(extend.BaseProcess):
    """A race between two Wiener processes whose noise is correlated.

    The last axis of `v`, `a` and `sigma` is the two accumulators. A choice is 0 or 1.

    Attributes:
        v: The drifts. One must be 0 or more, so that the race ends.
        a: The distances from the start to the boundaries.
        rho: The correlation of the noise, from -0.99 to 0.99. At -1 the race would be a `DDM`.
        t0: Non-decision time.
        sigma: Noise.

    Example:
        >>> race = CorrelatedRace(v=[1.5, 0.5], a=[1.0, 1.3], rho=-0.7)
        >>> print(f"{race.logpdf(2.0, 0):.4f}")
        -6.7752
    """

    v: ArrayLike = parameter(parameters.V, per_response=True)
    a: ArrayLike = parameter(parameters.A, per_response=True)
    rho: ArrayLike = parameter(_CORRELATION, fitted=_CORRELATION, guess=-0.2, size=0.5)
    t0: ArrayLike = parameter(parameters.T0, 0.0)
    sigma: ArrayLike = parameter(parameters.SIGMA, 1.0, per_response=True)

    def __post_init__(self) -> None:
        if _checks.can_refuse(self.rho) and np.isin(self.rho, (-1, 1)).any():
            raise ValueError(
                f"rho must be in {_CORRELATION}. At -1 or 1 the accumulators have one source of "
                "noise between them: use a DDM, or a Wald"
            )
        super().__post_init__()
        if (shape := _checks.common_shape(v=self.v, a=self.a, sigma=self.sigma))[-1:] != (2,):
            raise ValueError(
                "a correlated race is between two choices, along the last axis of v, a or sigma, "
                f"as in v=[3.0, 1.0], but those have the shape {shape}"
            )
        if _checks.can_refuse(self.v) and (np.max(np.atleast_1d(self.v), axis=-1) < 0).any():
            raise ValueError("both drifts are negative, so the race may never end")

    @property
    def accumulators(self) -> int:
        """Two."""
        return 2

    def is_valid(self) -> ArrayLike:
        """Where the race is sure to end."""
        return jnp.atleast_1d(self.v).max(-1) >= 0

    def _blocks(self, question: Question) -> None:
        return None

    def _in_units_of_noise(self, value: ArrayLike) -> sampling.Pair:
        scaled = jnp.atleast_1d(jnp.divide(value, self.sigma))
        return scaled[..., 0], scaled[..., -1]

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        (v, a), rho = map(self._in_units_of_noise, (self.v, self.a)), jnp.asarray(self.rho)
        wedges, rate = (Wedge.of(v, a, rho), Wedge.of(v[::-1], a[::-1], rho)), jnp.maximum(*v) ** 2
        # Quadrature asks for times so extreme that the terms overflow, and the density is 0.
        is_extreme = (rate * t > _EXTREME) | (jnp.minimum(*a) ** 2 > _EXTREME * t)
        value = wedge.log_density(wedges, jnp.where(is_extreme, 1, t), choice)
        return jnp.where(is_extreme, -jnp.inf, value)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """See `BaseProcess.draw`."""
        v, a = map(self._in_units_of_noise, (self.v, self.a))
        return sampling.draw(v, a, jnp.asarray(self.rho), open_streams(key, shape))
