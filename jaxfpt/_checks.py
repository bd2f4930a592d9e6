"""Checks on arguments, and the declaration of a process's fields."""

import dataclasses
import math
import numbers
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeGuard, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._xla.tracing import is_symbolic, is_traced

Shape = int | Sequence[int] | None
# A checked argument: a plain number, or an array of real numbers that may be traced.
Real = Array | np.ndarray | float
# The result of an elementwise test of such an argument.
Mask = Array | np.ndarray | bool

# Draws are numbered with 32-bit integers.
_MAX_DRAWS = 2**31 - 2**16

_FLOAT_TYPES: dict[object, np.dtype] = {}
_validating = ContextVar("validating", default=True)


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a number may take: an interval, which by default excludes its ends.

    Example:
        >>> print(Range(0, 1, includes_low=True))
        [0, 1)
    """

    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False

    @overload
    def holds(self, x: Array) -> Array: ...
    @overload
    def holds(self, x: np.ndarray) -> np.ndarray: ...
    @overload
    def holds(self, x: Real) -> Mask: ...
    def holds(self, x: Real) -> Mask:
        """Which elements of a NumPy or JAX array are in range. NaN never is."""
        above = x >= self.low if self.includes_low else x > self.low
        return above & (x <= self.high if self.includes_high else x < self.high)

    @property
    def interior(self) -> float:
        """A harmless number that is in the range."""
        low, high = self.low, self.high
        if low < 0.5 < high:
            return 0.5
        return low + min(1, (high - low) / 2) if low >= 0.5 else high - min(1, (high - low) / 2)

    def __str__(self) -> str:
        left, right = "[" if self.includes_low else "(", "]" if self.includes_high else ")"
        return f"{left}{self.low:g}, {self.high:g}{right}"


REAL = Range()
POSITIVE = Range(0)
NOT_NEGATIVE = Range(0, includes_low=True)
FRACTION = Range(0, 1)
PROBABILITY = Range(0, 1, includes_low=True, includes_high=True)
ANY = Range(includes_low=True, includes_high=True)


class Absent(float):
    """The default of a parameter whose mere presence changes the code. It is no pytree leaf."""

    def __reduce__(self) -> str:
        # These constants are compared by identity, so a copy must be the very same object.
        return {0: "ABSENT", -math.inf: "NO_LOWER", math.inf: "NO_UPPER"}[self]


ABSENT = Absent(0.0)
NO_LOWER, NO_UPPER = Absent(-math.inf), Absent(math.inf)


def is_known(value: Any, number: float) -> bool:
    """Whether a value is a scalar that is not traced, and equals this number."""
    if isinstance(value, float):
        return value == number
    return not is_traced(value) and np.ndim(value) == 0 and float(np.asarray(value)) == number


def can_refuse(*trees: object) -> bool:
    """Whether an invalid value among these is an error. Otherwise the kernels give NaN for it."""
    return _validating.get() and not is_traced(*trees)


@contextmanager
def validating(enabled: bool) -> Iterator[None]:
    """Without validation, concrete values are treated as traced ones are."""
    token = _validating.set(enabled)
    try:
        yield
    finally:
        _validating.reset(token)


def is_key(x: object) -> TypeGuard[Array]:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def first_offender(values: np.ndarray, bad: np.ndarray) -> str:
    """Describe the first of the `values` where `bad` is true, for an error message."""
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    return f"{np.broadcast_to(values, bad.shape)[index]}{where}"


def as_numbers(name: str, value: object) -> Real:
    """Convert `value` to a real number or array that JAX accepts, or raise a `ValueError`."""
    if isinstance(value, jax.Array | int | float):
        if not jnp.iscomplexobj(value):
            return value
    else:
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(value)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind in "biuf":
            return array
    raise ValueError(f"{name} must be a real number or an array of them, but is {value!r:.80}")


@overload
def checked(name: str, value: np.ndarray, allowed: Range) -> np.ndarray: ...
@overload
def checked(name: str, value: float, allowed: Range) -> float: ...
@overload
def checked(name: str, value: object, allowed: Range) -> Real: ...
def checked(name: str, value: object, allowed: Range) -> Real:
    """Convert `value` to numbers, and raise a `ValueError` if a concrete one is out of range.

    Traced values cannot be checked here, so the kernels give NaN for those that are invalid.
    """
    value = as_numbers(name, value)
    if can_refuse(value):
        array = np.asarray(value)
        if array.size and not (allowed.holds(array.min()) and allowed.holds(array.max())):
            offender = first_offender(array, ~allowed.holds(array))
            raise ValueError(f"{name} must be in {allowed}, but is {offender}")
    return value


def owned(value: Real) -> Real:
    """Make a value safe to store: a NumPy array is copied, since the caller may overwrite it."""
    return value.copy() if isinstance(value, np.ndarray) else value


@overload
def valid_choice(choice: Array) -> Array: ...
@overload
def valid_choice(choice: np.ndarray) -> np.ndarray: ...
@overload
def valid_choice(choice: Real) -> Mask: ...
def valid_choice(choice: Real) -> Mask:
    return (choice == 1) | (choice == 0) | (choice == -1)


def checked_choice(choice: object, name: str = "choice") -> Real:
    choice = as_numbers(name, choice)
    if can_refuse(choice):
        array = np.asarray(choice)
        valid = valid_choice(array)
        if not valid.all():
            offender = first_offender(array, ~valid)
            raise ValueError(f"{name} must be 1 (upper), or 0 or -1 (lower), but is {offender}")
        if array.size > 1 and array.min() < 0 and (array == 0).any():
            raise ValueError(
                f"{name} holds both -1 and 0, but either means the lower boundary. If one of them "
                "marks trials with no response, score those by logsf, or leave them out"
            )
    return choice


def broadcast_shapes(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    return (jnp if any(map(is_symbolic, shapes)) else np).broadcast_shapes(*shapes)


def common_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape that these broadcast to. Names that begin with an underscore are ignored."""
    shapes = {
        name: np.shape(x)
        for name, x in arrays.items()
        if not isinstance(x, float | str | None) and name[0] != "_"
    }
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these shapes do not broadcast: {listed}") from None


def one_of(name: str, value: object, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}, but is {value!r}")
    return value


def count(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limit = "" if high == math.inf else f" to {high}"
        raise ValueError(f"{name} must be a whole number from {low}{limit}, but is {value!r:.80}")
    return int(value)


def plain_number(name: str, value: object, allowed: Range) -> float:
    if not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a plain number, but is {value!r:.80}")
    return checked(name, float(value), allowed)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r:.80}")
    return bool(value)


def checked_key(key: object) -> Array:
    if not isinstance(key, jax.Array | np.ndarray) or jnp.issubdtype(key.dtype, jnp.signedinteger):
        raise ValueError(f"key must be a JAX key, such as jax.random.key(0), but is {key!r:.80}")
    typed = key if is_key(key) else jax.random.wrap_key_data(jnp.asarray(key))
    if typed.shape:
        raise ValueError(f"key must be one key, but has shape {typed.shape}: use jax.vmap for many")
    return typed


def sample_shape(shape: Shape, parameters: tuple[int, ...]) -> tuple[int, ...]:
    """The whole shape of a sample, which the parameters' shape must broadcast to."""
    if shape is None:
        return parameters
    try:
        whole = tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
        fits = np.broadcast_shapes(whole, parameters) == whole
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise ValueError(
            f"shape must be whole numbers that the parameters' shape {parameters} broadcasts to, "
            f"but is {shape!r}"
        )
    if math.prod(whole) > _MAX_DRAWS:
        raise ValueError(f"shape {whole} is over the limit of {_MAX_DRAWS} draws in one call")
    return whole


def float_type(*trees: object) -> np.dtype:
    """The precision to compute in: that of the floats given, and at least float32."""
    # Promotion is slow in Python, and one leaf of each kind settles it.
    kinds = {
        (getattr(x, "dtype", type(x)), getattr(x, "weak_type", False)): x
        for x in jax.tree.leaves(trees)
    }
    key = frozenset(kinds), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if key not in _FLOAT_TYPES:
        _FLOAT_TYPES[key] = jnp.promote_types(jnp.result_type(float, *kinds.values()), jnp.float32)
    return _FLOAT_TYPES[key]
