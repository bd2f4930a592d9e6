"""The decorator that makes a class a process: a frozen dataclass and a pytree."""

import copy
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt import _checks
from jaxfpt.extend.parameters import Parameter, record
from jaxfpt.numerics.settings import usual_settings

T = TypeVar("T")
# The names and values of the fields that are part of a pytree's structure, and not its leaves.
_Fixed = tuple[tuple[str, object], ...]

_DECLARED: dict[type, dict[str, Parameter]] = {}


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
        name: _checks.owned(_checks.checked(name, getattr(process, name), own.allowed))
        for name, own in declared.items()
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
    """Gradients, optimiser states and `in_axes` share a process's structure and not its ranges, so
    it is rebuilt without its checks.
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
        for name, own in declared.items():
            record(own, getattr(self, name))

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
            valid = valid & (holds.all(-1) if declared.series else holds)
    return other, valid
