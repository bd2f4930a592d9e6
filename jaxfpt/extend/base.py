"""The base class of a process, which derives every method from a density and a way to draw."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._checks import ABSENT, Real, Shape
from jaxfpt._xla import fixed_blocks
from jaxfpt._xla.lanes import elementwise
from jaxfpt._xla.programs import Kind
from jaxfpt._xla.settings import under_any_settings
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend.behaviour import behaviour, is_users
from jaxfpt.extend.declarations import (
    check_fields,
    is_declared,
    parameters_of,
    sanitised,
    series_leaves,
)
from jaxfpt.extend.laws import Law, Question
from jaxfpt.extend.protocol import Passage, weighted_mean
from jaxfpt.extend.responses import Alternatives, Angles, Boundaries, ResponseKind
from jaxfpt.numerics.streams import open_streams, uniforms

T = TypeVar("T")


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    function: Callable[..., T], _: object, static: tuple[object, ...], *args: object
) -> T:
    return function(*args, *static)


def _answer(question: Question, process: "BaseProcess", x: Any, choice: Any) -> Array:
    return process._answer(question, x, choice)


def _answer_in_blocks(process: "BaseProcess", x: Any, choice: Any, question: Question) -> Array:
    """`_answer` for a call of any size, which keeps to the cache if the process is elementwise."""
    if not process._is_elementwise(question):
        return _answer(question, process, x, choice)
    light = process._blocks(question) is fixed_blocks.LIGHT
    return elementwise(partial(_answer, question), process, x, choice, light=light)


def with_no_response(passage: Passage, chance: Array, never: Array) -> tuple[Passage, Array]:
    """Outcomes with one more, which has no response. Those of no chance get a finite time."""
    time, choice, chance = jnp.broadcast_arrays(*passage, chance)
    never = jnp.broadcast_to(never, time.shape[1:]).astype(time.dtype)[None]
    chance = jnp.concatenate([chance, never])
    time = jnp.concatenate([time, jnp.full_like(never, jnp.inf)])
    return Passage(jnp.where(chance == 0, 1, time), jnp.concatenate([choice, choice[:1]])), chance


@under_any_settings
class BaseProcess(Law):
    """A process whose methods are derived from what a subclass declares.

    A subclass goes under `extend.process`, declares its parameters and its `choices`, and writes
    `log_density` and `draw`. Those two get valid parameters and positive decision times, and
    compute elementwise with `jax.numpy`. The rest comes by quadrature and root finding, unless the
    subclass has better: see `log_tail`. docs/how-to/extending.md has a whole example.

    Attributes:
        choices: The codes of the responses: `(0, 1)` for a lower and an upper boundary, `(1,)` for
            one boundary, and 0 to N - 1 for N labelled responses. A response that is an angle has
            no codes: see `Angular`.
    """

    choices: ClassVar[tuple[int, ...]] = (0, 1)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        under_any_settings(cls)

    def __post_init__(self) -> None:
        check_fields(self)

    # What a subclass declares, besides the methods of a `Law`

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Decision times and choices, each of this shape. A time is infinite for no response."""
        raise NotImplementedError(f"{type(self).__name__} needs a method draw(key, shape)")

    def is_valid(self) -> ArrayLike:
        """Where the parameters meet any conditions that go beyond their ranges."""
        return True

    def onset(self, choice: Array) -> ArrayLike:
        """The non-decision time of a choice: by default, the parameter that has that role."""
        delays = (x for x, own in parameters_of(self).items() if own.role == "non_decision")
        return sum((getattr(self, name) for name in delays), 0.0)

    def landmarks(self) -> list[Array] | None:
        """Times between which eight Gauss nodes resolve the survival function.

        `StopSignal` integrates between them. Without them it uses a slower, adaptive quadrature.
        """
        return None

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """For `expect`: differentiable passages `[outcome, *shape]`, and the chance of each."""
        return self._evaluate(type(self)._outcomes, key, static=(shape,))

    # What a fit asks of any process

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        declared = parameters_of(self).items()
        return _checks.common_shape(**{x: y.without_series(getattr(self, x)) for x, y in declared})

    @property
    def accumulators(self) -> int | None:
        """For a race, the length of the parameters' last axis, which is not in `batch_shape`."""
        return None

    @property
    def response_kind(self) -> ResponseKind:
        """The kind of its responses, which owns their coding, checks and contaminants."""
        if not self.choices:
            raise ValueError(
                f"{type(self).__name__} has no choices, so it must be an extend.Angular"
            )
        is_labelled = self.accumulators is not None or len(self.choices) > 2
        return (Alternatives if is_labelled else Boundaries)(tuple(self.choices))

    @property
    def is_labelled(self) -> bool:
        """Whether the responses are labelled options, and not a lower and an upper boundary."""
        return isinstance(self.response_kind, Alternatives)

    @property
    def is_angular(self) -> bool:
        """Whether the response is an angle, and not one of some `choices`."""
        return isinstance(self.response_kind, Angles)

    @property
    def solver_levels(self) -> int:
        """How many levels of refinement `with_effort` takes; 0 if there is no solver."""
        return 0

    @property
    def is_solved(self) -> bool:
        """Whether the density comes from a solver, whose effort `with_effort` sets."""
        return self.solver_levels > 0

    @property
    def has_horizon(self) -> bool:
        """Whether draws are cut off at some time, which their gradient cannot follow."""
        return False

    def with_effort(self, level: int, slack: ArrayLike) -> Self:
        """The process at this level of its solver's refinement, with `slack` times the error."""
        return self

    def count_solves(self) -> int:
        """About how often a solver runs in a call of `logpdf`. Parameters must be concrete."""
        return 0

    def offering(self, offered: ArrayLike) -> Self:
        """The process with only the responses that are true along the last axis of `offered`."""
        raise ValueError(f"{type(self).__name__} cannot leave out a response: use a race")

    def circular_moments(self) -> tuple[Array, Array]:
        """For a response that is an angle, its mean and its resultant length. See `Angular`."""
        raise ValueError(f"the response of a {type(self).__name__} is not an angle")

    @property
    def _without_choice(self) -> "BaseProcess":
        """The process that answers when no choice is given. For angles, that of the times alone."""
        return self

    def _with(self, **fields: object) -> Self:
        """A copy with other values of some fields, which are not checked."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def _with_delay(self, delay: Any) -> "BaseProcess | None":
        """For `Delayed`: the process with this delay added, if it can add one better itself."""
        return None

    # The kernels, which may be traced

    @property
    def _law(self) -> Law:
        """What answers for a sanitised process: itself, unless it chooses another law."""
        return self

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        """The process with harmless numbers in its invalid lanes, and which lanes are valid."""
        other, valid = sanitised(self, dtype)
        return other, valid & other.is_valid()

    def _prepared(self, *numbers: ArrayLike) -> tuple[Self, Array, list[Array]]:
        """The sanitised process, which lanes are valid, and the numbers: all in one precision."""
        dtype = _checks.float_type(self, numbers)
        process, valid = self._sanitised(dtype)
        arrays = [jnp.asarray(x, dtype) for x in numbers]
        for x in arrays:
            valid = valid & ~jnp.isnan(x)
        return process, valid, arrays

    def _answer(self, question: Question, x: Array | None, choice: Array | None) -> Array:
        """Put a question to the law, at a time or a probability `x`. Invalid lanes get NaN."""
        process, valid, arguments = self._prepared(*([] if x is None else [x]))
        kind, occurs = self.response_kind, jnp.array(True)
        if choice is not None:
            code, is_known, occurs = kind.coded(choice, _checks.float_type(process))
            valid, arguments = valid & is_known, [*arguments, code]
        value = getattr(process._law, question.value)(*arguments)
        if question is Question.CDF:
            value = jnp.where(value > kind.highest_cdf, kind.highest_cdf, value)
        return jnp.where(valid, jnp.where(occurs, value, question.if_impossible), jnp.nan)

    def _quick_logsf(self, time: Array) -> Array:
        """`logsf` for a kernel, which needs no relative accuracy where that is nearly 0."""
        return self.logsf(time)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Passage:
        process, valid, _ = self._prepared()
        t, choice = (jnp.broadcast_to(x, shape) for x in process.draw(key, shape))
        choice = self.response_kind.of_draws(choice, valid)
        return Passage(jnp.where(valid, process.onset(choice) + t, jnp.nan), choice)

    def _outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """A passage with each choice, at a quantile that is drawn evenly."""
        (p,) = uniforms(open_streams(key, shape), 0, 1, _checks.float_type(self))
        choice, never = self._every_choice(p), jnp.exp(self._prepared()[0].log_never())
        passage = Passage(self.quantile(p, choice), choice)
        return with_no_response(passage, self.probability(choice), never)

    # The route to compiled code

    def _blocks(self, question: Question) -> fixed_blocks.Blocks | None:
        """The blocks of a plain call; None if each shape is to have a program of its own."""
        if question in (Question.MEAN, Question.VARIANCE):
            return None
        if question is Question.DENSITY:
            return fixed_blocks.MEDIUM
        return fixed_blocks.HEAVIEST if type(self).log_tail is Law.log_tail else fixed_blocks.HEAVY

    def _is_elementwise(self, question: Question) -> bool:
        """Whether each leaf is a number for each lane, so that large calls can be cut in blocks."""
        return False

    def _evaluate(
        self, function: Callable[..., T], *arrays: ArrayLike | None, static: tuple[object, ...] = ()
    ) -> T:
        """`function(self, *arrays, *static)`, compiled where that is sure to be right."""
        if not (is_users(self) or self.is_solved):
            return _compiled(function, None, static, self, *arrays)
        if is_traced(self, arrays) or not is_declared(self):
            return function(self, *arrays, *static)
        leaves, tree = jax.tree.flatten(self)
        kinds = [Kind(np.shape(x), jnp.result_type(x)) for x in leaves]
        draws = any(map(_checks.is_key, arrays))
        key = behaviour(lambda *leaves: jax.tree.unflatten(tree, leaves), kinds, draws)
        return _compiled(function, key, static, self, *arrays)

    def _ask(self, question: Question, x: Real | None, choice: Real | None) -> Array:
        """Answer for checked arguments, by a program that serves every shape if one can."""
        whole = partial(self._evaluate, _answer_in_blocks, x, choice, static=(question,))
        blocks = self._blocks(question)
        has_series = not self._is_elementwise(question) and any(series_leaves(self))
        if blocks is None or has_series or self.is_solved or is_users(self):
            return whole()
        return fixed_blocks.in_fixed_blocks(
            _answer,
            self,
            x,
            choice,
            otherwise=whole,
            dtype=_checks.float_type(self, x),
            blocks=blocks,
            static=(question,),
            own_axis=self.accumulators is not None,
        )

    def _check_and_ask(
        self, question: Question, time: Any = None, p: Any = None, choice: Any = ABSENT
    ) -> Array:
        """Check the arguments that a public method takes, and `_ask`."""
        process = self._without_choice if choice is None or choice is ABSENT else self
        given = {}
        if question in (Question.DENSITY, Question.CDF, Question.SURVIVAL):
            given["time"] = _checks.checked("time", time, _checks.ANY)
        elif question is Question.QUANTILE:
            given["p"] = _checks.checked("p", p, _checks.PROBABILITY)
        if np.isnan(question.if_impossible) and choice is not ABSENT:
            process.response_kind.check_possible(choice)
        if choice is not ABSENT:
            given["choice"] = process.response_kind.checked(choice)
        _checks.common_shape(parameters=jax.ShapeDtypeStruct(self.batch_shape, bool), **given)
        return process._ask(question, given.get("time", given.get("p")), given.get("choice"))

    # The methods of every process

    def sample(self, key: Array, shape: Shape = None) -> Passage:
        """Draw response times and choices.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.

        Returns:
            A `Passage`. Its time is infinite where there is never a response.

        Example:
            >>> from jaxfpt.models import lba
            >>> time, choice = lba([3.0, 2.0], a=1.0, sa=0.5).sample(jax.random.key(0), 1000)
        """
        whole = _checks.sample_shape(shape, self.batch_shape)
        return self._evaluate(type(self)._sample, _checks.checked_key(key), static=(whole,))

    def expect(self, fn: Callable[[Array, Array], T], key: Array, n: int) -> T:
        """Estimate the mean of a function of the time and the choice, with an unbiased gradient.

        Each trial ends in every possible way, weighted by its chance, so the gradient includes
        the change in those chances.

        Args:
            fn: A function of `(time, choice)` that is continuous in the time. It gets one passage,
                in arrays of the parameters' shape, and may return a pytree. If there may never be
                a response, it gets an infinite time as well.
            key: A JAX random key.
            n: How many trials to draw.

        Returns:
            The mean of what `fn` returns.

        Example:
            >>> from jaxfpt import Wald
            >>> mean = Wald(2.0, 1.0).expect(lambda time, _: jnp.log(time), jax.random.key(0), 99)
        """
        shape = _checks.sample_shape((_checks.count("n", n), *self.batch_shape), ())
        return weighted_mean(fn, *self.outcomes(_checks.checked_key(key), shape))

    def logpdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The joint log density of a response time and a choice.

        Args:
            time: Response times, the non-decision time included.
            choice: Codes from `choices`: 1 for an upper boundary and 0 for a lower, or the number
                of an accumulator. It may be left out if there is only one.

        Returns:
            Log densities in the broadcast shape of the arguments and the parameters; `-inf` up to
            the non-decision time.

        Example:
            >>> from jaxfpt.models import lba
            >>> scores = lba([3.0, 2.0], a=1.0, t0=0.2).logpdf(jnp.array([0.5, 0.7]), 0)
        """
        return self._check_and_ask(Question.DENSITY, time=time, choice=choice)

    def pdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The joint density of a response time and a choice: the exponential of `logpdf`."""
        return jnp.exp(self.logpdf(time, choice))

    def cdf(self, time: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The probability of making this choice by this time.

        Args:
            time: Response times, the non-decision time included.
            choice: Codes from `choices`. It may be left out if there is only one.

        Returns:
            Probabilities, which rise to that of the choice and not to 1.

        Example:
            >>> from jaxfpt.models import lognormal_race
            >>> early = lognormal_race([-1.0, -0.5], s=0.6).cdf(0.4, 0)
        """
        return self._check_and_ask(Question.CDF, time=time, choice=choice)

    def logsf(self, time: ArrayLike) -> Array:
        """The log survival function: the log probability of no response by this time.

        Args:
            time: Response times, the non-decision time included. At infinity the result is that of
                never responding.

        Returns:
            Log probabilities, as a censored trial is scored.

        Example:
            >>> from jaxfpt import Wald
            >>> missed = Wald(v=1.0, a=2.0, t0=0.3).logsf(1.5)
        """
        return self._check_and_ask(Question.SURVIVAL, time=time)

    def quantile(self, p: ArrayLike, choice: ArrayLike | None = None) -> Array:
        """The response time by which a fraction `p` of the trials with this choice have ended.

        Args:
            p: Probabilities in [0, 1], conditional on the choice.
            choice: Codes from `choices`. It may be left out if there is only one.

        Returns:
            Times, the non-decision time included; NaN for a choice that is never made.

        Example:
            >>> from jaxfpt import Lognormal
            >>> print(f"{Lognormal(m=0.0, s=1.0, t0=0.3).quantile(0.5):.3f}")
            1.300
        """
        return self._check_and_ask(Question.QUANTILE, p=p, choice=choice)

    def probability(self, choice: ArrayLike | None = None) -> Array:
        """The probability of ever making this choice: `cdf` at an infinite time."""
        return self.cdf(np.inf, choice)

    def mean(self, choice: ArrayLike | None = None) -> Array:
        """The mean response time.

        Args:
            choice: A choice to condition on. Without it the mean is over all trials.

        Returns:
            Times, the non-decision time included. The mean is infinite if the tail is too heavy
            to have one; and without a `choice`, if there may never be a response.

        Example:
            >>> from jaxfpt import Wald
            >>> print(f"{Wald(v=2.0, a=1.0, t0=0.3).mean():.3f}")
            0.800
        """
        return self._check_and_ask(Question.MEAN, choice=ABSENT if choice is None else choice)

    def variance(self, choice: ArrayLike | None = None) -> Array:
        """The variance of the response time, given a choice or over all trials, as for `mean`."""
        return self._check_and_ask(Question.VARIANCE, choice=ABSENT if choice is None else choice)


class Wrapper(BaseProcess):
    """A process that is built on another, and so shares its solver."""

    _wrapped: ClassVar[str] = "process"  # the field that holds it

    @property
    def _inner(self) -> BaseProcess:
        return vars(self)[self._wrapped]

    def __post_init__(self) -> None:
        if not (isinstance(self._inner, BaseProcess) and is_declared(self._inner)):
            raise ValueError(
                f"{self._wrapped} must be one with a density, such as a Wald, or of a class under "
                f"extend.process, but is {self._inner!r:.80}"
            )

    @property
    def solver_levels(self) -> int:
        """See `BaseProcess.solver_levels`."""
        return self._inner.solver_levels

    @property
    def has_horizon(self) -> bool:
        """See `BaseProcess.has_horizon`."""
        return self._inner.has_horizon

    def with_effort(self, level: int, slack: ArrayLike) -> Self:
        """See `BaseProcess.with_effort`."""
        return self._with(**{self._wrapped: self._inner.with_effort(level, slack)})

    def count_solves(self) -> int:
        """See `BaseProcess.count_solves`."""
        return self._inner.count_solves()
