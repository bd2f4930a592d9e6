"""`Circular`: its declarations, and the map from its parameters to the unit disc."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import extend
from jaxfpt.extend import NOT_NEGATIVE, POSITIVE, TimeSummary, parameter
from jaxfpt.extend.protocol import Passage
from jaxfpt.numerics.special import log
from jaxfpt.numerics.streams import open_streams
from jaxfpt.processes.circular import sampling, unit

# Fits start from a typical concentration of the angles, a v / sigma^2. With it, the mean decision
# time is `_MEAN_TIME` times (a / sigma)^2.
_CONCENTRATION, _MEAN_TIME = 3.0, 0.27


def _noise(times: TimeSummary) -> float:
    return times.fixed.get("sigma", 1.0)


def _radius(times: TimeSummary) -> np.ndarray:
    return _noise(times) * np.sqrt(times.decision_time / _MEAN_TIME)


def _drift(times: TimeSummary) -> np.ndarray:
    return _CONCENTRATION * _noise(times) ** 2 / _radius(times)


def _drift_spread(times: TimeSummary) -> np.ndarray:
    return _drift(times) / 3


@extend.model(free=("v", "angle", "a", "t0"))
@extend.process
class Circular(extend.Angular):
    """The circular diffusion model (Smith 2016), for continuous reports such as a colour.

    Evidence drifts and diffuses in a plane, from the centre of a circle until it reaches the edge.
    The `choice` is the angle of that point, in radians from -pi to pi. Draws are exact. See
    `extend.Angular` for what each method means for an angle, and docs/models/circle.md for fitting.

    Attributes:
        v: The length of the drift, which is the quality of the evidence.
        angle: The direction of the drift, in radians.
        a: The radius of the circle. It compares with half the `a` of a `DDM`.
        t0: Non-decision time.
        sigma: The noise, in each of the two dimensions.
        sv: The standard deviation across trials of each of the drift's two components, which are
            normal and independent. It makes large errors slow.

    Example:
        >>> import jax
        >>> model = Circular(v=2.0, angle=0.5, a=1.5, t0=0.3)
        >>> time, angle = model.sample(jax.random.key(0), 1000)
        >>> scores = model.logpdf(time, angle)
        >>> print(f"{model.mean():.3f}")
        0.907
    """

    v: ArrayLike = parameter(NOT_NEGATIVE, guess=_drift, in_evidence_units=True, single_peak=True)
    angle: ArrayLike = parameter(role="angle", guess=0.0, size=0.5, single_peak=True)
    a: ArrayLike = parameter(POSITIVE, guess=_radius, in_evidence_units=True, single_peak=True)
    t0: ArrayLike = parameter(NOT_NEGATIVE, 0.0, role="non_decision", single_peak=True)
    sigma: ArrayLike = parameter(POSITIVE, 1.0, guess=_noise, in_evidence_units=True)
    sv: ArrayLike = parameter(NOT_NEGATIVE, 0.0, guess=_drift_spread, in_evidence_units=True)

    def _on_unit_disc(self) -> tuple[Array, Array, Array]:
        """The unit disc's time in one second, and its drift and that drift's spread."""
        a, sigma = jnp.asarray(self.a), jnp.asarray(self.sigma)
        return (sigma / a) ** 2, a / sigma**2 * self.v, a / sigma**2 * self.sv

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        rate, drift, spread = self._on_unit_disc()
        return log(rate) + unit.log_density(rate * t, choice - self.angle, drift, spread)

    def log_time_density(self, t: Array) -> Array:
        """See `Angular.log_time_density`."""
        rate, drift, spread = self._on_unit_disc()
        return log(rate) + unit.log_time_density(rate * t, drift, spread)

    def log_time_tail(self, t: Array, later: Array) -> Array:
        """See `Angular.log_time_tail`."""
        rate, drift, spread = self._on_unit_disc()
        return unit.log_tail(rate * t, later, drift, spread)

    def mean_vector(self) -> tuple[Array, Array]:
        """See `Angular.mean_vector`."""
        length = unit.mean_resultant_length(*self._on_unit_disc()[1:])
        return length * jnp.cos(self.angle), length * jnp.sin(self.angle)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """See `BaseProcess.draw`."""
        rate, drift, spread = self._on_unit_disc()
        u, deviation = sampling.sample(open_streams(key, shape), drift, spread)
        return u / rate, deviation + self.angle

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """For `expect`: one draw for each trial, since both its parts are differentiable."""
        time, angle = self.sample(key, shape)
        return Passage(time[None], angle[None]), jnp.ones_like(time)[None]
