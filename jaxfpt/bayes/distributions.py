"""The processes as NumPyro distributions."""

import copy
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jaxfpt import _checks
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend import BaseProcess
from jaxfpt.extend.adapter import adapted
from jaxfpt.extend.declarations import check_again
from jaxfpt.extend.responses import Boundaries
from jaxfpt.models import registry


class _TimeAndChoice(constraints.ParameterFreeConstraint):
    """Pairs of a positive time and a choice. With an infinite time, the choice means nothing."""

    event_dim = 1

    def __init__(self, labelled: int | None, has_deadline: bool) -> None:
        self.labelled = labelled  # how many responses: None for two boundaries, 0 for an angle
        self.has_deadline = has_deadline  # if so, a time of NaN is a missed response

    def __call__(self, value: Array | np.ndarray) -> Array | np.ndarray:
        time, choice = value[..., 0], value[..., 1]
        is_choice = _checks.valid_choice(choice)
        if self.labelled == 0:
            is_choice = _checks.REAL.holds(choice)
        elif self.labelled is not None:
            is_choice = (choice[..., None] == np.arange(self.labelled)).any(-1)
        missed = ~(time < np.inf) if self.has_deadline else time == np.inf
        return (time > 0) & is_choice | missed

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return jnp.ones_like(prototype)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, int | None]]]:
        return (), ((), dict(vars(self)))

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _TimeAndChoice) and other.labelled == self.labelled


class FirstPassage(Distribution):
    """The passages of any process that has a density.

    With several responses or an angle, a value is the pair `[time, choice]` on a last axis. With
    one response, it is the time.

    Args:
        process: Its parameters' shape is the batch shape.
        deadline: If given, a later time, infinity or NaN stands for no response and scores
            `logsf(deadline)`. Such draws have the time infinity.
        validate_args: As for any NumPyro distribution. With it, an invalid parameter is an error,
            and a value outside the support scores `-inf`, with a warning. Without it, both give NaN
            or `-inf`, which a sampler rejects.

    Example:
        >>> from jaxfpt.models import lba
        >>> score = FirstPassage(lba([3.0, 2.0], a=1.0), deadline=2.0).log_prob(np.array([0.5, 0]))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("process", "deadline")
    pytree_aux_fields = ("_labelled", "_built_ranks", "_built_shape")

    def __init__(
        self,
        process: object,
        deadline: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        whole = adapted(process)
        self.process = process
        self.deadline = None if deadline is None else _checks.as_numbers("deadline", deadline)
        shape = _checks.common_shape(
            process=np.broadcast_to(0, whole.batch_shape), deadline=self.deadline
        )
        pair = (2,) if len(whole.choices) != 1 else ()
        self._labelled = None if isinstance(whole.response_kind, Boundaries) else len(whole.choices)
        self._built_ranks, self._built_shape = tuple(map(np.ndim, self._leaves)), shape
        super().__init__(shape, pair, validate_args=validate_args)

    @property
    def _leaves(self) -> list[ArrayLike]:
        return jax.tree.leaves((self.process, self.deadline))

    @property
    def _stacked_shape(self) -> tuple[int, ...]:
        """The axes that `scan` or `vmap` has put in front of every parameter since it was built.

        The parameters differ in rank, so they no longer broadcast, and these axes are mapped over.
        """
        pairs = zip(self._leaves, self._built_ranks, strict=True)
        added = min((np.ndim(leaf) - rank for leaf, rank in pairs), default=0)
        return np.shape(self._leaves[0])[:added] if added > 0 else ()

    @property
    def _whole(self) -> BaseProcess:
        """The process, with any method that it lacks."""
        return adapted(self.process)

    @property
    def support(self) -> constraints.Constraint:
        if not self.event_shape:
            return constraints.positive
        return _TimeAndChoice(self._labelled, self.deadline is not None)

    @property
    def has_rsample(self) -> bool:
        """Whether draws are reparameterised. A gradient cannot follow a choice or a miss."""
        ends = np.inf if self.deadline is None else self.deadline
        uncensored = not is_traced(ends) and bool(np.all(ends == np.inf))
        return uncensored and not (self.event_shape or self._whole.has_horizon)

    def validate_args(self, strict: bool = True) -> None:
        """Raise `ValueError` for an invalid parameter; if `strict`, a traced one is an error."""
        if strict and is_traced(self.process, self.deadline):
            raise RuntimeError("Cannot validate arguments inside jitted code.")
        if self.deadline is not None:
            _checks.checked("deadline", self.deadline, _checks.Range(0, includes_high=True))
        if strict:
            check_again(self.process)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if stacked := self._stacked_shape:
            mapped = jax.vmap(lambda law, key: law.sample(key, sample_shape), 0, len(sample_shape))
            return mapped(self, jax.random.split(key, stacked[0]))
        with _checks.validating(self._validate_args):
            time, choice = self._whole.sample(key, (*sample_shape, *self._built_shape))
        if self.deadline is not None:
            time = jnp.where(time > self.deadline, jnp.inf, time)
        return jnp.stack([time, choice.astype(time.dtype)], axis=-1) if self.event_shape else time

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value = _checks.as_numbers("value", value)
        if self.event_shape and jnp.shape(value)[-1:] != (2,):
            raise ValueError(
                f"value must hold [time, choice] on its last axis, but has shape {jnp.shape(value)}"
            )
        if self.deadline is not None:
            # `read_trials` gives a trial with no response NaN for its time and its choice.
            xp = jnp if is_traced(value) else np
            value = xp.asarray(value)
            silent = xp.isnan(value[..., :1] if self.event_shape else value)
            value = xp.where(silent, np.inf, value)
        if not self._validate_args:
            with _checks.validating(False):
                return self._scores(value)
        inside = self._validate_sample(value if is_traced(value) else np.asarray(value))
        xp = jnp if is_traced(value) else np
        usable = xp.where(inside[..., None] if self.event_shape else inside, xp.asarray(value), 1)
        return jnp.where(inside, self._scores(usable), -jnp.inf)

    def _stacked_scores(self, value: ArrayLike) -> Array:
        """`_scores`, with the first stacked axis matched to its place among those of the value."""
        shape = (*self._stacked_shape, *self._built_shape)
        value = jnp.broadcast_to(
            value, np.broadcast_shapes(np.shape(value), (*shape, *self.event_shape))
        )
        if shape[0] == 1:
            return jax.tree.map(lambda leaf: leaf[0], self)._scores(value)
        axis = value.ndim - self.event_dim - len(shape)
        return jax.vmap(FirstPassage._scores, (0, axis), axis)(self, value)

    def _scores(self, value: ArrayLike) -> Array:
        """The log density of each response, or the log probability of missing the deadline."""
        if self._stacked_shape:
            return self._stacked_scores(value)
        # NumPy keeps observed choices concrete even under `jit`, so that their coding is checked.
        xp = jnp if is_traced(value, self.deadline) else np
        if self.event_shape:
            time, choice = xp.moveaxis(xp.asarray(value), -1, 0)
            choice = xp.where(time == np.inf, 1, choice)
        else:
            time, choice = value, self._whole.choices[0]
        if self.deadline is None:
            return self._whole.logpdf(time, choice)
        missed = (xp.asarray(time) > xp.asarray(self.deadline)) | (xp.asarray(time) == np.inf)
        timed = self._whole.logpdf(jnp.minimum(time, self.deadline), xp.where(missed, 1, choice))
        scores = jnp.where(missed, self._whole.logsf(self.deadline), timed)
        return jnp.where(self.deadline > 0, scores, jnp.nan)


@promote_batch_shape.register
def _with_stacked_axes(law: FirstPassage) -> FirstPassage:
    """The distribution with its true batch shape, which NumPyro asks for after a `scan`."""
    promoted = copy.copy(law)
    promoted._batch_shape = (*law._stacked_shape, *law._built_shape)
    return promoted


class _Named(FirstPassage):
    _kind: ClassVar[Callable[..., BaseProcess]]

    def __init__(
        self,
        *args: object,
        deadline: ArrayLike | None = None,
        validate_args: bool | None = None,
        **fields: object,
    ) -> None:
        validates = Distribution._validate_args if validate_args is None else validate_args
        with _checks.validating(validates):
            process = type(self)._kind(*args, **fields)
        super().__init__(process, deadline, validate_args=validate_args)


@cache
def _distribution(name: str, kind: Callable[..., BaseProcess]) -> type[FirstPassage]:
    doc = f"`FirstPassage` of the model `{name}`, whose arguments it takes, and `deadline`."
    return type(name, (_Named,), {"_kind": kind, "__doc__": doc, "__module__": "jaxfpt.bayes"})


def named(name: str) -> type[FirstPassage] | None:
    """The distribution of the ready-made model or the class of process that has this name."""
    kind = registry.process_or_model(name)
    return None if kind is None else _distribution(name, kind)
