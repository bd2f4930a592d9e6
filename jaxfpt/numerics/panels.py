"""Composite Gauss quadrature on (0, 1), with a number of panels for each lane."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfpt.numerics import loops
from jaxfpt.numerics.lanes import chain_rule, largest, threaded_one
from jaxfpt.numerics.quadrature import add_up, gauss_legendre
from jaxfpt.numerics.settings import custom_jvp

MAX_PANELS = 32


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
