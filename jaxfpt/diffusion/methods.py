"""The sampling methods of a `Diffusion`, their options, and the processes that each can draw."""

from typing import Any

import numpy as np

from jaxfpt import _checks, _methods
from jaxfpt._methods import GIVEN, STEPS, Method, Option, array, number, whole, word
from jaxfpt.diffusion import girsanov
from jaxfpt.diffusion.task import Task
from jaxfpt.wiener.euler import OUTWARD


def _bounds(name: str, value: object) -> dict[str, _checks.Real]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (low, high) around gamma, but is {value!r:.80}")
    low, high = (_checks.checked(name, x, _checks.REAL) for x in value)
    if not _checks.is_traced(low, high) and np.any(low > high):
        raise ValueError(f"{name} must be (low, high) in that order, but is {value!r:.80}")
    return {"low": low, "high": high}


_TOLERANCE = {"tolerance": number(_checks.Range(0, 0.1, includes_high=True))}
_BEFORE = {"before": array(_checks.POSITIVE)}

_METHODS = {
    "auto": {**GIVEN, **_BEFORE, **_TOLERANCE},
    "lines": {},
    "clock": _TOLERANCE,
    "girsanov": {
        "order": word(girsanov.ORDERS),
        "shift": Option(_checks.flag),
        "slices": whole(1, 10**4),
        "bounds": Option(_bounds, broadcasts=True),
        **_BEFORE,
        **_TOLERANCE,
    },
    "inversion": GIVEN,
    "piecewise": {"regions": whole(2, 1000)},
    "euler": {**STEPS, "correction": word(tuple(OUTWARD))},
    "random_walk": STEPS,
}


def _obstacle(task: Task, name: str) -> str | None:
    """What a method needs that the process does not have."""
    model = task.model
    if name == "lines" and not task.route.is_closed:
        return (
            "shortcuts=True, a constant drift and noise, and one straight boundary that moves or "
            "the two of models.linear_collapse with no leak given. Use 'inversion' or 'euler'"
        )
    if name not in ("clock", "girsanov", "piecewise"):
        return None
    if model.ages:
        return (
            "a drift, noise and boundaries that do not depend on time. Use 'inversion' or 'euler'"
        )
    if model.reflects:
        return "a process with no reflecting boundary. Use 'inversion' or 'euler'"
    if name == "girsanov" and not model.is_open:
        return "a single boundary. For two, use 'clock'; or 'inversion' with a horizon and given="
    if name == "piecewise" and model.is_open:
        return "two boundaries. For one, use 'clock'"
    return None


def parse(task: Task, name: str, options: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
    """The checked method, with `"auto"` resolved, and its options that broadcast."""
    method, arrays = _methods.parse(_METHODS, name, options)
    if name == "auto":
        if "before" in arrays:
            name = "girsanov"
            arrays.pop("given", None)  # There is one boundary, and these draws all reach it.
        elif task.route.is_closed and not (arrays or method.options):
            name = "lines"
        elif "given" in arrays or _obstacle(task, "clock"):
            name = "inversion"
            if method.options:
                raise ValueError("these draws come from the solver: set accuracy, not tolerance")
        else:
            name = "clock"
    if obstacle := _obstacle(task, name):
        subject = "before=" if method.name == "auto" else f"method {name!r}"
        raise ValueError(f"{subject} needs {obstacle}")
    if "before" in arrays and task.model.varies:
        raise ValueError(
            "before= needs a process with no sv and no sx0. Give that time as the horizon, and "
            f"draw with given={int(task.model.mirrored)}"
        )
    if "before" in arrays and dict(method.options).get("slices", 1) > 1:
        raise ValueError("before= is of the whole passage, so it cannot be cut into slices")
    arrays.update(arrays.pop("bounds", {}))
    return method._replace(name=name), arrays
