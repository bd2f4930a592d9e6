"""A race between independent accumulators."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt.extend import Accumulator, BaseProcess, derived
from jaxfpt.extend.accumulator import score
from jaxfpt.extend.processes import is_declared
from jaxfpt.numerics import plain
from jaxfpt.numerics.capture import shared_leaves
from jaxfpt.numerics.lanes import LARGE_BLOCK, elementwise, lane_shape, with_rank
from jaxfpt.numerics.meshes import on_any_mesh
from jaxfpt.numerics.quadrature import add_up
from jaxfpt.process import Drawing, Passage, Shape, Trajectory

T = TypeVar("T")

# Where passage is certain, a solver may still leave this much probability unabsorbed.
_LEFT_BY_A_SOLVER = 1e-3


def _is_winner(choice: Array, count: int) -> Array:
    return choice[..., None] == np.arange(count)


def _closed_form_logpdf(race: "Race", time: Array, choice: Array) -> Array:
    """The log density of a race of `Accumulator`s, evaluated in blocks.

    The accumulators are moved to a leading axis, since XLA vectorises only the last.
    """
    leaves, tree = jax.tree.flatten((race.process, race.offered))

    def apart(x: ArrayLike) -> list[Array]:
        return [x[..., i] for i in range(x.shape[-1])] if (x := jnp.asarray(x)).ndim else [x]

    def total(parts: list[list[Array]], time: Array, choice: Array) -> Array:
        rank = len(lane_shape(parts, time, choice))
        stacked = [jnp.stack([with_rank(x, rank) for x in part]) for part in parts]
        accumulator, offered = jax.tree.unflatten(tree, stacked)
        wins = choice == np.arange(race.accumulators).reshape(-1, *(1,) * rank)
        scores = score(accumulator, time, wins)
        if offered is not None:
            scores = jnp.where(offered, scores, jnp.where(wins, -jnp.inf, 0))
        return add_up(scores)

    def kernel(parts: list[list[Array]], time: Array, choice: Array) -> Array:
        args = parts, time, choice
        shape = lane_shape(args)
        if len(shape) != 1 or shape[0] < LARGE_BLOCK // 2 or shape[0] % 2:
            return total(*args)
        # XLA divides the first axis among threads, and three accumulators would divide unevenly.
        halves = jax.tree.map(lambda x: x.reshape(2, -1) if x.size > 1 else x, args)
        axes = jax.tree.map(lambda x: 0 if x.size > 1 else None, args)
        return jax.vmap(total, axes)(*halves).reshape(shape)

    return elementwise(kernel, list(map(apart, leaves)), time, choice, light=True)


def _logpdf(race: "Race", time: ArrayLike, choice: ArrayLike) -> Array:
    choice, known, _ = derived.coded(race, choice)
    if isinstance(race.process, Accumulator):
        dtype = _checks.float_type(race.process, time)
        value = _closed_form_logpdf(race, jnp.asarray(time, dtype), choice)
    else:
        time, wins = _with_last_axis(time), _is_winner(choice, race.accumulators)
        scores = jnp.where(wins, race.process.logpdf(time), race.process.logsf(time))
        value = race._if_offered(scores, jnp.where(wins, -jnp.inf, 0)).sum(-1)
    return jnp.where(known, value, jnp.nan)


def _with_last_axis(x: ArrayLike) -> Array | np.ndarray:
    return (jnp if isinstance(x, jax.Array) else np).expand_dims(x, -1)


def _logsf(race: "Race", time: ArrayLike) -> Array:
    return race._if_offered(race.process.logsf(_with_last_axis(time)), 0).sum(-1)


def _sample(race: "Race", key: Array, shape: tuple[int, ...]) -> Passage:
    times = race._if_offered(race.process.sample(key, (*shape, race.accumulators)).time, jnp.inf)
    time, choice = times[..., 0], jnp.zeros(shape, jnp.int32)
    for i in range(1, race.accumulators):
        time, choice = jnp.minimum(time, times[..., i]), jnp.where(times[..., i] < time, i, choice)
    return Passage(time, choice)


def _outcomes(race: "Race", key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
    """Each accumulator's own arrival, with the chance that all the others are later."""
    count, process = race.accumulators, race.process
    (times, _), chances = process.outcomes(key, (*shape, count))
    time, chance = (jnp.moveaxis(x, -1, 0) for x in (times[0], race._if_offered(chances[0], 0)))
    choice = jnp.arange(count, dtype=jnp.int32).reshape(-1, *(1,) * len(shape))
    if isinstance(process, Accumulator):
        survivals = score(process, time[..., None], jnp.array(False))
    else:
        survivals = process.logsf(time[..., None])
    others = jnp.where(_is_winner(choice, count), 0, race._if_offered(survivals, 0)).sum(-1)
    never = jnp.exp(race.log_never())
    return derived.with_no_response(Passage(time, choice), chance * jnp.exp(others), never)


_WITHOUT_QUADRATURE: tuple[Callable[..., Any], ...] = (_logpdf, _logsf, _sample, _outcomes)


@cache
def _unrefined(function: Callable[..., T]) -> Callable[..., T]:
    """A function of a race, with the race's solver held to its first resolution."""
    return lambda race, *arguments: function(race.with_effort(0, 1.0), *arguments)


@on_any_mesh
@extend.process
class Race(BaseProcess):
    """A race between independent accumulators: the first to reach its boundary is the choice.

    It has the evaluating methods of `DDM`, `sample` and `expect`. A choice is 0 to N - 1. Densities
    and survivals come from the accumulators' own, and the other methods by quadrature. If every
    accumulator may fail to arrive, so may the race, and such a draw has an infinite time.

    Attributes:
        process: Any process with one boundary, such as a `Wald`, a `Ballistic`, a `Lognormal` or a
            `Diffusion`. The last axis of its parameters is the accumulators, so that each may have
            its own value of any of them, `t0` included.
        offered: Which accumulators take part, true or false along the last axis. By default all do.

    Example:
        >>> from jaxfpt import Wald
        >>> race = Race(Wald(v=jnp.array([3.0, 1.0, 1.0]), a=1.0, t0=0.2))
        >>> time, choice = race.sample(jax.random.key(0), 1000)
        >>> scores = race.logpdf(time, choice)
    """

    process: BaseProcess
    offered: ArrayLike | None = None

    def __post_init__(self) -> None:
        process = self.process
        if not (isinstance(process, BaseProcess) and is_declared(process)):
            raise ValueError(
                f"process must be one such as a Wald, or of a class under extend.process, but is "
                f"{process!r:.80}"
            )
        if len(process.choices) != 1:
            raise ValueError(
                "the accumulators of a race have one boundary each, as a Wald has, but this "
                f"{type(process).__name__} has {len(process.choices) or 'angles as its'} responses"
            )
        if process.batch_shape[-1:] < (2,):
            raise ValueError(
                "a race needs two accumulators or more, along the last axis of some parameter, as "
                f"in v=[3.0, 1.0], but the parameters have the shape {process.batch_shape}. In a "
                "fit, let a formula depend on accumulator or match"
            )
        if self.offered is not None:
            offered = vars(self)["offered"] = _checks.as_numbers("offered", self.offered) != 0
            _checks.common_shape(
                parameters=np.broadcast_to(0, process.batch_shape), offered=offered
            )

    @property
    def accumulators(self) -> int:
        """How many accumulators there are."""
        return self.process.batch_shape[-1]

    @property
    def choices(self) -> tuple[int, ...]:  # type: ignore[override]
        """The codes of the responses, from 0."""
        return tuple(range(self.accumulators))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to, without the axis of accumulators."""
        return np.broadcast_shapes(self.process.batch_shape, np.shape(self.offered))[:-1]  # type: ignore[arg-type]

    @property
    def is_solved(self) -> bool:
        """Whether the accumulators' densities come from a solver."""
        return self.process.is_solved

    def with_effort(self, level: int, slack: ArrayLike) -> Self:
        """See `BaseProcess.with_effort`."""
        return self._with(process=self.process.with_effort(level, slack))

    def count_solves(self) -> int:
        """See `BaseProcess.count_solves`."""
        return self.process.count_solves()

    def _gradient_guard(self) -> Array | None:
        return self.process._gradient_guard()

    def offering(self, offered: ArrayLike) -> Self:
        """The race without the accumulators that are false along the last axis of `offered`."""
        return self._with(offered=offered if self.offered is None else offered & self.offered)  # type: ignore[operator]

    def _if_offered(self, values: Array, otherwise: ArrayLike) -> Array:
        return values if self.offered is None else jnp.where(self.offered, values, otherwise)

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        if not isinstance(self.process, Accumulator):
            return self, jnp.array(True)  # Its own methods give NaN.
        process, valid = self.process._sanitised(dtype)
        valid = jnp.broadcast_to(valid, self.process.batch_shape)
        return self._with(process=process), self._if_offered(valid, True).all(-1)

    def _evaluate(
        self, function: Callable[..., T], *arrays: ArrayLike | None, static: tuple[object, ...] = ()
    ) -> T:
        if not self.is_solved:
            return super()._evaluate(function, *arrays, static=static)
        # With concrete values a solver refines only if it must, and can say what went wrong.
        if function in _WITHOUT_QUADRATURE:
            return function(self, *arrays, *static)
        # A quadrature is compiled whole, so try it first without compiling the refinements.
        if _checks.can_refuse(self, arrays) and _checks.has_values():
            found: T = super()._evaluate(_unrefined(function), *arrays, static=static)
            if not any(np.isnan(x).any() for x in jax.tree.leaves(found)):
                return found
        return super()._evaluate(function, *arrays, static=static)

    def onset(self, choice: Array) -> Array:
        """The non-decision time of the accumulator that makes this choice."""
        own = self.process.onset(jnp.array(self.process.choices[0]))
        return jnp.where(_is_winner(choice, self.accumulators), own, 0).sum(-1)

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return _logpdf(self, self.onset(choice) + t, choice)

    def log_never(self) -> Array:
        """The log probability that no accumulator ever arrives."""
        if isinstance(self.process, Accumulator):
            each = derived.prepared(self.process)[0].log_never()
        else:
            each = self.process.logsf(jnp.inf)
            if self.is_solved:
                each = jnp.where(each < math.log(_LEFT_BY_A_SOLVER), -jnp.inf, each)
        return self._if_offered(jnp.broadcast_to(each, self.process.batch_shape), 0).sum(-1)

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """For `expect`: a win by each accumulator and no response, and the chance of each."""
        return self._evaluate(_outcomes, key, static=(shape,))

    def sample(self, key: Array, shape: Shape = None) -> Passage:
        """Draw times and choices, as exactly as each accumulator does. See `BaseProcess.sample`."""
        whole = _checks.sample_shape(shape, self.batch_shape)
        return self._evaluate(_sample, _checks.checked_key(key), static=(whole,))

    def logpdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The winner's log density plus the others' log survivals. See `BaseProcess.logpdf`."""
        return self._by_lane(_logpdf, plain.LIGHT, *self._checked(time=time, choice=choice))

    def logsf(self, time: ArrayLike) -> Array:
        """The log probability that no accumulator has arrived. See `BaseProcess.logsf`."""
        return self._by_lane(_logsf, plain.HEAVY, *self._checked(time=time))

    @property
    def trajectories(self) -> Callable[[Array, int, float], Drawing]:
        """For `plots.paths`, if the accumulators have paths: each until its race is won."""
        if not hasattr(self.process, "trajectories"):
            raise AttributeError(f"a {type(self.process).__name__} has no paths to draw")
        return self._trajectories

    def _trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        leaves, tree = jax.tree.flatten(self.process)
        pairs, drawings = list(zip(leaves, shared_leaves(self.process), strict=True)), {}
        for i in np.flatnonzero(self._if_offered(jnp.ones(self.accumulators), 0)).tolist():
            own = [x if whole else np.ravel(x)[i % np.size(x)] for x, whole in pairs]
            drawings[i] = jax.tree.unflatten(tree, own).trajectories(
                jax.random.fold_in(key, i), max(n // self.accumulators, 1), horizon
            )
        paths = []
        for trial in zip(*(drawing.paths for drawing in drawings.values()), strict=True):
            end = min((path.time[-1] for path in trial if path.choice is not None), default=np.inf)
            for i, (time, position, _) in zip(drawings, trial, strict=True):
                paths.append(Trajectory(time[time <= end], position[time <= end], i))
        return Drawing(paths, [line for x in drawings.values() for line in x.boundaries])
