"""Lanes that share a set of parameters, for kernels that prepare something for each set."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.numerics.lanes import as_leading_lanes, lane_shape, with_rank
from jaxfpt.numerics.settings import custom_vmap

T = TypeVar("T")


class Layout(NamedTuple):
    """Lanes as `[set, lane within it]`."""

    shape: tuple[int, ...]
    order: tuple[int, ...]  # of the axes: first those along which the parameters vary
    sets: int
    each: int

    @classmethod
    def of(cls, parameters: object, others: object) -> "Layout":
        shape, own = lane_shape(parameters, others), lane_shape(parameters)
        own = (1,) * (len(shape) - len(own)) + own
        order = tuple(sorted(range(len(shape)), key=lambda axis: own[axis] == 1))
        each = math.prod(length for length, size in zip(shape, own, strict=True) if size == 1)
        return cls(shape, order, math.prod(own), each)

    def _arrange(self, x: Array, kept: np.ndarray | bool) -> Array:
        x = with_rank(jnp.asarray(x), len(self.shape))
        whole = np.where(kept, self.shape, 1).astype(int)
        return jnp.broadcast_to(x, tuple(whole)).transpose(self.order).reshape(self.sets, -1)

    def by_lane(self, tree: T) -> T:
        """Each leaf as `[set, lane]`, or as a scalar if it is one."""
        return jax.tree.map(
            lambda x: jnp.reshape(x, ()) if jnp.size(x) == 1 else self._arrange(x, True), tree
        )

    def by_set(self, tree: T) -> T:
        """Each of the parameters' leaves as `[set, 1]`, or as a scalar if it is one."""
        own = lane_shape(tree)
        kept = np.array((1,) * (len(self.shape) - len(own)) + own) > 1
        return jax.tree.map(
            lambda x: jnp.reshape(x, ()) if jnp.size(x) == 1 else self._arrange(x, kept), tree
        )

    def restore(self, x: Array) -> Array:
        """The inverse of `by_lane`. Any further axes stay at the end."""
        x = x.reshape(*(self.shape[axis] for axis in self.order), *x.shape[2:])
        return x.transpose(*np.argsort(self.order).tolist(), *range(len(self.shape), x.ndim))


def across_vmap(kernel: Callable[..., T]) -> Callable[..., T]:
    """As `lanewise`, for a kernel whose first argument is read whole by every lane."""

    @custom_vmap
    def call(shared: object, *args: object) -> T:
        return kernel(shared, *args)

    @call.def_vmap
    def _(size: int, batched: list[object], shared: object, *args: object) -> tuple[T, object]:
        def member(i: Array) -> T:
            return call(*jax.tree.map(lambda x, b: x[i] if b else x, [shared, *args], batched))

        if any(jax.tree.leaves(batched[0])):
            result = lax.map(member, jnp.arange(size))
        else:
            result = call(shared, *as_leading_lanes(size, batched[1:], args))
        return result, jax.tree.map(lambda _: True, result)

    return call
