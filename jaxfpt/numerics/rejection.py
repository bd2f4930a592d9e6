"""The loop that repeats a random round in every lane until that lane is done."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import in_blocks, lane_shape, lanewise

Inputs = TypeVar("Inputs")
State = TypeVar("State")

# Past either size, XLA hands parts of a round to other threads, and waking them costs several
# times the round itself.
_SLOTS = 128
_BLOCK = 25_000


class _Pool(NamedTuple):
    lane: Array  # the lane that each slot is working on
    rounds: Array  # rounds that lane has had
    state: Any
    results: Any


def repeat_until_done(
    start: Callable[[Inputs], State],
    advance: Callable[[Inputs, State, Array], tuple[State, Array]],
    inputs: Inputs,
    max_rounds: int,
) -> tuple[State, Array]:
    """Each lane's last state, and its number of rounds: 0 where `max_rounds` was not enough.

    `advance(inputs, state, round)` gives the next state and whether the lane is done. Both
    functions are elementwise over the leaves of `inputs`, which broadcast.

    A loop over all lanes would make each wait for the unluckiest. Here a small pool of lanes
    advances together, and a slot whose lane is done takes up its next one.
    """

    def run(inputs: Inputs) -> tuple[State, Array]:
        shape = lane_shape(inputs)
        size = math.prod(shape)
        width = min(size, _SLOTS)
        flat = jax.tree.map(
            lambda x: x.reshape(()) if x.size == 1 else jnp.broadcast_to(x, shape).ravel(), inputs
        )

        def gather(lane: Array) -> Inputs:
            return jax.tree.map(
                lambda x: x.at[lane].get(mode="clip", wrap_negative_indices=False) if x.ndim else x,
                flat,
            )

        def one_round(pool: _Pool) -> _Pool:
            here = gather(pool.lane)
            fresh = pool.rounds == 0
            state = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), start(here), pool.state)
            state, done = advance(here, state, pool.rounds)
            state = jax.tree.map(lambda x: jnp.broadcast_to(x, (width,)), state)
            rounds = pool.rounds + 1
            results = jax.tree.map(
                lambda whole, part: whole.at[pool.lane].set(
                    part, mode="drop", unique_indices=True, wrap_negative_indices=False
                ),
                pool.results,
                (state, jnp.where(done, rounds, 0)),
            )
            leave = (done | (rounds >= max_rounds)) & (pool.lane < size)
            return _Pool(pool.lane + width * leave, jnp.where(leave, 0, rounds), state, results)

        lane = jnp.arange(width, dtype=jnp.int32)
        layout = jax.eval_shape(lambda: start(gather(lane)))

        def zeros(length: int) -> tuple[State, Array]:
            state = jax.tree.map(lambda x: jnp.zeros(length, x.dtype), layout)
            return state, jnp.zeros(length, jnp.int32)

        state, rounds = zeros(width)
        pool = _Pool(lane, rounds, state, zeros(size))
        if size:
            pool = loops.while_loop(lambda pool: jnp.any(pool.lane < size), one_round, pool)
        return jax.tree.map(lambda x: x.reshape(shape), pool.results)

    return lanewise(partial(in_blocks, run, block=_BLOCK))(lax.stop_gradient(inputs))
