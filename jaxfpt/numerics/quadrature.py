"""Gauss and trapezoid quadrature, lane by lane: the nodes go on a leading axis."""

import functools
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import chain_rule, largest, once, threaded_one
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics.special import log

# An integrand this many nats below its peak adds nothing in float64.
NEGLIGIBLE = 40.0
_SURVEY_NODES = 48
_SURVEYS = 3
MAX_PANELS = 32


def leading(values: Array | np.ndarray | Sequence[float], like: Array) -> Array:
    """A vector of nodes, on a new axis in front of those of `like`."""
    return jnp.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


@custom_jvp
def add_up(terms: Array) -> Array:
    """The sum over a short leading axis, as plain additions: XLA's reduction is far slower."""
    return functools.reduce(operator.add, once(terms))


add_up.defjvps(lambda tangent, _, __: tangent.sum(0))


def gauss_legendre(count: int, like: Array) -> tuple[Array, Array]:
    """Nodes and weights for the mean over (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return leading((nodes + 1) / 2, like), leading(weights / 2, like)


def bulk(log_integrand: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The part of `[low, high]` where a function with one peak is not negligible."""
    fractions = leading(jnp.linspace(0, 1, _SURVEY_NODES), low)

    def survey(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        x = low + (high - low) * fractions
        values = lax.stop_gradient(log_integrand(x))
        matters = values >= values.max(0) - NEGLIGIBLE
        cell = (high - low) / (_SURVEY_NODES - 1)
        first = jnp.where(matters, x, high).min(0) - cell
        last = jnp.where(matters, x, low).max(0) + cell
        return jnp.maximum(low, first), jnp.minimum(high, last)

    return loops.fori_loop(0, _SURVEYS, survey, lax.stop_gradient((low, high)))


def trapezoid(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Nodes on a leading axis and their log weight, for an integrand that vanishes at both ends.

    On such an integrand, if it is analytic, the error falls exponentially with `count`.
    """
    step = (high - low) / count
    return low + step * leading(jnp.arange(count) + 0.5, low), log(step)


def log_sum(terms: Array, weights: Array | float = 1.0) -> Array:
    """log(sum(weights * exp(terms))) over the leading axis."""
    peak = lax.stop_gradient(terms.max(0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + log((weights * jnp.exp(terms - peak)).sum(0))


def _accumulate(
    function: Callable[[Array], list[Array]], outputs: int, order: int, panels: Array
) -> list[Array]:
    """The integral of each of a function's outputs."""
    nodes, weights = gauss_legendre(order, panels)
    most, step = largest(panels), 1 / jnp.maximum(panels, 1)

    def add_panel(index: Array, totals: list[Array]) -> list[Array]:
        wanted = index * threaded_one(index) < panels
        values = function((jnp.where(wanted, index, 0) + nodes) * step)
        sums = (jnp.where(wanted, step * add_up(weights * value), 0) for value in values)
        return [total + part for total, part in zip(totals, sums, strict=True)]

    zeros = [jnp.zeros_like(panels)] * outputs
    if outputs == 1:
        return loops.fori_loop(0, most.astype(int), add_panel, zeros)

    # Slopes may be differentiated again, which in reverse mode needs a loop of fixed length.
    def if_needed(totals: list[Array], index: Array) -> tuple[list[Array], None]:
        return loops.cond(index < most, partial(add_panel, index), lambda same: same, totals), None

    return loops.scan(if_needed, zeros, jnp.arange(MAX_PANELS, dtype=panels.dtype))[0]


@partial(custom_jvp, nondiff_argnums=(0, 1))
def integrate(integrand: Callable[..., Array], order: int, panels: Array, *args: object) -> Array:
    """The integral of the elementwise `integrand(x, *args)`. `panels` has the lanes' whole shape.

    Only as many panels are evaluated as the neediest lane asks for.
    """
    return _accumulate(lambda x: [integrand(x, *args)], 1, order, panels)[0]


@partial(integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(
    integrand: Callable[..., Array],
    order: int,
    primals: tuple[Any, ...],
    tangents: tuple[object, ...],
) -> tuple[Array, Array]:
    """Integrate the slopes beside the value, so that reverse mode never enters the loop."""
    leaves, tree = jax.tree.flatten(primals[1:])
    moving = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents[1:]))
        if not isinstance(tangent, SymbolicZero)
    }

    def with_slopes(x: Array) -> list[Array]:
        def of_moving(values: dict[int, Array]) -> Array:
            return integrand(
                x, *jax.tree.unflatten(tree, [values.get(i, y) for i, y in enumerate(leaves)])
            )

        value, pull_back = jax.vjp(
            of_moving, {i: jnp.broadcast_to(leaves[i], x.shape) for i in moving}
        )
        return [value, *pull_back(jnp.ones_like(value))[0].values()]

    value, *slopes = _accumulate(with_slopes, 1 + len(moving), order, lax.stop_gradient(primals[0]))
    return value, chain_rule(value, slopes, moving.values())
