"""The fields of a `Diffusion`: their checks, and the model that the kernels get from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfpt import _checks
from jaxfpt._checks import NO_LOWER, NO_UPPER
from jaxfpt.diffusion import lines
from jaxfpt.diffusion.jumps import Jumps
from jaxfpt.diffusion.model import OUTSET, Model
from jaxfpt.diffusion.solver import MOST_NODES
from jaxfpt.extend import Parameter
from jaxfpt.numerics.capture import Function, capture, constant

_ARGUMENTS = {"drift": ("x", "t"), "noise": ("x", "t"), "upper": ("t",), "lower": ("t",)}
_NONE = {"upper": NO_UPPER, "lower": NO_LOWER}
_ACCURACIES = _checks.Range(1e-10, 0.01, includes_low=True, includes_high=True)
_MOST_REFINEMENTS = 3
# Rounding in float32 leaves errors of about a tenth of this.
_FLOAT32_ACCURACY = 1e-5


def _field(name: str, value: object, allowed: _checks.Range) -> Function | _checks.Real:
    if name in _ARGUMENTS and callable(value):
        return capture(name, value, _ARGUMENTS[name])
    value = _checks.as_numbers(name, value)
    plain = not _checks.is_traced(value) and not np.ndim(value)
    if plain and float(value) == _NONE.get(name):
        return _NONE[name]
    return _checks.owned(_checks.checked(name, value, allowed))


def choices(fields: dict[str, Any]) -> tuple[int, ...]:
    present = [name for name, none in _NONE.items() if fields[name] is not none]
    return tuple(sorted(int(name == "upper") for name in present if name != fields["reflect"]))


def _check_outset(fields: dict[str, Any]) -> None:
    """Check the start, the boundaries, the drift and the noise at time zero, unless traced."""

    def at_outset(name: str) -> np.ndarray | None:
        value, x0 = fields[name], fields["x0"]
        if isinstance(value, Function):
            return (
                None if _checks.is_traced(x0) else value.concrete(*(x0, OUTSET)[-len(value.uses) :])
            )
        return None if _checks.is_traced(value) else np.asarray(value)

    x0 = at_outset("x0")
    for name, sign, side in (("upper", 1, "below"), ("lower", -1, "above")):
        bound = at_outset(name)
        if bound is None or x0 is None or fields[name] is _NONE[name]:
            continue
        gap = sign * (_checks.checked(f"{name} at time 0", bound, _checks.REAL) - x0)
        if (outside := gap < 0 if name == fields["reflect"] else gap <= 0).any():
            raise ValueError(
                f"x0 must be {side} {name}, but is {_checks.first_offender(x0, outside)} where "
                f"{name} is {np.broadcast_to(bound, outside.shape)[outside][0]} at time 0"
            )
    for name, allowed in (("drift", _checks.REAL), ("noise", _checks.POSITIVE)):
        if (value := at_outset(name)) is not None:
            _checks.checked(f"{name} at x0 and time 0", value, allowed)


def checked(given: dict[str, Any], declared: dict[str, Parameter]) -> dict[str, Any]:
    """The fields, with each function captured."""
    fields: dict[str, Any] = {
        name: _field(name, given[name], own.allowed) for name, own in declared.items()
    }
    fields["jumps"] = Jumps.checked(given["jumps"])
    _checks.common_shape(**fields)
    reflect, nodes = given["reflect"], given["nodes"]
    fields["reflect"] = (
        None if reflect is None else _checks.one_of("reflect", reflect, tuple(_NONE))
    )
    fields["accuracy"] = _checks.plain_number("accuracy", given["accuracy"], _ACCURACIES)
    fields["nodes"] = None if nodes is None else _checks.count("nodes", nodes, 8, MOST_NODES)
    fields["refinements"] = _checks.count("refinements", given["refinements"], 0, _MOST_REFINEMENTS)
    fields["shortcuts"] = _checks.flag("shortcuts", given["shortcuts"])
    if reflect is not None and fields[reflect] is _NONE[reflect]:
        raise ValueError(f"reflect={reflect!r} needs that boundary: give a finite {reflect}")
    if not choices(fields):
        raise ValueError("there must be a boundary that absorbs: give a finite upper or lower")
    if _checks.can_refuse():
        _check_outset(fields)
    return fields


def has_straight_lines(fields: dict[str, Any]) -> bool:
    """Whether the law is closed, which takes a constant drift and noise as well."""
    varies = any(
        isinstance(fields[x], Function) and any(fields[x].uses) for x in ("drift", "noise")
    )
    bounds = [fields[name] for name, none in _NONE.items() if fields[name] is not none]
    return not varies and fields["reflect"] is None and lines.are_straight(bounds)


def model(fields: dict[str, Any], dtype: np.dtype) -> tuple[Model, jax.Array]:
    """The model in this precision, and `t0`."""
    if dtype == np.float32 and fields["accuracy"] < _FLOAT32_ACCURACY:
        raise ValueError(
            f"in float32, accuracy must be at least {_FLOAT32_ACCURACY:g}, but is "
            f"{fields['accuracy']:g}. Call jax.config.update('jax_enable_x64', True)"
        )

    def function(name: str) -> Function:
        value = fields[name]
        return value if isinstance(value, Function) else constant(value, len(_ARGUMENTS[name]))

    def real(value: _checks.Real) -> Any:
        # A concrete value stays in NumPy, and becomes a JAX array on entering a kernel.
        return (jnp if isinstance(value, jax.Array) else np).asarray(value, dtype)

    mirrored = choices(fields) == (1,)
    near, far = ("upper", "lower") if mirrored else ("lower", "upper")
    drift, noise, near_bound = map(function, ("drift", "noise", near))
    far_bound = None if fields[far] is _NONE[far] else function(far)
    reflects = fields["reflect"] is not None
    x0, horizon, t0 = (real(fields[name]) for name in ("x0", "horizon", "t0"))
    jumps = tuple(map(real, fields["jumps"]))
    return Model(drift, noise, near_bound, far_bound, x0, horizon, jumps, mirrored, reflects), t0
