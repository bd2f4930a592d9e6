"""What a `Diffusion` hands to its kernels, and running those until every set is accurate."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._checks import NOT_NEGATIVE
from jaxfpt.delays.distributions import Delay
from jaxfpt.diffusion import tilting
from jaxfpt.diffusion.mixture import solve
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solver import COMPILED_IN, Resolution
from jaxfpt.diffusion.table import Solved
from jaxfpt.extend.processes import sanitised
from jaxfpt.numerics import compiling
from jaxfpt.numerics.capture import detach
from jaxfpt.numerics.interpolation import fewest_preparations, is_rich
from jaxfpt.numerics.lanes import lane_shape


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
    route: "Route"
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
        return dataclasses.replace(
            self, interpolates=self.interpolates and bool(is_rich(*map(np.asarray, leaves)))
        )

    def unsolved(self) -> "Task":
        """The task for a closed law, in which how a solver would run is no cause to compile."""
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
        compiled = compiling.quickly(solve, *COMPILED_IN)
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


class Route:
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
