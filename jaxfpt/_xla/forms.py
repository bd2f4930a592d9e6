"""Reading the form of a captured function from its recipe, without looking at any value.

These recognise a function as it is usually written, and take the safe side if in doubt. So a form
that they miss costs only time, or a refusal.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Container

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._xla.capture import Function
from jaxfpt._xla.programs import Branches, Identity, Operation, Primitive, WithRule

# The sign with which each input of these operations enters the result.
_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "same": (1,)}
_MONOTONE = {*_SIGNS, "mul", "div", "exp", "log", "log1p", "sqrt", "tanh", "logistic", "erf"}
_FLATTENING = {"exp", "tanh", "logistic", "erf", "div"}
# After these alone, a denominator is zero only where the leaf is, and not at a time that moves.
_KEEPING_SIGN = {"neg", "same", "mul", "div"}
_HIGHEST_DEGREE = 3
_COMPARISONS = {"lt", "le", "gt", "ge"}
# The operations whose results may jump. A loop or a branch may hold any of them.
_JUMPING = {
    *_COMPARISONS,
    *("lt_to", "le_to", "sign", "floor", "ceil", "round", "rem", "argmin", "argmax", "atan2"),
    *("scan", "while", "cond"),
}


class Multilinear:
    """The base class of an operation that is affine in each of its inputs."""


def _name(operation: Operation) -> str | None:
    """The name of a primitive, or `"same"` for any operation that hands on its input."""
    if not isinstance(operation, Primitive):
        return "same" if isinstance(operation, Identity) else None
    name = operation.primitive.name
    if name == "convert_element_type":
        return "same" if jnp.issubdtype(operation.params["new_dtype"], jnp.floating) else None
    return name


def _degree_of_step(operation: Operation, degrees: list[float]) -> float:
    """The degree of an operation's result as a polynomial, from those of its inputs."""
    name = _name(operation)
    if not any(degrees) or name in _SIGNS:
        return max(degrees, default=0)
    if name == "mul" or isinstance(operation, Multilinear):
        return sum(degrees)
    if (name == "div" and not degrees[1]) or (name == "select_n" and not degrees[0]):
        return max(degrees)
    return math.inf


def _degree(function: Function, in_arguments: bool, leaves: Container[int]) -> float:
    """Its degree as a polynomial in its arguments, if asked, and in these of its `own` leaves."""
    slots = dict.fromkeys(range(len(function.uses)), float(in_arguments))
    for operation, inputs, outputs in function.recipe.instructions:
        degrees = [
            slots[x.number]
            if x.source == "slot"
            else float(x.source == "own" and x.number in leaves)
            for x in inputs
        ]
        slots.update(dict.fromkeys(outputs, degree := _degree_of_step(operation, degrees)))
    return degree


def is_affine(function: Function) -> bool:
    """Whether the function is a constant plus a multiple of each argument."""
    return _degree(function, True, ()) <= 1


def _is_monotone(function: Function, leaf: int) -> bool:
    """Whether one of its `own` leaves acts along a single chain of smooth, monotone operations."""
    reached: set[int] = set()
    has_pole, is_plain = False, True
    for operation, inputs, outputs in function.recipe.instructions:
        acts = [x.number in {"slot": reached, "own": {leaf}}.get(x.source, ()) for x in inputs]
        count, name = sum(acts), _name(operation)
        if count > 1 or (count and name not in _MONOTONE):
            return False
        # A quotient turns back where its denominator passes through zero. That may go unseen if the
        # pole is then flattened, as it is in `exp(-1 / (t - u))` or `tanh(1 / (t - u))`.
        if has_pole and count and name in _FLATTENING:
            return False
        has_pole |= name == "div" and acts[1] and not is_plain
        is_plain &= not count or name in _KEEPING_SIGN
        reached.update(outputs if count else ())
    return True


def gentle_leaves(function: Function) -> list[bool]:
    """For each `own` leaf, whether it is an array whose effect can have no narrow peak.

    If only those leaves change, then what the function does for a few of their values shows all
    that it does in between. That is not so for the onset of a pulse, say.
    """
    arrays = [i for i, x in enumerate(function.own) if np.size(x) > 1]
    gentle = [i for i in arrays if _degree(function, False, {i}) <= 1]
    if _degree(function, False, gentle) > _HIGHEST_DEGREE:
        gentle = []
    if len(arrays) == 1 and _is_monotone(function, arrays[0]):
        gentle = arrays
    return [i in gentle for i in range(len(function.own))]


def added_terms(function: Function) -> dict[int, int]:
    """The place and the sign of each leaf in `function.own` that is only added to the result."""
    instructions = function.recipe.instructions
    reads = Counter(x.number for step in instructions for x in step.inputs if x.source == "slot")
    signs, terms = {instructions[-1].outputs[0]: 1}, {}
    for operation, inputs, outputs in reversed(instructions):
        if outputs[0] not in signs or (name := _name(operation)) not in _SIGNS:
            continue
        for operand, sign in zip(inputs, _SIGNS[name], strict=True):
            if operand.source == "own":
                terms[operand.number] = sign * signs[outputs[0]]
            elif operand.source == "slot" and reads[operand.number] == 1:
                signs[operand.number] = sign * signs[outputs[0]]
    return terms


def _zero_like(x: ArrayLike) -> ArrayLike:
    """A scalar zero of the same type, so that what was compiled for a scalar `x` serves it too."""
    return 0.0 if type(x) is float else np.zeros((), jnp.result_type(x))


def _may_jump(operation: Operation) -> bool:
    if isinstance(operation, Branches):
        return True
    if isinstance(operation, WithRule):
        return not all(operation.function.kinds[i].is_float for i in operation.function.outputs)
    # A primitive has no name here if it converts to whole numbers.
    return isinstance(operation, Primitive) and _name(operation) in (*_JUMPING, None)


def _difference(*sides: Array) -> list[Array]:
    return [sides[0] - sum(sides[1:])]


def between_sides(comparison: Function) -> Function:
    """The difference between the two sides of one of the comparisons that `switches` gives."""
    *earlier, last = comparison.recipe.instructions
    recipe = comparison.recipe._replace(
        instructions=(*earlier, last._replace(operation=_difference))
    )
    return dataclasses.replace(comparison, recipe=recipe)


def _up_to(function: Function, step: int, leaves: set[int]) -> Function:
    """The result of this step as a function, whose shape is that of the leaves that it reads."""
    instructions = function.recipe.instructions[: step + 1]
    own = tuple(x if i in leaves else _zero_like(x) for i, x in enumerate(function.own))
    shared = tuple(np.zeros(np.shape(x), jnp.result_type(x)) for x in function.shared)
    return Function(own, shared, function.recipe._replace(instructions=instructions))


def switches(function: Function) -> tuple[list[Function], set[int]]:
    """Where a function whose last argument is the time may jump.

    Returns:
        Each comparison whose sides are linear in the time alone, as a function; and the leaves that
        may move any other jump, counted through `own` and then `shared`.
    """
    time = len(function.uses) - 1
    degrees = {**dict.fromkeys(range(time), math.inf), time: 1.0}
    sources: dict[int, set[int]] = {slot: set() for slot in degrees}
    comparisons, suspects = [], set[int]()
    for step, (operation, inputs, outputs) in enumerate(function.recipe.instructions):
        leaves, of_inputs = set[int](), []
        for source, number, _ in inputs:
            if source == "slot":
                leaves |= sources[number]
                of_inputs.append(degrees[number])
            else:
                leaves.add(number if source == "own" else len(function.own) + number)
                of_inputs.append(0 if source == "own" else math.inf)
        if _name(operation) in (*_COMPARISONS, "sign") and max(of_inputs) == 1:
            comparisons.append(_up_to(function, step, leaves))
            leaves = set()
        elif _may_jump(operation):
            suspects |= leaves
        # A step that reads no argument puts an array together, which is no single time.
        degrees.update(dict.fromkeys(outputs, _degree_of_step(operation, of_inputs) or math.inf))
        sources.update(dict.fromkeys(outputs, leaves))
    return comparisons, suspects


def split_constant(function: Function) -> tuple[list[ArrayLike], Function]:
    """The `added_terms` with their signs, and the function without them."""
    terms = added_terms(function)
    own = (_zero_like(x) if i in terms else x for i, x in enumerate(function.own))
    added = [function.own[i] if sign > 0 else -1.0 * function.own[i] for i, sign in terms.items()]
    return added, dataclasses.replace(function, own=tuple(own))
