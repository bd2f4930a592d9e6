"""Checks on arguments, and the declaration of a process's fields."""

import dataclasses
import math
import numbers
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Draws are numbered with 32-bit integers.
_MAX_DRAWS = 2**31 - 2**16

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

    def holds(self, x: Any) -> Any:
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
        # These are told by identity, so a copy must be the very same object.
        return {0: "ABSENT", -math.inf: "NO_LOWER", math.inf: "NO_UPPER"}[self]


ABSENT = Absent(0.0)
NO_LOWER, NO_UPPER = Absent(-math.inf), Absent(math.inf)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf of these is."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def can_refuse(*trees: Any) -> bool:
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


def is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def first_offender(values: np.ndarray, bad: np.ndarray) -> str:
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    return f"{np.broadcast_to(values, bad.shape)[index]}{where}"


def as_numbers(name: str, value: Any) -> Any:
    """`value` as something that JAX takes for real numbers."""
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


def checked(name: str, value: Any, allowed: Range) -> Any:
    """`value` as numbers. Concrete ones must be in range; traced ones are the kernel's to mask."""
    value = as_numbers(name, value)
    if can_refuse(value):
        array = np.asarray(value)
        if array.size and not (allowed.holds(array.min()) and allowed.holds(array.max())):
            offender = first_offender(array, ~allowed.holds(array))
            raise ValueError(f"{name} must be in {allowed}, but is {offender}")
    return value


def owned(value: Any) -> Any:
    """A value to keep. A NumPy array is copied, since its owner may fill it again."""
    return value.copy() if isinstance(value, np.ndarray) else value


def valid_choice(choice: Any) -> Any:
    return (choice == 1) | (choice == 0) | (choice == -1)


def checked_choice(choice: Any, name: str = "choice") -> Any:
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


def common_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape of the lanes. Private attributes of a process are not among them."""
    shapes = {
        name: np.shape(x)
        for name, x in arrays.items()
        if not isinstance(x, float | str | None) and name[0] != "_"
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these shapes do not broadcast: {listed}") from None


def arguments(process: Any, time: Any = ABSENT, p: Any = ABSENT, choice: Any = ABSENT) -> Any:
    """The checked `time` or `p` and `choice` of a method; None for those that it does not take."""
    time = None if time is ABSENT else checked("time", time, ANY)
    p = None if p is ABSENT else checked("p", p, PROBABILITY)
    choice = None if choice is ABSENT else checked_choice(choice)
    common_shape(**vars(process), time=time, p=p, choice=choice)
    return p if time is None else time, choice


def one_of(name: str, value: Any, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}, but is {value!r}")
    return value


def count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limit = "" if high == math.inf else f" to {high}"
        raise ValueError(f"{name} must be a whole number from {low}{limit}, but is {value!r:.80}")
    return int(value)


def plain_number(name: str, value: Any, allowed: Range) -> float:
    if not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a plain number, but is {value!r:.80}")
    return checked(name, float(value), allowed)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r:.80}")
    return bool(value)


def checked_key(key: Any) -> Array:
    if not isinstance(key, jax.Array | np.ndarray) or jnp.issubdtype(key.dtype, jnp.signedinteger):
        raise ValueError(f"key must be a JAX key, such as jax.random.key(0), but is {key!r:.80}")
    if not is_key(key):
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if key.shape:
        raise ValueError(f"key must be one key, but has shape {key.shape}: use jax.vmap for many")
    return key


def sample_shape(shape: Any, parameters: tuple[int, ...]) -> tuple[int, ...]:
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


def float_type(*trees: Any) -> np.dtype:
    """The precision to compute in: that of the floats given, and at least float32."""
    # Promotion is slow in Python, and one leaf of each kind settles it.
    kinds = {
        (getattr(x, "dtype", type(x)), getattr(x, "weak_type", False)): x
        for x in jax.tree.leaves(trees)
    }
    dtype = jnp.result_type(float, *kinds.values())
    return jnp.promote_types(dtype, jnp.float32)
