"""What the kernels of `Staged` share: a flat list of lanes, each of which reads a row of stages."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla.lanes import as_leading_lanes, lane_shape
from jaxfpt._xla.settings import custom_vmap

T = TypeVar("T")


class Stages(NamedTuple):
    """The drift and the onset of each stage, along the last axis. Their shapes are the same."""

    v: Array
    onsets: Array


class Lane(NamedTuple):
    """A question about the lower boundary, at unit noise. For the upper one it is mirrored."""

    time: Array
    since: Array  # where an integral over time begins
    a: Array  # the distance between the boundaries at time 0, over the noise
    w: Array
    rate: Array
    gain: Array  # turns `v` into the drift: one over the noise, negated in a mirrored lane


class StageRange(NamedTuple):
    """The stages that a lane passes through.

    Stage `k` begins at `onsets[row, k]`. The `last` one has the drift `v[row, final]`, and `final`
    is the later index if that stage is repeated, as it is in a padded series.
    """

    row: Array
    last: Array
    final: Array


class Slopes(NamedTuple):
    """The derivatives of each lane's result."""

    stages: Stages
    lane: Lane


def span_until(stages: Stages, time: Array) -> StageRange:
    """The stages that have begun before a positive time. Rows are numbered as if flattened."""
    sets = stages.onsets.shape[:-1]
    begun = stages.onsets < time[..., None]
    # A stage of no length still counts if its drift differs, since its onset then has a slope.
    is_new = (jnp.diff(stages.onsets) != 0) | (jnp.diff(stages.v) != 0)
    later = jnp.arange(1, stages.v.shape[-1], dtype=jnp.int32)
    return StageRange(
        jnp.arange(math.prod(sets), dtype=jnp.int32).reshape(sets),
        jnp.where(begun[..., 1:] & is_new, later, 0).max(-1, initial=0),
        jnp.maximum(begun.sum(-1, dtype=jnp.int32) - 1, 0),
    )


def entry(table: Array, row: Array, stage: Array | int) -> Array:
    """`table[row, stage]`, or the nearest entry if there is none."""
    return table.at[row, stage].get(mode="clip", wrap_negative_indices=False)


def over_lanes(kernel: Callable[..., T]) -> Callable[..., T]:
    """Let `kernel(stages, span, *lanes)`, written for flat arrays, broadcast and be mapped.

    The kernel's loops are as long as its lanes need, so `vmap` must give it more lanes, and not
    run each loop for all of them.
    """

    @custom_vmap
    def call(stages: Stages, *lanes: Any) -> T:
        shape = lane_shape(lanes)
        tables = Stages(*(x.reshape(-1, x.shape[-1]) for x in stages))
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), lanes)
        if not math.prod(shape):
            tables = Stages(*(jnp.zeros((1, x.shape[-1]), x.dtype) for x in stages))
            one = jax.tree.map(lambda x: jnp.zeros(1, x.dtype), flat)
            kinds = jax.eval_shape(kernel, tables, *one)
            return jax.tree.map(lambda x: jnp.zeros(shape + x.shape[1:], x.dtype), kinds)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), kernel(tables, *flat))

    @call.def_vmap
    def _(size: int, batched: list[Any], stages: Stages, *lanes: Any) -> tuple[T, Any]:
        span, *others = as_leading_lanes(size, batched[1:], lanes)
        rank = max(
            x.ndim - mapped
            for x, mapped in zip(*map(jax.tree.leaves, (lanes, batched[1:])), strict=True)
        )
        member = jnp.arange(size, dtype=jnp.int32).reshape(size, *(1,) * rank)
        rows = 0
        if any(batched[0]):
            stages = Stages._make(
                x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
                for x, is_mapped in zip(stages, batched[0], strict=True)
            )
            rows = math.prod(stages.v.shape[1:-1])
        result = call(stages, span._replace(row=span.row + member * rows), *others)
        return result, jax.tree.map(lambda _: True, result)

    return call
