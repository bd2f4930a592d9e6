"""Options for XLA, for the computations that jaxfpt alone calls, and so may compile as it likes."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax

T = TypeVar("T")
Options = dict[str, bool | int | str]

_QUICK: Options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# XLA leaves half of each AVX-512 register unused unless it is asked; and sums of a few hundred
# numbers are quicker in its own code than in a library's.
WIDE: Options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
# A sum in one pass, which saves a loop for each. Its rounding grows with its length.
SHORT_SUMS: Options = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}


@cache
def _exist(*options: tuple[str, bool | int | str]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def known(options: Options) -> Options:
    """Keep only the options that this version of XLA recognises."""
    if _exist(*options.items()):
        return options
    return dict(option for option in options.items() if _exist(option))


def quick() -> Options:
    """Options with which hundreds of small loops run as fast, and compile in half the time.

    They are taken together or not at all. JAX 0.12 has only the newer emitters, whose loops it can
    compile wrongly at this level: the gradient of a gather then reads beyond its arrays.
    """
    return _QUICK if _exist(*_QUICK.items()) else {}


@cache
def quickly(function: Callable[..., T], *static: str) -> Callable[..., T]:
    """`jax.jit` with the `quick` options and these static arguments. It cannot be transformed."""
    return jax.jit(function, static_argnames=static, compiler_options=quick())
