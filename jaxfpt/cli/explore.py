"""`jaxfpt explore`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import jaxfpt
from jaxfpt.cli import reading, settings
from jaxfpt.cli.fit import fit
from jaxfpt.models import registry

if TYPE_CHECKING:
    from jaxfpt.plots.exploring.explorer import Explorer

# The flags of `fit` that describe a model. They mean the same here.
_OF_THE_MODEL = (
    *("column", "rewards", "options", "reset", "initial", "feedback", "stimulus", "per_option"),
    *("by", "lapse", "lapse_range", "deadline", "window", "go_no_go"),
)


def _typed(names: list[str] | tuple[str, ...]) -> str:
    """Those of these flags that are on the command line."""
    source = click.get_current_context().get_parameter_source
    typed = [x for x in names if source(x) is ParameterSource.COMMANDLINE]
    return ", ".join("--" + x.replace("_", "-") for x in typed)


def _of_a_fit(source: tuple[Path, ...], flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `explore` for a saved fit."""
    is_in_file = ".py:" in (flags["model"] or "")
    if extra := _typed(["params", *_OF_THE_MODEL, *([] if is_in_file else ["model"])]):
        raise ValueError(f"--from sets the model, so leave out {extra}")
    user_model = settings.parse_model(flags["model"]) if is_in_file else None
    result = jaxfpt.load(flags["saved"], user_model)
    stored = result.specification
    censoring = {name: stored.get(name) for name in ("deadline", "go_no_go")}
    model = user_model or registry.named(stored["model"])
    # Without its model the fit is refused, and there is no need to read the trials.
    trials = reading.read_for_model(source, model, flags | censoring) if source and model else None
    return {"model": result, "trials": trials}


def _of_a_model(source: tuple[Path, ...], flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `explore` for a model that the flags describe."""
    arguments = settings.model_arguments(flags | {"draw": None}, usual_lapse="0")
    arguments["by"] = flags["by"] or None
    if not source:
        return arguments | {"choices": flags["choices"]}
    return arguments | {"trials": reading.read_for_model(source, arguments["model"], flags)}


def _print(explorer: "Explorer", has_trials: bool) -> None:
    if shown := [f"{name} = {label}" for name, label in explorer.selection.items()]:
        click.echo(f"Last shown: {'; '.join(shown)}")
    for name, value in explorer.values.items():
        click.echo(f"{name} = {value:.6g}")
    if has_trials:
        click.echo(f"log-likelihood = {explorer.loglik:.2f}")
    if explorer.message:
        click.echo(explorer.message, err=True)


@click.command(cls=reading.Command)
@reading.options
@settings.model_option
@click.option(
    "-p",
    "--params",
    multiple=True,
    metavar="SETTING",
    help='Give a parameter a slider: from a value ("w=0.4"; in a race "v=3,1,1"), for each term of '
    'a formula ("v ~ 0 + coh"), or with ends ("a ~ 1; low=0.5; high=4; init=2"). Repeat for each.',
)
@click.option("--from", "saved", type=reading.PATH, help="Start from the estimates of a saved fit.")
@click.option("--until", type=float, metavar="SECONDS", help="The end of the time axis.")
def explore(source: tuple[Path, ...], **flags: Any) -> None:
    """Move a model's parameters with sliders, in a window.

    It shows the model's response time distributions; and if there is a SOURCE, the histograms and
    the log-likelihood of its trials. When the window is closed, the last values are printed.

    \b
    Example:
      jaxfpt explore --model leaky
      jaxfpt explore trials.csv -p "v ~ 0 + coh" --by subject
      jaxfpt explore trials.csv --from fit.json
    """
    from jaxfpt import plots
    from jaxfpt.io.request import Request
    from jaxfpt.plots.exploring import window

    for_reading = [x for x in Request._fields if x in flags]
    if flags["saved"] is None:
        for_reading.remove("choices")  # With no trials, it labels the responses of a race.
    if not source and (unused := _typed(for_reading)):
        raise ValueError(f"there are no trials for {unused} to read: name their file")
    arguments = (_of_a_model if flags["saved"] is None else _of_a_fit)(source, flags)
    if not window.can_open():
        raise ValueError(window.NO_WINDOW)
    click.echo("Compiling the model. The window opens next; close it to end.", err=True)
    _print(plots.explore(**arguments, until=flags["until"]), bool(source))


explore.params += [x for x in fit.params if x.name in _OF_THE_MODEL]
# Here, unlike in `fit` and `inspect`, there may be no trials.
next(x for x in explore.params if x.name == "source").required = False
