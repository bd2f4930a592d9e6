"""The methods of a Gaussian process: their options and limits, and which one draws each lane."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt import _checks
from jaxfpt._xla.capture import attach, detach
from jaxfpt._xla.lanes import across_vmap
from jaxfpt._xla.settings import custom_jvp
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend.protocol import Passage, Paths
from jaxfpt.numerics.streams import Streams
from jaxfpt.processes import methods
from jaxfpt.processes.gaussian import buffers, davies_harte, limits
from jaxfpt.processes.gaussian.buffers import Plan
from jaxfpt.processes.gaussian.covariance import Fractional, deepest_ever
from jaxfpt.processes.gaussian.observables import PathDraw, Query, blank, on_lattice

# A flag for each lane, or one for them all.
_Mask = Array | np.ndarray | np.bool_

# The levels by default, unless a question needs more.
_LEVELS = 16
_DEFAULTS = Plan(levels=_LEVELS, tolerance=1e-9, buffer=4096, max_points=16384)

_GRID = {"levels": methods.whole(1, 1000)}
_BISECTION = {
    **_GRID,
    "tolerance": methods.number(_checks.Range(1e-30, 0.1, includes_low=True, includes_high=True)),
    **dict.fromkeys(("buffer", "max_points"), methods.whole(8, 40_000)),
}
_METHODS = {"auto": _BISECTION, "bisection": _BISECTION, "davies_harte": _GRID}


def default_levels(query: Query, check: Callable[[int], object]) -> tuple[int, _Mask]:
    """Enough levels to make the bias of the grid negligible, and the lanes in which it is so.

    `check` raises an error for levels that are out of reach. Traced parameters cannot change the
    size of a program, so some of their lanes may need more.
    """
    needed, dtype = limits.levels_needed(query), query.horizon.dtype
    if is_traced(needed):
        return _LEVELS, needed <= _LEVELS
    # Rounding hides the finest levels of a smooth process, which has no need of them.
    _, deepest = query.covariance.depth(dtype)
    levels = int(np.max(needed, initial=max(np.min(deepest, initial=_LEVELS), 1)))
    try:
        check(levels)
    except ValueError as error:
        raise ValueError(
            f"this needs {levels} levels or more, since a coarser grid misses enough of the path "
            f"to bias the answer. But {error}. A shorter horizon or a further boundary needs fewer "
            "levels, and giving levels= accepts the bias of that grid"
        ) from None
    return levels, np.True_


def parse(query: Query, method: str, options: dict[str, Any]) -> tuple[str, Plan, _Mask]:
    """The method and its options, and the lanes that these can draw."""
    parsed, _ = methods.parse(_METHODS, method, options)
    if not isinstance(query.covariance, Fractional):
        if method == "davies_harte":
            raise ValueError("method 'davies_harte' needs a FractionalBrownian. Use 'bisection'")
        method = "bisection"
    plan = _DEFAULTS._replace(**dict(parsed.options))
    if "levels" in dict(parsed.options):
        return method, plan, np.True_
    levels, is_fine = default_levels(
        query, lambda levels: routes(method, plan._replace(levels=levels), query)
    )
    return method, plan._replace(levels=levels), is_fine


def check_grid(steps: int, dtype: np.dtype) -> None:
    if steps > 2 ** (most := limits.deepest_grid(dtype)):
        cause = "take too much memory" if dtype == np.float64 else "lose accuracy without float64"
        raise ValueError(
            f"a grid of {steps} steps would {cause}: the limit in {dtype} is 2^{most}, or {most} "
            "levels. Method 'bisection' needs no grid"
        )


def _refuse(plan: Plan, query: Query, hurst: float) -> None:
    """Raise the error that says how many levels bisection can reach within `max_points`."""
    counts = (
        limits.points(query.observable, hurst, plan.tolerance, k + 1) for k in range(plan.levels)
    )
    feasible = [limits.is_feasible(x, k + 1, plan.max_points) for k, x in enumerate(counts)]
    grid = f"; or use 'davies_harte', up to {limits.deepest_grid(query.horizon.dtype)} levels"
    raise ValueError(
        f"bisection would need too many points at {plan.levels} levels with a Hurst exponent of "
        f"{hurst:.3g}: the limit is {sum(feasible)} levels within max_points={plan.max_points}. "
        f"Raise that or tolerance{grid if isinstance(query.covariance, Fractional) else ''}"
    )


def routes(method: str, plan: Plan, query: Query) -> tuple[_Mask, _Mask]:
    """The lanes to draw on a grid, and by bisection. A traced lane past a limit is in neither."""
    dtype, levels = query.horizon.dtype, plan.levels
    if method == "davies_harte":
        check_grid(2**levels, dtype)
        return np.True_, np.False_
    hurst, deepest = query.covariance.depth(dtype)
    most = deepest_ever(dtype) if is_traced(deepest) else np.min(deepest, initial=99)
    if levels > most:
        cure = "" if dtype == np.float64 else ". For more, turn on jax_enable_x64"
        raise ValueError(
            f"levels must be at most {most:.0f} for this process in {dtype}, or rounding would "
            f"hide the finest of them, but is {levels}{cure}"
        )
    count = limits.points(query.observable, hurst, plan.tolerance, levels)
    feasible = limits.is_feasible(count, levels, plan.max_points)
    grid: _Mask = np.False_
    if method == "auto" and limits.grid_is_affordable(levels, dtype):
        grid = limits.grid_is_faster(count, levels) | ~feasible
    if not is_traced(feasible) and not np.all(grid | feasible):
        _refuse(plan, query, np.min(hurst))
    supported = levels <= deepest
    # If no lane can take the grid, keep that a concrete False, so that the grid is not compiled.
    return grid if grid is np.False_ else grid & supported, ~grid & feasible & supported


def _path(query: Query, noise: Array) -> Array:
    """The whole path from noise of unit variance."""
    (hurst, size), steps = cast(Fractional, query.covariance), len(noise)
    walk = jnp.append(0, jnp.cumsum(noise)) * (size * float(steps) ** -hurst)
    return walk + query.mean(jnp.arange(steps + 1, dtype=noise.dtype) / steps)


def _read(query: Query, path: Array) -> PathDraw:
    reading = on_lattice(query.observable, path)
    time, value = (jnp.where(jnp.isfinite(path).all(), x, jnp.nan) for x in reading)
    return blank((), path.dtype)._replace(time=time, value=value, points=jnp.int32(len(path)))


@partial(jax.jit, static_argnums=0)
def _on_grid(levels: int, query: Query, streams: Streams, wanted: Array) -> PathDraw:
    def run(shared: Any, query: Query, streams: Streams, wanted: Array) -> PathDraw:
        def use(noise: Array, query: Query) -> PathDraw:
            query = attach(shared, query)
            return _read(query, _path(query, noise))

        hurst = cast(Fractional, query.covariance).hurst
        return davies_harte.each_noise(use, hurst, streams, query, 2**levels, wanted)

    return across_vmap(run)(*detach(query), streams, wanted)


def draw(method: str, plan: Plan, query: Query, streams: Streams, valid: _Mask) -> PathDraw:
    """A draw in each valid lane, with no derivative."""
    query = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, query)
    draws = blank(streams.lane.shape, query.horizon.dtype)
    kernels = partial(_on_grid, plan.levels), partial(buffers.draw, plan)
    for kernel, route in zip(kernels, routes(method, plan, query), strict=True):
        if streams.lane.size and (is_traced(route) or route.any()):
            wanted = route & valid
            draws = jax.tree.map(partial(jnp.where, wanted), kernel(query, streams, wanted), draws)
    return draws


@custom_jvp
def _without_slope(x: Array) -> Array:
    """`x` with a derivative of NaN. Raising would also stop the derivatives of the positions."""
    return x


_without_slope.defjvps(lambda tangent, _, __: tangent * jnp.nan)


@partial(jax.jit, static_argnums=0)
def paths(steps: int, query: Query, streams: Streams, valid: Array, is_fine: Array) -> Paths:
    """Differentiable paths; and their passages, which are NaN unless the grid `is_fine`."""
    (hurst, size), horizon = cast(Fractional, query.covariance), query.horizon
    covariance = Fractional(hurst, jnp.where(valid, size, jnp.nan))
    shared, query = detach(query._replace(covariance=covariance))

    def use(noise: Array, query: Query) -> tuple[Array, PathDraw]:
        query = attach(shared, query)
        path = _path(query, noise)
        return path, _read(query, path)

    position, draws = davies_harte.each_noise(use, hurst, streams, query, steps)
    time = _without_slope(jnp.where(is_fine, draws.time * horizon, jnp.nan))
    passage = Passage(time, (draws.value == 1).astype(jnp.int32))
    times = horizon[..., None] * (jnp.arange(steps + 1, dtype=size.dtype) / steps)
    return Paths(times, position, passage)
