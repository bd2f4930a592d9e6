"""A process as a model function, so that its fields can have sliders."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt.extend import parameters_of
from jaxfpt.extend.adapter import adapted
from jaxfpt.extend.processes import is_declared
from jaxfpt.io import columns
from jaxfpt.process import Process

# The names of the fields that lead to a parameter, through any processes within the process.
_Path = tuple[str, ...]


def _fields(part: object, path: _Path = ()) -> Iterator[tuple[_Path, Any, bool]]:
    """Each declared parameter, its value, and whether that is a function or a series."""
    declared = parameters_of(part)
    for name, value in vars(part).items():
        if name in declared and value is not None:
            yield (*path, name), value, callable(value) or declared[name].series
        elif is_declared(value):
            yield from _fields(value, (*path, name))


def _replaced(part: Any, values: dict[_Path, ArrayLike]) -> Any:
    changes = {path[0]: value for path, value in values.items() if len(path) == 1}
    for name in {path[0] for path in values} - changes.keys():
        within = {path[1:]: value for path, value in values.items() if path[0] == name}
        changes[name] = _replaced(getattr(part, name), within)
    return dataclasses.replace(part, **changes)


def as_model(
    process: object, wanted: Collection[str]
) -> tuple[Callable[..., Process], dict[str, float | list[float]], int]:
    """A function of the process's numeric fields, their values, and the number of its responses.

    A field that is absent or infinite is left as it is, unless its name is among those `wanted`.
    """
    name, checked = type(process).__name__, adapted(process, "model must be a class, a function or")
    if not is_declared(process):
        raise ValueError(
            f"{name} declares no parameters, so it can have no sliders. Pass a function that makes "
            "it from its parameters, or put its class under extend.process"
        )
    if np.prod(checked.batch_shape, dtype=int) != 1:
        raise ValueError(
            f"this {name} has the shape {checked.batch_shape}, but one process is shown at a time. "
            "For several conditions, pass the model with trials and a formula in params"
        )
    paths: dict[str, _Path] = {}
    values: dict[str, float | list[float]] = {}
    held = []
    for path, value, is_held in _fields(process):
        own = "_".join(path[-2:]) if path[-1] in paths else path[-1]
        if is_held:
            held.append(own)
        elif not isinstance(value, _checks.Absent) and np.isfinite(value).all():
            paths[own], values[own] = path, np.asarray(value, float).squeeze().tolist()
        elif own in wanted:
            paths[own] = path
    if held:
        notice(
            "A function or a series has no slider, so these stay as they are: %s. To move the "
            "numbers within them, pass the function that makes the process, with their values in "
            "params.",
            columns.listed(held),
        )

    def model(**given: ArrayLike) -> Process:
        return _replaced(process, {paths[x]: value for x, value in given.items()})

    arguments = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in paths]
    vars(model)["__signature__"], model.__name__ = inspect.Signature(arguments), name
    return model, values, max(len(checked.choices), 2)
