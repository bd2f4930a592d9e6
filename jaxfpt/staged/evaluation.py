"""Densities, survivals and moments of `Staged`: the route that each lane takes, and its slopes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxfpt.numerics.lanes import chain_rule
from jaxfpt.staged import quadrature, waves
from jaxfpt.staged.stages import Lane, Slopes, Span, Stages, over_lanes, span_until


def _flat(
    question: str,
    with_slopes: bool,
    onsets_move: bool,
    stages: Stages,
    span: Span,
    lane: Lane,
    power: Array,
    wanted: Array,
) -> tuple[Array, Slopes | None]:
    span = span._replace(last=span.last * wanted, final=span.final * wanted)
    value, slopes = jnp.zeros_like(lane.a), None
    if question != "moment":
        value, trusted, slopes = waves.evaluate(
            stages, span, lane, question == "survival", with_slopes
        )
        kept, wanted = trusted & wanted, wanted & ~trusted
        value, slopes = jax.tree.map(lambda x: jnp.where(kept, x.T, 0).T, (value, slopes))
    elif with_slopes:
        by_stage = jnp.zeros((len(value), stages.v.shape[1]), value.dtype)
        slopes = Slopes(Stages(by_stage, by_stage), jax.tree.map(jnp.zeros_like, lane))
    return quadrature.evaluate(
        question, onsets_move, stages, span, lane, power, wanted, value, slopes
    )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solved(
    question: str,
    with_slopes: bool,
    onsets_move: bool,
    stages: Stages,
    lane: Lane,
    power: Array,
    wanted: Array,
) -> tuple[Array, Any]:
    meeting = 1 / jnp.where(lane.rate > 0, lane.rate, 0)
    span = span_until(stages, jnp.minimum(lane.time, meeting))
    kernel = partial(_flat, question, with_slopes, onsets_move)
    return over_lanes(kernel)(stages, span, lane, power, wanted)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def answer(question: str, stages: Stages, lane: Lane, power: Array, wanted: Array) -> Array:
    """The log `"density"`, `"survival"` or `"moment"` in the lanes that are `wanted`; else 0.

    A moment is the integral from `lane.since` to `lane.time` of the density times the decision time
    to this `power`. For the other questions, the boundaries must still be apart at `lane.time`.
    """
    return _solved(question, False, False, stages, lane, power, wanted)[0]


@partial(answer.defjvp, symbolic_zeros=True)
def _answer_jvp(
    question: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    onsets_move = not isinstance(tangents[0].onsets, SymbolicZero)
    value, slopes = _solved(question, True, onsets_move, *primals)
    change = chain_rule(value, slopes.lane, tangents[1])
    for slope, tangent in zip(slopes.stages, tangents[0], strict=True):
        if not isinstance(tangent, SymbolicZero):
            # An unused stage has no slope, and its infinite onset may have any tangent.
            change += jnp.where(slope == 0, 0, slope * tangent).sum(-1)
    return value, change
