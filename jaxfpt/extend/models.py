"""The decorator that makes a ready-made model, and the one registry of them."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp

from jaxfpt import _checks
from jaxfpt._xla.settings import usual_settings
from jaxfpt.extend.declarations import Parameter, parameters_of, record

F = TypeVar("F", bound=Callable[..., object])


class ReadyMade(NamedTuple):
    """What a ready-made model has declared."""

    name: str
    function: Callable[..., Any]
    free: tuple[str, ...]
    parameters: dict[str, Parameter]
    accumulators: bool
    one_boundary: bool
    is_angular: bool = False  # known only of a class
    whole_trial: frozenset[str] = frozenset()
    also_free: Callable[[Any], Sequence[str]] | None = None

    @property
    def is_built_in(self) -> bool:
        # A wrapper may have copied the name of one of ours, so it must be the very same object.
        module = str(getattr(self.function, "__module__", ""))
        named = getattr(sys.modules.get(module), getattr(self.function, "__name__", ""), None)
        return module.startswith("jaxfpt.") and named is self.function


REGISTRY: dict[str, ReadyMade] = {}


def _checking(function: F, declared: dict[str, Parameter], whole_trial: Sequence[str]) -> F:
    """The function, with an error for an invalid concrete argument, and NaN for a traced one."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    @usual_settings()
    def checked(*args: object, **keywords: object) -> object:
        call, values = signature.bind(*args, **keywords), {}
        for name, value in call.arguments.items():
            if name in declared:
                allowed = declared[name].allowed
                record(declared[name], value)
                value = values[name] = _checks.checked(name, value, allowed)
                if not (_checks.can_refuse(value) or isinstance(value, _checks.Absent)):
                    values[name] = jnp.where(allowed.holds(value), value, jnp.nan)
        lanes = {x: declared[x].without_series(y) for x, y in values.items()}
        for is_whole in True, False:
            _checks.common_shape(
                **{x: y for x, y in lanes.items() if (x in whole_trial) == is_whole}
            )
        call.arguments.update(values)
        return function(*call.args, **call.kwargs)

    return checked  # type: ignore[return-value]


def model(
    *,
    free: Sequence[str] = (),
    parameters: Mapping[str, Parameter] | None = None,
    accumulators: bool = False,
    one_boundary: bool = False,
    whole_trial: Sequence[str] = (),
    also_free: Callable[[Any], Sequence[str]] | None = None,
) -> Callable[[F], F]:
    """Make a process's class, or a function that returns a process, a ready-made model.

    Under its own name it is then a `model=` with default free parameters, a `--model`, and a
    NumPyro distribution in `jaxfpt.bayes`; and `load` finds it for a saved result.

    Args:
        free: The parameters that a fit estimates unless the user says otherwise.
        parameters: For a function, the declarations of its arguments. Any argument that is not
            declared is read from a column of that name.
        accumulators: Whether it is a race, whose arguments have a last axis of accumulators.
        one_boundary: Whether a function's process has one response, so that the command line reads
            no column of choices for it. A class says so by its `choices`.
        whole_trial: With `accumulators`, the arguments that have no such axis.
        also_free: A function of the table of trials, which names further free parameters.

    Returns:
        A decorator.

    Example:
        >>> from jaxfpt import DDM, extend
        >>> declared = {"k": extend.Parameter(guess=5.0), **extend.parameters_of(DDM)}
        >>> @extend.model(free=("k", "a", "t0"), parameters=declared)
        ... def proportional(k, a, t0, coh):
        ...     return DDM(k * coh, a, t0=t0)
    """

    def register(function: F) -> F:
        name, arguments = function.__name__, inspect.signature(function).parameters
        if unknown := [x for x in free if x not in arguments]:
            hint = " Put @extend.process under @extend.model." if isinstance(function, type) else ""
            raise ValueError(f"{unknown[0]!r} is to be free, but is no argument of {name}.{hint}")
        if isinstance(function, type):
            declared = parameters_of(function)
        else:
            stated = (parameters or {}).items()
            declared = {x: dataclasses.replace(y, name=x) for x, y in stated if x in arguments}
            function = _checking(function, declared, whole_trial)
        single = one_boundary or getattr(function, "choices", None) in ((0,), (1,))
        is_angular = getattr(function, "choices", None) == ()
        entry = ReadyMade(name, function, tuple(free), declared, accumulators, single, is_angular)
        entry = entry._replace(whole_trial=frozenset(whole_trial), also_free=also_free)
        if name in REGISTRY and REGISTRY[name].is_built_in and not entry.is_built_in:
            raise ValueError(f"jaxfpt has a model named {name!r} already: give yours another name")
        REGISTRY[name] = entry
        return function

    return register
