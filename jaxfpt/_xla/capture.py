"""A user's function as a pytree, with the numbers that it closes over as its leaves.

A closure hides its parameters: `jit` cannot tell that two differ only in their values, and a loop
cannot pick out one lane of them. So the function is traced once. Whatever does not depend on its
arguments is computed then, and the remaining operations are kept as a recipe for a single lane.
"""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._xla import loops, programs
from jaxfpt._xla.programs import Identity, Kind, Operation, Program, Step
from jaxfpt._xla.tracing import is_traced

T = TypeVar("T")

# Where the lanes of a function cannot be told apart, each computes them all. This many may do so.
_MOST_ENTANGLED_LANES = 1024


class _Operand(NamedTuple):
    source: str  # "slot" for an earlier result; "own" or "shared" for one of the function's leaves
    number: int
    dtype: np.dtype | None = None


class _Instruction(NamedTuple):
    operation: Operation
    inputs: tuple[_Operand, ...]
    outputs: tuple[int, ...]


class _Recipe(NamedTuple):
    instructions: tuple[_Instruction, ...]  # the last gives the result
    uses: tuple[bool, ...]
    dtype: np.dtype | None


@dataclasses.dataclass(frozen=True)
class _PickLane:
    """The operation that takes one lane's element from the array of them all."""

    def __call__(self, array: Array, lane: Array) -> Sequence[Array]:
        return [array.ravel()[lane]]


@dataclasses.dataclass(frozen=True)
class _Assemble:
    """The operation that puts an array together from its elements."""

    shape: tuple[int, ...]

    def __call__(self, *elements: Array) -> Sequence[Array]:
        return [jnp.stack(elements).reshape(self.shape)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function:
    """An elementwise function, whose arguments broadcast against the leaves in `own`."""

    own: tuple[ArrayLike, ...]  # a value for each lane
    shared: tuple[ArrayLike, ...]  # what every lane reads whole, such as a table to interpolate
    recipe: _Recipe = dataclasses.field(metadata={"static": True})

    @property
    def uses(self) -> tuple[bool, ...]:
        """Whether the result depends on each argument."""
        return self.recipe.uses

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the captured parameters broadcast to."""
        return np.broadcast_shapes(*set(map(np.shape, self.own)))

    def __call__(self, *args: ArrayLike) -> Array:
        dtype = jnp.result_type(float, *args)
        args = tuple(jnp.asarray(x, self.recipe.dtype or dtype) for x in args)
        run = jnp.vectorize(partial(_run, self.recipe, self.shared))
        return run(*args, *self.own).astype(dtype)

    def concrete(self, *args: ArrayLike) -> np.ndarray | None:
        """The value, even within `jit`; None if something that it depends on is traced."""
        if is_traced(self, args) or loops.is_per_device():
            return None
        with jax.ensure_compile_time_eval():
            value = self(*args)
        return None if is_traced(value) else np.asarray(value)

    def __repr__(self) -> str:
        return f"<function of {len(self.own) + len(self.shared)} captured values>"


def _run(recipe: _Recipe, shared: tuple[ArrayLike, ...], *values: Array) -> Array:
    count = len(recipe.uses)
    slots, leaves = dict(enumerate(values[:count])), {"own": values[count:], "shared": shared}
    for operation, inputs, outputs in recipe.instructions:
        operands = [
            slots[number] if source == "slot" else jnp.asarray(leaves[source][number], dtype)
            for source, number, dtype in inputs
        ]
        results = operation(*operands)
        slots.update(zip(outputs, results, strict=True))
    return results[0]


def constant(value: ArrayLike, arguments: int) -> Function:
    """A number, or an array of them, as a function."""
    only = _Instruction(Identity(), (_Operand("own", 0),), (arguments,))
    return Function((value,), (), _Recipe((only,), (False,) * arguments, None))


def of_time(operation: Operation, *own: ArrayLike) -> Function:
    """The function `operation(t, *own)`, whose recipe keeps that operation whole."""
    inputs = _Operand("slot", 0), *(_Operand("own", i) for i in range(len(own)))
    return Function(own, (), _Recipe((_Instruction(operation, inputs, (1,)),), (True,), None))


def _remaining_steps(program: Program, known: dict[int, Array | np.ndarray]) -> list[Step]:
    """Take the steps that depend on no argument, adding their results to `known`."""
    remaining = []
    for step in program.steps:
        if all(slot in known for slot in step.inputs):
            operands = (jnp.asarray(known[i], program.kinds[i].dtype) for i in step.inputs)
            known.update(zip(step.outputs, step.operation(*operands), strict=True))
        else:
            remaining.append(step)
    return remaining


def _for_one_lane(
    steps: list[Step], kinds: list[Kind], known: dict[int, Array | np.ndarray], arguments: int
) -> Function | None:
    """Working back from the result, tell the axes of lanes from those that the function sums up.

    The result is None if some step mixes the lanes, or treats their axes in a way of its own.
    """
    result = steps[-1].outputs[0]
    has_lanes = {result: bool(kinds[result].shape)}  # for each value that is needed
    numbers = {i: i for i in range(arguments)}  # Equal recipes must number their slots alike.
    leaves: dict[str, list[ArrayLike]] = {"own": [], "shared": []}
    instructions = []
    for step in reversed(steps):
        if not any(slot in has_lanes for slot in step.outputs):
            continue
        lanes, operation = any(has_lanes.get(slot) for slot in step.outputs), step.operation
        if lanes and not isinstance(operation, Identity | _PickLane):
            if (elementwise := programs.for_scalars(step, kinds)) is None:
                return None
            operation = elementwise
        inputs = []
        for place, slot in enumerate(step.inputs):
            is_whole = isinstance(operation, _PickLane) and place == 0
            are_lanes = lanes and bool(kinds[slot].shape) and not is_whole
            if slot in known:
                source = "own" if are_lanes or not kinds[slot].shape else "shared"
                inputs.append(_Operand(source, len(leaves[source]), kinds[slot].dtype))
                leaves[source].append(known[slot])
            elif has_lanes.setdefault(slot, are_lanes) == are_lanes:
                inputs.append(_Operand("slot", numbers.setdefault(slot, len(numbers))))
            else:
                return None
        outputs = tuple(numbers.setdefault(slot, len(numbers)) for slot in step.outputs)
        instructions.append(_Instruction(operation, tuple(inputs), outputs))
    uses = tuple(i in has_lanes for i in range(arguments))
    recipe = _Recipe(tuple(instructions[::-1]), uses, kinds[result].dtype)
    return Function(tuple(leaves["own"]), tuple(leaves["shared"]), recipe)


def _as_function(name: str, program: Program, known: dict[int, Array | np.ndarray]) -> Function:
    steps, (output,) = _remaining_steps(program, known), program.outputs
    shape, count = program.kinds[output].shape, program.arguments
    result, lane = len(program.kinds), len(program.kinds) + 1
    kinds = [*program.kinds, program.kinds[output], Kind(shape, np.dtype(np.int32))]
    function = _for_one_lane([*steps, Step(Identity(), (output,), (result,))], kinds, known, count)
    if function is None and math.prod(shape) <= _MOST_ENTANGLED_LANES:
        known[lane] = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        picked = Step(_PickLane(), (output, lane), (result,))
        function = _for_one_lane([*steps, picked], kinds, known, count)
    if function is None:
        raise ValueError(
            f"{name} returns an array of over {_MOST_ENTANGLED_LANES} values, so it must use its "
            "arrays elementwise. Write it for one value, and map over them with jax.vmap"
        )
    return function


def capture(name: str, function: Callable[..., ArrayLike], arguments: tuple[str, ...]) -> Function:
    """Trace a function of scalar `arguments`, in JAX's current precision."""
    if isinstance(function, Function):
        return function
    function, dtype = in_order(name, function, arguments), jnp.result_type(float)

    def real(*args: Array) -> Array:
        value = function(*args)
        if value is None or jnp.iscomplexobj(value):
            raise ValueError(f"{name} must return a real number, but returns {value!r:.80}")
        return jnp.asarray(value, dtype)

    try:
        program, known = programs.opened(real, [Kind((), dtype)] * len(arguments))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} must compute with jax.numpy, not NumPy or math, and with jnp.where in place "
            f"of if: {str(error).splitlines()[0]}"
        ) from error
    return _as_function(name, program, known)


def _map_functions(change: Callable[..., object], tree: object, *rest: object) -> Any:
    return jax.tree.map(change, tree, *rest, is_leaf=lambda x: isinstance(x, Function))


def _unshared(function: Function) -> Function:
    """The same function, with each element of a traced shared array as a leaf of its `own`."""
    own, shared, first = list(function.own), list[ArrayLike](), list[_Instruction]()
    sources, instructions = [], function.recipe.instructions
    dtypes = {
        x.number: x.dtype for step in instructions for x in step.inputs if x.source == "shared"
    }
    slot = max(slot for step in instructions for slot in step.outputs)
    for i, array in enumerate(function.shared):
        if not is_traced(array):
            sources.append(_Operand("shared", len(shared), dtypes[i]))
            shared.append(array)
            continue
        inputs = tuple(_Operand("own", len(own) + k, dtypes[i]) for k in range(np.size(array)))
        own += list(jnp.ravel(array))
        first.append(_Instruction(_Assemble(np.shape(array)), inputs, (slot := slot + 1,)))
        sources.append(_Operand("slot", slot))
    rest = [
        step._replace(
            inputs=tuple(sources[x.number] if x.source == "shared" else x for x in step.inputs)
        )
        for step in instructions
    ]
    return Function(
        tuple(own), tuple(shared), function.recipe._replace(instructions=(*first, *rest))
    )


def unshared(tree: T) -> T:
    """The tree with functions whose traced arrays, such as a trial's series, may differ by lane."""
    return _map_functions(lambda x: _unshared(x) if isinstance(x, Function) else x, tree)


def detach(tree: T) -> tuple[object, T]:
    """A tree's shared arrays, and the tree without them, all of whose leaves then broadcast."""
    shared = _map_functions(lambda x: x.shared if isinstance(x, Function) else None, tree)
    return shared, _map_functions(
        lambda x: dataclasses.replace(x, shared=()) if isinstance(x, Function) else x, tree
    )


def attach(shared: object, tree: T) -> T:
    """The inverse of `detach`."""
    return _map_functions(
        lambda x, arrays: dataclasses.replace(x, shared=arrays) if arrays else x, tree, shared
    )


def shared_leaves(tree: object) -> list[bool]:
    """For each leaf of a tree, whether it is an array that every lane reads whole."""

    def marked(x: object) -> list[bool]:
        return [False] * len(x.own) + [True] * len(x.shared) if isinstance(x, Function) else [False]

    parts = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Function))
    return [mark for part in parts for mark in marked(part)]


_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_OTHER_NAMES = {"x": ("pos", "position", "state"), "t": ("time",)}
_LETTERS_FOR_TIME = ("s", "u", "tt", "ts")


def _meaning(name: str, arguments: tuple[str, ...]) -> str | None:
    """The argument that a parameter is named for, if any."""
    name = name.strip("_").lower()
    return next((x for x in arguments if name == x or name in _OTHER_NAMES.get(x, ())), None)


def in_order(name: str, function: Callable[..., T], arguments: tuple[str, ...]) -> Callable[..., T]:
    """The function, such that it can be called with `arguments` in their order.

    One written as `(t, x)` is bound by name. It is an error if an argument would go to a parameter
    that is named for another, or would replace the default of one that is not named for it.
    """
    wanted = f"{name} must be a number or a function of ({', '.join(arguments)})"
    if not callable(function):
        raise ValueError(wanted)
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function  # Some built-in functions have no signature.
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ValueError(wanted) from None
    filled = [x for x in signature.parameters.values() if x.kind in _POSITIONAL][: len(arguments)]
    meanings = tuple(_meaning(parameter.name, arguments) for parameter in filled)
    if arguments == ("x", "t") and meanings == ("t", "x"):
        return lambda x, t: function(t, x)
    for parameter, meaning, argument in zip(filled, meanings, arguments, strict=False):
        # A covariance is symmetric in its two times, so their names may be exchanged.
        if meaning not in (None, argument) and "x" in arguments:
            raise ValueError(
                f"{wanted}, but its parameter {parameter.name!r} stands where {argument} belongs. "
                f"Name the two x and t, in either order"
            )
        has_value = parameter.default is not parameter.empty and parameter.default is not None
        if has_value and meaning is None and not parameter.name.startswith("_"):
            raise ValueError(
                f"{wanted}, but {argument} would replace the default of its parameter "
                f"{parameter.name!r}. Put {argument} before it, even if it is not used"
            )
    if arguments == ("x", "t") and len(filled) == 2:
        second = filled[1].name
        if not (meanings[1] or second.startswith("_") or second.lower() in _LETTERS_FOR_TIME):
            warnings.warn(
                f"{name} is called with (x, t), so its parameter {second!r} receives the time. If "
                f"{second!r} is a constant, define it outside the function. If not, name it t",
                RuntimeWarning,
                stacklevel=2,
            )
    return function
