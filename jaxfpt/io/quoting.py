"""Quoted text and names in backticks, as they stand in formulas and in `where`.

This is the only place where quotes are paired. Whatever else reads an expression is given a copy in
which each quoted part has been replaced by a plain word.
"""

import ast
import copy
import functools
import keyword
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple

_TEXT = "|".join(
    rf"{mark}{{3}}(?:\\[\s\S]|[^\\])*?{mark}{{3}}|{mark}(?:\\[\s\S]|[^\\{mark}])*{mark}"
    for mark in "'\""
)
# A backtick within a name is written twice.
QUOTED = rf"`(?:[^`]|``)*`|{_TEXT}"


class Masked(NamedTuple):
    """An expression with a plain word in place of each quoted part."""

    text: str
    parts: dict[str, str]  # what each word stands for, with its quotes

    def restored(self, piece: str) -> str:
        """A piece of the masked text, as it was typed."""
        if not self.parts:
            return piece
        return re.sub("|".join(self.parts), lambda word: self.parts[word[0]], piece)


def masked(expression: str) -> Masked:
    """The expression without its quoted parts. Every quote that opens must close."""
    stem = "quoted"
    while stem in unicodedata.normalize("NFKC", expression):
        stem += "x"
    parts: dict[str, str] = {}

    def word_for(match: re.Match[str]) -> str:
        word = f"_{stem}{len(parts)}_"
        parts[word] = match[0]
        return word

    text = re.sub(QUOTED, word_for, expression)
    if unpaired := re.search("[`'\"]", text):
        raise ValueError(f"a {unpaired[0]} is opened and never closed")
    return Masked(text, parts)


def quoted(name: str) -> str:
    """A column's name in backticks."""
    return "`" + name.replace("`", "``") + "`"


def unquoted(name: str) -> str:
    """A column's own name, from how it is typed."""
    return name[1:-1].replace("``", "`") if name.startswith("`") else name


def written(name: str) -> str:
    """A column's name as an expression must have it: in backticks, unless Python reads it as is."""
    stays = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if stays and not keyword.iskeyword(name) else quoted(name)


def parse(expression: str, logical: bool = False) -> ast.expr:
    """The syntax tree of an expression, whose `Name` nodes hold the columns' own names.

    `^` is the power, as in R. With `logical`, `&` and `|` are `and` and `or`, and so bind more
    loosely than a comparison, as they do in R and in `DataFrame.query`.
    """
    text, parts = masked(expression)
    text = text.replace("^", "**")
    if logical:
        text = text.replace("&", " and ").replace("|", " or ")
    names = {word: unquoted(part) for word, part in parts.items() if part.startswith("`")}
    spaced = {word: f" {word} " if word in names else part for word, part in parts.items()}
    try:
        tree = ast.parse(Masked(text, spaced).restored(text).strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(error.msg) from None
    except (RecursionError, MemoryError):
        raise ValueError("it is nested too deeply") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


class _WithSymbols(ast.NodeTransformer):
    """Writes `and` and `or` as `&` and `|`, which then get the brackets that Python would need."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda x, y: ast.BinOp(x, sign, y), map(self.visit, node.values))


def text_of(tree: ast.AST, backticked: Container[str] = ()) -> str:
    """A tree from `parse` as text again, in Python's standard spacing.

    Names are in backticks if they need them, or are among `backticked`.
    """
    tree = _WithSymbols().visit(copy.deepcopy(tree))
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted(node.id) if node.id in backticked else written(node.id)
    return ast.unparse(tree)
