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
from jaxfpt._xla import fixed_blocks
from jaxfpt._xla.capture import shared_leaves
from jaxfpt._xla.lanes import LARGE_BLOCK, elementwise, lane_shape, with_rank
from jaxfpt._xla.tracing import has_values, is_symbolic
from jaxfpt.extend import Accumulator, BaseProcess
from jaxfpt.extend.accumulator import score
from jaxfpt.extend.base import Wrapper, with_no_response
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import Drawing, Passage, Trajectory
from jaxfpt.numerics.quadrature import add_up

T = TypeVar("T")

# Where passage is certain, a solver may still leave this much probability unabsorbed.
_LEFT_BY_A_SOLVER = 1e-3
# Up to this many accumulators are written out one by one, which is quicker than a reduction.
_FEW = 32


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
        if len(shape) != 1 or is_symbolic(shape) or shape[0] < LARGE_BLOCK // 2 or shape[0] % 2:
            return total(*args)
        # XLA divides the first axis among threads, and three accumulators would divide unevenly.
        halves = jax.tree.map(lambda x: x.reshape(2, -1) if x.size > 1 else x, args)
        axes = jax.tree.map(lambda x: 0 if x.size > 1 else None, args)
        return jax.vmap(total, axes)(*halves).reshape(shape)

    return elementwise(kernel, list(map(apart, leaves)), time, choice, light=True)


def _logpdf(race: "Race", time: ArrayLike, choice: ArrayLike) -> Array:
    choice, known, _ = race.response_kind.coded(choice, _checks.float_type(race))
    if isinstance(race.process, Accumulator) and race.accumulators <= _FEW:
        dtype = _checks.float_type(race.process, time)
        value = _closed_form_logpdf(race, jnp.asarray(time, dtype), choice)
    else:
        time, wins = _with_last_axis(time), _is_winner(choice, race.accumulators)
        scores = jnp.where(wins, race.process.logpdf(time), race.process.logsf(time))
        value = race._if_offered(scores, jnp.where(wins, -jnp.inf, 0)).sum(-1)
    return jnp.where(known, value, jnp.nan)


def _with_last_axis(x: ArrayLike) -> Array | np.ndarray:
    return (jnp if isinstance(x, jax.Array) else np).expand_dims(x, -1)


_WITHOUT_QUADRATURE = Question.DENSITY, Question.SURVIVAL


@cache
def _unrefined(function: Callable[..., T]) -> Callable[..., T]:
    """A function of a race, with the race's solver held to its first resolution."""
    return lambda race, *arguments: function(race.with_effort(0, 1.0), *arguments)


@extend.process
class Race(Wrapper):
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
        super().__post_init__()
        process = self.process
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
                parameters=jax.ShapeDtypeStruct(process.batch_shape, bool), offered=offered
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
        return _checks.broadcast_shapes(self.process.batch_shape, np.shape(self.offered))[:-1]  # type: ignore[arg-type]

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
        if not isinstance(static[0], Question) or static[0] in _WITHOUT_QUADRATURE:
            return function(self, *arrays, *static)
        # A quadrature is compiled whole, so try it first without compiling the refinements.
        if _checks.can_refuse(self, arrays) and has_values():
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
            each = self.process._prepared()[0].log_never()
        else:
            each = self.process.logsf(jnp.inf)
            if self.is_solved:
                each = jnp.where(each < math.log(_LEFT_BY_A_SOLVER), -jnp.inf, each)
        return self._if_offered(jnp.broadcast_to(each, self.process.batch_shape), 0).sum(-1)

    def landmarks(self) -> list[Array] | None:
        """Those of every accumulator."""
        if (each := self.process.landmarks()) is None:
            return None
        each = [jnp.broadcast_to(x, self.process.batch_shape) for x in each]
        return [x[..., i] for x in each for i in range(self.accumulators)]

    def _quick_logsf(self, time: Array) -> Array:
        if not isinstance(self.process, Accumulator) or self.accumulators > _FEW:
            return self.logsf(time)
        # A choice that is nobody's makes every accumulator a loser.
        losers = _closed_form_logpdf(self, time, jnp.array(-1))
        return jnp.where(time == jnp.inf, self.log_never(), losers)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Passage:
        times = self._if_offered(
            self.process.sample(key, (*shape, self.accumulators)).time, jnp.inf
        )
        if self.accumulators > _FEW:
            return Passage(times.min(-1), times.argmin(-1).astype(jnp.int32))
        time, choice = times[..., 0], jnp.zeros(shape, jnp.int32)
        for i in range(1, self.accumulators):
            time, choice = (
                jnp.minimum(time, times[..., i]),
                jnp.where(times[..., i] < time, i, choice),
            )
        return Passage(time, choice)

    def _outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """Each accumulator's own arrival, with the chance that all the others are later."""
        count, process = self.accumulators, self.process
        (times, _), chances = process.outcomes(key, (*shape, count))
        time, chance = (jnp.moveaxis(x, -1, 0) for x in (times[0], self._if_offered(chances[0], 0)))
        choice = jnp.arange(count, dtype=jnp.int32).reshape(-1, *(1,) * len(shape))
        if isinstance(process, Accumulator):
            survivals = score(process, time[..., None], jnp.array(False))
        else:
            survivals = process.logsf(time[..., None])
        others = jnp.where(_is_winner(choice, count), 0, self._if_offered(survivals, 0)).sum(-1)
        never = jnp.exp(self.log_never())
        return with_no_response(Passage(time, choice), chance * jnp.exp(others), never)

    def _answer(self, question: Question, x: Any, choice: Any) -> Array:
        # The accumulators have onsets of their own, so these two work in response times.
        if question is Question.DENSITY:
            return _logpdf(self, x, choice)
        if question is Question.SURVIVAL:
            return self._if_offered(self.process.logsf(_with_last_axis(x)), 0).sum(-1)
        return super()._answer(question, x, choice)

    def _blocks(self, question: Question) -> fixed_blocks.Blocks | None:
        own = {Question.DENSITY: fixed_blocks.LIGHT, Question.SURVIVAL: fixed_blocks.HEAVY}
        return own.get(question) or super()._blocks(question)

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
