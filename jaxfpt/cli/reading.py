"""The flags that say how to read trials, which `fit`, `explore` and `inspect` share."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    import pandas as pd

    from jaxfpt.io.request import Request

_Function = TypeVar("_Function", bound=Callable[..., Any])

PATH = click.Path(path_type=Path)
_UNIT = click.Choice(["s", "ms"])
_TYPED = "jaxfpt.typed"


def _parse_labels(text: str) -> list[int] | list[str]:
    """Labels between commas. They are numbers if all of them are whole numbers."""
    labels = [label.strip() for label in text.split(",")]
    return list(map(int, labels)) if all(re.fullmatch(r"-?\d+", x) for x in labels) else labels


choices_option = click.option(
    "--choices",
    metavar="A,B,C",
    callback=lambda _, __, text: None if text is None else _parse_labels(text),
    help="The responses of a race, in order.",
)
_OPTIONS = (
    click.argument("source", nargs=-1, required=True, type=PATH),
    click.option(
        "--rt",
        default="rt",
        metavar="COLUMN",
        show_default=True,
        help='The response times; or a difference, such as "end - onset".',
    ),
    click.option(
        "--choice",
        metavar="COLUMN",
        help="The responses.  [default: choice; with one boundary, none]",
    ),
    click.option("--upper", metavar="VALUE", help="The response that is the upper boundary."),
    choices_option,
    click.option("--rating", metavar="COLUMN", help="Confidence ratings, numbered from 1."),
    click.option("--unit", type=_UNIT, help="The unit of the times.  [default: s]"),
    click.option(
        "--where", metavar="TEST", help='The rows to keep, such as "0.1 < rt < 2" (in seconds).'
    ),
    click.option(
        "--missed", is_flag=True, help="A trial with no time, or no choice, had no response."
    ),
    click.option(
        "--no-response",
        multiple=True,
        metavar="CODE",
        help="The response that means a miss; or COLUMN=CODE for another column. May be repeated.",
    ),
    click.option(
        "--missing",
        multiple=True,
        metavar="CODE",
        help="A code for a missing value; or COLUMN=CODE for one column. May be repeated.",
    ),
    click.option(
        "--columns",
        metavar="A,B,C",
        callback=lambda _, __, text: None if text is None else text.split(","),
        help="A name for each column of a file with no header.",
    ),
    click.option(
        "--encoding", metavar="NAME", help="Of text that is not Unicode.  [default: cp1252]"
    ),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if it is unclear."
    ),
    click.option(
        "--sheet", metavar="NAME", help="The sheet of a workbook, or a variable of R or MATLAB."
    ),
    click.option(
        "--match-case/--no-match-case",
        default=None,
        help="Keep labels apart that differ only in case, or merge them.",
    ),
    click.option("--events", type=PATH, help="A table with a row for each fixation or pulse."),
    click.option(
        "--on",
        multiple=True,
        metavar="COLUMN",
        help="A column that identifies a trial there too. May be repeated.  [default: all shared]",
    ),
    click.option("--onset", metavar="COLUMN", help="When each event begins."),
    click.option("--duration", metavar="COLUMN", help="How long each event lasts."),
    click.option("--events-unit", type=_UNIT, help="Of those two.  [default: as --unit]"),
    click.option(
        "--angles",
        type=click.Choice(["degrees", "radians"]),
        help='The responses are angles in this unit. --choice may then be "response - target".',
    ),
    click.option(
        "--wrap", type=int, metavar="180|360", help="180 for orientations, which are doubled."
    ),
    click.option(
        "--angle-columns",
        multiple=True,
        metavar="COLUMN",
        help="Another column of angles to convert, such as the target. May be repeated.",
    ),
)


def options(function: _Function) -> _Function:
    """Give a command the source and every flag for reading it."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function


class Command(click.Command):
    """A command that keeps the words that were typed, so that advice can repeat them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_TYPED] = list(args)
        return super().parse_args(ctx, args)


def _respelled(ctx: click.Context, changes: Mapping[str, object]) -> str:
    """The command as it was typed, with the flags in `changes` replaced. None removes a flag."""
    from jaxfpt.io import advice

    options = [x for x in ctx.command.params if isinstance(x, click.Option)]
    flags = {name: x for x in options for name in x.opts}
    rest, kept = list(ctx.meta[_TYPED]), []
    while rest and rest[0] != "--":
        name, has_value, _ = rest[0].partition("=")
        option = flags.get(name)
        count = 1 if option is None or option.is_flag else 1 + option.nargs - bool(has_value)
        if option is None or option.name not in changes:
            kept += rest[:count]
        del rest[:count]
    new = [x for name, to in changes.items() if to is not None for x in advice.words(name, to)]
    return " ".join(["jaxfpt", str(ctx.info_name), *map(advice.for_a_shell, kept + new + rest)])


def request(flags: Mapping[str, Any], usual_choice: str | None) -> "Request":
    """What the flags ask for. `usual_choice` serves if they say nothing about the responses."""
    from jaxfpt.io.request import Request

    is_described = any(flags[name] is not None for name in ("upper", "choices", "angles"))
    arguments = {name: flags[name] for name in Request._fields if name in flags}
    arguments["choice"] = flags["choice"] or ("choice" if is_described else usual_choice)
    return Request(**arguments)


def read(source: tuple[Path, ...], request: "Request") -> "pd.DataFrame":
    """The trials, indexed by their rows in the files. An error ends with the command to try."""
    from jaxfpt.io.reading import read_in_place

    spelled = partial(_respelled, click.get_current_context())
    return read_in_place(source if len(source) > 1 else source[0], request, spelled)


def read_for_model(
    source: tuple[Path, ...], model: Callable[..., object], flags: dict[str, Any]
) -> "pd.DataFrame":
    """Read the trials, with a column of choices only if the model and the flags need one."""
    from jaxfpt.io.column_names import IF_ANY
    from jaxfpt.models.registry import declaration

    ready = declaration(model)
    usual = None if ready.one_boundary else "choice"
    is_plain_function = not (ready.parameters or ready.free)
    if flags["go_no_go"] or is_plain_function:
        usual = IF_ANY
    if ready.is_angular:
        flags = {**flags, "angles": flags["angles"] or "radians"}
    expects_misses = flags["go_no_go"] or flags["deadline"] is not None
    return read(source, request(flags, usual)._replace(expects_misses=expects_misses))
