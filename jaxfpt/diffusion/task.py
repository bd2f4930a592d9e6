"""What a `Diffusion` hands to its kernels."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._checks import NOT_NEGATIVE
from jaxfpt.delays.distributions import Delay
from jaxfpt.diffusion import tilting
from jaxfpt.diffusion.drift_average import USUAL_DRIFTS
from jaxfpt.diffusion.mixture import solve
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solver import COMPILED_IN, Resolution
from jaxfpt.diffusion.table import Solved
from jaxfpt.numerics import compiling
from jaxfpt.numerics.capture import detach
from jaxfpt.numerics.interpolation import fewest_preparations, is_rich
from jaxfpt.numerics.lanes import lane_shape


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "t0", "slack", "solution", "delay", "tilt"],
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
        if self.is_closed or not self.shortcuts:
            return self
        tilt, model = tilting.split(self.model)
        return dataclasses.replace(self, model=model, tilt=tilt)

    def settled(self) -> "Task":
        """For a kernel: the task with its shortest delay in `t0`, which is NaN if invalid."""
        if self.delay is None:
            return self
        delay, valid = self.delay._sanitised(self.model.dtype)
        t0 = jnp.where(valid & NOT_NEGATIVE.holds(self.t0), self.t0 + delay.earliest, jnp.nan)
        return dataclasses.replace(self, t0=t0, delay=delay)

    def count_solves(self) -> int:
        """How many solves concrete parameters take, unless some are refined or lie far apart."""
        if self.is_closed:
            return 0
        model = detach(self.model)[1]
        leaves = np.broadcast_arrays(*jax.tree.leaves(model))
        columns = np.nan_to_num(np.stack(leaves, -1).reshape(-1, len(leaves)))
        sets = fewest_preparations(columns, np.array(model.gentle_leaves()) & self.shortcuts)
        drifts = 1 if model.sv is None or model.spread_factors_out else USUAL_DRIFTS
        return sets * drifts * (1 if model.sx0 is None else self.levels[0].starts)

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
