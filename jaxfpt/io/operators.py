"""The operators of an expression. None of them overflows silently, or builds something huge."""

import ast
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

# An operand is whatever an expression evaluates to: a constant, a list, an array or a column.
_Binary = Callable[[Any, Any], Any]

ARITHMETIC: dict[type, _Binary] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.MatMult: operator.matmul,
}  # fmt: skip
_COMPARISONS: dict[type, _Binary] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip

_CAN_OVERFLOW = (ast.Add, ast.Sub, ast.Mult, ast.Pow)
_LARGEST_INTEGER = 2.0**62
_MOST_BITS = 1023  # of a whole number that a float can still hold
_NUMBERS = ("boolean", "decimal", "floating", "integer", "mixed-integer-float")


def _kind(value: object) -> str:
    """NumPy's letter for a value's type, and "O" for text and lists."""
    if hasattr(value, "dtype"):
        return "O" if value.dtype.kind in "SU" else value.dtype.kind
    if isinstance(value, bool | int | float):
        return "f" if isinstance(value, float) else "i"
    return "O" if isinstance(value, str | bytes | list | tuple | pd.DataFrame) else "?"


def _is_text(value: Any) -> bool:
    if _kind(value) != "O":
        return False
    return not hasattr(value, "dtype") or pd.api.types.infer_dtype(np.ravel(value)) not in _NUMBERS


def _floats(value: Any) -> Any:
    return value.astype(float) if hasattr(value, "astype") else float(value)


def _refuse_huge(sign: type, left: int, right: int) -> None:
    """Refuse a huge power or shift of integers, which Python would try to compute in full."""
    if sign is ast.Pow and abs(left) > 1 and right > _MOST_BITS / math.log2(abs(left)):
        raise ValueError(f"{left}**{right} is too large a number")
    if sign is ast.LShift and right > _MOST_BITS:
        raise ValueError(f"{left} << {right} is too large a number")


def _is_truth(value: Any) -> bool:
    return isinstance(value, bool) or _kind(as_truth(value)) == "b"


def as_number(value: Any) -> Any:
    """Convert true and false to 1 and 0, which NumPy would add as `or`. Leave anything else."""
    if isinstance(value, bool) or not _is_truth(value):
        return value
    truth: Any = as_truth(value)
    return truth.astype(np.int64 if isinstance(truth.dtype, np.dtype) else "Int64")


def _as_condition(value: Any) -> Any:
    """Convert 1 and 0 to true and false. Other numbers, whose bits would be used, are refused."""
    if _is_truth(value):
        return as_truth(value)
    entries = pd.Series(np.ravel(value))
    if not entries.dropna().isin([0, 1]).all():
        raise ValueError(
            "&, | and ~, like and, or and not, take only true and false, or 1 and 0. Compare "
            "anything else first, in brackets, as in ~(x > 0)"
        )
    if isinstance(value, pd.Series) and value.hasnans:
        return (value == 1).astype("boolean").mask(value.isna())
    return value == 1


def logical(sign: type, values: Iterable[Any]) -> Any:
    """`and` or `or` in each row."""
    combine = operator.and_ if sign is ast.And else operator.or_
    return functools.reduce(combine, map(_as_condition, values))


def arithmetic(sign: type, left: Any, right: Any) -> Any:
    """Apply a binary operator. Integers become floats where they would overflow."""
    if sign is ast.Pow and _is_truth(left) and _is_truth(right):
        raise ValueError("^ is the power. For one of two conditions but not both, write !=")
    left, right = as_number(left), as_number(right)
    combine, kinds = ARITHMETIC[sign], {_kind(left), _kind(right)}
    if sign is not ast.Add and (_is_text(left) or _is_text(right)):
        raise ValueError("text, categories and lists cannot be used in arithmetic")
    if isinstance(left, int) and isinstance(right, int):
        _refuse_huge(sign, left, right)
    elif "O" in kinds and sign in (ast.Pow, ast.LShift):
        left, right = _floats(left), _floats(right)
    elif kinds <= {"i", "u"} and sign in _CAN_OVERFLOW:
        with np.errstate(all="ignore"):
            rounded = combine(_floats(left), _floats(right))
        reciprocal = sign is ast.Pow and np.any(right < 0)
        if reciprocal or np.any(abs(rounded) > _LARGEST_INTEGER):
            return rounded
    return combine(left, right)


def unary(sign: type, value: Any) -> Any:
    """`-value`, `+value`, `~value` or `not value`. The last two negate each row."""
    if sign in (ast.USub, ast.UAdd):
        return -as_number(value) if sign is ast.USub else +as_number(value)
    condition = _as_condition(value)
    return not condition if isinstance(condition, bool) else ~condition


def _in_the_columns_type(column: pd.Series, labels: Iterable[object]) -> list[object]:
    """The labels, with "002" as the number 2 for a column of numbers, and 2 as "2" for text.

    Identifiers that a file quotes are read as numbers, unless one of them is a word.
    """
    labels, values = list(labels), pd.Series(pd.unique(np.ravel(column.dropna())), dtype=object)
    is_text = values.map(lambda x: isinstance(x, str)).to_numpy(bool)
    numbers = pd.to_numeric(values, errors="coerce")
    for label in labels.copy():
        if isinstance(label, str | int | float):
            other_type = is_text != isinstance(label, str)
            labels += values[other_type & (numbers == pd.to_numeric(label, "coerce"))].tolist()
    return labels


def compare(sign: type, left: Any, right: Any) -> Any:
    """A comparison of each row, in which `in` asks whether a value is in a list."""
    if sign in _COMPARISONS:
        return _COMPARISONS[sign](left, right)
    if sign not in (ast.In, ast.NotIn):
        raise ValueError("'is' does not compare rows. Use ==, or .isna() for missing values")
    if not hasattr(left, "isin"):
        left, right = right, left
    labels = right if pd.api.types.is_list_like(right) else [right]
    if isinstance(left, pd.Series) and isinstance(labels, list | tuple) and _kind(left) in "Oiuf":
        labels = _in_the_columns_type(left, labels)
    among = left.isin(labels)
    return among if sign is ast.In else ~among


def query(sign: type, left: Any, right: Any) -> Any:
    """As `compare`, with the rules of `DataFrame.query`: `==` a list or a label means `in`."""
    listed = any(isinstance(side, list | tuple) for side in (left, right))
    column, other = (left, right) if isinstance(left, pd.Series) else (right, left)
    labelled = isinstance(column, pd.Series) and (
        _kind(column) in "Oiuf"
        if isinstance(other, str)
        else _is_text(column) and np.isscalar(other)
    )
    if sign in (ast.Eq, ast.NotEq) and (listed or labelled):
        sign = ast.In if sign is ast.Eq else ast.NotIn
    elif labelled and sign in _COMPARISONS and _kind(other) in "if":
        # Where numeric codes stand among words, a word is neither more nor less than a number.
        numbers = pd.to_numeric(column, errors="coerce")
        if numbers.notna().any():
            left, right = (numbers, right) if column is left else (left, numbers)
    return compare(sign, left, right)


def as_truth(value: Any) -> object:
    """Convert booleans with missing values to pandas' `boolean`, which `~` negates correctly."""
    is_objects = type(value) is pd.Series and value.dtype == object
    if is_objects and pd.api.types.infer_dtype(value) == "boolean":
        return value.astype("boolean")
    return value
