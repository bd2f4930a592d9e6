"""The declared times at which the drift or the noise jumps. Steps of the solver end there."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt import _checks
from jaxfpt._checks import Real
from jaxfpt.numerics.special import epsilon

# Functions are evaluated this many roundings clear of a jump, so that `<` and `<=` give the same.
_CLEARANCE = 16
# A step that would end this near to a jump is stretched to it, so that no sliver is left.
_STRETCH = 1.05
# A jump at infinity never comes.
_TIMES = _checks.Range(includes_high=True)


@jax.tree_util.register_pytree_node_class
class Jumps(tuple[Real, ...]):
    """Times, each a number or an array that broadcasts like any other parameter."""

    @classmethod
    def checked(cls, given: object) -> "Jumps":
        """From a sequence of times, or a single one."""
        if not isinstance(given, list | tuple):
            numbers = _checks.as_numbers("jumps", given)
            given = (
                list(numbers) if isinstance(numbers, Iterable) and np.ndim(numbers) else [numbers]
            )
        times = {f"jumps[{i}]": _checks.checked("jumps", x, _TIMES) for i, x in enumerate(given)}
        _checks.common_shape(**times)
        return cls(map(_checks.owned, times.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the times broadcast to."""
        return np.broadcast_shapes(*set(map(np.shape, self)))

    def tree_flatten(self) -> tuple[tuple[Real, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, times: Iterable[Real]) -> "Jumps":
        return cls(times)


def _around(jumps: tuple[Array, ...], start: Array) -> tuple[Array, Array]:
    """The last jump that a step from `start` has passed, or 0; and the next, or infinity."""
    times = jnp.stack(jumps)
    ahead = times > start * (1 + 2 * _CLEARANCE * epsilon(start))
    # With argmin, equal times do not each take a share of the derivative.
    following = jnp.where(ahead, times, jnp.inf)
    return jnp.where(ahead, 0, times).max(initial=0), following[following.argmin()]


def sides(jump: Array) -> tuple[Array, Array]:
    """The times just before and just after a jump."""
    margin = _CLEARANCE * epsilon(jump)
    return jump * (1 - margin), jump * (1 + margin)


def step_until_next(jumps: tuple[Array, ...], start: Array, step: Array) -> Array:
    """The step from `start`. If it would reach a jump it ends there, with the jump's derivative."""
    if not jumps:
        return step
    room = _around(jumps, start)[1] - start
    return jnp.where(_STRETCH * step >= room, room, step)


def between(jumps: tuple[Array, ...], start: Array, times: Array) -> Array:
    """The times of a step from `start`, kept on its own side of the jumps at either end."""
    if not jumps:
        return times
    last, following = _around(*lax.stop_gradient((jumps, start)))
    inside = jnp.clip(lax.stop_gradient(times), sides(last)[1], sides(following)[0])
    return inside + (times - lax.stop_gradient(times))


def is_at_jump(jumps: tuple[Array, ...], start: Array) -> Array | bool:
    """Whether a step from `start` begins at a jump."""
    if not jumps:
        return False
    return _around(jumps, start)[0] >= start * (1 - 2 * _CLEARANCE * epsilon(start))
