"""Derived quantities: functions of a model's parameters that are reported as those are."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

Function = Callable[..., Any]

# By the name of their model, which is None for any model, and by their own.
_DECLARED: dict[tuple[str | None, str], Function] = {}


def derived(function: Function | None = None, *, of: Function | None = None) -> Any:
    """Declare a function of a model's parameters, such as a threshold or a mean time.

    `cell_means` and the contrasts then report it under its name, as they do a parameter. Its value
    for a population is its mean over the people. Declaring a name again replaces it.

    Args:
        function: An elementwise function, whose arguments have the names of the model's. They are
            in their own units. One that a fit neither estimates nor fixes needs a default.
        of: The model. By default it is any that has all those arguments.

    Returns:
        The function; or with `of` alone, a decorator.

    Example:
        >>> from jaxfpt import extend, models
        >>> @extend.derived(of=models.urgency)
        ... def half_distance(a):
        ...     return a / 2
    """
    if function is None:
        return lambda function: derived(function, of=of)
    if not getattr(function, "__name__", "").isidentifier():
        raise ValueError("a derived quantity is reported by its name, so write it with def")
    if of is not None:
        known = inspect.signature(of).parameters
        if unknown := [x for x in inspect.signature(function).parameters if x not in known]:
            raise ValueError(f"{function.__name__} takes {unknown[0]!r}, which {of.__name__} lacks")
        if function.__name__ in known:
            raise ValueError(f"{of.__name__} has a parameter {function.__name__!r} already")
    _DECLARED[None if of is None else of.__name__, function.__name__] = function
    return function


def declared_for(model: str, given: Collection[str]) -> dict[str, Function]:
    """The derived quantities of the model with this name, of whose arguments these are `given`."""

    def can_compute(function: Function) -> bool:
        arguments = inspect.signature(function).parameters.values()
        return all(x.name in given or x.default is not x.empty for x in arguments)

    return {
        name: function
        for (owner, name), function in _DECLARED.items()
        if owner in (None, model) and name not in given and can_compute(function)
    }
