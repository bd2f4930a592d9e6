"""The values of `method=` and their options."""

import math
import numbers
from typing import Any, NamedTuple

from jaxfpt import _checks
from jaxfpt.wiener import euler, rejection

STEPPING = ("random_walk", "euler")

_OPTIONS = {
    "auto": ("given",),
    "rejection": ("given", "proposal", "drift_threshold", "time_threshold"),
    "exponential": ("given",),
    "inversion": ("given", "grid"),
    "random_walk": ("dt", "max_steps"),
    "euler": ("dt", "correction", "max_steps"),
}
_WORDS = {"proposal": rejection.PROPOSALS, "correction": tuple(euler.OUTWARD)}
_NUMBERS = {
    "drift_threshold": _checks.Range(0, math.inf, includes_low=True, includes_high=True),
    "time_threshold": _checks.Range(*rejection.SWITCH_LIMITS),
}
# Each step uses two positions of a stream, which has 2^31.
_COUNTS = {"grid": (2, 10**8), "max_steps": (1, 10**9)}


class Method(NamedTuple):
    """A method with those of its options that are compiled in."""

    name: str
    options: tuple[tuple[str, Any], ...]


def _static(name: str, value: Any) -> Any:
    if name in _WORDS:
        return _checks.one_of(name, value, _WORDS[name])
    if name in _COUNTS:
        return _checks.count(name, value, *_COUNTS[name])
    if not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a plain number, but is {value!r:.80}")
    return _checks.checked(name, float(value), _NUMBERS[name])


def parse(name: str, options: dict[str, Any]) -> tuple[Method, Any, Any]:
    """The checked method, `dt` and `given`. An option that is None is left at its default."""
    allowed = _OPTIONS[_checks.one_of("method", name, tuple(_OPTIONS))]
    options = {option: value for option, value in options.items() if value is not None}
    for option in options:
        if option not in allowed:
            raise ValueError(
                f"method {name!r} has no option {option!r}. Its options are {', '.join(allowed)}"
            )
    dt, given = options.pop("dt", None), options.pop("given", None)
    if name in STEPPING:
        if dt is None:
            raise ValueError(f"method {name!r} needs its step, such as dt=0.001")
        dt = _checks.checked("dt", dt, _checks.POSITIVE)
    if given is not None:
        given = _checks.checked_choice(given, "given")
    static = tuple((option, _static(option, value)) for option, value in sorted(options.items()))
    return Method(name, static), dt, given
