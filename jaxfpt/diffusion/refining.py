"""Running a kernel at ever finer resolutions, until every set of parameters is accurate."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxfpt import _checks
from jaxfpt.diffusion import faults
from jaxfpt.diffusion.task import Needs, Task
from jaxfpt.numerics import plain

T = TypeVar("T")


def codes_of(fault: Array) -> np.ndarray | None:
    """The values of these fault codes, or None if they cannot be looked at."""
    known = fault.to_concrete_value() if isinstance(fault, jax.core.Tracer) else fault
    return None if known is None else np.asarray(known)


def _needs_refining(fault: Array) -> bool:
    if (codes := codes_of(fault)) is None:
        return False
    # A fault that nothing cures is about to be raised, and need not wait for the other sets.
    return bool(faults.is_coarse(codes.max(initial=0) if _checks.can_refuse() else codes).any())


def _provisionally(
    kernel: Callable[..., tuple[T, Array]], task: Task, arguments: tuple[object, ...]
) -> tuple[T, Array]:
    """An attempt that a finer one may follow, so it need not find just which sets are coarse."""
    result, fault = kernel(dataclasses.replace(task, is_provisional=True), *arguments)
    if np.any(codes_of(fault)) and not _needs_refining(fault):
        # No finer attempt would cure this fault, which may have spread to sound sets.
        return kernel(task, *arguments)
    return result, fault


def run(
    kernel: Callable[..., tuple[T, Array]],
    task: Task,
    arguments: tuple[object, ...],
    needs: Needs | None,
) -> tuple[T, Array]:
    """`kernel(task, *arguments)`, compiled for as few of the task's levels as will do.

    What it `needs` counts from the stimulus, and is None if it does not use the solver.
    """
    levels, is_plain, is_one_set = task.levels, plain.is_plain(task, arguments), not task.sets
    if is_plain and needs and not is_one_set:
        task = task.as_plain_call()
    has_values = is_plain or _checks.has_values(task, arguments)
    if not has_values:
        attempts = [levels]
    elif is_one_set:
        attempts = [(level,) for level in levels]
    else:
        attempts = list(dict.fromkeys([levels[:1], levels[:2], levels]))
    is_alone = is_one_set and (is_plain or (has_values and not _checks.is_traced(task, arguments)))
    for attempt in attempts:
        own = dataclasses.replace(task, levels=attempt)
        if needs and is_alone:
            own = own.solved(needs.until, needs.whole)
            assert own.solution is not None
            if attempt is not attempts[-1] and _needs_refining(own.solution.fault):
                continue
        if needs and task.interpolates and not is_one_set and attempt is not attempts[-1]:
            result, fault = _provisionally(kernel, own, arguments)
        else:
            result, fault = kernel(own, *arguments)
        if not _needs_refining(fault):
            break
    return result, fault
