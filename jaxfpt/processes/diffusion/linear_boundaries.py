"""Straight boundaries with a constant drift and noise, whose law has a closed form.

Seen from one moving line, the process is a `Wald` with another drift. Between two lines whose
distance is `a (1 - rate t)`, divide the position by `1 - rate t`, and count time as
`u = t / (1 - rate t)`. That is Appell's transform. It gives a Wiener process between constant
boundaries, with a drift that is normal across trials and has the variance `rate * noise^2`. So
everything known of a `DDM` with `sv` carries over, and the process's own `sv` adds to that one.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt._xla import forms
from jaxfpt._xla.capture import Function, of_time
from jaxfpt._xla.lanes import lane_shape
from jaxfpt.extend.laws import FactoredLaw, Law
from jaxfpt.extend.protocol import Cost, direct_cost
from jaxfpt.numerics.roots import implicit, log_time_at
from jaxfpt.numerics.special import log, log1mexp, magnitude
from jaxfpt.numerics.streams import Streams, chi_square, inverse_gaussian, normal_pair, uniforms
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.samplers.draws import Draws, by_horizon
from jaxfpt.processes.wiener import one_boundary, unit_law
from jaxfpt.processes.wiener.samplers import inverse_gaussian as rejection
from jaxfpt.processes.wiener.unit import Unit
from jaxfpt.processes.wiener.wald import logit_given_arrival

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _TwoLines(FactoredLaw):
    """The process between two lines. As in every law of a diffusion, the far one is choice 1."""

    unit: Unit
    scale: Array  # of the unit problem's time
    rate: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return lane_shape(self)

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
        value = unit_law.log_density(u, self.unit, at_far == 1) + log(slope)
        return jnp.where(is_open, value, -jnp.inf)

    def log_probability(self, at_far: Array) -> Array:
        return unit_law.log_probability(self.unit, at_far == 1)

    def tails_and_probability(self, t: Array, at_far: Array) -> tuple[Array, Array, Array]:
        u, _, is_open = self._unit_time(t)
        (below, above), chance = unit_law.tails_and_probability(u, self.unit, at_far == 1)
        return jnp.where(is_open, below, 0), jnp.where(is_open, above, -jnp.inf), chance

    def time_at_logit(self, logit: Array, at_far: Array) -> Array:
        return self._time(unit_law.quantile(logit, self.unit, at_far == 1))

    def draw(self, streams: Streams) -> tuple[Array, Array, Cost]:
        """Times, whether each is at the far boundary, and their cost."""
        drift, start, variance, *_ = self.unit
        assert variance is not None
        normal, _ = normal_pair(*uniforms(streams, _ACROSS_TRIALS, 2, drift.dtype))
        signed, cost = rejection.sample(streams, Unit(drift + jnp.sqrt(variance) * normal, start))
        return self._time(jnp.abs(signed)), ~jnp.signbit(signed), cost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OneLine(FactoredLaw):
    """The process above one line, with the methods of `_TwoLines`."""

    pull: Array  # the drift towards the line, times the distance, over the noise's square
    scale: Array  # the square of the distance over the noise

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return lane_shape(self)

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

    def tails_and_probability(self, t: Array, at_far: Array) -> tuple[Array, Array, Array]:
        distance, covered = self._standardised(t)
        below, above = (
            one_boundary.log_tail_given_arrival(distance, magnitude(covered), jnp.array(later))
            for later in (False, True)
        )
        return below, above, self.log_probability(at_far)

    def log_never(self) -> Array:
        return one_boundary.log_never(jnp.ones_like(self.pull), None, self.pull)

    def time_at_logit(self, logit: Array, at_far: Array) -> Array:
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearBoundaryLaw(Law):
    """The law between straight boundaries, of which nothing is recorded after the horizon."""

    lines: Lines
    horizon: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return lane_shape(self)

    def _until_horizon(self, time: Array) -> Array:
        return jnp.where(time < self.horizon, time, self.horizon)

    def log_density(self, t: Array, at_far: Array) -> Array:
        return jnp.where(t <= self.horizon, self.lines.log_density(t, at_far), -jnp.inf)

    def log_tail_at(self, time: Array, at_far: Array, later: Array) -> Array:
        below, above, chance = self.lines.tails_at(self._until_horizon(time), at_far)
        beyond = self.lines.tails_at(self.horizon, at_far)[1]
        is_left = beyond < above
        share = log1mexp(jnp.where(is_left, beyond - jnp.where(is_left, above, 0), -1))
        return chance + jnp.where(later, jnp.where(is_left, above + share, -jnp.inf), below)

    def cdf_at(self, time: Array, at_far: Array) -> Array:
        return self.lines.cdf_at(self._until_horizon(time), at_far)

    def log_survival_at(self, time: Array) -> Array:
        return self.lines.log_survival_at(self._until_horizon(time))

    def decision_quantile(self, p: Array, at_far: Array) -> Array:
        below, above, _ = self.lines.tails_at(self.horizon, at_far)
        logit = log(p) + below - log((1 - p) * jnp.exp(below) + jnp.exp(above))
        return self.lines.time_at_logit(logit, at_far)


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


def draw(model: Model, streams: Streams) -> Draws:
    """Exact draws, which move with the parameters so as to keep their probability."""

    def place(t: Array, model: Model, ended: Array) -> tuple[Array, Array]:
        logit, slope = of(model)[0].logit_at(jnp.where(ended, t, 1e-3))
        return jnp.where(ended, logit, 0), jnp.where(ended, slope, 1)

    lines, fault = of(lax.stop_gradient(model))
    time, at_far, cost = lines.draw(streams)
    time = jnp.where(fault > 0, jnp.nan, by_horizon(lax.stop_gradient(model), time))
    ended = jnp.isfinite(time)
    moving = implicit(place, jnp.where(ended, time, 0), model, ended)
    return Draws(jnp.where(ended, moving, time), at_far, cost, fault)
