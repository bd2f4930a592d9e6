"""Calls on arrays that are sharded along the explicit axes of a user's mesh.

With such axes, which `jax.make_mesh` gives by default, JAX wants to be told how to shard the result
of every reshape and look-up. The kernels do not say, so they run with the axes made automatic.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from jaxfpt.numerics.settings import usual_settings

T = TypeVar("T")

# The methods of a process that compute, as opposed to describing it.
_COMPUTING = frozenset(
    {"sample", "sample_with_cost", "paths", "expect", "refinement", "circular_moments"}
    | {"logpdf", "pdf", "cdf", "logsf", "quantile", "probability", "mean", "variance", "fault"}
    | {"maximum", "last_zero", "time_above_zero", "span_time"}
)


def _explicit_mesh(arrays: list[Array]) -> AbstractMesh | None:
    """The mesh in force, or else that of any of the arrays, if it has explicit axes."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (jax.typeof(x).sharding.mesh for x in arrays) if current.empty else [current]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _like(arrays: list[Array], shape: tuple[int, ...]) -> PartitionSpec:
    """How to shard a result: as those of the arrays are that broadcast to its shape."""
    axes: list[Any] = [None] * len(shape)
    for x in arrays:
        own = jax.typeof(x).sharding.spec
        for back in range(1, min(x.ndim, len(shape)) + 1):
            names = own[x.ndim - back]
            is_free = not _names([names]) & _names(axes) and axes[-back] is None
            if is_free and x.shape[-back] == shape[-back]:
                axes[-back] = names
    return PartitionSpec(*axes)


def _names(axes: list[Any]) -> set[str]:
    return set(jax.tree.leaves(axes))


def _with_automatic_axes(method: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(method)
    @usual_settings()
    def call(*arguments: object, **options: object) -> T:
        leaves, tree = jax.tree.flatten((arguments, options))
        arrays = [x for x in leaves if isinstance(x, jax.Array)]
        if (mesh := _explicit_mesh(arrays)) is None:
            return method(*arguments, **options)

        def of_arrays(*arrays: Array) -> T:
            others = iter(arrays)
            given, named = jax.tree.unflatten(
                tree, [next(others) if isinstance(x, jax.Array) else x for x in leaves]
            )
            return method(*given, **named)

        with jax.sharding.use_abstract_mesh(mesh):
            whole = jax.sharding.auto_axes(
                of_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
            )(*arrays)
            return jax.tree.map(lambda x: jax.sharding.reshard(x, _like(arrays, x.shape)), whole)

    return call


def under_any_settings(cls: type[T]) -> type[T]:
    """Let the computing methods that a class defines take sharded arrays, and ignore strictness."""
    for name in _COMPUTING & vars(cls).keys():
        setattr(cls, name, _with_automatic_axes(vars(cls)[name]))
    return cls
