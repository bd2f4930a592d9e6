"""Binding position and time to a user's function in the way that its parameters' names mean."""

import inspect
import warnings
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_OTHER_NAMES = {"x": ("pos", "position", "state"), "t": ("time",)}
_LETTERS_FOR_TIME = ("s", "u", "tt", "ts")


def _meaning(name: str, arguments: tuple[str, ...]) -> str | None:
    """The argument that a parameter is named for, if any."""
    name = name.strip("_").lower()
    return next((x for x in arguments if name == x or name in _OTHER_NAMES.get(x, ())), None)


def in_order(name: str, function: Callable[..., T], arguments: tuple[str, ...]) -> Callable[..., T]:
    """The function, such that it can be called with `arguments` in their order.

    One written as `(t, x)` is bound by name. It is an error if an argument would go to a parameter
    that is named for another, or would replace the default of one that is not named for it.
    """
    wanted = f"{name} must be a number or a function of ({', '.join(arguments)})"
    if not callable(function):
        raise ValueError(wanted)
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function  # Some built-in functions have no signature.
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ValueError(wanted) from None
    filled = [x for x in signature.parameters.values() if x.kind in _POSITIONAL][: len(arguments)]
    meanings = tuple(_meaning(parameter.name, arguments) for parameter in filled)
    if arguments == ("x", "t") and meanings == ("t", "x"):
        return lambda x, t: function(t, x)
    for parameter, meaning, argument in zip(filled, meanings, arguments, strict=False):
        # A covariance is symmetric in its two times, so their names may be exchanged.
        if meaning not in (None, argument) and "x" in arguments:
            raise ValueError(
                f"{wanted}, but its parameter {parameter.name!r} stands where {argument} belongs. "
                f"Name the two x and t, in either order"
            )
        has_value = parameter.default is not parameter.empty and parameter.default is not None
        if has_value and meaning is None and not parameter.name.startswith("_"):
            raise ValueError(
                f"{wanted}, but {argument} would replace the default of its parameter "
                f"{parameter.name!r}. Put {argument} before it, even if it is not used"
            )
    if arguments == ("x", "t") and len(filled) == 2:
        second = filled[1].name
        if not (meanings[1] or second.startswith("_") or second.lower() in _LETTERS_FOR_TIME):
            warnings.warn(
                f"{name} is called with (x, t), so its parameter {second!r} receives the time. If "
                f"{second!r} is a constant, define it outside the function. If not, name it t",
                RuntimeWarning,
                stacklevel=2,
            )
    return function
