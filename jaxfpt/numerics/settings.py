"""The settings of JAX under which jaxfpt computes, whatever the caller's own may be."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax import custom_batching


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
