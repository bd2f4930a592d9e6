"""Reading again with each suggested argument, so that one error can list all that is unclear."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from jaxfpt._notices import typed, unannounced
from jaxfpt.io import read_log
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.request import Request, Source, listed

# About this many calls are listed at most, and each way is followed for this many readings.
_MOST_LISTED, _MOST_TRIES = 8, 12

# Gives the whole call or command, from the arguments that the advice changes.
Spelling = Callable[[dict[str, Any]], str]


class Advised(ValueError):
    """Everything that was unclear. `request` is the only one that then read the trials, if any."""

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

    arguments, usual = request._replace(**changes)._asdict(), Request()._asdict()
    texts = {name: shown(name, x) for name, x in arguments.items() if x is not usual[name]}
    others = [f"{name}={x}" for name, x in texts.items() if x != repr(usual[name])]
    return f"fpt.read_trials({', '.join([shown('source', source), *others])})"


def _as_texts(codes: object) -> list[object]:
    if not isinstance(codes, Mapping):
        return listed(codes)
    return [f"{name}={code}" for name, values in codes.items() for code in listed(values)]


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
        f"{times.count()} responses, whose median time is {times.median():.3g} s, and "
        f"{times.isna().sum()} missed trials"
    )


def _followed(
    read: Callable[[Request], pd.DataFrame],
    request: Request,
    first: dict[str, Any],
    causes: list[str],
) -> Iterator[tuple[dict[str, Any], str | None]]:
    """Each set of arguments to which the advice leads, with what it reads; or None if it fails.

    Further doubts on the way are added to the `causes`.
    """
    waiting: list[tuple[dict[str, Any], dict[str, Any]]] = [(first, {})]
    for _ in range(_MOST_TRIES):
        if not waiting:
            return
        way, before = waiting.pop()
        now = request._replace(**before)
        changes = before | {x: _combined(x, getattr(now, x), new) for x, new in way.items()}
        try:
            with unannounced(), read_log.kept():
                outcome = _outcome(read(request._replace(**changes)))
        except ValueError as error:
            outcome, ways = None, getattr(error, "ways", [])
            if str(error) not in causes:
                causes.append(str(error))
            if ways and way not in ways:
                waiting += [(further, changes) for further in reversed(ways)]
                continue
        yield changes, outcome


def read_or_advise(
    read: Callable[[Request], pd.DataFrame], request: Request, spelled: Spelling
) -> pd.DataFrame:
    """The trials; or an error with every cause, and the call to try or the arguments to choose."""
    try:
        return read(request)
    except Unclear as error:
        doubt, causes = error, [str(error)]
    per_way = max(_MOST_LISTED // max(len(doubt.ways), 1), 2)
    followed = (_followed(read, request, way, causes) for way in doubt.ways[:_MOST_LISTED])
    ends = [end for branch in followed for end in itertools.islice(branch, per_way)]
    working, lines = None, []
    if len(ends) == 1:
        changes, outcome = ends[0]
        working = request._replace(**changes) if outcome else None
        check = f"Check that this is what you mean. It reads {outcome}:"
        lines = [check if outcome else "Begin with this:", f"    {spelled(changes)}"]
    elif ends:
        lines = ["Only you know which is meant. Add one of these, or another that is named above:"]
        for changes, outcome in ends:
            changed = (
                argument(name, value) for name, value in changes.items() if value is not None
            )
            lines += [f"    {typed(', ', ' ').join(changed)}"]
            lines += [f"        reads {outcome}" if outcome else "        leaves a doubt above"]
    # Each cause begins with the path, if the source is one.
    path = causes[0].partition(": ")[0] + ": "
    further = [f"Also, {cause.removeprefix(path)}." for cause in causes[1:_MOST_LISTED]]
    raise Advised("\n".join([f"{causes[0]}.", *further, *lines]), working)
