"""What the samplers of a diffusion share: their result, and work on each set of parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla.capture import attach, detach
from jaxfpt._xla.lanes import Layout, across_vmap, in_blocks, lane_shape
from jaxfpt.extend.protocol import Cost
from jaxfpt.numerics.streams import Streams
from jaxfpt.processes.diffusion.faults import Fault
from jaxfpt.processes.diffusion.model import Model

T = TypeVar("T")
Tables = TypeVar("Tables")

# The cap on the rounds of an exact draw. Each uses at most 8 positions of a stream.
MAX_ROUNDS = 1_000_000

# Sets are prepared this many at a time, unless that makes more lanes than this.
_SETS, _LANES = 512, 25_000


class Draws(NamedTuple):
    """Times without `t0`: infinite past the horizon, and NaN past a cap."""

    time: Array
    at_far: Array
    cost: Cost
    fault: Array


class Sets(NamedTuple):
    """Parameters that broadcast against the lanes. `shared` is what each reads whole."""

    shared: object
    model: Model
    options: Any

    def each(self, prepare: Callable[[Model, Any], tuple[T, Tables]]) -> tuple[Array, T, Tables]:
        """Each set's number, the scalars that `prepare` gives for it, and the stacked tables."""
        shape = lane_shape(self.model, self.options)
        flat = jax.tree.map(
            lambda x: jnp.broadcast_to(x, shape).ravel(), (self.model, self.options)
        )
        scalars, tables = jax.vmap(lambda x, y: prepare(attach(self.shared, x), y))(*flat)
        which = jnp.arange(flat[0].horizon.size, dtype=jnp.int32)
        which, scalars = jax.tree.map(lambda x: x.reshape(shape), (which, scalars))
        return which, scalars, tables


def draw(
    sampler: Callable[[Sets, Streams], Draws], model: Model, options: object, streams: Streams
) -> Draws:
    """Run a sampler in blocks that reach across `vmap`."""

    def run(shared: object, parameters: tuple[Model, object], streams: Streams) -> Draws:
        layout = Layout.of(parameters, streams)
        lanes = layout.by_lane(streams)
        draws = in_blocks(
            lambda parameters, streams: sampler(Sets(shared, *parameters), streams),
            layout.by_set(parameters),
            lanes._replace(lane=jnp.broadcast_to(lanes.lane, (layout.sets, layout.each))),
            block=min(_LANES, _SETS * layout.each),
        )
        # Draws that did not meet a broken bound are as wrong as those that did.
        broken = jnp.any(draws.fault == Fault.BOUND, axis=1, keepdims=True)
        time = jnp.where(broken | (draws.fault > 0), jnp.nan, draws.time)
        return jax.tree.map(layout.restore, draws._replace(time=time))

    shared, model = detach(model)
    return across_vmap(run)(*lax.stop_gradient((shared, (model, options))), streams)


def by_horizon(model: Model, time: Array) -> Array:
    return jnp.where(time > model.horizon, jnp.inf, time)
