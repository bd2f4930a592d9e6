"""Rules by which the values of options are learned across trials."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.extend import Parameter, TimeSummary

OBSERVED = "observed"


class UnstatedValue(float):
    """A default, which a fit can tell from the same number when the user has stated it."""


class Feedback(NamedTuple):
    """What one trial teaches. Each array has an element for each option of the history.

    Attributes:
        shown: 1 for the options that the trial offered, and else 0.
        chosen: 1 for the option that was chosen. In a missed trial, none was.
        seen: 1 for the options whose reward was shown.
        reward: Those rewards, and 0 for the other options.
    """

    shown: Array
    chosen: Array
    seen: Array
    reward: Array


def _names(name: str, value: object, example: str) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not names or not all(isinstance(x, str) for x in names):
        raise ValueError(f"{name} must name columns, as in {example}, but is {value!r:.80}")
    return tuple(names)


@dataclasses.dataclass(frozen=True)
class Learner:
    """A rule for the `learning` of a fit: a state, and a pure update of it by each trial.

    A subclass declares its `parameters` and writes `update`. If its state is more than the values
    themselves, it writes `start` and `values` too. All three compute with `jax.numpy`, for one
    trial. The model then gets the argument `values`, with the value of each choice's option before
    that trial's update. See docs/models/learning.md.

    Attributes:
        options: For each choice in order, the column that names the option that it stood for. A
            missing value is a choice that was not offered. With None, the choices are the options.
        rewards: A column for each choice, with what it gave or would have given; or one column,
            with what was received.
        reset: A column, or several, whose change starts the learning afresh. If a column's levels
            are interleaved from trial to trial, each level has values of its own instead.
        initial: The value of every option at first. Rewards that are not near 0 and 1 need it.
        feedback: `"chosen"` if only the chosen option's reward was shown, or `"all"`.
        draw: How a simulation gets rewards that were not recorded. `"observed"` draws from those
            that the same option did give. A function of a JAX key and a table of trials returns
            all their rewards, as `[trial, choice]`.
        parameters: The declaration of each parameter. They go in `params` like those of the model.
        free: Those that are estimated unless `params` says otherwise. Any other is among the
            `params` of the methods only if the user names it.

    Example:
        >>> class Forgetful(Learner):
        ...     parameters = dict.fromkeys(["alpha", "decay"], DeltaRule.parameters["alpha"])
        ...     free = ("alpha", "decay")
        ...
        ...     def update(self, state, feedback, params):
        ...         learned = params["alpha"] * feedback.seen * (feedback.reward - state)
        ...         lost = params["decay"] * (1 - feedback.seen) * (state - self.initial)
        ...         return state + learned - lost
    """

    options: Sequence[str] | None
    rewards: str | Sequence[str]
    reset: str | Sequence[str] | None = None
    initial: float = UnstatedValue(0.5)
    feedback: str = "chosen"
    draw: str | Callable[[Array, pd.DataFrame], ArrayLike] | None = None

    parameters: ClassVar[Mapping[str, Parameter]] = {}
    free: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        fields = vars(self)
        if self.options is not None:
            fields["options"] = _names("options", self.options, "['left', 'right']")
        fields["rewards"] = _names("rewards", self.rewards, "'reward' or ['if_left', 'if_right']")
        has_reset = self.reset not in (None, (), [])
        fields["reset"] = _names("reset", self.reset, "'block'") if has_reset else ()
        if not isinstance(self.initial, UnstatedValue):
            fields["initial"] = _checks.plain_number("initial", self.initial, _checks.REAL)
        _checks.one_of("feedback", self.feedback, ("chosen", "all"))
        if self.feedback == "all" and len(self.rewards) == 1:
            raise ValueError(
                "feedback='all' updates every option that was shown, so rewards needs a column for "
                f"each choice, but names only {self.rewards[0]!r}"
            )
        if not (self.draw is None or callable(self.draw) or self.draw == OBSERVED):
            raise ValueError(
                f"draw must be {OBSERVED!r} or a function of a key and a table, not "
                f"{self.draw!r:.80}"
            )

    def start(self, count: int, params: Mapping[str, Array]) -> Any:
        """The state before the first trial, for `count` options. It is any pytree of arrays."""
        return jnp.full(count, self.initial)

    def values(self, state: Any, params: Mapping[str, Array]) -> Array:
        """The value of each option in this state."""
        return state

    def update(self, state: Any, feedback: Feedback, params: Mapping[str, Array]) -> Any:
        """The state after a trial."""
        raise ValueError(f"{type(self).__name__} needs a method update(state, feedback, params)")


_RATE = Parameter(_checks.PROBABILITY, guess=0.15)


def _typical_value(times: TimeSummary) -> float:
    return times.sizes["initial"]


class DeltaRule(Learner):
    """The delta rule (Rescorla and Wagner 1972): after a trial, value += alpha (reward - value).

    Its arguments are those of `Learner`. Its parameter `alpha` is free by default. If `params`
    names `alpha_loss`, that is the rate for rewards under the value; and if it names `initial`,
    that is fixed or estimated in place of the argument.

    Example:
        >>> rule = DeltaRule(["left", "right"], "reward", reset="block", draw="observed")
    """

    parameters: ClassVar[Mapping[str, Parameter]] = {
        "alpha": _RATE,
        "alpha_loss": _RATE,
        "initial": Parameter(guess=_typical_value),
    }
    free: ClassVar[tuple[str, ...]] = ("alpha",)

    def start(self, count: int, params: Mapping[str, Array]) -> Array:
        """Every option has the initial value."""
        return jnp.zeros(count) + params.get("initial", self.initial)

    def update(self, state: Array, feedback: Feedback, params: Mapping[str, Array]) -> Array:
        """Move each value whose reward was seen towards that reward."""
        error, rate = feedback.reward - state, params["alpha"]
        if "alpha_loss" in params:
            rate = jnp.where(error < 0, params["alpha_loss"], rate)
        return state + rate * feedback.seen * error
