"""The one guard on formulas and on `where`: an interpreter that can only compute from columns.

A formula may come from a file that someone else saved. So no expression is handed to Python's
`eval`, to pandas or to formulaic. Its syntax tree is walked here, and only what a `Vocabulary`
names can be reached.
"""

import ast
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt.io import columns, operators
from jaxfpt.io.quoting import text_of

_DEEPEST = 100
# These pandas methods call the method that their first argument names.
_DISPATCHING = frozenset({"agg", "aggregate", "apply", "transform"})


class Vocabulary(NamedTuple):
    """What an expression may use, besides columns, constants and operators."""

    functions: Mapping[str, Callable[..., object]]  # by their full names, such as "np.log"
    methods: frozenset[str] = frozenset()  # the attributes that may be taken of a value
    selects: bool = False  # whether comparisons and subscripts are those of `query`


def _dotted(node: ast.AST) -> str | None:
    """The name that a node spells, such as "np.log"; None if it is anything else."""
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _operands(node: ast.AST, vocabulary: Vocabulary) -> list[ast.expr]:
    """The expressions that a node is computed from. A node that is not allowed is an error."""
    match node:
        case ast.Constant() | ast.Name():
            return []
        case ast.Attribute() if _dotted(node) in vocabulary.functions:
            return []
        case ast.Attribute() if vocabulary.methods:
            if node.attr not in vocabulary.methods:
                raise ValueError(columns.unknown("method", node.attr, sorted(vocabulary.methods)))
            return [node.value]
        case ast.Call():
            return _arguments(node, vocabulary)
        case ast.BinOp() if type(node.op) in operators.ARITHMETIC:
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.List() | ast.Tuple():
            return node.elts
        case ast.BoolOp():
            return node.values
        case ast.Subscript() if vocabulary.selects:
            return [node.value, node.slice]
        case ast.Slice() if vocabulary.selects:
            return [end for end in (node.lower, node.upper, node.step) if end is not None]
    raise ValueError(f"{text_of(node)!r} is not allowed: make it a column first")


def _arguments(call: ast.Call, vocabulary: Vocabulary) -> list[ast.expr]:
    """The expressions that a call is computed from, the method's owner included."""
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in call.keywords):
        raise ValueError(f"the keywords of {text_of(call)!r} are not allowed")
    if _dotted(call.func) in vocabulary.functions:
        return arguments
    if not (vocabulary.methods and isinstance(call.func, ast.Attribute)):
        functions = sorted(vocabulary.functions)
        raise ValueError(columns.unknown("function", text_of(call.func), functions))
    return [call.func, *arguments]


def _checked_nodes(node: ast.expr, vocabulary: Vocabulary, depth: int = 0) -> Iterator[ast.expr]:
    if depth > _DEEPEST:
        raise ValueError("it is nested too deeply")
    yield node
    for operand in _operands(node, vocabulary):
        yield from _checked_nodes(operand, vocabulary, depth + 1)


def names_read(tree: ast.expr, vocabulary: Vocabulary) -> list[str]:
    """The names that an expression reads, once all of it has been found to be allowed."""
    try:
        nodes = list(_checked_nodes(tree, vocabulary))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    return list(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name)))


class Interpreter:
    """Computes expressions from the values of the names that they read.

    Args:
        vocabulary: The functions and methods that can be called.
        values: What each name stands for.
        learnt: For each call such as `scale(x)`, what it learnt from the first table that it saw.
            A new call adds its entry.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        values: Mapping[str, object],
        learnt: dict[str, dict[str, Any]] | None = None,
    ) -> None:
        self._vocabulary, self._values = vocabulary, values
        self._learnt = {} if learnt is None else learnt

    def value(self, node: ast.expr) -> Any:
        """Evaluate a syntax tree from `quoting.parse`."""
        parts = [self.value(operand) for operand in _operands(node, self._vocabulary)]
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._values[node.id]
            case ast.Attribute() if parts:
                return self._attribute(parts[0], node.attr)
            case ast.Attribute():
                return self._vocabulary.functions[str(_dotted(node))]
            case ast.Call():
                return self._call(node, parts)
            case ast.BinOp():
                return operators.arithmetic(type(node.op), *parts)
            case ast.UnaryOp():
                return operators.unary(type(node.op), parts[0])
            case ast.Compare():
                compare = operators.query if self._vocabulary.selects else operators.compare
                pairs = zip(node.ops, itertools.pairwise(parts), strict=True)
                tests = [compare(type(sign), *pair) for sign, pair in pairs]
                return operators.logical(ast.And, tests)
            case ast.BoolOp():
                return operators.logical(type(node.op), parts)
            case ast.Subscript():
                return parts[0][parts[1]]
            case ast.Slice():
                ends = iter(parts)
                return slice(*(end and next(ends) for end in (node.lower, node.upper, node.step)))
        return tuple(parts) if isinstance(node, ast.Tuple) else parts

    def _attribute(self, owner: object, name: str) -> object:
        if name in ("add", "sub", "subtract"):
            owner = operators.as_number(owner)
        attribute = getattr(owner, name)
        if name not in _DISPATCHING:
            return attribute

        def dispatch(method: object, *numbers: object, **keywords: object) -> object:
            if keywords:
                raise ValueError(f"{name} takes no keywords")
            if not isinstance(method, str) or method not in self._vocabulary.methods - _DISPATCHING:
                raise ValueError(f"{name} takes the name of a statistic, such as 'mean'")
            return attribute(method, *numbers)

        return dispatch

    def _call(self, call: ast.Call, parts: list[Any]) -> object:
        function = self._vocabulary.functions.get(_dotted(call.func) or "") or parts.pop(0)
        # A function gets copies, so that `inplace=` or `out=` cannot change the user's table.
        parts = [x.copy() if type(x) in (pd.Series, np.ndarray) else x for x in parts]
        if isinstance(function, np.ufunc):
            # NumPy would compute a function of true and false to only three digits.
            parts = list(map(operators.as_number, parts))
        names = [str(keyword.arg) for keyword in call.keywords]
        keywords = dict(zip(names, parts[len(call.args) :], strict=True))
        if "inplace" in keywords:
            raise ValueError("inplace is not allowed")
        if getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = self._learnt.setdefault(text_of(call), {})
        return operators.as_truth(function(*parts[: len(call.args)], **keywords))
