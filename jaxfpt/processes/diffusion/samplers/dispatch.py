"""Sampling a `Diffusion`: the options of each method, the choice among them, and their kernels."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt import _checks
from jaxfpt._checks import NOT_NEGATIVE, POSITIVE, valid_choice
from jaxfpt._xla import fixed_blocks
from jaxfpt._xla.capture import detach
from jaxfpt._xla.lanes import lane_shape, patch
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend.protocol import Cost, Passage, Paths, direct_cost
from jaxfpt.numerics.roots import not_differentiable
from jaxfpt.numerics.special import epsilon
from jaxfpt.numerics.streams import Streams, branch, gamma, normal_pair, open_streams, uniforms
from jaxfpt.processes import methods
from jaxfpt.processes.diffusion import evaluation, linear_boundaries
from jaxfpt.processes.diffusion.faults import is_coarse
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.samplers import clock, girsanov, inversion, piecewise, stepped
from jaxfpt.processes.diffusion.samplers.draws import Draws, Sets, draw
from jaxfpt.processes.diffusion.solver.solve import Resolution, negligible
from jaxfpt.processes.diffusion.task import Task
from jaxfpt.processes.methods import GIVEN, STEPPING, STEPS, Method, Option
from jaxfpt.processes.wiener.samplers.stepping import OUTWARD

# The probability of a path that goes so far from its only boundary as to be treated wrongly.
_DEFAULT_TOLERANCE = 1e-10

# The blocks of a plain call. Each surveys its process anew, and waits for its slowest path, so many
# draws are better made as one.
_OF_ONE_SET = fixed_blocks.Blocks(256, 256, math.inf, 2**12)
_OF_LINES = fixed_blocks.Blocks(1024, 25_000, 2**17)

# The branches of a lane's stream for what varies across trials. Samplers use branches from 0 up.
_DELAY, _TRIAL, *_BETA = range(2**30 - 4, 2**30)


def _bounds(name: str, value: object) -> dict[str, _checks.Real]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (low, high) around gamma, but is {value!r:.80}")
    low, high = (_checks.checked(name, x, _checks.REAL) for x in value)
    if not is_traced(low, high) and np.any(low > high):
        raise ValueError(f"{name} must be (low, high) in that order, but is {value!r:.80}")
    return {"low": low, "high": high}


_TOLERANCE = {"tolerance": methods.number(_checks.Range(0, 0.1, includes_high=True))}
_BEFORE = {"before": methods.array(_checks.POSITIVE)}

_METHODS = {
    "auto": {**GIVEN, **_BEFORE, **_TOLERANCE},
    "lines": {},
    "clock": _TOLERANCE,
    "girsanov": {
        "order": methods.word(girsanov.ORDERS),
        "shift": Option(_checks.flag),
        "slices": methods.whole(1, 10**4),
        "bounds": Option(_bounds, broadcasts=True),
        **_BEFORE,
        **_TOLERANCE,
    },
    "inversion": GIVEN,
    "piecewise": {"regions": methods.whole(2, 1000)},
    "euler": {**STEPS, "correction": methods.word(tuple(OUTWARD))},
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


def parse_method(task: Task, name: str, options: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
    """The checked method, with `"auto"` resolved, and its options that broadcast."""
    method, arrays = methods.parse(_METHODS, name, options)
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


def _refined(
    task: Task, sampler: Callable[..., Draws], model: Model, options: object, streams: Streams
) -> Draws:
    """Exact draws, each from the first of the task's levels whose survey resolves its set."""

    def at(level: Resolution) -> Draws:
        return draw(partial(sampler, cells=level.cells), model, options, streams)

    draws = at(task.levels[0])
    for level in task.levels[1:]:
        draws = patch(is_coarse(draws.fault), partial(at, level), draws)
    return draws


def _correction(method: Method) -> str | None:
    return dict(method.options).get("correction", "bridge") if method.name == "euler" else None


def _step(task: Task, dt: Array) -> tuple[Array, Array]:
    valid = POSITIVE.holds(dt)
    # An invalid lane takes one step to the horizon, or soon meets a boundary.
    return jnp.where(valid, dt, 1).astype(task.model.dtype), valid


def _delay(task: Task, streams: Streams) -> Array | float:
    """Each lane's draw of what the non-decision time has beyond `t0`, in a settled task."""
    if task.delay is None:
        return 0.0
    return task.delay.draw_excess(branch(streams, _DELAY), task.model.dtype)


def _of_each_trial(model: Model, streams: Streams) -> Model:
    """The model with a start and a drift drawn for each lane. An invalid lane gets no start."""
    if not model.varies:
        return model
    model, start, added = lax.stop_gradient(model), lax.stop_gradient(model.user_start), None
    radius, angle, place = uniforms(branch(streams, _TRIAL), 0, 3, model.dtype)
    if model.sv is not None:
        added = model.sv * normal_pair(radius, angle)[0]
    if model.start_shape is not None:
        shape = jnp.clip(jnp.nan_to_num(model.start_shape), 1, 1e12)
        first, second = (gamma(branch(streams, x), shape) for x in _BETA)
        margin = 16 * epsilon(place)
        place = jnp.clip(first / (first + second), margin, 1 - margin)
    if model.sx0 is not None:
        start += model.sx0 * (place - 0.5)
    return model.at(jnp.where(model.fault() > 0, jnp.nan, start), added)


def _passage(task: Task, t: Array, at_far: Array, valid: Array | bool) -> Passage:
    time = jnp.where(valid & NOT_NEGATIVE.holds(task.t0), task.t0 + t, jnp.nan)
    return Passage(time, task.model.choice(at_far))


_Drawn = tuple[tuple[Passage, Cost | None], Array]


def _draw(
    method: Method, with_cost: bool, task: Task, arrays: dict[str, Array], streams: Streams
) -> _Drawn:
    task, shape, options = task.settled(), streams.lane.shape, dict(method.options)
    # Inversion and the closed law draw from the mixture over trials. The rest follow one trial.
    is_mixed = method.name in ("inversion", "lines")
    model = task.model if is_mixed else _of_each_trial(task.model, streams)
    exact = {"tolerance": _DEFAULT_TOLERANCE, **options}
    valid: Array | bool = True
    at_far = None
    if method.name == "inversion":
        if "given" in arrays:
            at_far = model.at_far(arrays["given"])
            valid = valid_choice(arrays["given"]) & (model.two_ends | ~at_far)
            at_far &= model.two_ends
        p, pick = uniforms(streams, 0, 2, model.dtype)
        time, side, fault = inversion.invert(task, p, pick, at_far)
        draws = Draws(time, side, direct_cost(time.shape), fault)
    elif method.name == "lines":
        draws = linear_boundaries.draw(model, streams)
    elif method.name == "clock":
        draws = _refined(task, partial(clock.sample, **exact), model, None, streams)
    elif method.name == "girsanov":
        cast = {name: jnp.asarray(x, model.dtype) for name, x in arrays.items()}
        if (before := cast.get("before")) is not None:
            valid = POSITIVE.holds(before)
            before = jnp.where(valid, jnp.minimum(before, model.horizon), 1)
            task, at_far = task.until(before), jnp.zeros(shape, bool)
        limits = girsanov.Options(before=before, low=cast.get("low"), high=cast.get("high"))
        draws = _refined(task, partial(girsanov.sample, **exact), model, limits, streams)
    elif method.name == "piecewise":
        draws = draw(partial(piecewise.sample, **options), model, None, streams)
    else:
        dt, valid = _step(task, arrays["dt"])
        sampler = partial(stepped.sample, **{**options, "correction": _correction(method)})
        draws = draw(sampler, model, dt, streams)

    if method.name in (*STEPPING, "piecewise"):
        t = not_differentiable(draws.time, task.model)
    elif method.name == "lines":
        t = draws.time
    else:
        t = inversion.differentiable(task, draws.time, at_far)
    passage = _passage(task, t + _delay(task, streams), draws.at_far, valid)
    return (passage, draws.cost if with_cost else None), draws.fault


@partial(jax.jit, static_argnums=(0, 1, 2))
def _sample_whole(
    shape: tuple[int, ...],
    method: Method,
    with_cost: bool,
    key: Array,
    task: Task,
    arrays: dict[str, Array],
) -> _Drawn:
    return _draw(method, with_cost, task, arrays, open_streams(key, shape))


def _sample_block(
    method: Method, with_cost: bool, key: Array, task: Task, arrays: dict[str, Array], lanes: Array
) -> _Drawn:
    return _draw(method, with_cost, task, arrays, open_streams(key, ())._replace(lane=lanes))


def sample(
    task: Task,
    key: Array,
    arrays: dict[str, Array],
    shape: tuple[int, ...],
    method: Method,
    with_cost: bool,
) -> _Drawn:
    """Draw passages by a method other than `"auto"`. `arrays` are the options that broadcast."""
    whole = partial(_sample_whole, shape, method, with_cost, key, task, arrays)
    is_closed = method.name == "lines"
    if not is_closed and (task.sets or lane_shape(task.t0, task.delay, arrays)):
        return whole()
    # A closed law takes parameters for each lane. Otherwise every block reads the only set whole.
    per_lane, shared = ((task.unsolved(), arrays), ()) if is_closed else ((), (task, arrays))
    return fixed_blocks.in_fixed_blocks(
        _sample_block,
        *per_lane,
        otherwise=whole,
        dtype=task.model.dtype,
        blocks=_OF_LINES if is_closed else _OF_ONE_SET,
        static=(method, with_cost),
        shared=(key, *shared),
        shape=shape,
    )


@partial(jax.jit, static_argnames=("shape", "method", "count"))
def paths(
    task: Task, key: Array, dt: Array, shape: tuple[int, ...], method: Method, count: int
) -> tuple[Paths, Array]:
    """Record `count` steps of the draws that `sample` makes."""
    task, (dt, _), streams = task.settled(), _step(task, dt), open_streams(key, shape)
    sets = Sets(*detach(lax.stop_gradient(_of_each_trial(task.model, streams))), dt)
    draws, positions = stepped.paths(sets, streams, _correction(method), count)
    t, positions = (not_differentiable(x, task.model) for x in (draws.time, positions))
    times = dt * jnp.arange(count + 1, dtype=dt.dtype)
    passage = _passage(task, t + _delay(task, streams), draws.at_far, True)
    return Paths(times, positions, passage), draws.fault


@partial(jax.jit, static_argnames="shape")
def outcomes(task: Task, key: Array, shape: tuple[int, ...]) -> tuple[tuple[Passage, Array], Array]:
    """On a leading axis, a passage at each boundary, then none; and their chances."""
    model = task.model
    at_far = jnp.array([False, True][: 1 + model.two_ends]).reshape(-1, *(1,) * len(shape))
    task, streams = task.settled(), open_streams(key, shape)
    (p,), undelayed = uniforms(streams, 0, 1, model.dtype), dataclasses.replace(task, delay=None)
    time, fault = evaluation.quantile(undelayed, p, model.choice(at_far))
    time += _delay(task, streams)
    chance, _ = evaluation.cdf(undelayed, jnp.inf, model.choice(at_far))
    choice, chance = (jnp.broadcast_to(x, time.shape) for x in (model.choice(at_far), chance))
    # An infinite time of no weight could still turn a sum into NaN.
    never = 1 - chance.sum(0)
    possible = (model.horizon < jnp.inf) & (never > negligible(task.accuracy))
    last = jnp.where(possible, jnp.inf, time[0]), choice[0], never
    time, choice, chance = (
        jnp.concatenate([x, y[None]]) for x, y in zip((time, choice, chance), last, strict=True)
    )
    return (Passage(time, choice), chance), fault
