"""What the methods of a user's process compute now, as a key for compiled code.

A method may read a global value that has changed since it was last compiled, so the class alone
will not do as a key. jaxfpt's own methods read none, and are never traced for this.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla import programs
from jaxfpt._xla.programs import Kind, Program
from jaxfpt.extend.protocol import Process

_DRAWING = ("sample", "draw", "draw_time", "outcomes", "expect")


def _calls(
    x: Array, choice: Array, key: Array, shape: tuple[int, ...]
) -> dict[str, Sequence[object]]:
    """Arguments for each method that anything in jaxfpt may call."""
    return {
        **dict.fromkeys(("logpdf", "pdf", "cdf", "quantile", "log_density"), (x, choice)),
        **dict.fromkeys(("decision_quantile", "log_density_at", "cdf_at"), (x, choice)),
        **dict.fromkeys(("moments_given", "mean_given", "variance_given"), (choice,)),
        **dict.fromkeys(("probability", "mean", "variance", "onset"), (choice,)),
        **dict.fromkeys(("sample", "draw", "draw_time", "outcomes"), (key, shape)),
        **dict.fromkeys(("log_never", "is_valid", "mean_vector", "circular_moments"), ()),
        **dict.fromkeys(("logsf", "log_time_density", "log_survival_at", "logit_at"), (x,)),
        **dict.fromkeys(("log_score", "log_time_tail"), (x, x > 0)),
        **dict.fromkeys(("log_tail", "log_tail_at"), (x, choice, x > 0)),
        "quantile_at": (x, choice),
        "expect": (lambda time, choice: time * choice, key, 1),
    }


@cache
def _users_classes(cls: type) -> list[type]:
    return [x for x in cls.__mro__[:-1] if not x.__module__.startswith("jaxfpt.")]


def _users_methods(process: object) -> Iterator[tuple[object, set[str]]]:
    """The process and those within it, each with the names that a user's classes give it."""
    cls: type = type(process)
    if classes := _users_classes(cls):
        yield process, {*getattr(process, "__dict__", ()), *(x for c in classes for x in vars(c))}
    for value in getattr(process, "__dict__", {}).values():
        if hasattr(value, "logpdf") and isinstance(value, Process):
            yield from _users_methods(value)


def is_users(process: object) -> bool:
    """Whether any method of this process, or of one within it, was written outside jaxfpt."""
    return any(True for _ in _users_methods(process))


def behaviour(build: Callable[..., object], kinds: Sequence[Kind], draws: bool = True) -> Program:
    """The methods that a user wrote, of the process that `build` makes from such arrays.

    Those that draw are slow to trace, and are left out unless the call `draws`.
    """

    def every_method(x: Array, choice: Array, seed: Array, *arrays: Array) -> list[Array | float]:
        found = []
        for part, names in _users_methods(build(*arrays)):
            shape = getattr(part, "batch_shape", None) or (1,)
            response = choice if getattr(part, "choices", True) else choice * x
            names -= set() if draws else {*_DRAWING}
            for name, arguments in _calls(x, response, jax.random.key(seed), shape).items():
                # A method that JAX cannot trace is never compiled either.
                with contextlib.suppress(Exception):
                    found += [getattr(part, name)(*arguments)] if name in names else []
        return [leaf for leaf in jax.tree.leaves(found) if isinstance(leaf, jax.Array | float)]

    real, whole = jnp.result_type(float), jnp.dtype(jnp.int32)
    return programs.closed(
        every_method, [Kind((1,), real), Kind((1,), whole), Kind((), whole), *kinds], orders=1
    )
