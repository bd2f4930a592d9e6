"""Densities, survivals and moments of `Staged`: the route that each lane takes, and its slopes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxfpt._xla.lanes import chain_rule
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.processes.staged import quadrature, waves
from jaxfpt.processes.staged.stages import Lane, Slopes, StageRange, Stages, over_lanes, span_until


class _Mode(NamedTuple):
    """The static arguments of the kernels."""

    question: str
    with_slopes: bool = False
    onsets_move: bool = False


def _flat(
    mode: _Mode, stages: Stages, span: StageRange, lane: Lane, power: Array, wanted: Array
) -> tuple[Array, Slopes | None]:
    question, with_slopes, onsets_move = mode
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


def _curvatures(mode: _Mode, stages: Stages, span: StageRange, lane: Lane, *rest: Array) -> Slopes:
    """The second derivatives of flat lanes: a `Slopes` for each of their slopes."""

    zero, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros_like(x[0]), Slopes(stages, lane)))

    def slopes(shift: Array) -> Slopes | None:
        shifted, lanes = jax.tree.map(jnp.add, Slopes(stages, lane), unravel(shift))
        return _flat(mode, shifted, span, lanes, *rest)[1]

    # This is `jacfwd`, which JAX 0.10 refuses here, since its loops batch the values as well.
    along = jax.vmap(lambda x: jax.jvp(slopes, (zero,), (x,))[1], out_axes=-1)
    columns = along(jnp.eye(len(zero), dtype=zero.dtype))
    by_lane = jax.vmap(unravel)
    return jax.tree.map(lambda x: jax.vmap(by_lane)(x) if x.ndim > 2 else by_lane(x), columns)


@partial(jax.jit, static_argnums=(0, 1))
def _solved(
    flat: Callable[..., Any], mode: _Mode, stages: Stages, lane: Lane, power: Array, wanted: Array
) -> Any:
    meeting = 1 / jnp.where(lane.rate > 0, lane.rate, 0)
    span = span_until(stages, jnp.minimum(lane.time, meeting))
    return over_lanes(partial(flat, mode))(stages, span, lane, power, wanted)


@partial(custom_jvp, nondiff_argnums=(0,))
def answer(question: str, stages: Stages, lane: Lane, power: Array, wanted: Array) -> Array:
    """The log `"density"`, `"survival"` or `"moment"` in the lanes that are `wanted`; else 0.

    A moment is the integral from `lane.since` to `lane.time` of the density times the decision time
    to this `power`. For the other questions, the boundaries must still be apart at `lane.time`.
    """
    return _solved(_flat, _Mode(question), stages, lane, power, wanted)[0]


@partial(answer.defjvp, symbolic_zeros=True)
def _answer_jvp(
    question: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    onsets_move = not isinstance(tangents[0].onsets, SymbolicZero)
    value, slopes = _with_slopes(question, onsets_move, *primals)
    return value, _change(value, slopes, tangents)


def _change(like: Array, slopes: Slopes, tangents: tuple[Any, ...]) -> Array:
    """The change in something that has these slopes, when the stages and the lanes move."""
    change = chain_rule(like, slopes.lane, tangents[1])
    for slope, tangent in zip(slopes.stages, tangents[0], strict=True):
        if not isinstance(tangent, SymbolicZero):
            # An unused stage has no slope, and its infinite onset may have any tangent.
            change += jnp.where(slope == 0, 0, slope * tangent).sum(-1)
    return change


@partial(custom_jvp, nondiff_argnums=(0, 1))
def _with_slopes(question: str, onsets_move: bool, *arguments: Any) -> tuple[Array, Slopes]:
    return _solved(_flat, _Mode(question, True, onsets_move), *arguments)


@partial(_with_slopes.defjvp, symbolic_zeros=True)
def _with_slopes_jvp(
    question: str, onsets_move: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[tuple[Array, Slopes], tuple[Array, Slopes]]:
    """Each lane's whole Hessian is found, so that reverse mode never enters the kernels' loops."""
    value, slopes = _with_slopes(question, onsets_move, *primals)
    onsets_move |= not isinstance(tangents[0].onsets, SymbolicZero)
    curvatures = _solved(_curvatures, _Mode(question, True, onsets_move), *primals)

    def of_slope(slope: Array, curvature: Slopes) -> Array:
        if slope.ndim == value.ndim:
            return _change(slope, curvature, tangents)
        axis = value.ndim
        return jax.vmap(partial(_change, tangents=tangents), axis, axis)(slope, curvature)

    changes = _change(value, slopes, tangents), jax.tree.map(of_slope, slopes, curvatures)
    return (value, slopes), changes
