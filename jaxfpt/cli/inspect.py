"""`jaxfpt inspect`. Neither it nor anything that it imports may load JAX."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxfpt._notices import collected, unannounced
from jaxfpt.cli import reading

if TYPE_CHECKING:
    from jaxfpt.io.request import Request


def _show(source: tuple[Path, ...], request: "Request", by: tuple[str, ...]) -> None:
    from jaxfpt.io import inspection, read_log

    with unannounced(), collected() as notices, read_log.kept() as entries:
        trials = reading.read(source, request)
    click.echo(inspection.report(trials, entries, notices, by, is_brief=sys.stdout.isatty()))


@click.command(cls=reading.Command)
@reading.options
@click.option("--no-choices", is_flag=True, help="Read times alone, such as those between spikes.")
@click.option(
    "--by",
    multiple=True,
    metavar="COLUMN",
    help="Count the trials of each group. May be repeated.  [default: the column of people]",
)
def inspect(source: tuple[Path, ...], by: tuple[str, ...], no_choices: bool, **flags: Any) -> None:
    """Show how the trials in a file or a folder are read, and fit nothing.

    It gives what was recognised, the trials of each person, the share of each response, the
    quantiles of the times, the misses, suspect trials, and every row that was left out.

    \b
    Example:
      jaxfpt inspect data/ --choice correct --by participant
    """
    from jaxfpt.io.retrying import Advised

    request = reading.request(flags, None if no_choices else "choice")
    try:
        _show(source, request, by)
    except Advised as error:
        if error.request is not None:
            click.echo("This is how the command at the end would read the trials.\n")
            _show(source, error.request, by)
            click.echo()
        raise
