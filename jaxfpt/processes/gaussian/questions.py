"""The methods that `FractionalBrownian` and `GaussianProcess` share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._checks import Shape
from jaxfpt._xla.capture import capture
from jaxfpt._xla.settings import under_any_settings
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend.declarations import check_fields, parameters_of
from jaxfpt.extend.protocol import Cost, Passage
from jaxfpt.numerics.roots import not_differentiable
from jaxfpt.numerics.streams import Streams, open_streams
from jaxfpt.processes.gaussian import buffers, observables, sampling
from jaxfpt.processes.gaussian.covariance import Covariance
from jaxfpt.processes.gaussian.observables import Observable, PathDraw, Query

_NO_DERIVATIVE = (
    "a time read from a rough path jumps as the parameters change, so its derivative would be "
    "biased. Differentiate the positions from paths, or fractional_noise"
)


class Maximum(NamedTuple):
    """The highest point of each path, as the method `maximum` returns it.

    Attributes:
        time: When the path was highest.
        value: How high it was then.

    Example:
        >>> time, value = fpt.FractionalBrownian(0.33).maximum(jax.random.key(0), 100, levels=8)
    """

    time: Array
    value: Array


class Refinement(NamedTuple):
    """The points behind one draw by bisection, in the order they were drawn.

    The method `refinement` returns it, and has an example.

    Attributes:
        time: The time of each point.
        position: The value of the path at each point.
        level: The level of the coarsest grid that holds each point.
        variance: The variance of each point, given the points drawn before it.
        strips: For each level, the width of the critical strip: a bridge of that level that comes
            this near a boundary is bisected.
        passage: The first passage that was drawn.
    """

    time: np.ndarray
    position: np.ndarray
    level: np.ndarray
    variance: np.ndarray
    strips: np.ndarray
    passage: Passage


def _cost(draws: PathDraw) -> Cost:
    return Cost(jnp.ones_like(draws.points), 0 * draws.points, draws.blocks, draws.points)


def _time(draws: PathDraw, with_cost: bool) -> Array | tuple[Array, Cost]:
    return (draws.time, _cost(draws)) if with_cost else draws.time


@under_any_settings
class Questions:
    """The methods of `FractionalBrownian` and `GaussianProcess`.

    Each draws the process at 2^`levels` even steps up to the horizon, joined by straight lines.
    Only `sample` heeds the boundaries. The others take its `key`, `shape`, `method` and options,
    and with `with_cost=True` they return a `Cost` as well.
    """

    upper: ArrayLike
    lower: ArrayLike
    drift: Callable[[Array], ArrayLike] | None
    horizon: ArrayLike

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the fields, and the numbers that they close over, broadcast to."""
        return _checks.common_shape(**vars(self))

    def _covariance(self, cast: Callable[[ArrayLike], Array]) -> Covariance:
        raise NotImplementedError

    def _starts_fixed(self) -> Array | np.ndarray | np.bool_:
        """Whether the path starts exactly at `drift(0)`, and not at a random value."""
        return np.True_

    def _check(self) -> None:
        """Check the fields, capture the drift, and refuse a fixed start beyond a boundary."""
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
        start = np.zeros(()) if self.drift is None else fields["drift"].concrete(0.0)
        if start is not None:
            _checks.checked("drift at time 0", start, _checks.REAL)
        fixed = self._starts_fixed()
        for name, low, high, side in (
            ("lower", self.lower, self.upper, "below upper"),
            ("upper", start, self.upper, "above the start"),
            ("lower", self.lower, start, "below the start"),
        ):
            applies = fixed if "start" in side else np.True_
            if not any(x is None or is_traced(x) for x in (low, high, applies)):
                wrong = np.asarray(applies) & (np.asarray(low) >= np.asarray(high))
                if wrong.any():
                    offender, other = (high, low) if name == "upper" else (low, high)
                    raise ValueError(
                        f"{name} must be {side}, {np.broadcast_to(other, wrong.shape)[wrong][0]}, "
                        f"but is {_checks.first_offender(np.asarray(offender), wrong)}"
                    )

    def _prepare(
        self, key: Array, shape: Shape, observable: Observable, **arguments: _checks.Real
    ) -> tuple[Query, Streams, Array | np.ndarray | np.bool_]:
        """Return the query of a draw, its random streams, and where its parameters are valid."""
        whole = _checks.sample_shape(shape, _checks.common_shape(**vars(self), **arguments))
        dtype = _checks.float_type(self, arguments)

        def cast(x: ArrayLike) -> Array:
            return (jnp if is_traced(x) else np).asarray(x, dtype)

        observable = jax.tree.map(cast, observable)
        query = Query(self._covariance(cast), vars(self)["drift"], cast(self.horizon), observable)
        valid: Array | np.ndarray | np.bool_ = np.True_
        for name, declared in parameters_of(self).items():
            valid = valid & declared.allowed.holds(cast(getattr(self, name)))
        for x in arguments.values():
            valid = valid & _checks.POSITIVE.holds(x)
        if isinstance(observable, observables.FirstCrossing):
            start = query.mean(jnp.zeros((), dtype))
            inside = (observable.lower < start) & (start < observable.upper)
            ordered = jnp.less(observable.lower, observable.upper)
            valid &= jnp.where(self._starts_fixed(), inside, ordered)
        return query, open_streams(_checks.checked_key(key), whole), valid

    def _ask(
        self,
        observable: Observable,
        key: Array,
        shape: Shape,
        method: str,
        options: dict[str, Any],
        **arguments: _checks.Real,
    ) -> PathDraw:
        """Draw an observable of the path, such as its first passage or its maximum."""
        query, streams, valid = self._prepare(key, shape, observable, **arguments)
        method, plan, is_fine = sampling.parse(query, method, options)
        draws = sampling.draw(method, plan, query, streams, valid & is_fine)
        values = draws.time * query.horizon, draws.value
        time, value = (not_differentiable(x, query, _NO_DERIVATIVE) for x in values)
        return draws._replace(time=time, value=value)

    def _first_passage(self) -> observables.FirstCrossing:
        bounds = self.lower, self.upper
        concrete = [np.asarray(x) for x in bounds if not is_traced(x)]
        if len(concrete) == 2 and not any(np.isfinite(x).any() or not x.size for x in concrete):
            raise ValueError("a passage needs a boundary: give a finite upper or lower")
        return observables.FirstCrossing(*bounds)

    def sample(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> Passage:
        """Draw times and choices. With no passage by the horizon, the time is infinite.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: `"davies_harte"` draws the whole grid, and `"bisection"` only the points that
                may matter. `"auto"` is the faster.
            **options: `levels`, for 2^levels steps: by default 16, or as many more as keep the
                grid's bias in a probability within about 0.01. Traced parameters get 16, and NaN
                where that is too few. For bisection, `tolerance=1e-9`, the chance that a bridge
                which is passed over did matter; and the points that a draw may take: `buffer=4096`
                at first, and `max_points=16384`, past which its time is NaN.

        Returns:
            A `Passage` of times and choices: 1 for the upper boundary and 0 for the lower.

        Example:
            >>> fbm = fpt.FractionalBrownian(0.33, upper=0.5)
            >>> time, choice = fbm.sample(jax.random.key(0), 100, levels=8)
        """
        return self.sample_with_cost(key, shape, method, **options)[0]

    def sample_with_cost(
        self, key: Array, shape: Shape = None, method: str = "auto", **options: Any
    ) -> tuple[Passage, Cost]:
        """Draw as `sample` does, and count the points of the path that each draw took.

        Args:
            key, shape, method, **options: As in `sample`.

        Returns:
            The `Passage` that `sample` gives, and a `Cost` whose `points` has the counts.

        Example:
            >>> fbm = fpt.FractionalBrownian(0.33, upper=0.5)
            >>> passage, cost = fbm.sample_with_cost(jax.random.key(0), 100, levels=8)
        """
        draws = self._ask(self._first_passage(), key, shape, method, options)
        return Passage(draws.time, (draws.value == 1).astype(jnp.int32)), _cost(draws)

    def maximum(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        with_cost: bool = False,
        **options: Any,
    ) -> Maximum | tuple[Maximum, Cost]:
        """Draw the highest point of the path up to the horizon, whatever the boundaries.

        Args:
            key, shape, method, **options: As in `sample`.
            with_cost: Whether to return a `Cost` as well.

        Returns:
            A `Maximum` with the `time` and the `value` of that point; or that and the `Cost`.

        Example:
            >>> highest = fpt.FractionalBrownian(0.33).maximum(jax.random.key(0), 100, levels=8)
        """
        draws = self._ask(observables.Highest(), key, shape, method, options)
        highest = Maximum(draws.time, draws.value)
        return (highest, _cost(draws)) if with_cost else highest

    def last_zero(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        with_cost: bool = False,
        **options: Any,
    ) -> Array | tuple[Array, Cost]:
        """Draw the last time before the horizon that the path is at 0, whatever the boundaries.

        Args:
            key, shape, method, **options: As in `sample`.
            with_cost: Whether to return a `Cost` as well.

        Returns:
            Times, which are `-inf` where the path is never at 0; or those and the `Cost`.

        Example:
            >>> time = fpt.FractionalBrownian(0.33).last_zero(jax.random.key(0), 100, levels=8)
        """
        return _time(self._ask(observables.LastZero(), key, shape, method, options), with_cost)

    def time_above_zero(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        with_cost: bool = False,
        **options: Any,
    ) -> Array | tuple[Array, Cost]:
        """Draw the total time that the path spends above 0, whatever the boundaries.

        Args:
            key, shape, method, **options: As in `sample`.
            with_cost: Whether to return a `Cost` as well.

        Returns:
            Occupation times, from 0 to the horizon; or those and the `Cost`.

        Example:
            >>> fbm = fpt.FractionalBrownian(0.33)
            >>> time = fbm.time_above_zero(jax.random.key(0), 100, levels=8)
        """
        return _time(self._ask(observables.TimeAbove(), key, shape, method, options), with_cost)

    def span_time(
        self,
        key: Array,
        shape: Shape = None,
        method: str = "auto",
        *,
        span: ArrayLike = 1.0,
        with_cost: bool = False,
        **options: Any,
    ) -> Array | tuple[Array, Cost]:
        """Draw the first time that the running maximum is `span` above the running minimum.

        Args:
            key, shape, method, **options: As in `sample`.
            span: The range that the path must cover. It broadcasts like a parameter.
            with_cost: Whether to return a `Cost` as well.

        Returns:
            Times, which are `inf` where the horizon comes first; or those and the `Cost`.

        Example:
            >>> fbm = fpt.FractionalBrownian(0.33)
            >>> time = fbm.span_time(jax.random.key(0), 100, span=1.5, levels=8)
        """
        span = _checks.checked("span", span, _checks.POSITIVE)
        draws = self._ask(observables.SpanTime(span), key, shape, method, options, span=span)
        return _time(draws, with_cost)

    def refinement(self, key: Array, **options: Any) -> Refinement:
        """Record the points behind the one draw `sample(key, method="bisection")`.

        The parameters must be scalars, and it does not work under `jit` or `vmap`.

        Args:
            key: A JAX random key.
            **options: The options of `sample` for bisection.

        Returns:
            A `Refinement`, with the points in the order they were drawn.

        Example:
            >>> fbm = fpt.FractionalBrownian(0.33, upper=0.5)
            >>> points = fbm.refinement(jax.random.key(0), levels=12)
        """
        query, streams, _ = self._prepare(key, None, self._first_passage())
        if streams.lane.ndim or is_traced(query, streams):
            raise ValueError("refinement shows one draw: it needs scalars, outside jit and vmap")
        method, plan, _ = sampling.parse(query, "bisection", options)
        sampling.routes(method, plan, query)
        (time, side), strips, points = buffers.record(plan, query, streams)
        place, t, position, variance = points
        place = place.astype(np.int64) | 1 << plan.levels
        level = plan.levels - np.log2(place & -place).astype(int)
        passage = Passage(jnp.asarray(time * query.horizon), jnp.int32(side == 1))
        return Refinement(t * query.horizon, position, level, variance, strips, passage)
