"""The caller's settings of JAX, and sharded arrays, neither of which may reach a kernel."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax import Array, custom_batching
from jax.sharding import AbstractMesh, PartitionSpec


@contextmanager
def usual_settings() -> Iterator[None]:
    """NumPy's rules for promotion, which the kernels rely on, and unrounded matrix products.

    A GPU would otherwise multiply float32 matrices with ten bits, which no solver survives.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextmanager
def double_precision() -> Iterator[None]:
    """The settings of a fit, and of all that is computed from one."""
    with jax.enable_x64(True), usual_settings():
        yield


# JAX may trace a custom rule long after the call that it belongs to, under the caller's settings.


class custom_jvp(jax.custom_jvp):
    """`jax.custom_jvp`, whose rule is traced under the `usual_settings`."""

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        return super().defjvp(usual_settings()(jvp), symbolic_zeros)


class custom_vmap(custom_batching.custom_vmap):
    """`custom_vmap`, whose rule is traced under the `usual_settings`."""

    def def_vmap(self, vmap_rule: Callable[..., Any]) -> Callable[..., Any]:
        return super().def_vmap(usual_settings()(vmap_rule))


# Calls on arrays that are sharded along the explicit axes of a user's mesh.
# With such axes, which `jax.make_mesh` gives by default, JAX wants to be told how to shard the
# result of every reshape and look-up. The kernels do not say, so they run with the axes made
# automatic.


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
    for name in _COMPUTING:
        if inspect.isfunction(method := vars(cls).get(name)):
            setattr(cls, name, _with_automatic_axes(method))
    return cls
