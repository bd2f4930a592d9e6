"""Declaring a process and its parameters: their ranges, their roles, and guesses from the data."""

import copy
import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._checks import Range
from jaxfpt._xla.settings import usual_settings

ROLES = (
    "drift",
    "non_decision",
    "non_decision_difference",
    "start",
    "start_range",
    "non_decision_range",
    "mean_non_decision",
    "conflict",
    "onsets",
    "gaze",
    "angle",
    "stop_delay",
)

T = TypeVar("T")
# The names and values of the fields that are part of a pytree's structure, and not its leaves.
_Fixed = tuple[tuple[str, object], ...]

_DECLARED: dict[type, dict[str, "Parameter"]] = {}
_passed: ContextVar[list[tuple["Parameter", Any]] | None] = ContextVar("passed", default=None)


class TimeSummary(NamedTuple):
    """What a guess may use. Each array has a value in seconds for each group that is fitted.

    Attributes:
        fastest: The shortest response time.
        median: The median response time.
        slowest: The longest response time.
        mean: The mean response time.
        sd: The standard deviation of the response times.
        non_decision: The non-decision time of the starting point that is being made.
        fixed: The parameters that the user has fixed, by the names under which they are declared.
        sizes: For each argument of the model that comes from the trials, the size of a typical
            value; for learned `values`, that of a typical difference between two options.
    """

    fastest: np.ndarray
    median: np.ndarray
    slowest: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    non_decision: np.ndarray
    fixed: Mapping[str, float]
    sizes: Mapping[str, float] = MappingProxyType({})

    @property
    def decision_time(self) -> np.ndarray:
        """A rough mean of the time that is left for the decision. It is always positive."""
        return np.maximum(1.2 * (self.median - self.non_decision), 0.05 * self.median)


Guess = float | Callable[[TimeSummary], ArrayLike]


@dataclasses.dataclass(frozen=True)
class Parameter:
    """The declaration of one parameter, as `extend.model` takes it.

    Attributes:
        allowed: The values that it may take.
        role: What it is to a fit, if one of these. A `"drift"` starts by favouring the response
            that was made. A `"non_decision"` time is added to every passage, and starts under the
            fastest response. A `"mean_non_decision"` is the mean of such a time that varies across
            trials, and so starts there too but may exceed it. A `"conflict"` favours the correct,
            upper response in congruent trials and the lower in incongruent ones, so a fit gives
            notice if it cannot change sign. `"onsets"` are a series of decision times, whose order
            and unit a fit checks; and `"gaze"` is a series that is 1 while the upper response's
            item is looked at and -1 for the lower's. An `"angle"` is the direction, in radians,
            around which the responses of an `Angular` process fall; a fit starts it at their
            circular mean, and takes whole turns out of its estimates. A `"stop_delay"` is the time
            of a stop signal, whose column is empty on go trials. The others are those of the
            `d`, `w`, `sw` and `st0` of a `DDM`: `"non_decision_difference"`, `"start"`,
            `"start_range"` and `"non_decision_range"`.
        guess: A typical value, or a function that gives one from a `TimeSummary`. Fits start near
            it, and default priors follow its size. Without it a fit searches at random.
        size: A typical size, for a parameter whose guess may be near 0.
        fitted: A narrower range that fits keep to.
        in_evidence_units: Whether it is multiplied by any change in the unit of evidence. Unless
            one such parameter is fixed, a model's scale is not identified.
        single_peak: Whether the likelihood seldom has a second peak in it. If that holds for all
            the free parameters, a fit stops after two searches that end together.
        name: Its name, which is filled in where it is declared.
        series: Whether it has a last axis of its own, such as the stages of a trial, which does not
            broadcast against the other parameters.
        searched: The range that maximum likelihood keeps to unless the user gives a bound or an
            `init`, for a parameter whose likelihood may rise for ever towards a degenerate model.
        inert: A value at which it has no effect, given as a `guess` is. The simpler model with that
            value is fitted too, so that a fit never ends below it.
        per_response: Whether any last axis of it is that of the responses, in a process whose other
            parameters have no such axis.
        between_people: For a parameter that one person's trials hardly determine, its usual
            standard deviation between people, on the scale of pooling. The default priors of a
            hierarchical fit then keep near to that, and nearer to the guess.

    Example:
        >>> rate = Parameter(Range(0), guess=lambda times: 1 / times.decision_time)
    """

    allowed: Range = _checks.REAL
    role: str | None = None
    guess: Guess | None = None
    size: float | None = None
    fitted: Range | None = None
    in_evidence_units: bool = False
    single_peak: bool = False
    name: str = ""
    series: bool = False
    searched: Range | None = None
    inert: Guess | None = None
    per_response: bool = False
    between_people: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.allowed, Range):
            raise ValueError(
                "a parameter's first argument is its range, such as extend.POSITIVE or "
                f"extend.Range(0, 1), but is {self.allowed!r:.80}"
            )
        if self.between_people is not None:
            _checks.plain_number("between_people", self.between_people, _checks.POSITIVE)
        if self.role is not None:
            _checks.one_of("role", self.role, ROLES)

    def without_series(self, value: Any) -> Any:
        """The value; or if its last axis is its own, a stand-in whose shape lacks that."""
        has_axis = self.series or self.per_response
        return jax.ShapeDtypeStruct(np.shape(value)[:-1], bool) if has_axis else value

    def __getstate__(self) -> dict[str, object]:
        # A result holds its declarations, and should not fail to pickle over a mere guess.
        try:
            pickle.dumps(self.guess)
        except (pickle.PicklingError, AttributeError):
            return {**vars(self), "guess": None}
        return vars(self)


def parameter(
    allowed: Range | Parameter = _checks.REAL, default: object = dataclasses.MISSING, **more: Any
) -> Any:
    """Declare a numeric field of a process.

    Args:
        allowed: The values that it may take; or a whole `Parameter`.
        default: Its value when it is not given.
        **more: Any further attributes of `Parameter`, such as `role` and `guess`.

    Returns:
        A dataclass field, for the body of a class under `extend.process`.

    Example:
        >>> t0 = parameter(Range(0, includes_low=True), 0.0, role="non_decision")
    """
    declared = allowed if isinstance(allowed, Parameter) else Parameter(allowed)
    metadata = {"parameter": dataclasses.replace(declared, **more)}
    return dataclasses.field(default=default, metadata=metadata)


def setting(default: object, *, keyword_only: bool = True) -> Any:
    """Declare a field of a process that is compiled in, such as a flag or a count.

    Args:
        default: Its value when it is not given. Values must be hashable.
        keyword_only: Whether it must be passed by name.

    Returns:
        A dataclass field, for the body of a class under `extend.process`.

    Example:
        >>> terms = setting(20)
    """
    return dataclasses.field(default=default, kw_only=keyword_only, metadata={"static": True})


@contextmanager
def recording_passed_values() -> Iterator[list[tuple[Parameter, Any]]]:
    """A list that receives each declared parameter that is given a value within the block.

    This is how an argument of a user's model function inherits the declaration of the parameter
    that it is passed to.
    """
    passed: list[tuple[Parameter, Any]] = []
    token = _passed.set(passed)
    try:
        yield passed
    finally:
        _passed.reset(token)


def record(declared: Parameter, value: object) -> None:
    if (passed := _passed.get()) is not None:
        passed.append((declared, value))


def is_declared(process: object) -> bool:
    """Whether `extend.process` was applied to the very class of this process."""
    return type(process) in _DECLARED


def declared_classes() -> list[type]:
    return list(_DECLARED)


def parameters_of(process: object) -> dict[str, Parameter]:
    """The declarations of the numeric fields of a process.

    Args:
        process: A process or its class.

    Returns:
        Each `Parameter` by its name. A model of your own can reuse them.

    Example:
        >>> from jaxfpt import DDM
        >>> print(parameters_of(DDM)["w"].allowed)
        (0, 1)
    """
    cls = process if isinstance(process, type) else type(process)
    return dict(next((_DECLARED[base] for base in cls.__mro__ if base in _DECLARED), {}))


def check_fields(process: object) -> None:
    """Hold each concrete field to its range, and all of them to shapes that broadcast."""
    declared = parameters_of(process)
    values = {
        name: _checks.owned(_checks.checked(name, getattr(process, name), declaration.allowed))
        for name, declaration in declared.items()
    }
    _checks.common_shape(**{name: declared[name].without_series(x) for name, x in values.items()})
    vars(process).update(values)


def series_leaves(part: object) -> list[bool]:
    """For each leaf of a process, whether it has a last axis of its own, as a series does."""
    if not is_declared(part):
        return [False] * len(jax.tree.leaves(part))
    declared, marks = parameters_of(part), []
    for (key,), child in jax.tree.leaves_with_path(part, is_leaf=lambda x: x is not part):
        is_series = key.name in declared and declared[key.name].series
        marks += [True] if is_series else series_leaves(child)
    return marks


def check_again(process: Any) -> None:
    """Run the checks of a process that was rebuilt from its leaves, and so has had none."""
    if is_declared(process):
        for value in vars(process).values():
            check_again(value)
        dataclasses.replace(process)


def _register_pytree(cls: type) -> None:
    """Register a process as a pytree that is rebuilt without its checks.

    Gradients, optimiser states and `in_axes` share its structure, but not its ranges.
    """
    static = {field.name: "static" in field.metadata for field in dataclasses.fields(cls)}

    def flatten(process: object) -> tuple[list[tuple[object, object]], _Fixed]:
        values = {name: getattr(process, name) for name in static}
        fixed = {n: x for n, x in values.items() if static[n] or isinstance(x, _checks.Absent)}
        leaves = [(jax.tree_util.GetAttrKey(n), x) for n, x in values.items() if n not in fixed]
        return leaves, tuple(fixed.items())

    def unflatten(fixed: _Fixed, leaves: Iterable[object]) -> object:
        process: object = object.__new__(cls)
        present = [name for name in static if name not in dict(fixed)]
        vars(process).update(fixed, **dict(zip(present, leaves, strict=True)))
        return process

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def _refuse_mistakes(cls: type) -> None:
    annotated = getattr(cls, "__annotations__", {})
    for name, value in vars(cls).items():
        if not isinstance(value, dataclasses.Field):
            continue
        if name not in annotated:
            raise ValueError(f"give {cls.__name__}.{name} a type, as in '{name}: float = ...'")
        if any(callable(getattr(base, name, None)) for base in cls.__mro__[1:]):
            raise ValueError(f"{name!r} is a method of every process: give the field another name")


@dataclass_transform(frozen_default=True, eq_default=False)
def process(cls: type[T]) -> type[T]:
    """Make a class a process, whose fields are declared by `parameter` and `setting`.

    It becomes a frozen dataclass, and a pytree that can pass through `jit`, `vmap` and `grad`.

    Args:
        cls: Usually a subclass of `BaseProcess` or of `Accumulator`.

    Returns:
        That class.

    Example:
        >>> from jaxfpt import extend
        >>> @extend.process
        ... class Exponential(extend.BaseProcess):
        ...     rate: float = extend.parameter(extend.POSITIVE)
        ...     choices = (1,)
        ...
        ...     def log_density(self, t, choice):
        ...         return jax.numpy.log(self.rate) - self.rate * t
        >>> print(f"{Exponential(2.0).mean():.3f}")
        0.500
    """
    _refuse_mistakes(cls)
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    declared = _DECLARED[cls] = {
        field.name: dataclasses.replace(field.metadata["parameter"], name=field.name)
        for field in dataclasses.fields(cls)  # type: ignore[arg-type]
        if "parameter" in field.metadata
    }
    initialise = cls.__init__

    @functools.wraps(initialise)
    @usual_settings()
    def initialise_and_record(self: T, *args: object, **fields: object) -> None:
        initialise(self, *args, **fields)
        for name, declaration in declared.items():
            record(declaration, getattr(self, name))

    cls.__init__ = initialise_and_record  # type: ignore[method-assign,assignment]
    _register_pytree(cls)
    return cls


def sanitised(process: T, dtype: np.dtype) -> tuple[T, Array]:
    """A copy with harmless numbers in the lanes that are out of range, and which are in range."""
    other, valid = copy.copy(process), jnp.array(True)
    for name, declared in parameters_of(process).items():
        if not isinstance(value := getattr(process, name), _checks.Absent):
            holds = declared.allowed.holds(value := jnp.asarray(value, dtype))
            vars(other)[name] = jnp.where(holds, value, declared.allowed.interior)
            has_axis = declared.series or (declared.per_response and value.ndim)
            valid = valid & (holds.all(-1) if has_axis else holds)
    return other, valid
