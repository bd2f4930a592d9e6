"""`jaxfpt fit`."""

from pathlib import Path

import click

import jaxfpt
from jaxfpt import _files
from jaxfpt.cli.settings import model_option, parse_lapse, parse_model, parse_params


@click.command()
@click.argument("source", type=click.Path(path_type=Path))
@click.option("--rt", default="rt", metavar="COLUMN", show_default=True, help="The response times.")
@click.option(
    "--choice", metavar="COLUMN", help="The responses.  [default: choice; with one boundary, none]"
)
@click.option("--upper", metavar="VALUE", help="The response that is the upper boundary.")
@click.option("--unit", type=click.Choice(["s", "ms"]), help="The unit of the times.  [default: s]")
@click.option(
    "--where", metavar="TEST", help='The rows to keep, such as "0.1 < rt < 2" (in seconds).'
)
@model_option
@click.option(
    "-p",
    "--params",
    multiple=True,
    metavar="SETTING",
    help='Fix a parameter ("w=0.4") or estimate it ("w ~ 1", "v ~ 0 + coh", '
    '"a ~ 1; low=0.5; high=4; init=2; link=log"). Repeat for each.',
)
@click.option(
    "--by", multiple=True, metavar="COLUMN", help="Fit each group separately. May be repeated."
)
@click.option(
    "--lapse", default="0", metavar="P", help='The lapse probability, "free", or "~ formula".'
)
@click.option(
    "--objective",
    default="likelihood",
    type=click.Choice(["likelihood", "quantile", "simulation"]),
    show_default=True,
    help="Maximum likelihood, the quantile (G2) method, or a distance to simulations.",
)
@click.option("--starts", default=4, show_default=True, help="Starting points to search from.")
@click.option(
    "--max-steps", default=1000, show_default=True, help="The most steps from each start."
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="Also save the result there, as JSON."
)
def fit(
    source: Path,
    rt: str,
    choice: str | None,
    upper: str | None,
    unit: str | None,
    where: str | None,
    model: str | None,
    params: tuple[str, ...],
    by: tuple[str, ...],
    lapse: str,
    objective: str,
    starts: int,
    max_steps: int,
    as_json: bool,
    output: Path | None,
) -> None:
    """Fit a diffusion model to the trials in a CSV file.

    The drift v, the boundary distance a and the non-decision time t0 are estimated unless -p says
    otherwise. The start w is 0.5, the noise sigma 1, and the variabilities sv, sw and st0 are 0.
    Another --model estimates its own parameters too, such as leak or rate.

    \b
    Example:
      jaxfpt fit trials.csv -p "v ~ 0 + coh" --by subject --lapse 0.02
    """
    from jaxfpt.fitting.catalogue import ONE_BOUNDARY

    settings, lapse_setting = parse_params(params), parse_lapse(lapse)
    if output is not None:
        _files.check_destination(output, source)
    chosen = parse_model(model)
    if choice is None and chosen not in ONE_BOUNDARY:
        choice = "choice"
    trials = jaxfpt.read_trials(source, rt, choice, upper, unit, where)
    result = jaxfpt.fit(
        trials,
        settings,
        chosen,
        by=by,
        lapse=lapse_setting,
        objective=objective,
        starts=starts,
        max_steps=max_steps,
        progress=True,
    )
    click.echo(result.to_json().rstrip() if as_json else str(result))
    if result.groups["message"].str.startswith("not fitted").all():
        raise SystemExit(1)
    if output is not None:
        result.save(output)
