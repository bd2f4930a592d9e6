"""A user's function as a pytree, with the numbers that it closes over as its leaves.

A closure hides its parameters: `jit` cannot tell that two differ only in their values, and a loop
cannot pick out one lane of them. So the function is traced once. Whatever does not depend on its
arguments is computed then, and the remaining operations are kept as a recipe for a single lane.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxfpt._checks import is_traced
from jaxfpt.numerics.signatures import in_order

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge
    gt igamma igammac integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg
    not one_minus_square or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub
    tan tanh xor""".split()  # noqa: SIM905
)


class _Varying(NamedTuple):
    """While tracing, a value that depends on the arguments."""

    slot: int
    shape: tuple[int, ...]


class _Known(NamedTuple):
    """While tracing, a value that does not."""

    value: Any
    dtype: np.dtype


class _Operation(NamedTuple):
    primitive: Any  # None hands on its input
    params: tuple[tuple[str, Any], ...]
    inputs: tuple[tuple[Any, ...], ...]  # ("slot", i), or ("own" | "shared", i, dtype)
    outputs: tuple[int, ...]


class _Recipe(NamedTuple):
    operations: tuple[_Operation, ...]  # the last gives the result
    uses: tuple[bool, ...]
    dtype: np.dtype | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function:
    """An elementwise function, whose arguments broadcast against the leaves in `own`."""

    own: tuple[Any, ...]  # a value for each lane
    shared: tuple[Any, ...]  # arrays that every lane reads whole, such as a table to interpolate
    recipe: _Recipe = dataclasses.field(metadata={"static": True})

    @property
    def uses(self) -> tuple[bool, ...]:
        """Whether the result depends on each argument."""
        return self.recipe.uses

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its lanes."""
        return np.broadcast_shapes(*set(map(np.shape, self.own)))

    def __call__(self, *args: Any) -> Array:
        dtype = jnp.result_type(float, *args)
        args = tuple(jnp.asarray(x, self.recipe.dtype or dtype) for x in args)
        run = jnp.vectorize(partial(_run, self.recipe, self.shared))
        return run(*args, *self.own).astype(dtype)

    def concrete(self, *args: Any) -> np.ndarray | None:
        """The value, even within `jit`; None if something that it depends on is traced."""
        if is_traced(self, args):
            return None
        with jax.ensure_compile_time_eval():
            value = self(*args)
        return None if is_traced(value) else np.asarray(value)

    def __repr__(self) -> str:
        return f"<function of {len(self.own) + len(self.shared)} captured values>"


def _bind(primitive: Any, params: dict[str, Any], inputs: Sequence[Any]) -> Sequence[Any]:
    result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]


def _run(recipe: _Recipe, shared: tuple[Any, ...], *values: Array) -> Array:
    count = len(recipe.uses)
    slots, leaves = dict(enumerate(values[:count])), {"own": values[count:], "shared": shared}
    for primitive, params, inputs, outputs in recipe.operations:
        results = [
            slots[i] if kind == "slot" else jnp.asarray(leaves[kind][i], *dtype)
            for kind, i, *dtype in inputs
        ]
        if primitive is not None:
            results = list(_bind(primitive, dict(params), results))
        slots.update(zip(outputs, results, strict=True))
    return results[0]


def constant(value: Any, arguments: int) -> Function:
    """A number, or an array of them, as a function."""
    only = _Operation(None, (), (("own", 0),), (arguments,))
    return Function((value,), (), _Recipe((only,), (False,) * arguments, None))


def _unroll(closed: Any, inputs: Sequence[Any], first_slot: int, trail: list[Any]) -> list[Any]:
    """Evaluate what is known of a jaxpr, and add the rest to `trail`."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
        values[name] = _Known(value, name.aval.dtype)

    def read(x: Any) -> Any:
        dtype = x.aval.dtype
        return _Known(np.asarray(x.val), dtype) if isinstance(x, Literal) else values[x]

    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        results: list[Any]
        if all(isinstance(x, _Known) for x in operands):
            arrays = _bind(equation.primitive, equation.params, [jnp.asarray(*x) for x in operands])
            results = [_Known(x, x.dtype) for x in arrays]
        elif name == "jit":
            results = _unroll(equation.params["jaxpr"], operands, first_slot, trail)
        elif name == "custom_jvp_call" and equation.outvars[0].aval.shape:
            results = _unroll(equation.params["call_jaxpr"], operands, first_slot, trail)
        else:
            slot = trail[-1][-1][-1].slot + 1 if trail else first_slot
            results = [_Varying(slot + i, x.aval.shape) for i, x in enumerate(equation.outvars)]
            trail.append(
                (equation.primitive, equation.params, operands, results or [_Varying(slot, ())])
            )
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_broadcast(primitive: Any, params: dict[str, Any]) -> bool:
    """Whether an operation only does what broadcasting would do by itself."""
    if primitive is None or primitive.name != "broadcast_in_dim":
        return primitive is None
    rank, kept = len(params["shape"]), tuple(params["broadcast_dimensions"])
    return kept == tuple(range(rank - len(kept), rank))


def _for_one_lane(name: str, trail: list[Any], arguments: int, dtype: np.dtype) -> Function:
    """Working back from the result, tell the axes of lanes from those that the function sums up."""
    result = trail[-1][-1][0]
    # For each value that is needed, whether its axes are lanes.
    needed = {result.slot: bool(result.shape)}
    leaves: dict[str, list[Any]] = {"own": [], "shared": []}
    operations = []
    for primitive, params, operands, results in reversed(trail):
        if not any(x.slot in needed for x in results):
            continue
        lanes = any(needed.get(x.slot) for x in results)
        if lanes and _is_broadcast(primitive, params):
            primitive, params = None, {}
        mixed = lanes and primitive is not None and primitive.name not in _ELEMENTWISE
        inputs: list[tuple[Any, ...]] = []
        for x in operands:
            if isinstance(x, _Varying):
                are_lanes = lanes and bool(x.shape)
                mixed |= needed.setdefault(x.slot, are_lanes) != are_lanes
                inputs.append(("slot", x.slot))
            else:
                kind = "own" if lanes or not np.shape(x.value) else "shared"
                inputs.append((kind, len(leaves[kind]), x.dtype))
                leaves[kind].append(x.value)
        if mixed:
            raise ValueError(
                f"{name} returns an array, so it must use its arrays elementwise, but it applies "
                f"{getattr(primitive, 'name', 'a reduction')}. Map over them with jax.vmap instead"
            )
        slots = tuple(x.slot for x in results)
        operations.append(_Operation(primitive, tuple(params.items()), tuple(inputs), slots))
    recipe = _Recipe(tuple(operations[::-1]), tuple(i in needed for i in range(arguments)), dtype)
    return Function(tuple(leaves["own"]), tuple(leaves["shared"]), recipe)


def capture(name: str, function: Callable[..., Any], arguments: tuple[str, ...]) -> Function:
    """Trace a function of scalar `arguments`, in JAX's current precision."""
    if isinstance(function, Function):
        return function
    function, zeros = in_order(name, function, arguments), [np.zeros(())] * len(arguments)
    dtype = jnp.result_type(float)

    def real(*args: Array) -> Array:
        value = function(*args)
        if value is None or jnp.iscomplexobj(value):
            raise ValueError(f"{name} must return a real number, but returns {value!r:.80}")
        return jnp.asarray(value, dtype)

    try:
        closed = jax.make_jaxpr(real)(*(x.astype(dtype) for x in zeros))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} must compute with jax.numpy, not NumPy or math, and with jnp.where in place "
            f"of if: {str(error).splitlines()[0]}"
        ) from error
    trail: list[Any] = []
    count = len(arguments)
    (result,) = _unroll(closed, [_Varying(i, ()) for i in range(count)], count, trail)
    last = _Varying(-1, closed.out_avals[0].shape)
    return _for_one_lane(name, [*trail, (None, {}, [result], [last])], count, dtype)


def _map_functions(change: Callable[..., Any], tree: Any, *rest: Any) -> Any:
    return jax.tree.map(change, tree, *rest, is_leaf=lambda x: isinstance(x, Function))


def detach(tree: Any) -> tuple[Any, Any]:
    """A tree's shared arrays, and the tree without them, all of whose leaves then broadcast."""
    shared = _map_functions(lambda x: x.shared if isinstance(x, Function) else None, tree)
    return shared, _map_functions(
        lambda x: dataclasses.replace(x, shared=()) if isinstance(x, Function) else x, tree
    )


def attach(shared: Any, tree: Any) -> Any:
    """The inverse of `detach`."""
    return _map_functions(
        lambda x, arrays: dataclasses.replace(x, shared=arrays) if arrays else x, tree, shared
    )
