"""The kinds of response that a process can make: a boundary, one of several options, or an angle.

Their codes, checks and guesses are here. `design/response_columns.py` has the half that needs
pandas.
"""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._checks import Real

# In a race, a drift starts at these multiples of its guess in the winner and in the losers.
_WINNER, _LOSER = 1.4, 0.6


class Part(NamedTuple):
    """A part of a response besides its time and its choice, such as a rating.

    It is one of a few ordered `codes`. Its `name` is that of its column in a table, of an optional
    argument of the process's `logpdf`, and of a field of the process's draws, after the choice.
    """

    name: str
    codes: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class ResponseKind:
    """A kind of response. The methods here suit one that is a whole number from a few `codes`.

    Wherever a method takes `offered`, that is 1 along its last axis for each response that a trial
    offers, or None if every trial offers them all.

    Attributes:
        codes: Those of the choices.
        further: Any further parts of a response.
        withholds: Whether the process explains the trials with no response, as those of a stop
            signal are explained. They then imply neither a deadline nor a lapse.
        untimed: The choice that is recorded as no response. Only a fit's `go_no_go` sets it.
    """

    codes: tuple[int, ...]
    further: tuple[Part, ...] = ()
    withholds: bool = False
    untimed: int | None = None

    dtype: ClassVar[type] = np.int32
    # `cdf` is a probability, unless it is also a density in the response.
    highest_cdf: ClassVar[float] = 1.0

    @property
    def shown_order(self) -> tuple[int, ...]:
        """The codes as tables and pictures order them."""
        return self.codes

    @property
    def timed(self) -> Self:
        """This kind without the choice that is never timed."""
        return dataclasses.replace(self, codes=tuple(x for x in self.codes if x != self.untimed))

    @property
    def explains_misses(self) -> bool:
        """Whether a trial with no response is an outcome of the model."""
        return self.withholds or self.untimed is not None

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that hold a response."""
        return "rt", "choice", *(part.name for part in self.further)

    # Coding and checks

    def checked(self, choice: object, name: str = "choice") -> Real:
        """The argument of a method as numbers, after checking it if it is concrete."""
        raise NotImplementedError

    def check_possible(self, choice: object, name: str = "choice") -> None:
        """Refuse to condition on a response that is valid, but that this process never makes."""

    def coded(self, choice: ArrayLike, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """A choice as a harmless code, whether it is valid, and whether it can occur."""
        raise NotImplementedError

    def of_draws(self, choice: Array, valid: Array) -> Array:
        """The responses that `draw` made, as `sample` returns them."""
        return choice.astype(jnp.int32)

    # Contaminants

    def guess_density(self, choice: ArrayLike, offered: ArrayLike | None) -> Any:
        """The probability that a guess makes this response."""
        if offered is None:
            return 1 / len(self.codes)
        xp = jnp if isinstance(choice, Array) or isinstance(offered, Array) else np
        is_chosen = xp.asarray(choice)[..., None] == np.array(self.codes)
        return (is_chosen * offered).sum(-1) / xp.sum(offered, -1)

    def further_guess_density(self, given: Collection[str]) -> float:
        """The probability that a guess has any one value of these further parts."""
        return 1 / math.prod(len(part.codes) for part in self.further if part.name in given)

    def guessed(self, uniforms: np.ndarray, offered: ArrayLike | None) -> dict[str, np.ndarray]:
        """A guess at each part of the response but its time, from uniforms `[part, trial]`."""
        further = zip(self.further, uniforms[1:], strict=True)
        return {"choice": self.guesses(uniforms[0], offered)} | {
            part.name: np.take(part.codes, (len(part.codes) * x).astype(int)) for part, x in further
        }

    def guesses(self, uniform: np.ndarray, offered: ArrayLike | None) -> np.ndarray:
        """A guess at the choice in each trial, from a uniform number for each."""
        cumulative = np.cumsum(np.ones((1, len(self.codes))) if offered is None else offered, 1)
        return np.array(self.codes)[(cumulative > uniform[:, None] * cumulative[:, -1:]).argmax(1)]

    def mean_over_guesses(
        self,
        function: Callable[[Array, Array], Array],
        key: Array,
        shape: tuple[int, ...],
        offered: ArrayLike | None,
    ) -> Array:
        """An estimate in each trial of the mean of a function of a uniform number and a guess."""

        def weighted(uniform: Array, choice: Array) -> Array:
            return self.guess_density(choice, offered) * function(uniform, choice)

        uniforms = jax.random.uniform(key, (len(self.codes), *shape))
        return jax.vmap(weighted)(uniforms, jnp.array(self.codes)).sum(0)

    # Fitting

    def squared_distance(self, one: Array, other: ArrayLike) -> Array:
        """How far apart two responses are, from 0 to 1."""
        return jnp.not_equal(one, other)

    def drift_pattern(self, choice: np.ndarray, width: int) -> np.ndarray:
        """Factors for the start of a drift, whose design has `width` rows for each trial."""
        return np.ones((len(choice), choice.shape[1] * width))


class Boundaries(ResponseKind):
    """The upper boundary, which is 1, and the lower, which is 0 or -1. Either may be absent."""

    @property
    def shown_order(self) -> tuple[int, ...]:
        return self.codes[::-1]

    def checked(self, choice: object, name: str = "choice") -> Real:
        if choice is not None:
            return _checks.checked_choice(choice, name)
        if len(self.codes) > 1:
            raise ValueError("this process has two boundaries, so say which: give a choice")
        return self.codes[0]

    def check_possible(self, choice: object, name: str = "choice") -> None:
        if len(self.codes) == 1 and choice is not None and _checks.can_refuse(choice):
            is_upper = np.asarray(self.checked(choice, name)) == 1
            if np.any(is_upper != self.codes[0]):
                raise ValueError(f"{name} must be {self.codes[0]}: only that boundary absorbs")

    def coded(self, choice: ArrayLike, dtype: np.dtype) -> tuple[Array, Array, Array]:
        choice = jnp.asarray(choice)
        code, valid = (choice == 1).astype(jnp.int32), _checks.valid_choice(choice)
        if len(self.codes) == 2:
            return code, valid, jnp.array(True)
        return jnp.full_like(code, self.codes[0]), valid, code == self.codes[0]

    def drift_pattern(self, choice: np.ndarray, width: int) -> np.ndarray:
        return np.repeat(2.0 * choice - 1, width, axis=1)


class Alternatives(ResponseKind):
    """One of several labelled options, such as the accumulators of a race, numbered from 0."""

    def checked(self, choice: object, name: str = "choice") -> Real:
        if choice is None:
            raise ValueError("this process has several responses, so say which: give a choice")
        choice = _checks.as_numbers(name, choice)
        if _checks.can_refuse(choice):
            array = np.asarray(choice)
            is_whole = array.dtype.kind in "biu" and array.size
            if is_whole and array.min() >= 0 and array.max() < len(self.codes):
                return choice
            if (unknown := ~np.isin(array, self.codes)).any():
                raise ValueError(
                    f"{name} must be a whole number from 0 to {len(self.codes) - 1}, but is "
                    f"{_checks.first_offender(array, unknown)}"
                )
        return choice

    def coded(self, choice: ArrayLike, dtype: np.dtype) -> tuple[Array, Array, Array]:
        choice = jnp.asarray(choice)
        valid = (choice >= 0) & (choice <= self.codes[-1]) & (choice == choice.astype(jnp.int32))
        return jnp.where(valid, choice, 0).astype(jnp.int32), valid, valid

    def drift_pattern(self, choice: np.ndarray, width: int) -> np.ndarray:
        if width == 1:
            return np.ones(choice.shape)
        won = choice[..., None] == np.arange(width)
        return np.where(won, _WINNER, _LOSER).reshape(len(won), -1)


@dataclasses.dataclass(frozen=True)
class Angles(ResponseKind):
    """An angle in radians, which is its own code. Probabilities of it are densities per radian."""

    codes: tuple[int, ...] = ()

    dtype: ClassVar[type] = np.float64
    highest_cdf: ClassVar[float] = math.inf

    def checked(self, choice: object, name: str = "choice") -> Real:
        return _checks.checked(f"{name}, an angle in radians,", choice, _checks.REAL)

    def coded(self, choice: ArrayLike, dtype: np.dtype) -> tuple[Array, Array, Array]:
        angle = jnp.asarray(choice, dtype)
        valid = jnp.isfinite(angle)
        return jnp.where(valid, angle, 0), valid, valid

    def of_draws(self, choice: Array, valid: Array) -> Array:
        return jnp.where(valid, choice - 2 * np.pi * jnp.round(choice / (2 * np.pi)), jnp.nan)

    def guess_density(self, choice: ArrayLike, offered: ArrayLike | None) -> ArrayLike:
        return 1 / (2 * np.pi)

    def guesses(self, uniform: np.ndarray, offered: ArrayLike | None) -> np.ndarray:
        return np.pi * (2 * uniform - 1)

    def mean_over_guesses(
        self,
        function: Callable[[Array, Array], Array],
        key: Array,
        shape: tuple[int, ...],
        offered: ArrayLike | None,
    ) -> Array:
        uniform, turn = jax.random.uniform(key, (2, *shape))
        return function(uniform, np.pi * (2 * turn - 1))

    def squared_distance(self, one: Array, other: ArrayLike) -> Array:
        """That along the chord between two angles, on a circle whose diameter is 1."""
        return jnp.sin((one - other) / 2) ** 2
