"""The fields of a `Diffusion`: their checks, and the model that the kernels get from them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfpt import _checks
from jaxfpt._checks import ABSENT, NO_LOWER, NO_UPPER
from jaxfpt._xla.capture import Function, capture, constant
from jaxfpt._xla.tracing import is_traced
from jaxfpt.delays.delayed import checked_delay
from jaxfpt.delays.distributions import Delay, Uniform
from jaxfpt.extend import Parameter
from jaxfpt.processes.diffusion import linear_boundaries
from jaxfpt.processes.diffusion.jumps import Jumps
from jaxfpt.processes.diffusion.model import OUTSET, Model, start_rounding
from jaxfpt.processes.diffusion.solver import tilting
from jaxfpt.processes.diffusion.solver.solve import MOST_NODES

_ARGUMENTS = {"drift": ("x", "t"), "noise": ("x", "t"), "upper": ("t",), "lower": ("t",)}
_NONE = {"upper": NO_UPPER, "lower": NO_LOWER}
# At these values a variability is left out of the code.
_OPTIONAL = dict.fromkeys(("sv", "sx0", "st0"), ABSENT)
_ACCURACIES = _checks.Range(1e-10, 0.01, includes_low=True, includes_high=True)
_MOST_REFINEMENTS = 3
# A `Uniform` that is built from this structure skips its checks, and records no parameters.
_UNIFORM = jax.tree.structure(Uniform(0.0, 0.0))
# Rounding in float32 leaves errors of about a tenth of this.
_FLOAT32_ACCURACY = 1e-5


def _field(name: str, value: object, allowed: _checks.Range) -> Function | _checks.Real | None:
    if name in _ARGUMENTS and callable(value):
        return capture(name, value, _ARGUMENTS[name])
    if value is None and name == "start_shape":
        return None
    value = _checks.as_numbers(name, value)
    plain = not is_traced(value) and not np.ndim(value)
    if plain and float(value) == (none := {**_NONE, **_OPTIONAL}.get(name)):
        return none
    return _checks.owned(_checks.checked(name, value, allowed))


def choices(fields: dict[str, Any]) -> tuple[int, ...]:
    present = [name for name, none in _NONE.items() if fields[name] is not none]
    return tuple(sorted(int(name == "upper") for name in present if name != fields["reflect"]))


def _check_range(
    name: str, gap: np.ndarray, x0: np.ndarray, sx0: np.ndarray, may_touch: bool
) -> None:
    """Check that a range of starts keeps within the `gap` from its middle to a boundary."""
    outside = sx0 / 2 > gap + start_rounding(x0, sx0) if may_touch else sx0 / 2 >= gap
    if outside.any():
        raise ValueError(
            f"the range of starts reaches the {name} boundary: sx0 is its whole width, and must be "
            f"under twice the distance from x0 to {name}, which is "
            f"{np.broadcast_to(gap, outside.shape)[outside][0]:g}, but is "
            f"{_checks.first_offender(sx0, outside)}"
        )


def _check_outset(fields: dict[str, Any]) -> None:
    """Check the start, the boundaries, the drift and the noise at time zero, unless traced."""

    def at_outset(name: str) -> np.ndarray | None:
        value, x0 = fields[name], fields["x0"]
        if isinstance(value, Function):
            return None if is_traced(x0) else value.concrete(*(x0, OUTSET)[-len(value.uses) :])
        return None if is_traced(value) else np.asarray(value)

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
        if (sx0 := at_outset("sx0")) is not None and fields["sx0"] is not ABSENT:
            _check_range(name, gap, x0, sx0, fields["start_shape"] is not None)
    for name, allowed in (("drift", _checks.REAL), ("noise", _checks.POSITIVE)):
        if (value := at_outset(name)) is not None:
            _checks.checked(f"{name} at x0 and time 0", value, allowed)


def checked(passed: dict[str, Any], declared: dict[str, Parameter]) -> dict[str, Any]:
    """The fields, with each function captured."""
    fields: dict[str, Any] = {
        name: _field(name, passed[name], x.allowed) for name, x in declared.items()
    }
    fields["delay"] = None if passed["delay"] is None else checked_delay(passed["delay"])
    if fields["delay"] is not None and fields["st0"] is not ABSENT:
        raise ValueError(
            "give st0 or delay, and not both. To add both, wrap the process in Delayed"
        )
    fields["jumps"] = Jumps.checked(passed["jumps"])
    if fields["start_shape"] is not None and passed["sx0"] is ABSENT:
        raise ValueError("start_shape is that of a range of starts, so give its width sx0 too")
    if fields["sx0"] is ABSENT:
        fields["start_shape"] = None
    _checks.common_shape(**fields)
    reflect, nodes = passed["reflect"], passed["nodes"]
    fields["reflect"] = (
        None if reflect is None else _checks.one_of("reflect", reflect, tuple(_NONE))
    )
    fields["accuracy"] = _checks.plain_number("accuracy", passed["accuracy"], _ACCURACIES)
    fields["nodes"] = None if nodes is None else _checks.count("nodes", nodes, 8, MOST_NODES)
    fields["refinements"] = _checks.count(
        "refinements", passed["refinements"], 0, _MOST_REFINEMENTS
    )
    fields["shortcuts"] = _checks.flag("shortcuts", passed["shortcuts"])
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
    is_mixed = fields["sx0"] is not ABSENT or (fields["sv"] is not ABSENT and len(bounds) == 1)
    return (
        not (varies or is_mixed)
        and fields["reflect"] is None
        and linear_boundaries.are_straight(bounds)
    )


def has_horizon(fields: dict[str, Any]) -> bool:
    horizon = fields["horizon"]
    return is_traced(horizon) or bool(np.any(np.asarray(horizon) < np.inf))


def delay(fields: dict[str, Any]) -> Delay | None:
    """The non-decision time beyond `t0`, if it varies across trials."""
    if fields["st0"] is ABSENT:
        return fields["delay"]
    return jax.tree.unflatten(_UNIFORM, [0.0, fields["st0"]])


def model(fields: dict[str, Any], dtype: np.dtype) -> tuple[Model, jax.Array, Delay | None]:
    """The model in this precision, `t0`, and any further delay."""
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
    model = Model(drift, noise, near_bound, far_bound, x0, horizon, jumps, mirrored, reflects)
    if fields["sv"] is not ABSENT:
        # With a horizon, what is left by then would have to be known for every drift.
        factors_out = fields["shortcuts"] and tilting.is_even(model) and not has_horizon(fields)
        model = dataclasses.replace(model, sv=real(fields["sv"]), spread_factors_out=factors_out)
    if fields["sx0"] is not ABSENT:
        shape = jax.tree.map(real, fields["start_shape"])
        model = dataclasses.replace(model, sx0=real(fields["sx0"]), start_shape=shape)
    return model, t0, jax.tree.map(real, delay(fields))
