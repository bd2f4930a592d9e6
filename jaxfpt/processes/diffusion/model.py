"""A diffusion as the kernels see it: above an absorbing boundary, mirrored if need be."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._checks import NOT_NEGATIVE, Range
from jaxfpt._xla.capture import Function
from jaxfpt._xla.forms import gentle_leaves
from jaxfpt.processes.diffusion.faults import Fault, first_of

# This stands in for time zero, where a power of the time may have no derivative.
OUTSET = 1e-30
START_SHAPES = Range(1, includes_low=True, includes_high=True)

Numbers = TypeVar("Numbers", Array, np.ndarray)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """The `near` boundary absorbs. The `far` one, above it, absorbs, reflects or is absent."""

    user_drift: Function
    user_noise: Function
    user_near: Function
    user_far: Function | None
    user_start: Array
    horizon: Array
    jumps: tuple[Array, ...]
    # Whether the near boundary is the user's upper one.
    mirrored: bool = dataclasses.field(metadata={"static": True})
    reflects: bool = dataclasses.field(metadata={"static": True})
    # Whether its solution is to serve any constant that is added to the drift. This is a value, so
    # that one compiled solver serves both cases.
    is_tilted: ArrayLike = np.False_
    # What varies across trials. Each is None if the process has no such thing.
    sv: Array | None = None
    sx0: Array | None = None
    start_shape: Array | None = None
    # Whether the solver may take `sv` out of the solve: see `solver/tilting.py`.
    spread_factors_out: bool = dataclasses.field(default=False, metadata={"static": True})
    added: Array | None = None  # to the user's drift, in one trial

    @property
    def varies(self) -> bool:
        """Whether the start or the drift varies across trials."""
        return self.sv is not None or self.sx0 is not None

    def at(self, user_start: Array, added: Array | None) -> "Model":
        """The model of one trial, which has this start and this addition to its drift."""
        plain: dict[str, Any] = dict.fromkeys(("sv", "sx0", "start_shape"))
        return dataclasses.replace(
            self, user_start=user_start, added=added, spread_factors_out=False, **plain
        )

    def mirror(self, x: Array) -> Array:
        """From the user's positions to ours, or back."""
        return -x if self.mirrored else x

    def drift(self, x: Array, t: ArrayLike = OUTSET) -> Array:
        drift = self.user_drift(self.mirror(x), t)
        return self.mirror(drift if self.added is None else drift + self.added)

    def noise(self, x: Array, t: ArrayLike = OUTSET) -> Array:
        return self.user_noise(self.mirror(x), t)

    def near(self, t: ArrayLike = OUTSET) -> Array:
        return self.mirror(self.user_near(jnp.asarray(t, self.dtype)))

    def far(self, t: ArrayLike = OUTSET) -> Array:
        """Infinite if there is no far boundary."""
        t = jnp.asarray(t, self.dtype)
        return jnp.full_like(t, jnp.inf) if self.user_far is None else self.mirror(self.user_far(t))

    @property
    def start(self) -> Array:
        return self.mirror(self.user_start)

    @property
    def dtype(self) -> np.dtype:
        return self.user_start.dtype

    @property
    def is_open(self) -> bool:
        return self.user_far is None

    @property
    def two_ends(self) -> bool:
        """Whether a path may end at the far boundary."""
        return not (self.is_open or self.reflects)

    @property
    def moves(self) -> bool:
        """Whether a boundary depends on time."""
        return any(f is not None and f.uses[0] for f in (self.user_near, self.user_far))

    @property
    def ages(self) -> bool:
        """Whether anything depends on time."""
        return self.moves or self.user_drift.uses[1] or self.user_noise.uses[1]

    @property
    def warped(self) -> bool:
        """Whether the noise depends on position."""
        return self.user_noise.uses[0]

    @property
    def functions(self) -> list[Function]:
        functions = self.user_drift, self.user_noise, self.user_near, self.user_far
        return [function for function in functions if function is not None]

    def gentle_leaves(self) -> list[bool]:
        """For each leaf of a detached model, whether answers may be interpolated in it."""
        flags = [x for function in self.functions for x in gentle_leaves(function)]
        # After the start come the horizon and the jumps, at which answers break off, and a flag.
        flags += [True, *[False] * (len(self.jumps) + 2)]
        return flags + [True] * (len(jax.tree.leaves(self)) - len(flags))

    def at_far(self, choice: Array) -> Array:
        """Whether a choice names the far side."""
        return (choice == 1) != self.mirrored

    def choice(self, at_far: Array) -> Array:
        return (at_far != self.mirrored).astype(jnp.int32)

    def fault(self) -> Array:
        """The fault code of the start, the boundaries, the drift and the noise at time zero."""
        x, near, far = self.start, self.near(), self.far()
        inside = (near < x) & ((x <= far) if self.reflects else (x < far))
        finite = jnp.isfinite(near + x) & (self.is_open | jnp.isfinite(far))
        is_usable = jnp.array(True) if self.sv is None else NOT_NEGATIVE.holds(self.sv)
        if self.sx0 is not None:
            room = jnp.minimum(x - near, far - x)
            is_usable &= NOT_NEGATIVE.holds(self.sx0)
            if self.start_shape is None:
                inside &= ~(self.sx0 / 2 >= room)
            else:
                inside &= ~(self.sx0 / 2 > room + start_rounding(x, self.sx0))
                is_usable &= START_SHAPES.holds(self.start_shape)
        return first_of(
            (~(inside & finite & (self.horizon > 0)), Fault.START),
            coefficient_fault(self.drift(x), self.noise(x)),
            (~is_usable, Fault.ARGUMENT),
        )


def start_rounding(x0: Numbers, sx0: Numbers) -> Numbers:
    """How far a range of starts that is meant to end on a boundary may reach past it."""
    return 8 * jnp.finfo(jnp.result_type(float, x0, sx0)).eps * (abs(x0) + sx0)


def coefficient_fault(drift: Array, noise: Array) -> Array:
    """What is wrong with these values of the drift and the noise, one by one."""
    usable = (noise > 0) & (noise < jnp.inf)
    return first_of((~usable, Fault.NOISE), (~jnp.isfinite(drift), Fault.DRIFT))
