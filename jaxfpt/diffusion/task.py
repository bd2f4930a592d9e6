"""What a `Diffusion` hands to its kernels."""

import dataclasses
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt.diffusion import tilting
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solution import Solution
from jaxfpt.diffusion.solver import COMPILED_IN, Resolution, solve
from jaxfpt.numerics import compiling
from jaxfpt.numerics.capture import detach
from jaxfpt.numerics.interpolation import fewest_preparations, is_rich
from jaxfpt.numerics.lanes import lane_shape


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "t0", "slack", "solution", "added_drift"],
    meta_fields=["levels", "shortcuts", "is_closed", "is_provisional", "interpolates"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A process, and how finely to solve it."""

    model: Model
    t0: Array
    slack: ArrayLike
    levels: tuple[Resolution, ...]  # each set takes the first that is fine enough for it
    shortcuts: bool
    is_closed: bool  # whether the law and the draws need no solver
    is_provisional: bool  # whether one fault makes the caller discard all the answers
    interpolates: bool
    solution: Solution | None = None
    added_drift: tuple[ArrayLike, ...] = ()  # constant terms that were taken out of the model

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
        if self.is_closed or not (self.shortcuts and tilting.applies(self.model)):
            return self
        terms, model = tilting.split(self.model)
        return dataclasses.replace(self, model=model, added_drift=tuple(terms))

    def count_solves(self) -> int:
        """How many solves concrete parameters take, unless some are refined or lie far apart."""
        if self.is_closed:
            return 0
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
        with compiling.uncollected():
            compiled = compiling.quickly(solve, *COMPILED_IN)
            found = compiled(self.model, self.levels[0], self.slack, until, whole, False)
        return dataclasses.replace(self, solution=found)

    def until(self, horizon: Array) -> "Task":
        return dataclasses.replace(self, model=dataclasses.replace(self.model, horizon=horizon))
