"""Stages that are too short for any grid, lengthened at the expense of their neighbours.

Each new stage has the mean of the drift over its time. So a stage of length h that is lengthened to
H changes an answer by the order of h H, and its slope in h by the order of H.

These take one lane, whose entries after the `last` stage repeat it.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.numerics.normal import by_precision
from jaxfpt.numerics.special import epsilon
from jaxfpt.staged.stages import Lane, Stages


def spaced(onsets: Array, last: Array, extent: Array, lane: Lane, with_empty: bool) -> Array:
    """Onsets far enough apart for grids that cover this share of the way between the boundaries.

    They move to earlier times where there is room, so that what comes just before the response is
    left as it is. A stage of no length stays so, unless `with_empty`.
    """
    width = extent * lane.a * (1 - lane.rate * onsets)
    shortest = jnp.maximum(by_precision(width, 1e-5, 1e-4) * width**2, 8 * epsilon(width) * onsets)
    shortest = jnp.minimum(shortest, lane.time / (2 * last + 2))
    counts = (jnp.arange(len(onsets)) < last) & (with_empty | (jnp.roll(onsets, -1) > onsets))
    needed = jnp.append(0, jnp.cumsum(jnp.where(counts, shortest, 0))[:-1])
    spare = onsets - needed
    kept = jnp.maximum(lax.cummin(spare, reverse=True), 0)
    return jnp.where(kept == spare, onsets, kept + needed)


def averaged(stages: Stages, onsets: Array, last: Array) -> Stages:
    """The stages that begin at these onsets, as a differentiable function of the given ones."""
    k = jnp.arange(len(onsets))
    onsets = jnp.where(onsets == stages.onsets, stages.onsets, onsets)
    start, end, switch = onsets[:, None], jnp.roll(onsets, -1)[:, None], stages.onsets[1:]
    # The share of each new stage that has passed when the drift switches, `[stage, switch]`.
    has_begun = (switch > start) | (k == 0)[:, None]
    is_within = has_begun & (switch <= end) & (end > start)
    passed = jnp.where(
        is_within, (switch - start) / jnp.where(is_within, end - start, 1), has_begun
    )
    change = (((k[1:] > k[:, None]) - passed) * jnp.diff(stages.v)).sum(1)
    return Stages(stages.v + jnp.where(k < last, change, 0), onsets)
