"""Sampling a `DDM`: what varies across trials, the way to each method, and back to its units."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt._checks import POSITIVE, Range, float_type, valid_choice
from jaxfpt._xla import fixed_blocks
from jaxfpt._xla.lanes import LARGE_BLOCK, in_blocks, lane_shape, patch
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend.protocol import Cost, Passage, Paths, direct_cost
from jaxfpt.numerics.roots import not_differentiable
from jaxfpt.numerics.streams import Streams, normal_pair, open_streams, uniforms
from jaxfpt.processes.methods import GIVEN, STEPPING, STEPS, Method, number, whole, word
from jaxfpt.processes.wiener import pathwise, unit_law
from jaxfpt.processes.wiener.law import Parameters, WienerLaw, as_floats, checked_law
from jaxfpt.processes.wiener.samplers import intervals, inverse_gaussian, inversion, stepping
from jaxfpt.processes.wiener.unit import Unit, both_choices

METHODS = {
    "auto": GIVEN,
    "rejection": {
        **GIVEN,
        "proposal": word(intervals.PROPOSALS),
        "drift_threshold": number(Range(0, math.inf, includes_low=True, includes_high=True)),
        "time_threshold": number(Range(*intervals.SWITCH_LIMITS)),
    },
    "exponential": GIVEN,
    "inversion": {**GIVEN, "grid": whole(2, 10**8)},
    "table": GIVEN,
    "random_walk": STEPS,
    "euler": {**STEPS, "correction": word(tuple(stepping.OUTWARD))},
}


# The samplers count up from position 0 of each stream; what varies across trials starts here.
_ACROSS_TRIALS = 2**31 - 8

# A table costs about as much as this many draws by rejection.
_DRAWS_PER_TABLE = 2000

# The blocks of a plain call. A large one of rejections is the most that their loop takes at once.
_LOOK_UPS = fixed_blocks.Blocks(2**13, 2**13, 0, 10**6)
_REJECTIONS = fixed_blocks.Blocks(1024, 25_000, 2**17)
# Each block of steps waits for its slowest path, so many paths are better stepped as one.
_STEPS = fixed_blocks.Blocks(256, 256, math.inf, 2**12)

DEFAULT_MAX_STEPS = 10_000_000


def _for_each_trial(streams: Streams, parameters: Parameters) -> WienerLaw:
    """Each trial's own problem, with no variability left in it."""
    radius, angle, start, delay = uniforms(streams, _ACROSS_TRIALS, 4, parameters.v.dtype)
    v, a, w, t0, sv, sw, st0, sigma, d = parameters
    if sv is not None:
        v = v + sv * normal_pair(radius, angle)[0]
    if sw is not None:
        w = w + sw * (start - 0.5)
    if st0 is not None:
        t0 = t0 + st0 * delay
    return checked_law(Parameters(v, a, w, t0, None, None, None, sigma, d))[0]


def _direct(signed: Array) -> tuple[Array, Cost]:
    return signed, direct_cost(signed.shape)


def _chance(unit: Unit, given: Array | None) -> Array:
    if given is not None:
        return given.astype(unit.drift.dtype)
    return jnp.exp(unit_law.log_probability(unit, jnp.array(True)))


def _suits_a_table(parameters: Parameters, shape: tuple[int, ...]) -> bool:
    """Whether `"auto"` uses tables, which are fast once built but slow to build and to compile.

    Only the shapes in this one call count, so that `vmap` gives the draws of a loop.
    """
    v, a, w, _, sv, sw, _, sigma, _ = parameters
    sets, draws = math.prod(lane_shape(v, a, w, sv, sw, sigma)), math.prod(shape)
    if draws < max(sets, 1) * _DRAWS_PER_TABLE or (sets > 1 and draws < fixed_blocks.LARGE_GRID):
        return False
    known = (x for x in (sv, sw) if x is not None and not is_traced(x))
    return not any(np.all(np.asarray(x) > 0) for x in known)


def _tabulated_unless_varying(streams: Streams, whole: Unit, own: Unit) -> tuple[Array, Cost]:
    """From tables where the drift and the start do not vary across trials, else by rejection."""
    shared = Unit(whole.drift, whole.start)

    def by_inversion() -> tuple[Array, Cost]:
        return _direct(inversion.sample_shared(streams, shared, _chance(shared, None)))

    variabilities = [x for x in (whole.drift_variance, whole.start_range) if x is not None]
    if not variabilities:
        return by_inversion()
    # A traced variability may still be zero, and then the draws must be those of a concrete zero.
    steady = jnp.asarray(sum(variabilities)) == 0
    blank = _direct(jnp.zeros(streams.lane.shape, own.drift.dtype))
    by_rejection = partial(inverse_gaussian.sample, streams, own)
    return patch(~steady, by_rejection, patch(steady, by_inversion, blank))


def _stepper(method: Method) -> tuple[stepping.Stepper, int]:
    options = dict(method.options)
    max_steps = options.pop("max_steps", DEFAULT_MAX_STEPS)
    return (stepping.euler if method.name == "euler" else stepping.random_walk)(
        **options
    ), max_steps


def _unit_step(dt: Array, scaled: WienerLaw) -> tuple[Array, Array]:
    valid = POSITIVE.holds(dt)
    return jnp.where(valid, dt / scaled.scale, 1), valid


def _passage(signed: Array, u: Array, own: WienerLaw, valid: Array) -> Passage:
    upper = ~jnp.signbit(signed)
    time = jnp.where(valid, own.onset(upper) + own.scale * u, jnp.nan)
    return Passage(time, upper.astype(jnp.int32))


class _Route(NamedTuple):
    """What is compiled into a sampler."""

    method: Method
    suits_a_table: bool
    with_cost: bool


def _draw(
    route: _Route,
    streams: Streams,
    tables: Array | None,
    parameters: Parameters,
    dt: Any,
    given: Any,
) -> tuple[Passage, Cost | None]:
    """A passage from each stream. `tables` are those of the only set, if they are built already."""
    method, (parameters, dt) = route.method, as_floats(parameters, dt)
    own, (whole, valid) = _for_each_trial(streams, parameters), checked_law(parameters)
    options = dict(method.options)
    unit, marginal = own.unit, whole.unit._replace(delay_range=None)
    if given is not None:
        valid, given = valid & valid_choice(given), given == 1
    # Knowing the choice changes the law of the drift and the start, so they cannot be drawn first.
    # A grid, too, is of the law with them averaged out.
    if given is not None or "grid" in options:
        unit = marginal
    fixed = jax.lax.stop_gradient(unit)

    if tables is not None:
        chance, only = _chance(jax.lax.stop_gradient(marginal), given), jnp.int32(0)
        look_up = partial(inversion.from_finer_tables, tables)
        signed, cost = _direct(in_blocks(look_up, streams, chance, only, block=LARGE_BLOCK))
    elif method.name in STEPPING:
        dt, usable = _unit_step(dt, own)
        stepper, max_steps = _stepper(method)
        signed, cost = stepping.sample(stepper, streams, unit, dt, max_steps)
        valid = valid & usable
    elif method.name in ("rejection", "exponential"):
        if unit.drift_variance is not None or unit.start_range is not None:
            raise ValueError("with sv or sw, given= needs method 'auto' or 'inversion'")
        sampler = (
            intervals.sample_series if method.name == "rejection" else intervals.sample_exponential
        )
        signed, cost = sampler(streams, fixed, given, **options)  # type: ignore[operator]
    elif "grid" in options:
        signed, cost = _direct(
            inversion.sample_on_grid(streams, fixed, _chance(fixed, given), **options)
        )
    elif method.name == "inversion":
        signed, cost = _direct(inversion.sample(streams, fixed, _chance(fixed, given)))
    elif given is not None or method.name == "table":
        signed, cost = _direct(inversion.sample_shared(streams, fixed, _chance(fixed, given)))
    elif route.suits_a_table:
        signed, cost = _tabulated_unless_varying(streams, jax.lax.stop_gradient(marginal), fixed)
    else:
        signed, cost = inverse_gaussian.sample(streams, fixed)

    u = jnp.abs(signed)
    if method.name in STEPPING or "grid" in options:
        passage = _passage(signed, not_differentiable(u, unit), own, valid)
    elif own.d is None or given is not None:
        passage = _passage(signed, pathwise.differentiable(u, unit, given), own, valid)
    else:
        time, choice = _passage(signed, u, own, valid)
        passage = Passage(pathwise.differentiable_times(time, own), choice)
    return passage, cost if route.with_cost else None


@partial(jax.jit, static_argnums=(0, 1))
def _sample_whole(
    route: _Route, shape: tuple[int, ...], key: Array, tables: Array | None, *arguments: Any
) -> tuple[Passage, Cost | None]:
    return _draw(route, open_streams(key, shape), tables, *arguments)


def _sample_block(
    route: _Route, key: Array, tables: Array | None, arguments: tuple[Any, ...], lanes: Array
) -> tuple[Passage, Cost | None]:
    return _draw(route, open_streams(key, ())._replace(lane=lanes), tables, *arguments)


@jax.jit
def _tables(v: Array, a: Array, w: Array, sigma: Array) -> Array:
    unit = checked_law(Parameters(v, a, w, jnp.zeros_like(v), None, None, None, sigma))[0].unit
    return inversion.finer_tables(unit)


def _tables_of_one_set(parameters: Parameters) -> Array | None:
    """If there is one fixed drift and start, its tables, by a program that all shapes share."""
    numbers = parameters.v, parameters.a, parameters.w, parameters.sigma
    if parameters.sv is not None or parameters.sw is not None or math.prod(lane_shape(numbers)) > 1:
        return None
    return _tables(*(np.asarray(x, float_type(parameters)).reshape(()) for x in numbers))


def _blocks(route: _Route, parameters: Parameters, given: Any) -> fixed_blocks.Blocks:
    """The blocks that suit a plain call."""
    name, varies = route.method.name, parameters.sv is not None or parameters.sw is not None
    if route.suits_a_table:
        return _LOOK_UPS
    if name in STEPPING:
        return _STEPS
    if name in ("inversion", "table") or (name == "auto" and given is not None):
        return fixed_blocks.HEAVY if varies and given is not None else fixed_blocks.MEDIUM
    return _REJECTIONS


def sample(
    key: Array,
    parameters: Parameters,
    dt: Any,
    given: Any,
    shape: tuple[int, ...],
    method: Method,
    with_cost: bool,
) -> tuple[Passage, Any]:
    """Draw passages, and their `Cost` if it is asked for."""
    suits_a_table = method.name in ("auto", "table") and _suits_a_table(parameters, shape)
    route, arguments = _Route(method, suits_a_table, with_cost), (parameters, dt, given)
    has_grid = "grid" in dict(method.options)
    is_looked_up = suits_a_table and not has_grid and fixed_blocks.is_plain(key, arguments)
    tables = _tables_of_one_set(parameters) if is_looked_up else None
    whole = partial(_sample_whole, route, shape, key, tables, *arguments)
    # Each block would build a grid, or the tables of several sets, all over again.
    if has_grid or (suits_a_table and tables is None):
        return whole()
    return fixed_blocks.in_fixed_blocks(
        _sample_block,
        arguments,
        otherwise=whole,
        dtype=float_type(parameters, dt),
        blocks=_blocks(route, parameters, given),
        static=(route,),
        shared=(key, tables),
        shape=shape,
    )


@partial(jax.jit, static_argnames=("shape", "method", "count"))
def paths(
    key: Array, parameters: Parameters, dt: Any, shape: tuple[int, ...], method: Method, count: int
) -> Paths:
    """Record `count` steps of the draws that `sample` makes."""
    parameters, dt = as_floats(parameters, dt)
    streams = open_streams(key, shape)
    own, valid = _for_each_trial(streams, parameters), checked_law(parameters)[1]
    signed, positions = stepping.paths(
        _stepper(method)[0], streams, own.unit, dt / own.scale, count
    )
    positions = not_differentiable(positions, own.unit)
    positions = jnp.where(valid[..., None], parameters.a[..., None] * positions, jnp.nan)
    passage = _passage(signed, not_differentiable(jnp.abs(signed), own.unit), own, valid)
    return Paths(dt * jnp.arange(count + 1, dtype=dt.dtype), positions, passage)


@partial(jax.jit, static_argnames="shape")
def both_outcomes(
    key: Array, parameters: Parameters, shape: tuple[int, ...]
) -> tuple[Passage, Array]:
    """For each trial, a passage at each boundary on a leading axis, and their probabilities."""
    (parameters,) = as_floats(parameters)
    streams = open_streams(key, shape)
    own, valid = _for_each_trial(streams, parameters), checked_law(parameters)[1]
    upper = both_choices(len(shape))
    fixed = jax.lax.stop_gradient(own.unit)
    signed = inversion.sample_shared(streams, fixed, _chance(fixed, upper))
    u = pathwise.differentiable(jnp.abs(signed), own.unit, upper)
    chance = jnp.where(valid, jnp.exp(unit_law.log_probability(own.unit, upper)), jnp.nan)
    return _passage(signed, u, own, valid), jnp.broadcast_to(chance, u.shape)
