"""What can be drawn from any Gaussian process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.extend.processes import check_fields, parameters_of
from jaxfpt.gaussian import buffers, observables, sampling
from jaxfpt.gaussian.setup import Outcome, Setup
from jaxfpt.numerics.capture import capture
from jaxfpt.numerics.roots import not_differentiable
from jaxfpt.numerics.streams import Streams, open_streams
from jaxfpt.process import Cost, Passage, Shape

_NO_DERIVATIVE = (
    "a time read from a rough path jumps as the parameters change, so its derivative would be "
    "biased. Differentiate the positions from paths, or fractional_noise"
)


class Maximum(NamedTuple):
    """When a path was highest, and how high."""

    time: Array
    value: Array


class Refinement(NamedTuple):
    """The points behind one draw by bisection, in the order they were drawn.

    Attributes:
        time: Of each point.
        position: Its value.
        level: That of the coarsest grid that holds it.
        variance: Its variance, given the points before it.
        strips: For each level, how near a boundary a bridge of that level is critical.
        passage: The draw.
    """

    time: np.ndarray
    position: np.ndarray
    level: np.ndarray
    variance: np.ndarray
    strips: np.ndarray
    passage: Passage


def _cost(found: Outcome) -> Cost:
    return Cost(jnp.ones_like(found.points), 0 * found.points, found.blocks, found.points)


class Questions:
    """The methods of `FractionalBrownian` and `GaussianProcess`.

    Each draws the process at 2^`levels` even steps up to the horizon, joined by straight lines.
    Only `sample` heeds the boundaries. The others take its `key`, `shape`, `method` and options,
    and with `with_cost=True` they return a `Cost` as well.
    """

    upper: Any
    lower: Any
    drift: Any
    horizon: Any

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the fields, and the numbers that they close over, broadcast to."""
        return _checks.common_shape(**vars(self))

    def _covariance(self, cast: Any) -> Any:
        raise NotImplementedError

    def _starts_fixed(self) -> Any:
        """Whether the start is that of the drift, and not random."""
        return np.True_

    def _check(self) -> None:
        fields = vars(self)
        check_fields(self)
        if self.drift is not None:
            if not callable(self.drift):
                raise ValueError(
                    f"drift is the mean path, a function such as lambda t: 0.5 * t, but is "
                    f"{self.drift!r:.80}"
                )
            fields["drift"] = capture("drift", self.drift, ("t",))
        _checks.common_shape(**fields)
        start: Any = np.zeros(()) if self.drift is None else self.drift.concrete(0.0)
        if start is not None:
            _checks.checked("drift at time 0", start, _checks.REAL)
        fixed = self._starts_fixed()
        for name, low, high, side in (
            ("lower", self.lower, self.upper, "below upper"),
            ("upper", start, self.upper, "above the start"),
            ("lower", self.lower, start, "below the start"),
        ):
            applies = fixed if "start" in side else np.True_
            if not any(x is None or _checks.is_traced(x) for x in (low, high, applies)):
                wrong = applies & (np.asarray(low) >= np.asarray(high))
                if wrong.any():
                    own, other = (high, low) if name == "upper" else (low, high)
                    raise ValueError(
                        f"{name} must be {side}, {np.broadcast_to(other, wrong.shape)[wrong][0]}, "
                        f"but is {_checks.first_offender(np.asarray(own), wrong)}"
                    )

    def _prepare(
        self, key: Array, shape: Shape, observable: Any, **arguments: Any
    ) -> tuple[Setup, Streams, Any]:
        """The setup, the streams, and which lanes are valid."""
        whole = _checks.sample_shape(shape, _checks.common_shape(**vars(self), **arguments))
        dtype = _checks.float_type(self, arguments)

        def cast(x: Any) -> Any:
            return (jnp if _checks.is_traced(x) else np).asarray(x, dtype)

        observable = jax.tree.map(cast, observable)
        setup = Setup(self._covariance(cast), self.drift, cast(self.horizon), observable)
        valid: Any = np.True_
        for name, declared in parameters_of(self).items():
            valid = valid & declared.allowed.holds(cast(getattr(self, name)))
        for x in arguments.values():
            valid = valid & _checks.POSITIVE.holds(x)
        if isinstance(observable, observables.FirstPassage):
            start = setup.mean(jnp.zeros((), dtype))
            inside = (observable.lower < start) & (start < observable.upper)
            valid &= jnp.where(self._starts_fixed(), inside, observable.lower < observable.upper)
        return setup, open_streams(_checks.checked_key(key), whole), valid

    def _scaled(self, setup: Setup, found: Outcome) -> Outcome:
        """With its time in the process's own unit, and a guard against differentiation."""
        values = found.time * setup.horizon, found.value
        time, value = (not_differentiable(x, setup, _NO_DERIVATIVE) for x in values)
        return found._replace(time=time, value=value)

    def _ask(
        self, observable: Any, key: Array, shape: Shape, method: str, options: Any, **arguments: Any
    ) -> Outcome:
        setup, streams, valid = self._prepare(key, shape, observable, **arguments)
        found = sampling.draw(*sampling.parse(setup, method, options), setup, streams, valid)
        return self._scaled(setup, found)

    def _first_passage(self) -> observables.FirstPassage:
        bounds = self.lower, self.upper
        if not any(_checks.is_traced(x) or np.isfinite(x).any() or not np.size(x) for x in bounds):
            raise ValueError("a passage needs a boundary: give a finite upper or lower")
        return observables.FirstPassage(*bounds)

    def sample(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> Passage:
        """Draw times and choices. With no passage by the horizon, the time is infinite.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: `"davies_harte"` draws the whole grid, and `"bisection"` only the points that
                may matter. `"auto"` is the faster.
            **options: `levels=16`, for 2^levels steps. For bisection, `tolerance=1e-9`, the chance
                that a bridge which is passed over did matter; and the points that a draw may take:
                `buffer=4096` at first, and `max_points=16384`, past which its time is NaN.
        """
        return self.sample_with_cost(key, shape, method, **options)[0]

    def sample_with_cost(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> tuple[Passage, Cost]:
        """The draws of `sample`, and the `points` of the path that each took."""
        found = self._ask(self._first_passage(), key, shape, method, options)
        return Passage(found.time, (found.value == 1).astype(jnp.int32)), _cost(found)

    def maximum(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        with_cost: bool = False,
        **options: Any,
    ) -> Any:
        """Draw the `time` and the `value` of the path's highest point."""
        found = self._ask(observables.Highest(), key, shape, method, options)
        highest = Maximum(found.time, found.value)
        return (highest, _cost(found)) if with_cost else highest

    def _time(self, with_cost: bool, *question: Any, **arguments: Any) -> Any:
        found = self._ask(*question, **arguments)
        return (found.time, _cost(found)) if with_cost else found.time

    def last_zero(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        with_cost: bool = False,
        **options: Any,
    ) -> Any:
        """Draw the last time that the path is at 0; `-inf` if it never is."""
        return self._time(with_cost, observables.LastZero(), key, shape, method, options)

    def time_above_zero(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        with_cost: bool = False,
        **options: Any,
    ) -> Any:
        """Draw the total time that the path spends above 0."""
        return self._time(with_cost, observables.TimeAbove(), key, shape, method, options)

    def span_time(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        span: ArrayLike = 1.0,
        with_cost: bool = False,
        **options: Any,
    ) -> Any:
        """Draw the first time that the maximum so far is `span` above the minimum; or `inf`."""
        span = _checks.checked("span", span, _checks.POSITIVE)
        return self._time(with_cost, observables.Span(span), key, shape, method, options, span=span)

    def refinement(self, key: Array, **options: Any) -> Refinement:
        """The points behind `sample(key, method="bisection")`. It does not work under `jit`."""
        setup, streams, _ = self._prepare(key, None, self._first_passage())
        if streams.lane.ndim or _checks.is_traced(setup, streams):
            raise ValueError("refinement shows one draw: it needs scalars, outside jit and vmap")
        method, plan = sampling.parse(setup, "bisection", options)
        sampling.routes(method, plan, setup)
        (time, side), strips, place, t, position, variance = buffers.record(plan, setup, streams)
        place = place.astype(np.int64) | 1 << plan.levels
        level = plan.levels - np.log2(place & -place).astype(int)
        passage = Passage(jnp.asarray(time * setup.horizon), jnp.int32(side == 1))
        return Refinement(t * setup.horizon, position, level, variance, strips, passage)
