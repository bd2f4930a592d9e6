"""The values of `method=` and their options, as every process checks them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._xla.tracing import is_traced

STEPPING = ("random_walk", "euler")

# Recording this many positions takes about 6 GB in float64.
_MAX_POSITIONS = 200_000_000


class Method(NamedTuple):
    """A method with those of its options that are compiled in."""

    name: str
    options: tuple[tuple[str, Any], ...]


class Option(NamedTuple):
    """How to check an option, and whether it broadcasts like a parameter or is compiled in."""

    check: Callable[[str, object], object]
    broadcasts: bool = False


def word(known: tuple[str, ...]) -> Option:
    return Option(partial(_checks.one_of, known=known))


def whole(low: int, high: int) -> Option:
    return Option(partial(_checks.count, low=low, high=high))


def number(allowed: _checks.Range) -> Option:
    return Option(partial(_checks.plain_number, allowed=allowed))


def array(allowed: _checks.Range) -> Option:
    return Option(partial(_checks.checked, allowed=allowed), broadcasts=True)


GIVEN = {"given": Option(lambda name, value: _checks.checked_choice(value, name), broadcasts=True)}
# Each step uses two positions of a stream, which has 2^31.
STEPS = {"dt": array(_checks.POSITIVE), "max_steps": whole(1, 10**9)}


def parse(
    methods: Mapping[str, Mapping[str, Option]], name: str, options: dict[str, Any]
) -> tuple[Method, dict[str, Any]]:
    """The checked method, and its options that broadcast. One that is None keeps its default."""
    allowed = methods[_checks.one_of("method", name, tuple(methods))]
    options = {option: value for option, value in sorted(options.items()) if value is not None}
    for option in options:
        if option not in allowed:
            raise ValueError(
                f"method {name!r} has no option {option!r}. Its options are {', '.join(allowed)}"
            )
    if name in STEPPING and "dt" not in options:
        raise ValueError(f"method {name!r} needs its step, such as dt=0.001")
    options = {option: allowed[option].check(option, value) for option, value in options.items()}
    arrays = {option: value for option, value in options.items() if allowed[option].broadcasts}
    return Method(name, tuple(item for item in options.items() if item[0] not in arrays)), arrays


def recorded_steps(
    method: Method, horizon: ArrayLike, dt: _checks.Real, shape: tuple[int, ...]
) -> int:
    """How many steps `paths` records."""
    if "max_steps" in dict(method.options):
        raise ValueError("paths has no option 'max_steps': horizon says how far to go")
    horizon = _checks.checked("horizon", horizon, _checks.POSITIVE)
    if is_traced(horizon, dt) or np.ndim(horizon) or np.ndim(dt):
        raise ValueError("horizon and dt fix the number of steps, so they must be plain numbers")
    count = max(1, math.ceil(round(float(horizon) / float(dt), 6)))
    check_positions(shape, count)
    return count


def check_positions(shape: tuple[int, ...], count: int) -> None:
    if count * math.prod(shape) > _MAX_POSITIONS:
        raise ValueError(
            f"{math.prod(shape)} paths of {count} steps are over the limit of "
            f"{_MAX_POSITIONS} positions"
        )
