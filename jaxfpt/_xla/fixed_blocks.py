"""Plain calls, which are those outside any JAX transformation, in blocks of a fixed size.

JAX compiles a function again for each shape of its arguments, and that takes far longer than most
calls do. So a plain call lays its lanes end to end, in rows of a fixed length, and one of two
programs loops over the rows that are in use. The cutting and joining are NumPy's, since each
operation of JAX's would itself be compiled for each shape.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax._src.core import take_current_trace

from jaxfpt._xla import compiling, threads
from jaxfpt._xla.lanes import LARGE_BLOCK, SMALL_BLOCK, threaded

T = TypeVar("T")

# From this many lanes, a grid is worth a program of its own, which shares work along its axes.
LARGE_GRID = 2**18
# XLA uses memory in place, without a copy, if it begins at a multiple of this many bytes.
_ALIGNMENT = 64
# One call of a program has room for at most this many lanes.
_MOST_LANES = 2**17


class Blocks(NamedTuple):
    """How many lanes a kernel takes at a time in the small program, and in the large one."""

    small: int
    large: int
    large_from: float  # lanes in all
    # From this many lanes, work gets a program of its own shape: for the cheapest kernels, joining
    # the blocks would add a third to the time.
    whole_from: float = math.inf
    # One call of a program takes at most this many blocks. Calls are shared among the cores.
    rows: int = 32


# For kernels that take tens of nanoseconds for a lane, hundreds, thousands, and far more.
LIGHT = Blocks(1024, LARGE_BLOCK, 2**17, 10**6)
MEDIUM = Blocks(256, SMALL_BLOCK, 2**16)
HEAVY = Blocks(32, SMALL_BLOCK, 2**12)
HEAVIEST = Blocks(8, 8, math.inf)


def _is_free(x: object) -> bool:
    """Whether this is concrete, and has not been put on particular devices."""
    return not (isinstance(x, jax.core.Tracer) or (isinstance(x, jax.Array) and x.committed))


def is_plain(*trees: Any) -> bool:
    """Whether a call with these arguments is a plain one, of arrays that are free to be moved."""
    # Within `jit`, even what is computed from constants is traced.
    with take_current_trace() as trace:
        if type(trace).__name__ != "EvalTrace":
            return False
    return jax.default_backend() == "cpu" and all(map(_is_free, jax.tree.leaves(trees)))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


class _Column:
    """One leaf of the arguments, from which blocks of lanes are cut."""

    def __init__(self, leaf: Any, dtype: np.dtype, has_own_axis: bool) -> None:
        self.values = np.asarray(leaf)
        self.dtype = self.values.dtype if self.values.dtype.kind in "bu" else dtype
        rank = max(self.values.ndim - has_own_axis, 0)
        self.lanes, self.own = self.values.shape[:rank], self.values.shape[rank:]
        if has_own_axis and not self.own:
            self.own = (1,)
        self.count = math.prod(self.lanes)

    def lay_out(self, shape: tuple[int, ...]) -> None:
        if self.count not in (1, math.prod(shape)):
            self.values = np.broadcast_to(self.values, shape + self.own)
        self.values = self.values.reshape(-1, *self.own)

    def cut(self, first: int, used: int, rows: int, block: int, spread: bool) -> np.ndarray:
        """`[row, lane]` from the lane `first`, of which the first `used` rows are filled.

        The last lane is repeated as padding. Unless it is to be `spread`, one value stays one.
        """
        if self.count == 1 and not spread:
            return self.values.reshape(self.own).astype(self.dtype)
        part = self.values[first : first + rows * block] if self.count > 1 else self.values
        # The large program takes whole numbers as they are, which saves copying them.
        is_whole = part.dtype == np.int32 and not spread
        dtype = part.dtype if is_whole else self.dtype
        if len(part) < rows * block or part.dtype != dtype:
            given, part = part, _aligned((rows * block, *self.own), dtype)
            part[: len(given)], part[len(given) : used * block] = given, given[-1]
        return part.reshape(rows, block, *self.own)


class _Program(NamedTuple):
    """All that is compiled in, but for the types of the arguments."""

    kernel: Callable[..., Any]
    static: tuple[Hashable, ...]
    tree: Any  # of the arguments
    varies: tuple[bool, ...]  # whether each of their leaves has rows
    rows: int
    block: int
    numbered: bool


def _run(program: _Program, shared: Any, leaves: list[Array], place: Array) -> Any:
    """The kernel on each row that is in use. `place` holds the first lane and how many rows are."""

    @jax.jit
    def one(row: Array) -> Any:
        own = [x[row] if varies else x for x, varies in zip(leaves, program.varies, strict=True)]
        arguments = jax.tree.unflatten(program.tree, own)
        if program.numbered:
            start = place[0] + row * np.uint32(program.block)
            arguments += (start + lax.iota(np.uint32, program.block),)
        found = program.kernel(*program.static, *shared, *arguments)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (program.block,)), found)

    def step(row: Array, results: Any) -> Any:
        found = one(row)
        if program.block >= LARGE_BLOCK:
            found = threaded(found, row.astype(np.int32))
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, row, 0), results, found
        )

    kinds = jax.eval_shape(one, place[1])
    blank = jax.tree.map(lambda x: lax.empty((program.rows, program.block), x.dtype), kinds)
    return lax.fori_loop(np.uint32(0), place[1], step, blank)


_run_large = jax.jit(_run, static_argnames="program")


def in_fixed_blocks(
    kernel: Callable[..., T],
    *arguments: Any,
    otherwise: Callable[[], T],
    dtype: np.dtype,
    blocks: Blocks,
    static: tuple[Hashable, ...] = (),
    shared: tuple[Any, ...] = (),
    shape: tuple[int, ...] | None = None,
    own_axis: bool = False,
) -> T:
    """Run `kernel(*static, *shared, *arguments)`, in blocks of a fixed size if the call is plain.

    Args:
        kernel: An elementwise function, whose results have one element for each lane.
        *arguments: Pytrees whose leaves broadcast against each other.
        otherwise: The same work in a program of its own shape. It serves calls that are not plain,
            empty ones, large grids, and those of `blocks.whole_from` lanes or more.
        dtype: The type to give every leaf of those that is neither boolean nor unsigned.
        blocks: The sizes of block.
        static: Arguments that are compiled in.
        shared: Pytrees that every lane reads whole.
        shape: For draws, the shape of the lanes. The kernel then gets the number of each lane as
            a further, last argument.
        own_axis: Whether the last axis of the first argument's leaves is not one of the lanes.

    Returns:
        The kernel's results, in the shape of the lanes.
    """
    if not is_plain(shared, arguments):
        return otherwise()
    leaves, tree = jax.tree.flatten(arguments)
    with_own = len(jax.tree.leaves(arguments[0])) if own_axis else 0
    columns = [_Column(x, dtype, i < with_own) for i, x in enumerate(leaves)]
    lanes = np.broadcast_shapes(*(x.lanes for x in columns)) if shape is None else shape
    total = math.prod(lanes)
    is_large_grid = total >= LARGE_GRID and any(1 < x.count < total for x in columns)
    if is_large_grid or not 0 < total < blocks.whole_from:
        return otherwise()
    for column in columns:
        column.lay_out(lanes)
    # The small program repeats a value that the lanes share, so that it serves whichever arguments
    # are arrays. The large one keeps it single, so that what follows from it is shared too.
    is_small = total < blocks.large_from
    block = blocks.small if is_small else blocks.large
    rows = min(blocks.rows, max(_MOST_LANES // block, 1))
    varies = tuple(is_small or x.count > 1 for x in columns)
    program = _Program(kernel, static, tree, varies, rows, block, shape is not None)

    run = compiling.quickly(_run, "program") if is_small else _run_large

    def launch(first: int) -> Any:
        used = min(-((first - total) // block), rows)
        cuts = [x.cut(first, used, rows, block, is_small) for x in columns]
        return run(program, shared, cuts, np.array([first, used], np.uint32))

    # JAX returns from this call once it has compiled, and computes it in the background.
    earliest, result_tree = jax.tree.flatten(launch(0))
    results = [_aligned((total,), x.dtype) for x in earliest]

    def work(turns: Iterator[int]) -> None:
        for first in turns:
            parts = jax.tree.leaves(launch(first)) if first else earliest
            for whole, part in zip(results, parts, strict=True):
                whole[first : first + rows * block] = np.asarray(part).ravel()[: total - first]

    firsts = range(0, total, rows * block)
    if len(firsts) == 1:
        work(iter(firsts))
    else:
        threads.share_out(work, firsts, threads.cores(), compiled=True)
    whole = jax.device_put([x.reshape(lanes) for x in results], may_alias=True)
    return jax.tree.unflatten(result_tree, whole)
