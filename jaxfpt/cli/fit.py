"""`jaxfpt fit`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import jaxfpt
from jaxfpt import _files
from jaxfpt.cli.settings import model_option, number_or_name, parse_lapse, parse_model, parse_params


@click.command()
@click.argument("source", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--rt", default="rt", metavar="COLUMN", show_default=True, help="The response times.")
@click.option(
    "--choice", metavar="COLUMN", help="The responses.  [default: choice; with one boundary, none]"
)
@click.option("--upper", metavar="VALUE", help="The response that is the upper boundary.")
@click.option("--unit", type=click.Choice(["s", "ms"]), help="The unit of the times.  [default: s]")
@click.option(
    "--where", metavar="TEST", help='The rows to keep, such as "0.1 < rt < 2" (in seconds).'
)
@click.option("--missed", is_flag=True, help="A trial with no time, or no choice, had no response.")
@click.option(
    "--missing", multiple=True, metavar="CODE", help="A code for a missing value. May be repeated."
)
@click.option("--encoding", metavar="NAME", help="Of text that is not Unicode.  [default: cp1252]")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if it is unclear."
)
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--match-case", is_flag=True, help="Keep labels apart that differ only in case.")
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
    "--deadline", metavar="SECONDS|COLUMN", help="Score trials with no response by this time."
)
@click.option(
    "--window",
    nargs=2,
    type=float,
    metavar="LOW HIGH",
    help="Fit these times by the truncated likelihood.",
)
@click.option("--go-no-go", is_flag=True, help="The lower boundary gives no response.")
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
    source: tuple[Path, ...],
    rt: str,
    choice: str | None,
    upper: str | None,
    unit: str | None,
    where: str | None,
    model: str | None,
    params: tuple[str, ...],
    by: tuple[str, ...],
    lapse: str,
    missed: bool,
    deadline: str | None,
    window: tuple[float, float] | None,
    go_no_go: bool,
    objective: str,
    starts: int,
    max_steps: int,
    as_json: bool,
    output: Path | None,
    **reading: Any,
) -> None:
    """Fit a diffusion model to the trials in text, xlsx or Parquet files, or a folder of them.

    The drift v, the boundary distance a and the non-decision time t0 are estimated unless -p says
    otherwise. The start w is 0.5, the noise sigma 1, and the variabilities sv, sw and st0 are 0.
    Another --model estimates its own parameters too, such as leak or rate.

    \b
    Example:
      jaxfpt fit trials.csv -p "v ~ 0 + coh" --by subject --lapse 0.02
    """
    from jaxfpt.fitting.catalogue import ONE_BOUNDARY
    from jaxfpt.trials.sources import tables_in

    settings, lapse_setting = parse_params(params), parse_lapse(lapse)
    if output is not None:
        for given in source:
            for path in tables_in(given) if given.is_dir() else [given]:
                _files.check_destination(output, path)
    chosen = parse_model(model)
    missed = missed or go_no_go or deadline is not None
    sources = source if len(source) > 1 else source[0]
    read = partial(
        jaxfpt.read_trials, sources, rt=rt, unit=unit, where=where, missed=missed, **reading
    )
    if choice is None and go_no_go and upper is None:
        # The times alone will do, but a column of responses has the last word.
        trials = read(choice=None)
        if {"choice_original", "response"} & {str(name).lower() for name in trials.columns}:
            trials = read(choice="choice")
    else:
        trials = read(choice=choice or (None if chosen in ONE_BOUNDARY else "choice"), upper=upper)
    result = jaxfpt.fit(
        trials,
        settings,
        chosen,
        by=by,
        lapse=lapse_setting,
        deadline=number_or_name(deadline),
        window=window,
        go_no_go=go_no_go,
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
