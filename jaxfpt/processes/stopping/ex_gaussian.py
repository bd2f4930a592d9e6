"""The ex-Gaussian accumulator."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import extend
from jaxfpt._xla.lanes import once
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.extend import parameter
from jaxfpt.numerics import normal
from jaxfpt.numerics.special import expm1, log, log_of_positive, magnitude, mills
from jaxfpt.numerics.streams import open_streams, uniforms


def _location(times: extend.TimeSummary) -> np.ndarray:
    return 0.85 * times.median


def _spread(times: extend.TimeSummary) -> np.ndarray:
    return 0.4 * times.sd


def _tail(times: extend.TimeSummary) -> np.ndarray:
    return 0.8 * times.sd


def _score_and_slopes(z: Array, k: Array, wins: Array) -> tuple[Array, Array, Array]:
    """The log of `tau` times the density, or of the survival; and its slopes in `z` and in `k`.

    `z` is the standardised time, and `k` is `sigma / tau`. With Mills' ratio nothing cancels.
    """
    near, far, is_early = mills(magnitude(z)), mills(magnitude(z - k)), z < k
    log_scale = jnp.where(is_early, normal.log_density(z), k * (k / 2 - z))
    edge = once(jnp.exp(normal.log_density(jnp.where(is_early, z, z - k))))
    # These three are in units of the scale.
    bell, density = jnp.where(is_early, 1, edge), once(jnp.where(is_early, far, 1 - edge * far))
    survival = density + bell * near
    is_rising = (z < 0) & ~wins
    ended = jnp.where(is_rising, edge * (near - far), 0)
    total = once(jnp.where(wins, density, jnp.where(is_rising, 1 - ended, survival)))
    # The last term restores what was lost in rounding 1 - ended.
    value = log(total) + jnp.where(is_rising, (1 - total) - ended, log_scale)
    unit = jnp.where(is_rising, edge, 1) / total
    by_z = unit * (jnp.where(wins, bell, 0) - k * density)
    return value, by_z, unit * (density * (k - z) - bell)


@custom_jvp
def _score(z: Array, k: Array, wins: Array) -> Array:
    return _score_and_slopes(z, k, wins)[0]


@_score.defjvp
def _score_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, by_z, by_k = _score_and_slopes(*primals)
    return value, by_z * tangents[0] + by_k * tangents[1]


@extend.model(free=("mu", "sigma", "tau"))
@extend.process
class ExGaussian(extend.Accumulator):
    """An accumulator whose time is the sum of a normal and an exponential number.

    Attributes:
        mu: Mean of the normal part.
        sigma: Standard deviation of the normal part.
        tau: Mean of the exponential part.
        floor: The shortest time. The distribution is truncated there.

    Example:
        >>> print(f"{ExGaussian(mu=0.45, sigma=0.06, tau=0.09).mean():.3f}")
        0.540
    """

    mu: ArrayLike = parameter(extend.REAL, guess=_location)
    sigma: ArrayLike = parameter(extend.POSITIVE, guess=_spread)
    tau: ArrayLike = parameter(extend.POSITIVE, guess=_tail)
    floor: ArrayLike = parameter(extend.NOT_NEGATIVE, 0.0)

    def onset(self, choice: Array) -> ArrayLike:
        """The floor."""
        return self.floor

    def _untruncated(self, t: ArrayLike, wins: ArrayLike) -> Array:
        """At `floor + t`, the log density where it `wins`, and else the log survival."""
        mu, sigma, tau = map(jnp.asarray, (self.mu, self.sigma, self.tau))
        z, k = jnp.broadcast_arrays((self.floor - mu + t) * (1 / sigma), sigma / tau)
        return _score(z, k, jnp.asarray(wins)) - jnp.where(wins, log(tau), 0)

    def log_score(self, t: Array, wins: Array) -> Array:
        """See `Accumulator.log_score`."""
        return self._untruncated(t, wins) - self._untruncated(0.0, False)

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return self.log_score(t, jnp.array(True))

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`."""
        after = self.log_score(t, jnp.array(False))
        return jnp.where(later, after, log_of_positive(-expm1(jnp.minimum(after, 0))))

    def landmarks(self) -> list[Array]:
        """See `BaseProcess.landmarks`."""
        mu, sigma, tau = map(jnp.asarray, (self.mu, self.sigma, self.tau))
        bulk_end = jnp.maximum(mu, self.floor) + 6 * sigma
        bulk = [mu + z * sigma for z in (-6, -2, 2)]
        return [*bulk, *(bulk_end + x * tau for x in (0, 6, 24))]

    _spares_a_number = True

    def draw_time(self, key: Array, shape: tuple[int, ...]) -> Array:
        """By inversion, which is exact however much the floor cuts off."""
        (p,) = uniforms(open_streams(key, shape), 0, 1, jnp.asarray(self.mu).dtype)
        return self.decision_quantile(p, jnp.array(1))
