"""A formula as terms, each a product of factors that `io.expressions` computes.

formulaic expands `a * b` and `(a + b)**2` into terms, but it would also run a factor as Python. So
it is given only the skeleton of a formula, in which a placeholder stands for each factor.
"""

import ast
import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import formulaic
import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS

from jaxfpt._notices import typed
from jaxfpt.io import expressions, operators, quoting

MOST_TERMS = 10_000
_LARGEST_BASIS = 1000
_NUMPY = "abs clip cos exp log log10 log1p log2 maximum minimum sign sin sqrt tanh where"
_CONTRASTS = ("diff", "helmert", "poly", "sum", "treatment")


def _basis(name: str, *positional: str) -> Callable[..., object]:
    """One of formulaic's polynomials or splines, which refuses to make a huge number of columns."""

    @functools.wraps(TRANSFORMS[name])
    def limited(values: object, *arguments: object, **keywords: object) -> object:
        by_name = {**dict(zip(positional, arguments, strict=False)), **keywords}
        for size in ("df", "degree"):
            if np.any(np.asarray(by_name.get(size) or 0) > _LARGEST_BASIS):
                raise ValueError(f"the {size} of {name} is over {_LARGEST_BASIS}")
        return TRANSFORMS[name](values, *arguments, **keywords)

    return limited


VOCABULARY = expressions.Vocabulary(
    {
        **{x: TRANSFORMS[x] for x in ("C", "I", "center", "exp", "log", "log10", "log2", "scale")},
        "poly": _basis("poly", "degree"),
        "bs": _basis("bs", "df", "knots", "degree"),
        "cc": _basis("cc", "df"),
        "cr": _basis("cr", "df"),
        **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CONTRASTS},
        **{f"np.{name}": getattr(np, name) for name in _NUMPY.split()},
        "np.square": lambda values: operators.arithmetic(ast.Pow, values, 2),
    }
)


class Parsed(NamedTuple):
    """A formula whose factors formulaic looks up by their labels, and never evaluates."""

    formula: formulaic.SimpleFormula
    factors: dict[str, ast.expr]  # by label: a column's name, or text such as "log(coh)"
    reads: list[str]  # the columns


def _factor(token: Token, masked: quoting.Masked) -> tuple[str, ast.expr]:
    """The label and the syntax tree of a factor."""
    typed = masked.restored(token.token)
    if token.kind is Token.Kind.PYTHON:
        tree = quoting.parse(typed, logical=True)
        expressions.names_read(tree, VOCABULARY)
        # Saved results name their terms by these labels, which keep the backticks that were typed.
        parts = quoting.masked(typed).parts.values()
        return quoting.text_of(tree, [quoting.unquoted(part) for part in parts]), tree
    if typed[0] in "'\"":
        raise ValueError(f"{typed} is text. Put a column's name in backticks")
    name = quoting.unquoted(typed)
    return name, ast.Name(name)


def _skeleton(formula: str) -> tuple[str, dict[str, tuple[str, ast.expr]]]:
    """The formula in placeholders, numbers and operators; and each placeholder's factor."""
    masked = quoting.masked(formula)
    pieces: list[str] = []
    placeholders: dict[str, str] = {}
    factors = {}
    for token in tokenize(masked.text):
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            label, tree = _factor(token, masked)
            pieces.append(placeholders.setdefault(label, f"x{len(placeholders)}"))
            factors[pieces[-1]] = label, tree
        elif token.token == "in":
            pieces.append("%in%")
        elif "|" in token.token and token.kind is Token.Kind.OPERATOR:
            raise ValueError(
                f"a '|' belongs in a random effect, which only {typed('bayes.fit', '--bayes')} "
                "takes, as a bracket that is added to the other terms: x + (1 + x | person). To "
                f"fit each person separately, leave it out and give {typed('by=', '--by')}"
            )
        elif re.fullmatch(r"[-+*/:^~]+|[][()]|[0-9.]*[0-9][0-9.]*", token.token):
            pieces.append(token.token)
        else:
            raise ValueError(
                f"{masked.restored(token.token)!r} is no operator of a formula. Arithmetic and "
                "comparisons go inside I(...)"
            )
    return " ".join(pieces), factors


def _count_factors(node: ASTNode | Token) -> int:
    """How many factors a part of a skeleton names, but for those that it takes away."""
    if isinstance(node, Token):
        return int(node.kind is Token.Kind.NAME)
    kept = node.args[:-1] if node.operator.symbol == "-" else node.args
    return sum(map(_count_factors, kept))


def _count_terms(node: ASTNode | Token | None) -> int:
    """At most how many terms a part of a skeleton is expanded into. Too many is an error."""
    if not isinstance(node, ASTNode):
        return 1
    counts, symbol = [_count_terms(part) for part in node.args], node.operator.symbol
    count = sum(counts)
    if symbol in ("*", ":"):
        count = counts[0] * counts[1] + (count if symbol == "*" else 0)
    elif symbol in ("**", "^"):
        power = node.args[1]
        if not (isinstance(power, Token) and power.token.isdigit()):
            raise ValueError("a power of terms must be a whole number. Arithmetic goes in I(...)")
        if _count_factors(node.args[0]) < 2:
            raise ValueError(
                "a power outside I(...) makes interactions between terms, and leaves a single "
                "term as it is. The square of a column is I(x**2)"
            )
        count = max(counts[0], 2) ** min(int(power.token), MOST_TERMS.bit_length())
    if count > MOST_TERMS:
        raise ValueError(f"it expands into more than {MOST_TERMS} terms")
    return count


def _expanded(skeleton: str) -> formulaic.SimpleFormula:
    try:
        _count_terms(DefaultFormulaParser().get_ast(skeleton))
        expanded = formulaic.Formula(skeleton)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(expanded, formulaic.SimpleFormula):
        raise ValueError("give only a right-hand side, with no '~'")
    return expanded


@functools.lru_cache
def parse(formula: str) -> Parsed:
    """The terms of a formula, once every factor has been found to do nothing but compute."""
    skeleton, placed = _skeleton(formula)
    try:
        expanded = _expanded(skeleton)
    except formulaic.errors.FormulaicError as error:
        cause = str(error).split("\n")[0]
        raise ValueError(re.sub(r"\bx\d+\b", lambda x: placed[x[0]][0], cause)) from None
    factors: dict[str, ast.expr] = {}

    def looked_up(factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        label, factors[label] = placed[factor.expr]
        return Factor(label, eval_method="lookup")

    terms = [Term([looked_up(factor) for factor in term.factors]) for term in expanded]
    reads = [name for tree in factors.values() for name in expressions.names_read(tree, VOCABULARY)]
    return Parsed(formulaic.SimpleFormula(terms), factors, list(dict.fromkeys(reads)))
