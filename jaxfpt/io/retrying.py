"""One message for everything that is unclear, found by following our own advice to its end."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxfpt._notices import unannounced
from jaxfpt.io import read_log
from jaxfpt.io.advice import Unclear
from jaxfpt.io.request import Request, Source, listed

_MOST_TRIES = 10

# Gives the whole call or command, from the arguments that the advice changes.
Spelling = Callable[[dict[str, Any]], str]


class Advised(ValueError):
    """Everything that was unclear. `request` is the one that then read the trials, if any did."""

    def __init__(self, message: str, request: Request | None = None) -> None:
        super().__init__(message)
        self.request = request


def python_call(source: Source, request: Request, changes: dict[str, Any]) -> str:
    """The call of `read_trials` with these changes. A frame goes by the name of its argument."""

    def shown(name: str, value: object) -> str:
        if isinstance(value, list | tuple) and name == "source":
            return f"[{', '.join(shown(name, x) for x in value)}]"
        if isinstance(value, str | os.PathLike):
            return repr(os.fspath(value))
        is_frame = name in ("source", "events")
        return name if is_frame else repr(getattr(value, "tolist", lambda: value)())

    given, usual = request._replace(**changes)._asdict(), Request()._asdict()
    texts = {name: shown(name, x) for name, x in given.items() if x is not usual[name]}
    others = [f"{name}={x}" for name, x in texts.items() if x != repr(usual[name])]
    return f"fpt.read_trials({', '.join([shown('source', source), *others])})"


def _as_texts(codes: object) -> list[object]:
    if not isinstance(codes, Mapping):
        return listed(codes)
    return [f"{name}={code}" for name, own in codes.items() for code in listed(own)]


def _combined(name: str, old: Any, new: Any) -> Any:
    """A further test or code adds to those that were given. Anything else replaces its argument."""
    if name == "where" and old is not None:
        return f"({old}) and ({new})"
    if name == "no_response" and old is not None and _as_texts(old):
        return [*_as_texts(old), *_as_texts(new)]
    return new


def _outcome(table: pd.DataFrame) -> str:
    times = table["rt"]
    return (
        f"Check that this is what you mean. It reads {times.count()} responses, whose median time "
        f"is {times.median():.3g} s, and {times.isna().sum()} missed trials:"
    )


def read_or_advise(
    read: Callable[[Request], pd.DataFrame], request: Request, spelled: Spelling
) -> pd.DataFrame:
    """The trials; or an error that gives every cause, and ends with the call or command to try."""
    try:
        return read(request)
    except Unclear as error:
        causes, settings = [str(error)], error.settings
    changes: dict[str, Any] = {}
    outcome, working = "Begin with this:", None
    for _ in range(_MOST_TRIES):
        changes |= {x: _combined(x, getattr(request, x), new) for x, new in settings.items()}
        request = request._replace(**changes)
        try:
            with unannounced(), read_log.kept():
                outcome, working = _outcome(read(request)), request
            break
        except ValueError as error:
            if str(error) in causes:
                break
            causes.append(str(error))
            if not isinstance(error, Unclear):
                break
            settings = error.settings
    # Each cause begins with the path, if the source is one.
    path = causes[0].partition(": ")[0] + ": "
    further = [f"Also, {cause.removeprefix(path)}." for cause in causes[1:]]
    lines = [f"{causes[0]}.", *further, outcome, f"    {spelled(changes)}"]
    raise Advised("\n".join(lines), working)
