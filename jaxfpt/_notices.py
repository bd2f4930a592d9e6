"""Notices: sentences for the user, which are logged, and which a fit keeps with its result."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

_quiet = ContextVar("quiet", default=False)
_on_command_line = ContextVar("on_command_line", default=False)
_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)

# A fit to many groups may have a notice for each. This many are logged and printed.
_MOST_SHOWN = 20


def notice(message: str, *values: Any) -> None:
    """Tell the user something. The values fill the message's `%` fields, as in `logging`."""
    if (kept := _kept.get()) is not None:
        kept.append(message % values if values else message)
    if not _quiet.get():
        # At this level it is shown even where logging has not been set up.
        logging.getLogger("jaxfpt").warning(message, *values)


def remark(message: str, *values: Any) -> None:
    """Log what went as it was asked for. The command line shows it, and no result keeps it."""
    if not _quiet.get():
        logging.getLogger("jaxfpt").info(message, *values)


def shown(notices: list[str]) -> list[str]:
    """The first notices, and a line that counts the rest."""
    if (rest := len(notices) - _MOST_SHOWN) <= 1:
        return notices
    return [*notices[:_MOST_SHOWN], f"{rest} more notices are in the result and in its JSON."]


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[Any]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def collected() -> AbstractContextManager[list[str]]:
    """A list that receives each notice given within the block."""
    return _setting(_kept, [])


def unannounced() -> AbstractContextManager[bool]:
    """For steps that repeat what a fit has already given notice of."""
    return _setting(_quiet, True)


def on_command_line() -> AbstractContextManager[bool]:
    """Within the block, advice names flags in place of Python's arguments."""
    return _setting(_on_command_line, True)


def typed(in_python: str, as_flag: str) -> str:
    """A piece of advice as the caller would type it."""
    return as_flag if _on_command_line.get() else in_python
