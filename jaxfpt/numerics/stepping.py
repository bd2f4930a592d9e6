"""The loop that moves paths forward in fixed steps until they leave an interval."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.lanes import lane_shape
from jaxfpt.numerics.rejection import repeat_until_done

# A lane takes this many steps between its visits to the pool, which cost as much as a few steps.
STEPS_PER_ROUND = 32


class Scheme(NamedTuple):
    """A way of stepping. Each function is elementwise, and takes the lanes' inputs first."""

    start: Callable[[Any], Any]  # -> position, which may be a pytree
    noise: Callable[[Any, Array], tuple[Any, Any]]  # n -> the random numbers of steps 2n and 2n + 1
    move: Callable[[Any, Any, Any], Any]  # position, one step's numbers -> position
    inside: Callable[[Any, Any], Array]  # position -> whether the path goes on


class Walker(NamedTuple):
    """A path, which stays where it is once it has left."""

    position: Any
    steps: Array


def _begin(scheme: Scheme, inputs: Any) -> Walker:
    position = scheme.start(inputs)
    return Walker(position, jnp.zeros(lane_shape(position), jnp.int32))


def _going(scheme: Scheme, inputs: Any, walker: Walker) -> Array:
    # A corrected boundary may lie behind the start, and a path still takes its first step.
    return scheme.inside(inputs, walker.position) | (walker.steps == 0)


def _two_steps(scheme: Scheme, inputs: Any, walker: Walker, pair: Array) -> list[Walker]:
    walkers = []
    for numbers in scheme.noise(inputs, pair):
        going = _going(scheme, inputs, walker)
        moved = scheme.move(inputs, walker.position, numbers)
        position = jax.tree.map(partial(jnp.where, going), moved, walker.position)
        walker = Walker(position, walker.steps + going)
        walkers.append(walker)
    return walkers


def step_until_outside(scheme: Scheme, inputs: Any, max_steps: int) -> tuple[Walker, Array]:
    """Each path's end, and its rounds of the pool: 0 where `max_steps` was not enough."""
    pairs = STEPS_PER_ROUND // 2

    def advance(inputs: Any, walker: Walker, round_: Array) -> tuple[Walker, Array]:
        def two_steps(i: Array, walker: Walker) -> Walker:
            return _two_steps(scheme, inputs, walker, pairs * round_ + i)[-1]

        walker = lax.fori_loop(0, pairs, two_steps, walker)
        return walker, ~_going(scheme, inputs, walker)

    max_rounds = -(-max_steps // STEPS_PER_ROUND)
    walker, rounds = repeat_until_done(lambda x: _begin(scheme, x), advance, inputs, max_rounds)
    return walker, jnp.where(walker.steps <= max_steps, rounds, 0)


def record_steps(scheme: Scheme, inputs: Any, shape: tuple[int, ...], count: int) -> Walker:
    """The same paths at their start and after each of `count` steps, on a last axis."""
    first = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), _begin(scheme, inputs))

    def two_steps(walker: Walker, pair: Array) -> tuple[Walker, Walker]:
        one, two = _two_steps(scheme, inputs, walker, pair)
        return two, jax.tree.map(lambda *x: jnp.stack(x), walker, one)

    _, history = lax.scan(two_steps, first, jnp.arange(count // 2 + 1, dtype=jnp.int32))
    flat = jax.tree.map(lambda x: x.reshape(2 * len(x), *shape)[: count + 1], history)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), flat)
