"""The accumulator of the lognormal race."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import extend
from jaxfpt.extend import parameter
from jaxfpt.numerics import normal
from jaxfpt.numerics.special import log
from jaxfpt.numerics.streams import normal_pair, open_streams, uniforms
from jaxfpt.processes.wiener import parameters


def _log_time(times: extend.TimeSummary) -> np.ndarray:
    return np.log(times.decision_time)


@extend.model(free=("m", "s", "t0"))
@extend.process
class Lognormal(extend.Accumulator):
    """An accumulator whose decision time is lognormal (Heathcote and Love 2012).

    Attributes:
        m: Mean of the logarithm of the decision time. A lower one is faster.
        s: Standard deviation of that logarithm.
        t0: Non-decision time.

    Example:
        >>> print(f"{Lognormal(m=0.0, s=0.5).cdf(1.0):.2f}")
        0.50
    """

    m: ArrayLike = parameter(extend.REAL, guess=_log_time, size=1.0)
    s: ArrayLike = parameter(extend.POSITIVE, guess=0.5)
    t0: ArrayLike = parameter(parameters.T0, 0.0)

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        log_time = log(t)
        return normal.log_density((log_time - self.m) / self.s) - log_time - log(self.s)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`."""
        z = (log(t) - self.m) / self.s
        return normal.log_below(jnp.where(later, -z, z))

    def log_score(self, t: Array, wins: Array) -> Array:
        """See `Accumulator.log_score`."""
        return jnp.where(wins, self.log_density(t, wins), self.log_tail(t, wins, jnp.array(True)))

    _spares_a_number = True

    def draw_time(self, key: Array, shape: tuple[int, ...]) -> Array:
        """See `Accumulator.draw_time`."""
        z, _ = normal_pair(*uniforms(open_streams(key, shape), 0, 2, jnp.asarray(self.m).dtype))
        return jnp.exp(self.m + self.s * z)
