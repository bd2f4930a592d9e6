"""`CompetingAccumulators`."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import Real, Shape
from jaxfpt.extend import NOT_NEGATIVE, TimeSummary, parameter, setting
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import Passage
from jaxfpt.numerics.streams import open_streams
from jaxfpt.processes.competing import law, sampling
from jaxfpt.processes.competing.law import SolvedRace
from jaxfpt.processes.competing.solver import Pair
from jaxfpt.processes.diffusion.shared_solves.conditions import by_condition
from jaxfpt.processes.wiener import parameters

# A race must climb no barrier higher than this, in the log of the odds against it. At this height
# it takes some thousands of the leak's time constants.
_HIGHEST_BARRIER = 8.0
_EVERY_LEVEL = tuple(range(len(law.LEVELS)))


def _rate(times: TimeSummary) -> np.ndarray:
    return 0.5 / times.decision_time


@extend.process
class CompetingAccumulators(extend.BaseProcess):
    """Leaky competing accumulators (Usher and McClelland 2001), which have a floor at 0.

    Each starts at 0, and has the drift `v` less `leak` times itself and `inhibition` times the sum
    of the others. The last axis of `v` and `a` is the accumulators. Any number of them can be
    sampled, and two have a density.

    Attributes:
        v: The inputs.
        a: The heights of the boundaries.
        leak: The rate at which each accumulator decays, per second.
        inhibition: The rate at which each suppresses every other.
        t0: Non-decision time.
        sigma: Noise, which is independent between the accumulators.
        accuracy: The error allowed in a density, relative to the peak of its choice.

    Example:
        >>> race = CompetingAccumulators(v=[2.5, 2.0], a=1.5, leak=1.0, inhibition=2.0)
        >>> print(f"{race.logpdf(0.5, 0):.3f}")
        -0.305
    """

    v: ArrayLike = parameter(parameters.V, per_response=True)
    a: ArrayLike = parameter(parameters.A, per_response=True)
    leak: ArrayLike = parameter(NOT_NEGATIVE, guess=_rate)
    inhibition: ArrayLike = parameter(NOT_NEGATIVE, guess=_rate)
    t0: ArrayLike = parameter(parameters.T0, 0.0)
    sigma: ArrayLike = parameter(parameters.SIGMA, 1.0)
    accuracy: float = setting(1e-4)

    # The levels of refinement to try in turn, and a factor on the error. A fit sets them.
    _effort = (_EVERY_LEVEL, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.plain_number("accuracy", self.accuracy, _checks.FRACTION)
        if (shape := _checks.common_shape(v=self.v, a=self.a))[-1:] < (2,):
            raise ValueError(
                "two or more accumulators must lie along the last axis of v or a, as in "
                f"v=[3.0, 1.0], but those have the shape {shape}"
            )
        if _checks.can_refuse(self) and not np.all(self._can_end(np)):
            raise ValueError(_ENDLESS)

    @property
    def accumulators(self) -> int:
        """How many there are."""
        return np.broadcast_shapes(np.shape(self.v), np.shape(self.a))[-1]

    @property
    def choices(self) -> tuple[int, ...]:  # type: ignore[override]
        """The numbers of the accumulators."""
        return tuple(range(self.accumulators))

    def _in_units_of_noise(self, xp: Any = jnp) -> Pair:
        sigma = xp.asarray(self.sigma)[..., None]
        v, a = xp.broadcast_arrays(self.v / sigma, self.a / sigma)
        return Pair(v, a, xp.asarray(self.leak), xp.asarray(self.inhibition))

    def _can_end(self, xp: Any) -> Any:
        """Whether some accumulator has a low enough barrier between its rest and its boundary."""
        v, a, leak, _ = self._in_units_of_noise(xp)
        leak = leak[..., None]
        rest = xp.clip(v, 0, leak * a) / xp.where(leak > 0, leak, 1)
        barrier = xp.where(v < leak * a, (a - rest) * (leak * (a + rest) - 2 * v), 0)
        return barrier.min(-1) <= _HIGHEST_BARRIER

    def is_valid(self) -> ArrayLike:
        """Where the race ends within any time that matters."""
        return self._can_end(jnp)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """See `BaseProcess.draw`."""
        return sampling.draw(*self._in_units_of_noise(), open_streams(key, shape))

    def sample(self, key: Array, shape: Shape = None) -> Passage:
        """See `BaseProcess.sample`."""
        whole = _checks.sample_shape(shape, self.batch_shape)
        passage = _sample(self, _checks.checked_key(key), whole)
        if _checks.can_refuse(passage) and np.isnan(passage.time).any():
            raise ValueError(_ENDLESS)
        return passage

    @property
    def solver_levels(self) -> int:
        """See `BaseProcess.solver_levels`."""
        return len(law.LEVELS)

    def with_effort(self, level: int, slack: ArrayLike) -> Self:
        """See `BaseProcess.with_effort`."""
        return self._with(_effort=((level,), slack))

    def count_solves(self) -> int:
        """See `BaseProcess.count_solves`."""
        numbers = np.broadcast_arrays(*self._numbers(np))
        return np.unique(np.reshape(numbers, (len(numbers), -1)), axis=1).shape[1]

    def _numbers(self, xp: Any) -> list[Any]:
        """What a solve depends on, as a number for each lane."""
        if self.accumulators > 2:
            raise ValueError(
                f"{self.accumulators} competing accumulators can be sampled, but have no density "
                "and cannot be fitted: the solver takes a dimension for each, and has two. Fit a "
                "race of independent accumulators, such as racing_diffusion"
            )
        v, a, leak, inhibition = self._in_units_of_noise(xp)
        return [v[..., 0], v[..., 1], a[..., 0], a[..., 1], leak, inhibition]

    def _solved(self, method: Callable[..., Any], *queries: Array) -> Any:
        """Call a method of the solved law, with one solve for each distinct set of parameters."""

        def prepare(level: int, slack: Array, x: list[Array], _: Array) -> tuple[SolvedRace, Array]:
            pair = Pair(jnp.array(x[:2]), jnp.array(x[2:4]), *x[4:])
            return law.solved(pair, level, self.accuracy * slack)

        (levels, slack), numbers = self._effort, self._numbers(jnp)
        attempts, nothing = [partial(prepare, level) for level in levels], jnp.zeros(())
        return by_condition(attempts, lambda x, y: method(x, *y), slack, numbers, nothing, queries)

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return self._solved(SolvedRace.log_density, t, choice)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`."""
        return self._solved(SolvedRace.log_tail, t, choice, later)

    def decision_quantile(self, p: Array, choice: Array) -> Array:
        """See `BaseProcess.decision_quantile`."""
        return self._solved(SolvedRace.decision_quantile, p, choice)

    def moments_given(self, choice: Array | None) -> tuple[Array, Array]:
        """See `BaseProcess.moments_given`."""

        def moments(solved: SolvedRace, codes: Array) -> list[Array]:
            both = solved.moments_given(None if choice is None else codes)
            return [jnp.broadcast_to(x, codes.shape) for x in both]

        mean, variance = self._solved(moments, jnp.array(0) if choice is None else choice)
        return mean + self.t0, variance

    def _ask(self, question: Question, x: Real | None, choice: Real | None) -> Array:
        """In a plain call, a finer level is compiled only if it is needed."""
        levels, slack = self._effort
        if not _checks.can_refuse(self, x, choice, slack):
            return _answer(self, x, choice, slack, question, levels)
        for level in levels:
            if not np.isnan(value := _answer(self, x, choice, slack, question, (level,))).any():
                return value
        raise ValueError(
            "the solver cannot reach its accuracy for these accumulators. That happens where v "
            "times a, or leak or inhibition times the square of a, is large beside the variance of "
            "the noise. Loosen accuracy, or use draws"
        )


_ENDLESS = (
    "every accumulator is held so far under its boundary that the race all but never ends. One "
    "comes to rest at v / leak, or lower with inhibition: raise v, or lower a or leak"
)


@partial(jax.jit, static_argnums=(4, 5))
def _answer(
    process: CompetingAccumulators,
    x: Any,
    choice: Any,
    slack: ArrayLike,
    question: Question,
    levels: tuple[int, ...],
) -> Array:
    return process._with(_effort=(levels, slack))._answer(question, x, choice)


_sample = jax.jit(CompetingAccumulators._sample, static_argnums=2)
