"""Running elementwise kernels over many lanes, by broadcasting and under `vmap` alike."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxfpt._xla import loops
from jaxfpt._xla.settings import custom_jvp, custom_vmap
from jaxfpt._xla.tracing import is_symbolic

T = TypeVar("T")

# XLA stores a kernel's intermediate values as whole arrays: at 10^6 lanes they are fresh pages of
# memory, which cost more than the arithmetic. Small blocks stay in cache and on one thread. Large
# ones keep several threads busy. Sizes in between pay for waking threads and gain nothing.
SMALL_BLOCK = 2048
LARGE_BLOCK = 2**16
# Under `vmap` of a derivative, blocks are held for every member at once: keep them a small part.
_FEWEST_LARGE_BLOCKS = 4
# A few hard lanes are gathered, and computed this many at a time.
_PATCH = 16
_ONLY_STORED = jax.checkpoint_policies.save_only_these_names("stored")


@custom_jvp
def once(x: Array) -> Array:
    """`x`, in a form that XLA computes once and does not rewrite.

    XLA copies any amount of cheap arithmetic into every loop that uses its result, and turns each
    product of `exp` into a new `exp`. It never copies a division, and cannot see through a select.
    The barrier alone would do in JAX 0.12, but 0.10 drops it before it fuses loops.
    """
    quotient = x / jnp.where(jnp.isnan(x), x, 1)
    return lax.optimization_barrier(jnp.where(jnp.isnan(quotient), jnp.nan, quotient))


once.defjvps(lambda tangent, _, __: tangent)


def stored(values: T) -> T:
    """Values so dear that reverse mode is to store them, and not compute them again in blocks."""
    return jax.tree.map(lambda x: checkpoint_name(x, "stored"), values)


def lane_shape(*trees: Any) -> tuple[int, ...]:
    """The shape that all the leaves broadcast to."""
    return jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(trees)))


def with_rank(x: Array, rank: int) -> Array:
    """`x` with leading axes of length 1, as broadcasting would add them."""
    return x.reshape((1,) * (rank - x.ndim) + x.shape)


def as_leading_lanes(size: int, batched: Any, args: Any) -> Any:
    """The arguments of a `vmap` rule, with the mapped axis in front of all their lanes."""
    leaves, tree = jax.tree.flatten(args)
    pairs = list(zip(leaves, jax.tree.leaves(batched), strict=True))
    rank = max(x.ndim - mapped for x, mapped in pairs)
    leaves = [
        x.reshape((size,) + (1,) * (rank + 1 - x.ndim) + x.shape[1:]) if mapped else x
        for x, mapped in pairs
    ]
    return jax.tree.unflatten(tree, leaves)


def lanewise(kernel: Callable[..., T]) -> Callable[..., T]:
    """Turn `vmap` of a broadcasting kernel into one call of it with a further leading axis."""

    @custom_vmap
    def call(*args: Any) -> T:
        shape = lane_shape(args)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), kernel(*args))

    @call.def_vmap
    def _(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        result = call(*as_leading_lanes(size, batched, args))
        return result, jax.tree.map(lambda _: True, result)

    return call


def in_blocks(kernel: Callable[..., T], *args: Any, block: int = SMALL_BLOCK) -> T:
    """`kernel(*args)`, at most `block` lanes at a time. Arguments are never broadcast in memory."""
    shape = lane_shape(args)
    if is_symbolic(shape) or math.prod(shape) <= block:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), kernel(*args))
    axis = next(i for i, length in enumerate(shape) if length > 1)
    length, rest = shape[axis], shape[axis + 1 :]
    count = _block_count(length, max(1, block // math.prod(rest)))
    rows = -(-length // count)
    leaves, tree = jax.tree.flatten(args)

    def split(x: Array) -> Array | None:
        x = with_rank(x, len(shape))
        if x.shape[axis] == 1:
            return None
        x = x.reshape(x.shape[axis:])
        if rows * count > length:
            x = jnp.concatenate([x, x[: rows * count - length]])
        return x.reshape(count, rows, *x.shape[1:])

    # Reverse mode computes each block again, which is cheaper than storing its intermediates.
    @partial(jax.checkpoint, prevent_cse=False, policy=_ONLY_STORED)
    def one(parts: list[Array | None]) -> T:
        merged = [
            whole if part is None else part for whole, part in zip(leaves, parts, strict=True)
        ]
        return in_blocks(kernel, *jax.tree.unflatten(tree, merged), block=block)

    blocks = (_threaded_map if block >= LARGE_BLOCK else lax.map)(one, [split(x) for x in leaves])
    return jax.tree.map(lambda x: x.reshape(count * rows, *rest)[:length].reshape(shape), blocks)


def threaded_one(counter: Array | int) -> Array:
    """1, from a loop's `counter >= 0`. A loop that uses it may share its steps among threads.

    JAX 0.12 compiles a loop whole, for one thread, unless it holds something like a sort.
    """
    return lax.sort(jnp.stack([1, counter + 1]))[0]


def threaded(block: T, counter: Array) -> T:
    """The result of a loop's step, in a form whose computation XLA shares among threads."""
    one = threaded_one(counter)

    def finish(x: Array) -> Array:
        # One thread stores the block, and would do whatever else was fused with that.
        return once(x * one.astype(x.dtype)) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return jax.tree.map(finish, block)


def _threaded_map(function: Callable[[Any], T], parts: Any) -> T:
    """`lax.map`, in a form whose steps XLA shares among threads."""

    def step(numbered: tuple[Array, Any]) -> T:
        return threaded(function(numbered[1]), numbered[0])

    return lax.map(step, (jnp.arange(len(jax.tree.leaves(parts)[0])), parts))


def _block_count(length: int, rows: int) -> int:
    """At least `length / rows`, and a divisor of `length` if one is near: that needs no padding."""
    count = -(-length // rows)
    return next((other for other in range(count, 2 * count) if length % other == 0), count)


def jvp_of_perturbed(function: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    """`jax.jvp` for a `custom_jvp` rule with symbolic zeros: constants are not differentiated."""
    leaves, tree = jax.tree.flatten(tuple(primals))
    moving = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tuple(tangents)))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def of_moving(values: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def chain_rule(value: Array, slopes: Iterable[Any], tangents: Iterable[Any]) -> Array:
    """The tangent of `value` from its slopes, leaving out what is absent or constant."""
    change = jnp.zeros_like(value)
    for slope, tangent in zip(slopes, tangents, strict=True):
        if slope is not None and tangent is not None and not isinstance(tangent, SymbolicZero):
            change = change + slope * tangent
    return change


def elementwise(kernel: Callable[..., T], *args: Any, light: bool = False) -> T:
    """`kernel(*args)` in blocks that reach across `vmap` too; differentiable to any order.

    A `light` kernel keeps only a few numbers for each lane, and so can have large blocks.
    """

    def blocked(*args: Any) -> T:
        shape = lane_shape(args)
        many = not is_symbolic(shape) and math.prod(shape) >= _FEWEST_LARGE_BLOCKS * LARGE_BLOCK
        return in_blocks(kernel, *args, block=LARGE_BLOCK if light and many else SMALL_BLOCK)

    # `custom_vmap` has no reverse mode, so derivatives go round it.
    call = custom_jvp(lanewise(blocked))
    call.defjvp(partial(jvp_of_perturbed, blocked), symbolic_zeros=True)
    return call(*args)


@custom_vmap
def largest(x: Array) -> Array:
    """The maximum of `x >= 0`, across enclosing `vmap`s too, so a `cond` on it stays a branch."""
    return jnp.max(x, initial=0)


largest.def_vmap(lambda _, __, x: (largest(x), False))


def patch(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`where(mask, compute(), otherwise)`, without running `compute` if no lane needs it."""

    def merged() -> T:
        return jax.tree.map(partial(jnp.where, mask), compute(), otherwise)

    return loops.cond(largest(mask), merged, lambda: otherwise)


def patch_few(mask: Array, kernel: Callable[..., T], args: tuple[Array, ...], otherwise: T) -> T:
    """`patch` with an elementwise `kernel(*args)`, for which only the masked lanes pay."""

    def everywhere(mask: Array, args: tuple[Array, ...], otherwise: T) -> T:
        return patch(mask, lambda: kernel(*jnp.broadcast_arrays(mask, *args)[1:]), otherwise)

    def gathered(mask: Array, args: tuple[Array, ...], otherwise: T) -> T:
        shape = lane_shape(mask, args, otherwise)
        if is_symbolic(shape) or (size := math.prod(shape)) <= _PATCH:
            return everywhere(mask, args, otherwise)
        whole = partial(jax.tree.map, lambda x: jnp.broadcast_to(x, shape))

        def patched() -> T:
            marks, numbers, values = jax.tree.map(jnp.ravel, whole((mask, args, otherwise)))
            ranks = jnp.cumsum(marks, dtype=jnp.int32)

            def step(i: Array, values: T) -> T:
                wanted = i * _PATCH + jnp.arange(1, _PATCH + 1, dtype=jnp.int32)
                places = jnp.searchsorted(ranks, wanted)
                new = kernel(*(x.at[places].get(mode="clip") for x in numbers))
                return jax.tree.map(lambda x, y: x.at[places].set(y, mode="drop"), values, new)

            values = loops.fori_loop(0, -(-ranks[size - 1] // _PATCH), step, values)
            return jax.tree.map(lambda x: x.reshape(shape), values)

        return loops.cond(mask.any(), patched, lambda: whole(otherwise))

    # A loop of unknown length has no reverse mode, so derivatives go round it.
    call = custom_jvp(lanewise(gathered))
    call.defjvp(partial(jvp_of_perturbed, everywhere), symbolic_zeros=True)
    return call(mask, args, otherwise)


def patch_few_with_slopes(
    mask: Array, kernel: Callable[..., Array], args: tuple[Array, ...], otherwise: Array
) -> Array:
    """`patch_few` for a kernel of floats, where only the masked lanes pay for the gradient too."""

    def with_slopes(*args: Array) -> tuple[Array, tuple[Array, ...]]:
        value, backward = jax.vjp(kernel, *args)
        return value, backward(jnp.ones_like(value))

    @custom_jvp
    def call(mask: Array, args: tuple[Array, ...], otherwise: Array) -> Array:
        return patch_few(mask, kernel, args, otherwise)

    @call.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        mask, args, otherwise = primals
        blank = otherwise, (jnp.zeros_like(otherwise),) * len(args)
        value, slopes = patch_few(mask, with_slopes, args, blank)
        change = sum(x * y for x, y in zip(slopes, tangents[1], strict=True))
        return value, jnp.where(mask, change, tangents[2])

    return call(mask, args, otherwise)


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
