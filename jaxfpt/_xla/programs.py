"""A traced JAX computation as plain data, which can be compared, hashed and pickled.

Two traces of one function give jaxprs that are never equal, since they hold Python functions such
as derivative rules. A `Program` holds only what is computed, those rules included. So it can be a
key for compiled code, and it keeps its meaning when a value that the function closed over changes.
"""

import dataclasses
import hashlib
import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Importing `jax.extend` adds to JAX's settings, so a function that is being traced would be traced
# again at its next call.
from jax._src import core
from jax.typing import ArrayLike

from jaxfpt._xla import loops
from jaxfpt._xla.settings import custom_jvp

# From JAX 0.12, a jaxpr holds its own constants.
if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr
else:
    ClosedJaxpr = getattr(core, "ClosedJaxpr", core.Jaxpr)

# A function's own derivative rule is kept for this many orders.
ORDERS = 4
# The rule of a function with more steps than this is slow to trace, and is left as JAX has it.
_MOST_STEPS_WITH_RULE = 200
_INLINED = ("jit", "remat2")


class Kind(NamedTuple):
    """The shape and the type of an array."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_float(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.inexact)

    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)


class Constant(NamedTuple):
    """A copy of an array, which is compared by its value."""

    kind: Kind
    data: bytes

    @classmethod
    def of(cls, value: ArrayLike) -> "Constant":
        array = np.asarray(value)
        return cls(Kind(array.shape, array.dtype), array.tobytes())

    def value(self) -> np.ndarray:
        return np.frombuffer(self.data, self.kind.dtype).reshape(self.kind.shape)


@dataclasses.dataclass(frozen=True)
class Identity:
    """The operation that hands on its input."""

    def __call__(self, value: Array) -> Sequence[Array]:
        return [value]


@dataclasses.dataclass(frozen=True)
class Primitive:
    """One of JAX's primitives, with its settings. A jaxpr among those is compared as a program."""

    primitive: core.Primitive
    frozen: tuple[tuple[str, object], ...]
    params: dict[str, Any] = dataclasses.field(compare=False, repr=False)

    def __call__(self, *inputs: Array) -> Sequence[Array]:
        settings = self.primitive.get_bind_params(self.params)
        result = self.primitive.bind(*loops.alike(inputs), **settings)
        return result if self.primitive.multiple_results else [result]

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled_primitive, (self.primitive.name, self.frozen)

    def __deepcopy__(self, _: dict[int, object]) -> "Primitive":
        return self


@dataclasses.dataclass(frozen=True)
class WithRule:
    """A function that has a derivative rule of its own."""

    function: "Program"
    rule: "Program | None"  # from the inputs and their tangents; None past the last order
    moving: tuple[int, ...]  # the inputs that have tangents

    def __call__(self, *inputs: Array) -> Sequence[Array]:
        call = custom_jvp(lambda *inputs: self.function(*inputs))
        call.defjvp(self._differentiate)
        return call(*inputs)

    def _differentiate(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
        if self.rule is None:
            raise ValueError(f"a function's own derivative rule is kept for only {ORDERS} orders")
        found = self.rule(*inputs, *(tangents[i] for i in self.moving))
        kinds = [self.function.kinds[slot] for slot in self.function.outputs]
        changes = iter(found[len(kinds) :])
        return found[: len(kinds)], [
            next(changes) if kind.is_float else np.zeros(kind.shape, jax.dtypes.float0)
            for kind in kinds
        ]


@dataclasses.dataclass(frozen=True)
class Branches:
    """`lax.switch`, whose inputs are its index, its operands, and the constants of its branches."""

    programs: tuple["Program", ...]
    slots: tuple[tuple[int, ...], ...]  # of each program's constants

    @partial(jax.jit, static_argnums=0)
    def __call__(self, *inputs: Array) -> Sequence[Array]:
        index, *rest = loops.alike(inputs)
        operands, constants = (
            rest[: self.programs[0].arguments],
            iter(rest[self.programs[0].arguments :]),
        )
        branches = [
            partial(program, known={slot: next(constants) for slot in slots})
            for program, slots in zip(self.programs, self.slots, strict=True)
        ]
        return lax.switch(index, branches, *operands)


Operation = Callable[..., Sequence[Array]]


class Step(NamedTuple):
    """An operation, and the slots that it reads and fills."""

    operation: Operation
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Program:
    """A list of steps over numbered slots, of which the first hold the arguments."""

    arguments: int
    kinds: tuple[Kind, ...]  # of every slot
    constants: tuple[tuple[int, Constant], ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __call__(self, *arguments: ArrayLike, known: dict[int, Array] | None = None) -> list[Array]:
        slots: dict[int, Any] = {slot: constant.value() for slot, constant in self.constants}
        slots.update(enumerate(arguments))
        slots.update(known or {})
        for operation, inputs, outputs in self.steps:
            slots.update(zip(outputs, operation(*(slots[i] for i in inputs)), strict=True))
        return [slots[i] for i in self.outputs]

    def reduced_sizes(self) -> list[int]:
        """The size of each array that a step adds up, sorts or otherwise reduces."""
        return [
            math.prod(self.kinds[inputs[0]].shape)
            for operation, inputs, _ in self.steps
            if isinstance(operation, Primitive)
            and operation.primitive.name.startswith(("reduce_", "cum", "arg", "sort"))
        ]

    def dependencies(self) -> list[frozenset[int]]:
        """For each output, the arguments that it may depend on."""
        found = {i: frozenset([i]) for i in range(self.arguments)}
        for _, inputs, outputs in self.steps:
            sources = frozenset[int]().union(*(found.get(i, ()) for i in inputs))
            found.update(dict.fromkeys(outputs, sources))
        return [found.get(slot, frozenset()) for slot in self.outputs]


@dataclasses.dataclass(frozen=True)
class _Nested:
    """A jaxpr among a primitive's settings, such as the body of a loop."""

    program: Program
    is_closed: bool

    def jaxpr(self) -> ClosedJaxpr | core.Jaxpr:
        program, kinds = self.program, self.program.kinds[: self.program.arguments]
        # A loop's body cannot hold an array, but it can call a function that does.
        has_arrays = any(constant.kind.shape for _, constant in program.constants)
        run = jax.jit(program.__call__) if has_arrays else program.__call__
        with jax.enable_x64(any(kind.dtype.itemsize == 8 for kind in program.kinds)):
            closed = jax.make_jaxpr(run)(*(kind.abstract() for kind in kinds))
        return closed if self.is_closed else closed.jaxpr


def _map_settings(change: Callable[[object], object], value: object) -> Any:
    if not isinstance(value, tuple):
        return change(value)
    parts = [_map_settings(change, part) for part in value]
    if all(new is old for new, old in zip(parts, value, strict=True)):
        return value
    return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)


def _unpickled_primitive(name: str, frozen: tuple[tuple[str, object], ...]) -> Primitive:
    from jax.extend.core import primitives

    public = (*vars(primitives).values(), *vars(lax).values(), *vars(lax.linalg).values())
    primitive = next((x for x in public if isinstance(x, core.Primitive) and x.name == name), None)
    if primitive is None:
        raise ValueError(f"cannot unpickle a function that uses the operation {name!r}")
    params = _map_settings(lambda x: x.jaxpr() if isinstance(x, _Nested) else x, frozen)
    return Primitive(primitive, frozen, dict(params))


def _kinds_of(variables: Sequence[Any]) -> list[Kind]:
    return [Kind(tuple(x.aval.shape), x.aval.dtype) for x in variables]


def _traced_rule(equation: core.JaxprEqn, moving: tuple[int, ...], orders: int) -> Program:
    """The forward derivative of a call that has a rule of its own, in either direction."""
    kinds, call = _kinds_of(equation.invars), Primitive(equation.primitive, (), equation.params)

    def rule(*both: Array) -> list[Array]:
        def of_moving(*values: Array) -> tuple[list[Array], Sequence[Array]]:
            inputs = {**dict(enumerate(both[: len(kinds)])), **dict(zip(moving, values))}  # noqa: B905
            found = call(*inputs.values())
            return [x for x in found if jnp.issubdtype(x.dtype, jnp.inexact)], found

        values, tangents = tuple(both[i] for i in moving), both[len(kinds) :]
        if equation.primitive.name == "custom_vjp_call":
            floats, backward, found = jax.vjp(of_moving, *values, has_aux=True)
            (changes,) = jax.linear_transpose(backward, floats)(tangents)
        else:
            _, changes, found = jax.jvp(of_moving, values, tangents, has_aux=True)
        return [*found, *changes]

    return closed(rule, [*kinds, *(kinds[i] for i in moving)], orders - 1)


def _with_rule(equation: core.JaxprEqn, orders: int) -> WithRule | None:
    """The operation of a call with its own derivative rule; None for any other equation."""
    name, params, kinds = equation.primitive.name, equation.params, _kinds_of(equation.invars)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        function = _frozen(params["call_jaxpr"], 0)
    elif name == "call_hi_primitive":
        # From JAX 0.12, some library functions are objects that expand into primitives.
        own = params["_prim"]
        function = closed(lambda *x: own.expand(*jax.tree.unflatten(own.in_tree, x)), kinds, 0)
    else:
        return None
    if len(function.steps) > _MOST_STEPS_WITH_RULE:
        return None
    moving = tuple(i for i in range(params.get("num_consts", 0), len(kinds)) if kinds[i].is_float)
    try:
        return WithRule(
            function, _traced_rule(equation, moving, orders) if orders else None, moving
        )
    except (ValueError, TypeError, NotImplementedError):
        return None  # The rule refuses, and will say so itself if a derivative is taken.


def _operation(equation: core.JaxprEqn, orders: int) -> Operation:
    def freeze(value: object) -> object:
        if isinstance(value, ClosedJaxpr | core.Jaxpr):
            return _Nested(_frozen(value, orders), isinstance(value, ClosedJaxpr))
        return value

    if (with_rule := _with_rule(equation, orders)) is not None:
        return with_rule
    frozen = _map_settings(freeze, tuple(equation.params.items()))
    return Primitive(equation.primitive, frozen, equation.params)


def _flattened(
    whole: ClosedJaxpr | core.Jaxpr, orders: int
) -> tuple[Program, dict[int, Array | np.ndarray]]:
    """A jaxpr as a program without its constants; and those, by their slots."""
    kinds = _kinds_of(getattr(whole, "jaxpr", whole).invars)
    count, steps = len(kinds), list[Step]()
    constants: dict[int, Array | np.ndarray] = {}

    def new_slot(variable: core.Var | core.Literal, value: ArrayLike | None = None) -> int:
        kinds.extend(_kinds_of([variable]))
        if value is not None:
            # A NumPy array is copied, since its owner may fill it again.
            kept = value if isinstance(value, jax.Array) else np.array(value, kinds[-1].dtype)
            constants[len(kinds) - 1] = kept
        return len(kinds) - 1

    def add_branches(equation: core.JaxprEqn, operands: tuple[int, ...]) -> tuple[int, ...]:
        """A branch's constants become operands, so that their values are no part of the program."""
        branches = [_flattened(branch, orders) for branch in equation.params["branches"]]
        for program, values in branches:
            for slot, value in values.items():
                operands += (len(kinds),)
                constants[len(kinds)] = value
                kinds.append(program.kinds[slot])
        results = tuple(map(new_slot, equation.outvars))
        operation = Branches(tuple(x for x, _ in branches), tuple(tuple(x) for _, x in branches))
        steps.append(Step(operation, operands, results))
        return results

    def add(part: ClosedJaxpr | core.Jaxpr, inputs: Sequence[int]) -> tuple[int, ...]:
        jaxpr = getattr(part, "jaxpr", part)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(part, "consts", ()), strict=True):
            slots[variable] = new_slot(variable, value)

        def read(x: core.Var | core.Literal) -> int:
            return new_slot(x, x.val) if isinstance(x, core.Literal) else slots[x]

        for equation in jaxpr.eqns:
            operands = tuple(map(read, equation.invars))
            if equation.primitive.name in _INLINED:
                results = add(equation.params["jaxpr"], operands)
            elif equation.primitive.name == "cond" and "branches_platforms" not in equation.params:
                results = add_branches(equation, operands)
            elif equation.primitive.name == "pvary":
                results = operands  # The types within `shard_map` are settled when it is run.
            else:
                results = tuple(map(new_slot, equation.outvars))
                steps.append(Step(_operation(equation, orders), operands, results))
            slots.update(zip(equation.outvars, results, strict=True))
        return tuple(map(read, jaxpr.outvars))

    outputs = add(whole, range(count))
    return Program(count, tuple(kinds), (), tuple(steps), outputs), constants


def _frozen(jaxpr: ClosedJaxpr | core.Jaxpr, orders: int) -> Program:
    program, values = _flattened(jaxpr, orders)
    constants, steps = [], []
    for slot, value in values.items():
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            steps.append(Step(_Key(Constant.of(jax.random.key_data(value))), (), (slot,)))
        else:
            constants.append((slot, Constant.of(value)))
    return dataclasses.replace(program, constants=tuple(constants), steps=(*steps, *program.steps))


@dataclasses.dataclass(frozen=True)
class _Key:
    """The operation that gives a constant random key."""

    data: Constant

    def __call__(self) -> Sequence[Array]:
        return [jax.random.wrap_key_data(jnp.asarray(self.data.value()))]


def _jaxpr(function: Callable[..., object], kinds: Sequence[Kind]) -> ClosedJaxpr:
    # A new function each time, since JAX would remember the trace of one that it has seen.
    return jax.make_jaxpr(lambda *x: function(*x))(*(kind.abstract() for kind in kinds))


def closed(function: Callable[..., object], kinds: Sequence[Kind], orders: int = ORDERS) -> Program:
    """Trace a function of arrays, with a copy of every value that it closes over."""
    return _frozen(_jaxpr(function, kinds), orders)


def opened(
    function: Callable[..., object], kinds: Sequence[Kind]
) -> tuple[Program, dict[int, Array | np.ndarray]]:
    """Trace a function, and keep apart the values that it closes over, which may be traced."""
    return _flattened(_jaxpr(function, kinds), ORDERS)


def digest(*parts: object) -> str:
    """A fingerprint of programs and plain data that is the same in every process."""
    return hashlib.sha256(re.sub(" at 0x[0-9a-f]+", "", repr(parts)).encode()).hexdigest()


def _only_broadcasts(operation: Primitive) -> bool:
    """Whether an operation only does what broadcasting would do by itself."""
    if operation.primitive.name != "broadcast_in_dim":
        return False
    rank, kept = len(operation.params["shape"]), tuple(operation.params["broadcast_dimensions"])
    return kept == tuple(range(rank - len(kept), rank))


@lru_cache(maxsize=1024)
def _maps_scalars_to_scalars(operation: Primitive, types: tuple[np.dtype, ...]) -> bool:
    scalars = [jax.ShapeDtypeStruct((), dtype) for dtype in types]
    try:
        return not any(x.shape for x in jax.eval_shape(partial(operation), *scalars))
    except Exception:  # Each primitive refuses a scalar in its own way.
        return False


def _program_for_scalars(program: Program) -> Program | None:
    steps = []
    for step in program.steps:
        if (operation := for_scalars(step, program.kinds)) is None:
            return None
        steps.append(step._replace(operation=operation))
    if any(constant.kind.shape for _, constant in program.constants):
        return None
    kinds = tuple(kind._replace(shape=()) for kind in program.kinds)
    return dataclasses.replace(program, kinds=kinds, steps=tuple(steps))


def for_scalars(step: Step, kinds: Sequence[Kind]) -> Operation | None:
    """What a step does to one element of its arrays; None if it does not work elementwise."""
    operation, shapes = step.operation, [kinds[i].shape for i in step.inputs]
    if not any(kinds[i].shape for i in (*step.inputs, *step.outputs)):
        return operation
    if isinstance(operation, WithRule):
        function = _program_for_scalars(operation.function)
        rule = operation.rule and _program_for_scalars(operation.rule)
        if function is None or (rule is None) != (operation.rule is None):
            return None
        return WithRule(function, rule, operation.moving)
    if not isinstance(operation, Primitive):
        return None
    if _only_broadcasts(operation):
        return Identity()
    if not _maps_scalars_to_scalars(operation, tuple(kinds[i].dtype for i in step.inputs)):
        return None
    # An outer product also maps scalars to scalars, but it adds axes.
    rank = max(map(len, shapes), default=0)
    return operation if all(len(kinds[i].shape) == rank for i in step.outputs) else None
