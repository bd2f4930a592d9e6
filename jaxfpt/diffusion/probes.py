"""Looking at the user's functions between a step's stages, so that no step can hide a pulse."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt.diffusion import fokker_planck as pde
from jaxfpt.diffusion import jumps
from jaxfpt.diffusion.fokker_planck import Frame
from jaxfpt.diffusion.model import OUTSET, Model
from jaxfpt.numerics import loops
from jaxfpt.numerics.special import epsilon

# Probes are this far apart, or less, up to this time. Later the spacing grows with the time.
_SPACING, _FINE_UNTIL = 0.0009, 10.0
# They are evaluated in chunks of this many.
_CHUNK = 128


def longest_step(start: Array) -> Array:
    """A limit on a step from this time, which bounds the number of its probes."""
    return jnp.maximum(_FINE_UNTIL, 3 * start)


def unseen(
    model: Model, frame: Frame, start: Array, step: Array, clock: Array, stages: np.ndarray
) -> Array:
    """The error in a log density from what the user's functions do between the `stages`.

    It is the root mean square of how far each function strays from the cubic through its values
    at the stages, which are fractions of the step.
    """
    near, width = pde.edges(model, frame, jumps.between(model.jumps, start, start + step))
    x = near + width * frame.fraction[np.array([1, 2]) * len(frame.fraction) // 3]
    spread = width * jnp.minimum(jnp.sqrt(clock), 0.3)

    def values_at(fractions: Array) -> Array:
        """`[function, time]`, each scaled to its effect on a log density."""
        t = jumps.between(model.jumps, start, jnp.maximum(start + step * fractions, OUTSET))
        parts = [edge[None] / spread for edge in pde.edges(model, frame, t)] if model.moves else []
        for function, uses, power in (
            (model.drift, model.user_drift.uses, 1),
            (model.noise, model.user_noise.uses, 2),
        ):
            if uses[1]:
                places = x[: 1 + uses[0], None]
                parts.append((function(places, t) / spread) ** power * step)
        return jnp.concatenate(parts)

    seen = values_at(jnp.asarray(stages, clock.dtype))
    first = seen[:, :1]
    powers = (seen - first) @ np.linalg.inv(np.vander(stages, increasing=True)).T.astype(
        clock.dtype
    )
    rounding = 8 * epsilon(clock) * jnp.abs(first)
    spacing = _SPACING * jnp.maximum(start / _FINE_UNTIL, 1)
    chunks = jnp.maximum(jnp.ceil(step / (spacing * _CHUNK)), 1)

    def add_chunk(chunk: Array, total: Array) -> Array:
        s = ((np.arange(_CHUNK, dtype=clock.dtype) + 0.5) / _CHUNK + chunk) / chunks
        cubic = s * (powers[:, 1:2] + s * (powers[:, 2:3] + s * powers[:, 3:]))
        return total + jnp.maximum(jnp.abs(values_at(s) - first - cubic) - rounding, 0) ** 2

    blank = jnp.zeros((len(seen), _CHUNK), clock.dtype)
    count = jnp.nan_to_num(chunks, nan=1).astype(jnp.int32)
    squares = loops.fori_loop(jnp.int32(0), count, add_chunk, blank)
    return jnp.sqrt(squares.sum() / (chunks * _CHUNK))
