"""A user's model function, traced once for one trial, and then applied to any number of them.

The trace holds a copy of everything that the function closed over. So a result keeps its meaning
when a global changes, two functions that compute the same share their compiled code, and the
function never sees another trial's values or the padding of a batch.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._xla import programs
from jaxfpt._xla.capture import shared_leaves, unshared
from jaxfpt._xla.programs import Constant, Kind, Program
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend import BaseProcess
from jaxfpt.extend.declarations import check_again, series_leaves


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A function from arguments, whose leading axes are trials, to the process of those trials."""

    ranks: tuple[tuple[str, int], ...]  # each argument: 1 if it has a last axis of its own
    program: Program  # computes the leaves of the process that are not constant
    structure: jax.tree_util.PyTreeDef  # of the process, as a pytree
    constants: tuple[Constant | None, ...]  # the value of each leaf; None if it is computed
    whole: tuple[bool, ...]  # for each output, whether every lane reads all of it
    rank: int  # 1 if the process has a last axis of accumulators

    def __call__(self, values: Mapping[str, ArrayLike]) -> BaseProcess:
        arrays = [jnp.asarray(values[name], float) for name, _ in self.ranks]
        computed = iter(self._over_trials(arrays))
        leaves = [next(computed) if x is None else x.value() for x in self.constants]
        process = jax.tree.unflatten(self.structure, leaves)
        if _checks.can_refuse(leaves):
            check_again(process)
        return process

    def _over_trials(self, arrays: list[Array]) -> list[Array]:
        """`vmap` over each axis of trials. What does not vary along one is not repeated."""
        lanes = [x.shape[: x.ndim - rank] for x, (_, rank) in zip(arrays, self.ranks, strict=True)]
        shape = jnp.broadcast_shapes(*lanes)
        varies = np.array([(1,) * (len(shape) - len(x)) + x for x in lanes], int) != 1
        reached = np.array([varies[list(x)].any(0) for x in self.program.dependencies()], bool)
        reached = reached.reshape(len(self.whole), len(shape))
        if reached[list(self.whole)].any():
            raise ValueError(
                "the drift, the noise or a boundary reads a whole array that differs between "
                "trials. Compute it from the single numbers instead, as with jnp.where"
            )
        run: Callable[..., Sequence[Array]] = self._for_one_trial
        for axis in np.flatnonzero(varies.any(0))[::-1]:
            inputs, outputs = ([0 if x else None for x in y[:, axis]] for y in (varies, reached))
            run = jax.vmap(run, tuple(inputs), outputs)
        squeezed = [
            x.reshape(*np.compress(axes, shape).astype(int), *x.shape[len(before) :])
            for x, before, axes in zip(arrays, lanes, varies, strict=True)
        ]
        results = []
        for x, axes in zip(run(*squeezed), reached, strict=True):
            last = x.shape[axes.sum() :] or (1,) * self.rank
            results.append(x.reshape(*np.where(axes, shape, 1), *last) if axes.any() else x)
        return results

    def _for_one_trial(self, *arrays: Array) -> list[Array]:
        kinds = self.program.kinds
        return self.program(*(x.reshape(kinds[i].shape) for i, x in enumerate(arrays)))


@dataclasses.dataclass(frozen=True)
class ByWidth:
    """A snapshot for each width to which the model's series are padded."""

    series: str  # the name of any of them
    snapshots: tuple[tuple[int, Snapshot], ...]

    def __call__(self, values: Mapping[str, ArrayLike]) -> BaseProcess:
        return dict(self.snapshots)[np.shape(values[self.series])[-1]](values)


def take(
    build: Callable[..., BaseProcess],
    kinds: Mapping[str, Kind],
    wide: frozenset[str],
    has_series: bool = False,
) -> Snapshot:
    """Trace `build`, which gets one trial's arguments in order. `wide` ones have an axis."""
    rest: dict[str, Any] = {}

    def varying_leaves(*arrays: Array) -> list[Array]:
        process = unshared(build(*arrays)) if has_series else build(*arrays)
        if np.prod(process.batch_shape, dtype=int) != 1:
            raise ValueError(
                f"a model function returns the process of one trial, but this one has the shape "
                f"{process.batch_shape}. To use a column, make its name an argument of the function"
            )
        (leaves, structure), rank = jax.tree.flatten(process), int(process.accumulators is not None)
        constants, whole, varying = [], [], []
        marks = zip(leaves, shared_leaves(process), series_leaves(process), strict=True)
        for leaf, is_whole, is_series in marks:
            if not is_whole and np.ndim(leaf) > rank + is_series:
                leaf = leaf.reshape(leaf.shape[leaf.ndim - rank - is_series :])
            constants.append(None if is_traced(leaf) else Constant.of(leaf))
            if constants[-1] is None:
                whole.append(is_whole)
                varying.append(leaf)
        rest.update(structure=structure, constants=tuple(constants), whole=tuple(whole), rank=rank)
        return varying

    program = programs.closed(varying_leaves, list(kinds.values()))
    return Snapshot(tuple((name, int(name in wide)) for name in kinds), program, **rest)
