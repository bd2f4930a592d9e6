"""Errors that an argument would settle, and arguments as the caller would type them."""

import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxfpt._notices import typed

# These flags take a list between commas. Any other flag is repeated for each of its values.
_BETWEEN_COMMAS = ("choices", "columns")


class Unclear(ValueError):
    """A doubt about the trials, with the arguments of `read_trials` that would settle it.

    There may be several `ways` to settle it, or none that loses no trial.
    """

    def __init__(self, message: str, *ways: Mapping[str, Any], **only_way: Any) -> None:
        super().__init__(message)
        self.ways: list[dict[str, Any]] = [_plain(way) for way in (*ways, only_way) if way]


def suggestion(message: str, name: str, value: object) -> Unclear:
    """A doubt whose message ends with the one argument that would settle it."""
    return Unclear(f"{message}: {argument(name, value)}", {name: value})


def one_of(cause: str, name: str, values: Iterable[object]) -> Unclear:
    """A doubt that is settled by giving an argument one of these values."""
    if len(values := list(values)) == 1:
        return suggestion(f"{cause}. Say so", name, values[0])
    return Unclear(f"{cause}. Say which with {argument(name)}", *({name: x} for x in values))


def _plain(value: Any) -> Any:
    """A value in Python's own types, so that its `repr` can be typed."""
    if isinstance(value, Mapping):
        return {name: _plain(x) for name, x in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def words(name: str, value: object) -> list[str]:
    """The words of a command that give an argument this value."""
    if isinstance(value, bool) and name in ("missed", "match_case"):
        return [_flag(name if value else f"no_{name}")]
    if isinstance(value, Mapping):
        value = [f"{column}={code}" for column, code in value.items()]
    values = list(map(str, value if isinstance(value, list) else [value]))
    values = [",".join(values)] if name in _BETWEEN_COMMAS else values
    return [word for text in values for word in (_flag(name), text)]


def for_a_shell(word: str) -> str:
    """Quote a word if it needs it. Double quotes serve on Windows too, so they come first."""
    quoted = shlex.quote(word)
    return quoted if quoted == word or re.search(r'[$`"\\!]', word) else f'"{word}"'


def argument(name: str, value: object = ...) -> str:
    """An argument of `read_trials`, or its flag; with a value if one is given."""
    if value is ...:
        return typed(f"{name}=", _flag(name))
    value = _plain(value)
    return typed(f"{name}={value!r}", " ".join(map(for_a_shell, words(name, value))))
