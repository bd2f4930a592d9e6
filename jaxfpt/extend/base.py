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
from jaxfpt._checks import ABSENT, Real
from jaxfpt.extend import derived
from jaxfpt.extend.behaviour import behaviour, is_users
from jaxfpt.extend.processes import check_fields, is_declared, parameters_of, series_leaves
from jaxfpt.numerics import plain
from jaxfpt.numerics.meshes import on_any_mesh
from jaxfpt.numerics.programs import Kind
from jaxfpt.process import Passage, Shape, weighted_mean

T = TypeVar("T")


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    function: Callable[..., T], _: object, static: tuple[object, ...], *args: object
) -> T:
    return function(*args, *static)


@on_any_mesh
class BaseProcess:
    """A process whose methods are derived from what a subclass declares.

    A subclass goes under `extend.process`, declares its parameters and its `choices`, and writes
    `log_density` and `draw`. Those two get valid parameters and positive decision times, and
    compute elementwise with `jax.numpy`. The rest comes by quadrature and root finding, unless the
    subclass has better: see `log_tail`. docs/extending.md has a whole example.

    Attributes:
        choices: The codes of the responses: `(0, 1)` for a lower and an upper boundary, `(1,)` for
            one boundary, and 0 to N - 1 for N labelled responses. A response that is an angle has
            no codes: see `Angular`.
    """

    choices: ClassVar[tuple[int, ...]] = (0, 1)

    def __post_init__(self) -> None:
        check_fields(self)

    # What a subclass declares

    def log_density(self, t: Array, choice: Array) -> Array:
        """The joint log density of a decision time `t > 0` and a choice."""
        raise NotImplementedError(f"{type(self).__name__} needs a method log_density(t, choice)")

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Decision times and choices, each of this shape. A time is infinite for no response."""
        raise NotImplementedError(f"{type(self).__name__} needs a method draw(key, shape)")

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """The log probability of this choice by the decision time `t`, or where `later` after it.

        Override it if there is a closed form, which is far faster than quadrature.
        """
        return derived.integrated_tail(self, t, choice, later)

    def log_never(self) -> Array:
        """The log probability that there is never a response. Override it if that may happen."""
        return jnp.array(-jnp.inf)

    def is_valid(self) -> ArrayLike:
        """Where the parameters meet any conditions that go beyond their ranges."""
        return True

    def onset(self, choice: Array) -> ArrayLike:
        """The non-decision time of a choice: by default, the parameter that has that role."""
        delays = (x for x, own in parameters_of(self).items() if own.role == "non_decision")
        return sum((getattr(self, name) for name in delays), 0.0)

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """For `expect`: differentiable passages `[outcome, *shape]`, and the chance of each."""
        return self._evaluate(derived.outcomes, key, static=(shape,))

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
    def is_labelled(self) -> bool:
        """Whether the responses are labelled options, and not a lower and an upper boundary."""
        return self.accumulators is not None or len(self.choices) > 2

    @property
    def is_angular(self) -> bool:
        """Whether the response is an angle, and not one of some `choices`."""
        return not self.choices

    @property
    def is_solved(self) -> bool:
        """Whether the density comes from a solver, whose effort `with_effort` sets."""
        return False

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
    def _over_all_angles(self) -> "BaseProcess":
        """For a response that is an angle: a process of its times alone."""
        raise ValueError(f"{type(self).__name__} has no choices, so it must be an extend.Angular")

    def _with(self, **fields: object) -> Self:
        """A copy with other values of some fields, which are not checked."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def _with_delay(self, delay: Any) -> "BaseProcess | None":
        """For `Delayed`: the process with this delay added, if it can add one better itself."""
        return None

    def _gradient_guard(self) -> Array | None:
        """A zero that raises an error when it is differentiated, if a gradient would be wrong."""
        return None

    # Checks, and the route to compiled code

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        """The process with harmless numbers in its invalid lanes, and which lanes are valid."""
        other, valid = copy.copy(self), jnp.array(True)
        for name, declared in parameters_of(self).items():
            if not isinstance(value := getattr(self, name), _checks.Absent):
                holds = declared.allowed.holds(value := jnp.asarray(value, dtype))
                vars(other)[name] = jnp.where(holds, value, declared.allowed.interior)
                valid = valid & (holds.all(-1) if declared.series else holds)
        return other, valid & other.is_valid()

    def _evaluate(
        self, function: Callable[..., T], *arrays: ArrayLike | None, static: tuple[object, ...] = ()
    ) -> T:
        """`function(self, *arrays, *static)`, compiled where that is sure to be right."""
        if not (is_users(self) or self.is_solved):
            return _compiled(function, None, static, self, *arrays)
        if _checks.is_traced(self, arrays) or not is_declared(self):
            return function(self, *arrays, *static)
        leaves, tree = jax.tree.flatten(self)
        kinds = [Kind(np.shape(x), jnp.result_type(x)) for x in leaves]
        key = behaviour(lambda *leaves: jax.tree.unflatten(tree, leaves), kinds)
        return _compiled(function, key, static, self, *arrays)

    def _by_lane(
        self, function: Callable[..., Array], blocks: plain.Blocks, *arrays: ArrayLike
    ) -> Array:
        """`_evaluate` an elementwise function, by a program that serves every shape if one can."""
        if self.is_solved or is_users(self) or any(series_leaves(self)):
            return self._evaluate(function, *arrays)
        return plain.in_fixed_blocks(
            function,
            self,
            *arrays,
            otherwise=lambda: self._evaluate(function, *arrays),
            dtype=_checks.float_type(self, arrays[0]),
            blocks=blocks,
            own_axis=self.accumulators is not None,
        )

    @property
    def _tail_blocks(self) -> plain.Blocks:
        """The blocks that suit `log_tail`, which by default is an adaptive quadrature."""
        return plain.HEAVIEST if type(self).log_tail is BaseProcess.log_tail else plain.HEAVY

    def _checked_choice(self, choice: object) -> Real:
        if self.is_angular:
            return _checks.checked("choice, an angle in radians,", choice, _checks.REAL)
        if choice is None:
            if len(self.choices) > 1:
                raise ValueError("this process has several responses, so say which: give a choice")
            return self.choices[0]
        if not self.is_labelled:
            return _checks.checked_choice(choice)
        choice = _checks.as_numbers("choice", choice)
        if _checks.can_refuse(choice):
            array = np.asarray(choice)
            is_whole = array.dtype.kind in "biu" and array.size
            if is_whole and array.min() >= 0 and array.max() < len(self.choices):
                return choice
            if (unknown := ~np.isin(array, self.choices)).any():
                raise ValueError(
                    f"choice must be a whole number from 0 to {len(self.choices) - 1}, but is "
                    f"{_checks.first_offender(array, unknown)}"
                )
        return choice

    def _checked(
        self, time: object = ABSENT, p: object = ABSENT, choice: object = ABSENT
    ) -> list[Real]:
        """Check the arguments of a method, and return those that were given, in this order."""
        given = {}
        if time is not ABSENT:
            given["time"] = _checks.checked("time", time, _checks.ANY)
        if p is not ABSENT:
            given["p"] = _checks.checked("p", p, _checks.PROBABILITY)
        if choice is not ABSENT:
            given["choice"] = self._checked_choice(choice)
        _checks.common_shape(parameters=np.broadcast_to(0, self.batch_shape), **given)
        return list(given.values())

    def _conditioned_on(self, choice: ArrayLike | None, name: str = "choice") -> ArrayLike | None:
        if len(self.choices) == 1 and choice is not None and _checks.can_refuse(choice):
            only = _checks.Range(self.choices[0], self.choices[0], True, True)
            _checks.checked(f"{name}, with one boundary,", choice, only)
        return choice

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
        return self._evaluate(derived.sample, _checks.checked_key(key), static=(whole,))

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
            choice: Codes from `choices`. It may be left out if there is only one.

        Returns:
            Log densities in the broadcast shape of the arguments and the parameters; `-inf` up to
            the non-decision time.

        Example:
            >>> from jaxfpt.models import lba
            >>> scores = lba([3.0, 2.0], a=1.0, t0=0.2).logpdf(jnp.array([0.5, 0.7]), 0)
        """
        if self.is_angular and choice is None:
            return self._over_all_angles.logpdf(time)
        return self._by_lane(derived.logpdf, plain.MEDIUM, *self._checked(time=time, choice=choice))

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
        if self.is_angular and choice is None:
            return self._over_all_angles.cdf(time)
        return self._by_lane(
            derived.cdf, self._tail_blocks, *self._checked(time=time, choice=choice)
        )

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
        if self.is_angular:
            return self._over_all_angles.logsf(time)
        return self._by_lane(derived.logsf, self._tail_blocks, *self._checked(time=time))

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
        if self.is_angular and choice is None:
            return self._over_all_angles.quantile(p)
        arguments = self._checked(p=p, choice=self._conditioned_on(choice))
        return self._by_lane(derived.quantile, self._tail_blocks, *arguments)

    def probability(self, choice: ArrayLike | None = None) -> Array:
        """The probability of ever making this choice: `cdf` at an infinite time."""
        return self.cdf(np.inf, choice)

    def _moments_given(self, choice: Array | None) -> tuple[Array, Array]:
        """The kernel of `mean` and `variance`."""
        return derived.moments(self, choice)

    def _moments(self, choice: ArrayLike | None) -> tuple[Array, Array]:
        if self.is_angular and choice is None:
            return self._over_all_angles._moments(None)
        given = None if choice is None else self._checked(choice=self._conditioned_on(choice))[0]
        return self._evaluate(type(self)._moments_given, given)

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
        return self._moments(choice)[0]

    def variance(self, choice: ArrayLike | None = None) -> Array:
        """The variance of the response time, given a choice or over all trials, as for `mean`."""
        return self._moments(choice)[1]
