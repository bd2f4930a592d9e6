"""What a `Diffusion` hands to its kernels, and running those until every set is accurate."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._checks import NOT_NEGATIVE
from jaxfpt._xla import compiling, fixed_blocks
from jaxfpt._xla.capture import detach
from jaxfpt._xla.lanes import lane_shape
from jaxfpt._xla.tracing import concrete, has_values, is_traced
from jaxfpt.delays.distributions import Delay
from jaxfpt.extend.declarations import sanitised
from jaxfpt.processes.diffusion import faults
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.shared_solves.interpolation import fewest_preparations, is_rich
from jaxfpt.processes.diffusion.solver import tilting
from jaxfpt.processes.diffusion.solver.mixture import solve_mixture
from jaxfpt.processes.diffusion.solver.solution import Solved
from jaxfpt.processes.diffusion.solver.solve import COMPILED_IN, Resolution

T = TypeVar("T")


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "t0", "slack", "solution", "delay", "tilt"],
    meta_fields=["levels", "shortcuts", "route", "is_provisional", "interpolates"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A process, and how finely to solve it."""

    model: Model
    t0: Array
    slack: ArrayLike
    levels: tuple[Resolution, ...]  # each set takes the first that is fine enough for it
    shortcuts: bool
    route: "LawRoute"
    is_provisional: bool  # whether one fault makes the caller discard all the answers
    interpolates: bool
    delay: Delay | None  # a further non-decision time, which varies across trials
    solution: Solved | None = None
    tilt: tilting.Tilt | None = None  # what was taken out of the model's drift

    @property
    def accuracy(self) -> float:
        return self.levels[0].accuracy

    @property
    def sets(self) -> tuple[int, ...]:
        """The shape of the parameters that the solver sees."""
        return lane_shape(detach(self.model)[1])

    def as_plain_call(self) -> "Task":
        """The task for concrete parameters, which show whether there is anything to interpolate."""
        leaves = jax.tree.leaves(detach(self.model)[1])
        interpolates = self.interpolates and bool(is_rich(*map(np.asarray, leaves)))
        return dataclasses.replace(self, interpolates=interpolates)

    def unsolved(self) -> "Task":
        """The task for a closed form, without the solver's settings, which would recompile it."""
        return dataclasses.replace(
            self, levels=self.levels[:1], is_provisional=False, interpolates=False
        )

    def tilted(self) -> "Task":
        """The same task for a density, with any constant terms taken out of the drift."""
        tilt, model = tilting.split(self.model)
        return dataclasses.replace(self, model=model, tilt=tilt)

    def settled(self) -> "Task":
        """For a kernel: the task with its shortest delay in `t0`, which is NaN if invalid."""
        if self.delay is None:
            return self
        delay, valid = sanitised(self.delay, self.model.dtype)
        t0 = jnp.where(valid & NOT_NEGATIVE.holds(self.t0), self.t0 + delay.earliest, jnp.nan)
        return dataclasses.replace(self, t0=t0, delay=delay)

    def count_sets(self) -> int:
        """How many sets of concrete parameters are solved, unless some lie far apart."""
        model = detach(self.model)[1]
        leaves = np.broadcast_arrays(*jax.tree.leaves(model))
        columns = np.nan_to_num(np.stack(leaves, -1).reshape(-1, len(leaves)))
        return fewest_preparations(columns, np.array(model.gentle_leaves()) & self.shortcuts)

    def solved(self, time: ArrayLike, whole: bool) -> "Task":
        """Solve for one set of concrete parameters, and return the task with its solution.

        Every method and shape of argument then shares one compilation of the solver.
        """
        t = np.minimum(np.asarray(time) - np.asarray(self.t0), self.model.horizon)
        until = np.asarray(np.max(t, initial=0, where=t < np.inf), self.model.dtype)
        compiled = compiling.quickly(solve_mixture, *COMPILED_IN)
        solution = compiled(self.model, self.levels[0], self.slack, until, whole, False)
        return dataclasses.replace(self, solution=solution)

    def until(self, horizon: Array) -> "Task":
        return dataclasses.replace(self, model=dataclasses.replace(self.model, horizon=horizon))


class Needs(NamedTuple):
    """What a question needs of a solver."""

    until: ArrayLike = 0.0  # the latest decision time that is asked about
    whole: bool = True  # whether the rest of the distribution matters too
    # The error allowed where answers are interpolated between solves; None if they may not be.
    tolerance: Callable[..., Array] | None = None


class LawRoute:
    """A way to the law of a `Diffusion`, which chooses one from `routes.py` for each call."""

    is_closed: ClassVar[bool] = False
    # Whether the law comes from the solver that the task's levels refine.
    is_refined: ClassVar[bool] = False

    def ask(
        self, task: Task, answer: Callable[..., Array], needs: Needs, *queries: Any
    ) -> tuple[Array, Array]:
        """Evaluate `answer(law, *queries)` in each lane, and return it with the lanes' faults."""
        raise NotImplementedError

    def call(
        self, kernel: Callable[..., tuple[Array, Array]], is_light: bool, task: Task, *queries: Any
    ) -> tuple[Array, Array]:
        """Call an elementwise kernel, by a program that serves every shape if one can."""
        return kernel(task, *queries)

    def count_solves(self, task: Task) -> int:
        """How many solves concrete parameters take, unless some are refined or lie far apart."""
        return 0


def _needs_refining(fault: Array) -> bool:
    if (codes := concrete(fault)) is None:
        return False
    # A fault that nothing cures is about to be raised, and need not wait for the other sets.
    return bool(faults.is_coarse(codes.max(initial=0) if _checks.can_refuse() else codes).any())


def _provisionally(
    kernel: Callable[..., tuple[T, Array]], task: Task, arguments: tuple[object, ...]
) -> tuple[T, Array]:
    """An attempt that a finer one may follow, so it need not find just which sets are coarse."""
    result, fault = kernel(dataclasses.replace(task, is_provisional=True), *arguments)
    if np.any(concrete(fault)) and not _needs_refining(fault):
        # No finer attempt would cure this fault, which may have spread to sound sets.
        return kernel(task, *arguments)
    return result, fault


def run_refining(
    kernel: Callable[..., tuple[T, Array]],
    task: Task,
    arguments: tuple[object, ...],
    needs: Needs | None,
) -> tuple[T, Array]:
    """`kernel(task, *arguments)`, compiled for as few of the task's levels as will do.

    Times in `needs` include `t0`. It is None if the kernel does not use the solver.
    """
    levels, is_one_set = task.levels, not task.sets
    is_plain = fixed_blocks.is_plain(task, arguments)
    if is_plain and needs and not is_one_set:
        task = task.as_plain_call()
    is_concrete = is_plain or has_values(task, arguments)
    if not is_concrete:
        attempts = [levels]
    elif is_one_set:
        attempts = [(level,) for level in levels]
    else:
        attempts = list(dict.fromkeys([levels[:1], levels[:2], levels]))
    is_alone = is_one_set and (is_plain or (is_concrete and not is_traced(task, arguments)))
    for attempt in attempts:
        at_levels = dataclasses.replace(task, levels=attempt)
        if needs and is_alone:
            at_levels = at_levels.solved(needs.until, needs.whole)
            assert at_levels.solution is not None
            if attempt is not attempts[-1] and _needs_refining(at_levels.solution.fault):
                continue
        if needs and task.interpolates and not is_one_set and attempt is not attempts[-1]:
            result, fault = _provisionally(kernel, at_levels, arguments)
        else:
            result, fault = kernel(at_levels, *arguments)
        if not _needs_refining(fault):
            break
    return result, fault
