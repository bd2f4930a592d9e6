"""Passage of a Wiener process to one boundary."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt import extend
from jaxfpt._checks import ABSENT
from jaxfpt.extend import parameter
from jaxfpt.extend.protocol import DRAWN_STEPS, Drawing, drawing_below
from jaxfpt.numerics import normal
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import expm1, log, log1p, magnitude
from jaxfpt.numerics.streams import chi_square, inverse_gaussian, open_streams, uniforms
from jaxfpt.processes.wiener import one_boundary, parameters


def logit_given_arrival(u: Array, speed: Array) -> tuple[Array, Array]:
    """The logit of the distribution function at time `u`, given arrival, and its slope.

    The distance and the noise are both 1.
    """
    distance, covered = lax.rsqrt(u), speed * jnp.sqrt(u)
    below, above = (
        one_boundary.log_tail_given_arrival(distance, covered, jnp.array(later))
        for later in (False, True)
    )
    density = one_boundary.log_density(distance, None, covered)
    return below - above, jnp.exp(density - below - above) / u


def _tilted_moments(x: Array) -> tuple[Array, Array]:
    """The mean and the variance of a number in (0, 1) whose density falls as `exp(-x * number)`."""
    small = x < normal.by_precision(x, 0.03, 0.5)
    safe, square = jnp.where(small, 1, x), x * x
    odds = -jnp.exp(-safe) / expm1(-safe)
    mean = jnp.where(small, 1 / 2 - x * (1 / 12 - square / 720), 1 / safe - odds)
    series = 1 / 12 - square * (1 / 240 - square / 6048)
    return mean, jnp.where(small, series, 1 / safe**2 - odds * (1 + odds))


@extend.model(free=("v", "a", "t0"))
@extend.process
class Wald(extend.Accumulator):
    """A Wiener process with drift and one boundary, above its start.

    The time is inverse Gaussian for `v > 0` and has Levy's distribution for `v = 0`. For `v < 0`
    the process arrives with probability `exp(2 v a / sigma^2)`, and otherwise its time is infinite.
    The methods are those of `DDM`; the only choice is 1. It is the accumulator of the racing
    diffusion model.

    Attributes:
        v: Drift towards the boundary.
        a: Distance from the start to the boundary.
        t0: Non-decision time.
        sigma: Noise.
        sa: Range of the distance across trials, which is uniform from `a` to `a + sa`.

    Example:
        >>> print(f"{Wald(v=2.0, a=1.0, t0=0.3, sa=0.5).mean():.3f}")
        0.925
    """

    v: ArrayLike = parameter(parameters.V)
    a: ArrayLike = parameter(parameters.A)
    t0: ArrayLike = parameter(parameters.T0, 0.0)
    sigma: ArrayLike = parameter(parameters.SIGMA, 1.0)
    sa: ArrayLike = parameter(parameters.SA, ABSENT)

    def _standardised(self, t: ArrayLike) -> tuple[Array, Array | None, Array]:
        """The least distance, its range and the mean distance covered, over the spread at `t`."""
        v, a, sigma = map(jnp.asarray, (self.v, self.a, self.sigma))
        per_spread = 1 / (sigma * jnp.sqrt(t))
        width = None if self.sa is ABSENT else jnp.asarray(self.sa) * per_spread
        return a * per_spread, width, v * t * per_spread

    def _tilt(self) -> Array:
        """The log of the ratio of the arrival probabilities from the nearest and furthest start."""
        v = jnp.asarray(self.v)
        return jnp.where(v < 0, -2 * v, 0) * self.sa / self.sigma**2

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return one_boundary.log_density(*self._standardised(t)) - log(t)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`."""
        return one_boundary.log_tail(*self._standardised(t), later)

    def log_never(self) -> Array:
        """See `BaseProcess.log_never`."""
        return one_boundary.log_never(*self._standardised(1.0))

    def log_score(self, t: Array, wins: Array) -> Array:
        """See `Accumulator.log_score`."""
        near, width, covered = self._standardised(t)
        if width is None:
            value = one_boundary.score(near, covered, wins)
        else:
            value = one_boundary.score_with_range(near, width, covered, wins)
        return value - jnp.where(wins, log(t), 0)

    def landmarks(self) -> list[Array]:
        """Where the mean distance covered is some standard deviations short of the boundary."""
        v, a, sigma = map(jnp.asarray, (self.v, self.a, self.sigma))
        furthest, times = a + (0 if self.sa is ABSENT else self.sa), []
        for z in (-6, -3.2, -1.5, -0.5, 2, 7):
            distance, spread = a if z < -1 else furthest, z * sigma
            root = jnp.sqrt(spread**2 + 4 * distance * jnp.abs(v)) - spread
            times.append(jnp.square(2 * distance / jnp.maximum(root, 1e-6 * sigma)) + self.t0)
        return times

    _spares_a_number = True

    def draw_time(self, key: Array, shape: tuple[int, ...]) -> Array:
        """See `Accumulator.draw_time`."""
        streams, distance = open_streams(key, shape), jnp.asarray(self.a)
        radius, angle, pick = uniforms(streams, 0, 3, distance.dtype)
        if self.sa is not ABSENT:
            (share,), tilt = uniforms(streams, 4, 1, distance.dtype), self._tilt()
            level = tilt < 1e-6
            safe = jnp.where(level, 1, tilt)
            tilted = -log1p(share * expm1(-safe)) / safe
            distance += self.sa * jnp.where(level, share * (1 - tilt * (1 - share) / 2), tilted)
        speed = magnitude(jnp.asarray(self.v)) * distance / self.sigma**2
        u = inverse_gaussian(
            jnp.ones_like(speed), lax.stop_gradient(speed), chi_square(radius, angle), pick
        )
        return (distance / self.sigma) ** 2 * implicit(logit_given_arrival, u, speed)

    def moments_given(self, choice: Array | None) -> tuple[Array, Array]:
        """See `Law.moments_given`."""
        v = jnp.asarray(self.v)
        finite = v > 0 if choice is None else v != 0
        speed = jnp.where(finite, magnitude(v), 1)
        share, spread = _tilted_moments(self._tilt())
        distance = self.a + self.sa * share
        mean = self.t0 + distance / speed
        variance = distance * self.sigma**2 / speed**3 + spread * (self.sa / speed) ** 2
        return jnp.where(finite, mean, jnp.inf), jnp.where(finite, variance, jnp.inf)

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """For `plots.paths`: `n` paths over this much decision time."""
        time, (starts, steps) = np.linspace(0, horizon, DRAWN_STEPS + 1), jax.random.split(key)
        noise = np.sqrt(time[1]) * np.asarray(jax.random.normal(steps, (n, DRAWN_STEPS)))
        position = self.v * time + self.sigma * np.pad(noise.cumsum(1), ((0, 0), (1, 0)))
        position += self.sa * jax.random.uniform(starts, (n, 1))
        return drawing_below(self.t0 + time, position, self.a + self.sa)
