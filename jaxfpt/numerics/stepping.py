"""The loop that moves paths forward in fixed steps until they leave an interval."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import lane_shape
from jaxfpt.numerics.rejection import repeat_until_done

Inputs = TypeVar("Inputs")
Position = TypeVar("Position")
Noise = TypeVar("Noise")

# A lane takes this many steps between its visits to the pool, which cost as much as a few steps.
_STEPS_PER_ROUND = 32


class Scheme(NamedTuple, Generic[Inputs, Position, Noise]):
    """A way of stepping. Each function is elementwise, and takes the lanes' inputs first."""

    start: Callable[[Inputs], Position]  # the position may be a pytree
    noise: Callable[[Inputs, Array], tuple[Noise, Noise]]  # from n, for steps 2n and 2n + 1
    move: Callable[[Inputs, Position, Noise], Position]  # takes one step
    inside: Callable[[Inputs, Position], Array]  # whether the path goes on


class Walker(NamedTuple, Generic[Position]):
    """A path, which stays where it is once it has left."""

    position: Position
    steps: Array


def _begin(scheme: Scheme[Inputs, Position, Noise], inputs: Inputs) -> Walker[Position]:
    position = scheme.start(inputs)
    return Walker(position, jnp.zeros(lane_shape(position), jnp.int32))


def _going(
    scheme: Scheme[Inputs, Position, Noise], inputs: Inputs, walker: Walker[Position]
) -> Array:
    # A corrected boundary may lie behind the start, and a path still takes its first step.
    return scheme.inside(inputs, walker.position) | (walker.steps == 0)


def _two_steps(
    scheme: Scheme[Inputs, Position, Noise], inputs: Inputs, walker: Walker[Position], pair: Array
) -> list[Walker[Position]]:
    walkers = []
    for numbers in scheme.noise(inputs, pair):
        going = _going(scheme, inputs, walker)
        moved = scheme.move(inputs, walker.position, numbers)
        position = jax.tree.map(partial(jnp.where, going), moved, walker.position)
        walker = Walker(position, walker.steps + going)
        walkers.append(walker)
    return walkers


def step_until_outside(
    scheme: Scheme[Inputs, Position, Noise], inputs: Inputs, max_steps: int
) -> tuple[Walker[Position], Array]:
    """Each path's end, and its rounds of the pool: 0 where `max_steps` was not enough."""
    pairs = _STEPS_PER_ROUND // 2

    def advance(
        inputs: Inputs, walker: Walker[Position], round_: Array
    ) -> tuple[Walker[Position], Array]:
        def two_steps(i: Array, walker: Walker[Position]) -> Walker[Position]:
            return _two_steps(scheme, inputs, walker, pairs * round_ + i)[-1]

        walker = loops.fori_loop(0, pairs, two_steps, walker)
        return walker, ~_going(scheme, inputs, walker)

    max_rounds = -(-max_steps // _STEPS_PER_ROUND)
    walker, rounds = repeat_until_done(lambda x: _begin(scheme, x), advance, inputs, max_rounds)
    return walker, jnp.where(walker.steps <= max_steps, rounds, 0)


def record_steps(
    scheme: Scheme[Inputs, Position, Noise], inputs: Inputs, shape: tuple[int, ...], count: int
) -> Walker[Position]:
    """The same paths at their start and after each of `count` steps, on a last axis."""
    first = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), _begin(scheme, inputs))

    def two_steps(
        walker: Walker[Position], pair: Array
    ) -> tuple[Walker[Position], Walker[Position]]:
        one, two = _two_steps(scheme, inputs, walker, pair)
        return two, jax.tree.map(lambda *x: jnp.stack(x), walker, one)

    _, history = loops.scan(two_steps, first, jnp.arange(count // 2 + 1, dtype=jnp.int32))
    flat = jax.tree.map(lambda x: x.reshape(2 * len(x), *shape)[: count + 1], history)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), flat)
