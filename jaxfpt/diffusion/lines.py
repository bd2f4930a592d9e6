"""Straight boundaries with a constant drift and noise, whose law is closed.

Seen from one moving line, the process is a `Wald` with another drift. Between two lines whose
distance is `a (1 - rate t)`, divide the position by `1 - rate t`, and count time as
`u = t / (1 - rate t)`. That is Appell's transform. It gives a Wiener process between constant
boundaries, with a drift that is normal across trials and has the variance `rate * noise^2`. So
everything known of a `DDM` with `sv` carries over, and the process's own `sv` adds to that one.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.diffusion.faults import Fault, first_of
from jaxfpt.diffusion.model import Model
from jaxfpt.numerics import forms
from jaxfpt.numerics.capture import Function, of_time
from jaxfpt.numerics.roots import log_time_at
from jaxfpt.numerics.special import log, magnitude
from jaxfpt.numerics.streams import Streams, chi_square, inverse_gaussian, normal_pair, uniforms
from jaxfpt.process import Cost, direct_cost
from jaxfpt.wiener import inverse_gaussian as rejection
from jaxfpt.wiener import law, one_boundary
from jaxfpt.wiener.quantile import quantile
from jaxfpt.wiener.unit import Unit
from jaxfpt.wiener.wald import logit_given_arrival

# The rejection sampler counts up from position 0 of each stream; the drift's numbers start here.
_ACROSS_TRIALS = 2**31 - 8


@dataclasses.dataclass(frozen=True)
class _Closing(forms.Multilinear):
    """The operation of a boundary that is known to close in on zero along a straight line."""

    def __call__(self, t: Array, height: Array, rate: Array) -> Sequence[Array]:
        return [height * (1 - rate * t)]


def closing(height: ArrayLike, rate: ArrayLike) -> Function:
    """The boundary `height * (1 - rate * t)`, for a `rate` that is not negative."""
    return of_time(_Closing(), height, rate)


def _is_closing(boundary: object) -> bool:
    return (
        isinstance(boundary, Function) and boundary.recipe.instructions[0].operation == _Closing()
    )


def are_straight(boundaries: list[object]) -> bool:
    """Whether these are one moving line, or two `closing` ones. Two other lines might diverge."""
    first, *others = boundaries
    is_line = isinstance(first, Function) and first.uses[0] and forms.is_affine(first)
    return (is_line and not others) or all(map(_is_closing, boundaries))


class _TwoLines(NamedTuple):
    """The process between two lines. Methods take finite, positive decision times."""

    unit: Unit
    scale: Array  # of the unit problem's time
    rate: Array

    def _unit_time(self, t: Array) -> tuple[Array, Array, Array]:
        """The unit time, its slope, and whether the lines are still apart."""
        is_open = self.rate * t < 1
        share = jnp.where(is_open, 1 - self.rate * t, 1)
        per_time = 1 / (self.scale * share)
        return t * per_time, per_time / share, is_open

    def _time(self, u: Array) -> Array:
        return u * self.scale / (1 + self.rate * u * self.scale)

    def log_density(self, t: Array, at_far: Array) -> Array:
        u, slope, is_open = self._unit_time(t)
        return jnp.where(is_open, law.log_density(u, self.unit, at_far) + log(slope), -jnp.inf)

    def log_probability(self, at_far: Array) -> Array:
        return law.log_probability(self.unit, at_far)

    def tails(self, t: Array, at_far: Array) -> tuple[Array, Array]:
        """The log probabilities of ending before `t` and after it, given the boundary."""
        u, _, is_open = self._unit_time(t)
        below, above = law.tails(u, self.unit, at_far)
        return jnp.where(is_open, below, 0), jnp.where(is_open, above, -jnp.inf)

    def log_never(self) -> Array:
        return jnp.full_like(self.rate, -jnp.inf)

    def quantile(self, logit: Array, at_far: Array) -> Array:
        return self._time(quantile(logit, self.unit, at_far))

    def draw(self, streams: Streams) -> tuple[Array, Array, Cost]:
        """Times, whether each is at the far boundary, and their cost."""
        drift, start, variance, *_ = self.unit
        assert variance is not None
        normal, _ = normal_pair(*uniforms(streams, _ACROSS_TRIALS, 2, drift.dtype))
        signed, cost = rejection.sample(streams, Unit(drift + jnp.sqrt(variance) * normal, start))
        return self._time(jnp.abs(signed)), ~jnp.signbit(signed), cost


class _OneLine(NamedTuple):
    """The process above one line, with the methods of `_TwoLines`."""

    pull: Array  # the drift towards the line, times the distance, over the noise's square
    scale: Array  # the square of the distance over the noise

    def _standardised(self, t: Array) -> tuple[Array, Array]:
        """The distance, and the mean distance covered, over the spread at `t`."""
        root = jnp.sqrt(t / self.scale)
        return 1 / root, self.pull * root

    def log_density(self, t: Array, at_far: Array) -> Array:
        distance, covered = self._standardised(t)
        value = one_boundary.log_density(distance, None, covered) - log(t)
        return jnp.where(at_far, -jnp.inf, value)

    def log_probability(self, at_far: Array) -> Array:
        return jnp.where(at_far, -jnp.inf, jnp.where(self.pull < 0, 2 * self.pull, 0))

    def tails(self, t: Array, at_far: Array) -> tuple[Array, Array]:
        distance, covered = self._standardised(t)
        below, above = (
            one_boundary.log_tail_given_arrival(distance, magnitude(covered), jnp.array(later))
            for later in (False, True)
        )
        return below, above

    def log_never(self) -> Array:
        return one_boundary.log_never(jnp.ones_like(self.pull), None, self.pull)

    def quantile(self, logit: Array, at_far: Array) -> Array:
        def of_log_time(log_time: Array, speed: Array) -> tuple[Array, Array]:
            value, slope = logit_given_arrival(jnp.exp(log_time), speed)
            return value, slope * jnp.exp(log_time)

        logit, speed = jnp.broadcast_arrays(logit, magnitude(self.pull))
        return self.scale * jnp.exp(log_time_at(of_log_time, logit, -log(1 + speed), speed))

    def draw(self, streams: Streams) -> tuple[Array, Array, Cost]:
        radius, angle, pick, luck = uniforms(streams, 0, 4, self.pull.dtype)
        speed = magnitude(self.pull)
        u = inverse_gaussian(jnp.ones_like(speed), speed, chi_square(radius, angle), pick)
        time = jnp.where(luck < jnp.exp(2 * self.pull), self.scale * u, jnp.inf)
        return time, jnp.zeros(time.shape, bool), direct_cost(time.shape)


Lines = _OneLine | _TwoLines


def of(model: Model) -> tuple[Lines, Array]:
    """A model's closed law and its faults. A lane that has one gets harmless numbers."""

    def speed(boundary: Function) -> Array:
        """How fast a boundary falls."""
        zero = jnp.zeros((), model.dtype)
        return -jax.jvp(boundary, (zero,), (zero + 1,))[1]

    fault, drift, noise = model.fault(), model.drift(model.start), model.noise(model.start)
    near = model.near(0.0)
    # From here on, positions and drifts are measured from the near line.
    start, drift = model.start - near, drift + model.mirror(speed(model.user_near))
    fault = first_of(fault, (~jnp.isfinite(drift), Fault.BOUNDARY))
    if model.is_open:
        fault = first_of(fault, ((drift > 0) & (model.horizon == jnp.inf), Fault.ENDLESS))
        start, drift, noise = (jnp.where(fault > 0, 1, x) for x in (start, drift, noise))
        return _OneLine(-drift * start / noise**2, (start / noise) ** 2), fault
    width = model.far(0.0) - near
    assert model.user_far is not None
    rate = (speed(model.user_far) - speed(model.user_near)) / width
    fault = first_of(fault, (~(rate >= 0), Fault.BOUNDARY))
    start, width, drift, noise, rate = (
        jnp.where(fault > 0, harmless, x)
        for harmless, x in zip((0.5, 1, 0, 1, 0), (start, width, drift, noise, rate), strict=True)
    )
    scale = (width / noise) ** 2
    variance = rate if model.sv is None else rate + (jnp.where(fault > 0, 0, model.sv) / noise) ** 2
    unit = Unit((drift + rate * start) * scale / width, start / width, variance * scale)
    return _TwoLines(unit, scale, rate), fault
