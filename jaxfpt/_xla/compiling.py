"""Compiling the computations that jaxfpt alone calls, and so may compile as it likes."""

import hashlib
import math
import pickle
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import jax
from jax._src import config, util

from jaxfpt._xla import cache as disk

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


def wide() -> Options:
    """Options for long vectors of closed forms."""
    return known(WIDE)


def wide_and_short() -> Options:
    """Options for closed forms over a few hundred rows, whose sums need no care."""
    return known(WIDE | SHORT_SUMS)


@cache
def quickly(function: Callable[..., T], *static: str) -> Callable[..., T]:
    """`jax.jit` with the `quick` options and these static arguments. It cannot be transformed."""
    return jax.jit(function, static_argnames=static, compiler_options=quick())


# Python sees no Ctrl-C in a thread that is inside XLA, so another compiles. It is always the same
# one, since each thread keeps the memory that it has used.
_compiler = ThreadPoolExecutor(1)


# Unlike the standard library's, this cache tells JAX's settings apart, and `clear_caches` empties
# it.
@util.cache()
def _program(
    function: Callable[..., T],
    static: Hashable,
    options: Callable[[], Options],
    structure: Any,
    types: tuple[jax.core.ShapedArray, ...],
) -> Callable[..., T]:
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    arguments = jax.tree.unflatten(structure, shapes)
    # Without the unused arguments, two programs that read different ones would have the same text.
    lower = cache(lambda: jax.jit(partial(function, static), keep_unused=True).lower(*arguments))
    try:
        description = disk.described((function, static, options, structure, types))
    except disk.NeedsTracing:
        description = disk.described((function, options, structure)), lower().as_text()
        # From JAX 0.12, the arrays that a function closes over are not in its text.
        constants = pickle.dumps(lower()._lowering.const_args)
        description = description, hashlib.sha256(constants).hexdigest()
    key = disk.key_of(description) if disk.is_on() else None
    if key and (stored := disk.load(key, arguments)):
        return stored
    lowered, settings = lower(), options()

    def compile_afresh() -> jax.stages.Compiled:
        # JAX's own cache is not to hold a second copy of the program.
        with config.persistent_cache_min_compile_time_secs(math.inf):
            return lowered.compile(settings)

    program = _compiler.submit(compile_afresh).result()
    if key:
        disk.save(key, program, lowered.as_text())
    return program


def kept(
    function: Callable[..., T], static: Hashable, options: Callable[[], Options], *arguments: Any
) -> Callable[..., T]:
    """`function(static, ...)` compiled for arguments like these, or loaded from the disk."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return partial(_on_any_device(function, options), static)
    leaves, structure = jax.tree.flatten(arguments)
    return _program(function, static, options, structure, tuple(map(jax.typeof, leaves)))


@cache
def _on_any_device(function: Callable[..., T], options: Callable[[], Options]) -> Callable[..., T]:
    return jax.jit(function, static_argnums=0, compiler_options=options())
