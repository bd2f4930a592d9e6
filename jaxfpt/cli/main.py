"""The `jaxfpt` command: what every subcommand shares."""

import io
import logging
import sys
import warnings
from importlib import import_module
from typing import Any

import click

import jaxfpt
from jaxfpt import _files
from jaxfpt._notices import on_command_line

# Each is defined in the module of its name, which is imported only when it is needed.
_NAMES = ("demo", "explore", "fit", "inspect", "simulate")
WITHOUT_JAX = ("inspect",)


class _Notices(logging.Handler):
    """Shows each notice once."""

    def __init__(self) -> None:
        super().__init__()
        self.shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        self.show(record.getMessage())

    def show(self, line: str) -> None:
        if line not in self.shown:
            self.shown.add(line)
            click.echo(line, err=True)

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        self.show(f"Warning: {message}")


def _escape_what_cannot_be_printed() -> None:
    """A console in cp1252, for one, lacks many letters that labels have."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")


class _Commands(click.Group):
    """Sends notices to standard error, and reports bad input without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_NAMES)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"jaxfpt.cli.{name}"), name) if name in _NAMES else None

    def invoke(self, ctx: click.Context) -> Any:
        logger, handler = logging.getLogger("jaxfpt"), _Notices()
        level = logger.level
        _escape_what_cannot_be_printed()
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings(), on_command_line(), _files.checked_by_caller():
                warnings.showwarning = handler.show_warning
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when a reader such as `head` has had enough.
        except OSError as error:
            named = error.filename is not None
            raise click.ClickException(
                f"{error.filename}: {error.strerror}" if named else str(error)
            ) from None
        except (ValueError, ModuleNotFoundError) as error:
            raise click.ClickException(str(error)) from None
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jaxfpt.__version__, prog_name="jaxfpt", message="%(prog)s %(version)s")
@click.pass_context
def cli(ctx: click.Context) -> None:
    """Fit and simulate diffusion models of choices and response times."""
    if ctx.invoked_subcommand not in WITHOUT_JAX:
        from jaxfpt._xla.settings import double_precision

        ctx.with_resource(double_precision())
