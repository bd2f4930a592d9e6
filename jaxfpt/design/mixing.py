"""Finding a model function that was written for whole columns, and mixes their rows.

Given one trial, `coh - coh.mean()` is 0, and the fit would be of another model. So the function is
called with several trials at once, and what it makes of each must be what it makes of that alone.
"""

from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.extend.adapter import adapted
from jaxfpt.extend.processes import is_declared
from jaxfpt.numerics.programs import Primitive, Program

TRIALS = 7
_REDUCTIONS = ("reduce_", "cum", "arg", "sort")


def _numbers(
    function: Callable[..., object], arguments: Mapping[str, ArrayLike]
) -> list[np.ndarray]:
    """The pytree leaves of the model's process; or, for an undeclared one, a log density."""
    with _checks.validating(False), np.errstate(all="ignore"):
        try:
            process = function(**arguments)  # NumPy has nothing to compile.
        except (AttributeError, TypeError):
            process = function(**jax.tree.map(jnp.asarray, dict(arguments)))
        if not is_declared(process):
            own = adapted(process)
            process = own.logpdf(1.0, own.choices[-1])
    return [np.asarray(leaf) for leaf in jax.tree.leaves(process)]


def _of_one_trial(
    together: np.ndarray, alone: np.ndarray, row: int, count: int
) -> np.ndarray | None:
    """Select trial `row` from `together`, to compare with `alone`; None if its axis is unclear."""
    if together.shape == alone.shape:
        return together
    if together.ndim == alone.ndim:
        axes = np.flatnonzero(np.not_equal(together.shape, alone.shape))
        if len(axes) == 1 and (together.shape[axes[0]], alone.shape[axes[0]]) == (count, 1):
            return together.take([row], axes[0])
    return None


def mixes_rows(
    function: Callable[..., object], steady: Mapping[str, ArrayLike], rows: Mapping[str, np.ndarray]
) -> bool:
    """Whether the process of one of these `rows` depends on the others."""
    count = len(next(iter(rows.values())))
    try:
        together = _numbers(function, {**steady, **rows})
        for row in (0, count - 1):
            alone = _numbers(function, {**steady, **{x: y[row : row + 1] for x, y in rows.items()}})
            for whole, one in zip(together, alone, strict=True):
                part = _of_one_trial(whole, one, row, count) if one.dtype.kind == "f" else None
                if part is not None and not np.allclose(part, one, 1e-9, 1e-12, equal_nan=True):
                    return True
    except (TypeError, ValueError, IndexError):
        return False  # It can take only one trial at a time, and so was written for one.
    return False


def _reduced_sizes(program: Program) -> Iterator[int]:
    """The size of the operand of each reduction, cumulation or sort in a program."""
    for operation, inputs, _ in program.steps:
        if isinstance(operation, Primitive) and operation.primitive.name.startswith(_REDUCTIONS):
            yield int(np.prod(program.kinds[inputs[0]].shape))


def sums_within_a_trial(program: Program) -> bool:
    """Whether a function, traced with arrays of one trial, only sums up arrays of its own making.

    `jnp.array([left, right]).mean()` mixes rows if it is given columns, but is right for one trial.
    """
    sizes = list(_reduced_sizes(program))
    return bool(sizes) and min(sizes) > 1


def refusal(name: str) -> ValueError:
    return ValueError(
        f"the model {name} mixes the rows of its arguments, as coh - coh.mean() does. A model "
        "function makes one trial's process from that trial's values. Compute such a quantity as a "
        "column first, as in trials.assign(centred=trials.coh - trials.coh.mean()), or use a "
        "formula such as 'center(coh)'"
    )
