"""The text of a contrast, such as `"a[accuracy] - a[speed]"`, as weights of the things it names."""

import ast
import re
from typing import NamedTuple

import numpy as np

EXAMPLE = '"a[accuracy] - a[speed]" or "w - 0.5"'

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")

# A parameter, and what is in its brackets if it has any.
Reference = tuple[str, str | None]


class Linear(NamedTuple):
    """A weighted sum, plus a constant."""

    references: list[Reference]
    weights: np.ndarray
    constant: float


def _with_symbols(text: str) -> tuple[str, list[Reference]]:
    """The text with `x0`, `x1` and so on in place of its references; and those."""
    parts, references, at = [], list[Reference](), 0
    while match := _NAME.search(text, at):
        end, term = match.end(), None
        if text.startswith("[", end):
            depths = np.cumsum([(x == "[") - (x == "]") for x in text[end:]])
            if depths.all():
                raise ValueError(f"in the contrast {text!r}, a bracket is never closed")
            end += int(np.argmin(depths != 0)) + 1
            term = text[match.end() + 1 : end - 1].strip()
        parts += [text[at : match.start()], f" x{len(references)} "]
        references.append((match[0], term))
        at = end
    return "".join([*parts, text[at:]]).strip(), references


def _linear(node: ast.expr, units: np.ndarray) -> np.ndarray:
    """The weights of an expression in `x0`, `x1` and so on. The last is its constant."""
    match node:
        case ast.Name(id=symbol):
            return units[int(symbol[1:])]
        case ast.Constant(value=int() | float() as number) if np.isfinite(float(number)):
            return float(number) * units[-1]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _linear(node.operand, units) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp():
            left, right = _linear(node.left, units), _linear(node.right, units)
            match node.op, bool(left[:-1].any()), bool(right[:-1].any()):
                case ast.Add(), _, _:
                    return left + right
                case ast.Sub(), _, _:
                    return left - right
                case ast.Mult(), False, _:
                    return left[-1] * right
                case ast.Mult(), _, False:
                    return left * right[-1]
                case ast.Div(), _, False if right[-1]:
                    return left / right[-1]
    raise SyntaxError("not linear")


def parsed(text: str) -> Linear:
    symbols, references = _with_symbols(text)
    try:
        whole = _linear(ast.parse(symbols, mode="eval").body, np.eye(len(references) + 1))
    except (SyntaxError, RecursionError, OverflowError):
        raise ValueError(
            f"the contrast {text!r} must be a sum of coefficients, each with any number as a "
            f"factor, such as {EXAMPLE}"
        ) from None
    return Linear(references, whole[:-1], float(whole[-1]))
