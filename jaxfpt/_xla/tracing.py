"""What can be known of a value that JAX may be tracing."""

import jax
import numpy as np
from jax import Array


def is_traced(*trees: object) -> bool:
    """Whether any leaf of these pytrees is a JAX tracer."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def has_values(*trees: object) -> bool:
    """Whether results from these can be looked at, as under `grad`, but not `jit` or `vmap`."""
    # Within `jit`, even a constant is traced.
    leaves = [*jax.tree.leaves(trees), jax.device_put(0.0)]
    return all(x.to_concrete_value() is not None for x in leaves if is_traced(x))


def is_symbolic(shape: tuple[int, ...]) -> bool:
    """Whether some length is a symbol, as it may be within `jax.export`."""
    return not all(isinstance(length, int) for length in shape)


def concrete(x: Array) -> np.ndarray | None:
    """The value of an array, or None if it cannot be looked at."""
    known = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
    return None if known is None else np.asarray(known)
