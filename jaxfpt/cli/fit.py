"""`jaxfpt fit`."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import jax

import jaxfpt
from jaxfpt._notices import unannounced
from jaxfpt.cli import outputs, reading, settings

if TYPE_CHECKING:
    import pandas as pd

_SEARCH = ("objective", "starts", "max_steps", "checkpoint")
_SAMPLING = (
    "prior",
    "shared",
    "chains",
    "warmup",
    "draws",
    "target_accept",
    "correlated",
    "evidence",
)


def _check_outputs(source: tuple[Path, ...], flags: dict[str, Any]) -> None:
    written = [
        (flags["output"], outputs.POSTERIOR if flags["bayes"] else outputs.RESULT),
        (flags["table"], outputs.TABLE),
        (flags["report"], outputs.REPORT),
        (flags["checkpoint"], None),
    ]
    inputs = [*source, flags["events"], settings.model_file(flags["model"])]
    outputs.check(written, inputs, flags["force"])


def _selection_notice(
    result: Any, trials: "pd.DataFrame", left_out: int, where: str | None
) -> list[str]:
    """All that a report says about reading the trials.

    A report is passed on to others, and the reader's own notices name folders and files, and quote
    any column. So does `where`, which is shown only if it tests what the model reads.
    """
    from jaxfpt.checking.reporting import fitted_of
    from jaxfpt.io.selection import reads_any

    kept = f"Kept {len(trials)} of {len(trials) + left_out} rows"
    if where is None:
        return [f"{kept} as trials"] if left_out else []
    unread = set(trials.columns) - {"rt", "choice", *fitted_of(result, trials).conditions}
    if reads_any(trials, where, unread):
        return [f"{kept}, by a test that names a column which the model does not read"]
    return [f"{kept}, where {where}"]


def _sampling(flags: dict[str, Any]) -> dict[str, Any]:
    """The sampler's options that were given, after checking that they suit the other flags."""
    options = {name: flags[name] for name in _SAMPLING if flags[name] not in (None, ())}
    if options and not flags["bayes"]:
        raise click.UsageError(f"--{next(iter(options)).replace('_', '-')} needs --bayes")
    if flags["bayes"] and flags["objective"] != "likelihood":
        raise click.UsageError("--bayes needs --objective likelihood")
    if flags["bayes"] and flags["cluster"]:
        raise click.UsageError("--bayes cannot go with --cluster")
    if "prior" in options:
        options["priors"] = settings.parse_priors(options.pop("prior"))
    return options | {"checkpoint": flags["checkpoint"]}


@click.command(cls=reading.Command)
@reading.options
@settings.model_option
@click.option(
    "-p",
    "--params",
    multiple=True,
    metavar="SETTING",
    help='Fix a parameter ("w=0.4") or estimate it ("w ~ 1", "v ~ 0 + coh", '
    '"a ~ 1; low=0.5; high=4; init=2; link=log"). Repeat for each.',
)
@click.option(
    "--column",
    multiple=True,
    metavar="NAME=COLUMN",
    help='Read an argument of the model from a column, with any codes ("left=item_left", '
    '"looks=fix_item; 1=1; 2=-1"). Repeat for each.',
)
@click.option(
    "--rewards",
    metavar="A,B",
    help="Learn values by the delta rule, from a column of rewards, or one for each choice.",
)
@click.option("--options", metavar="A,B", help="For each choice, the column that names its option.")
@click.option(
    "--reset",
    multiple=True,
    metavar="COLUMN",
    help="Start the learning or the states afresh when this changes.",
)
@click.option("--initial", type=float, help="The value of each option at first.  [default: 0.5]")
@click.option(
    "--feedback", type=click.Choice(["chosen", "all"]), help="The rewards seen.  [default: chosen]"
)
@click.option(
    "--draw", type=click.Choice(["observed"]), help="How simulations get rewards not recorded."
)
@click.option(
    "--states", type=int, metavar="N", help='Hidden states, which formulas read as "state".'
)
@click.option("--mixture", is_flag=True, help="Draw each trial's state afresh, and not by a chain.")
@click.option("--stimulus", metavar="COLUMN", help="For a race, the right response of each trial.")
@click.option(
    "--per-option",
    multiple=True,
    metavar="NAME=A,B,C",
    help="For a race, a covariate and its column for each response. May be repeated.",
)
@click.option(
    "--by", multiple=True, metavar="COLUMN", help="Fit each group separately. May be repeated."
)
@click.option("--pooled", is_flag=True, help="Fit several people as one.")
@click.option(
    "--lapse",
    metavar="P",
    help='"auto" to estimate the shares of contaminants, 0 for none; or the probability of a '
    'uniform lapse, "free", or "~ formula".  [default: auto; in explore, 0]',
)
@click.option(
    "--lapse-range",
    nargs=2,
    type=float,
    metavar="LOW HIGH",
    help="The times over which a stated lapse falls.  [default: 0 to the longest]",
)
@click.option(
    "--deadline", metavar="SECONDS|COLUMN", help="Score trials with no response by this time."
)
@click.option(
    "--window",
    nargs=2,
    type=settings.parse_window_end,
    metavar="LOW HIGH",
    help='Fit these times by the truncated likelihood. "none none" ignores that times were cut.  '
    "[default: the cuts of --where]",
)
@click.option("--go-no-go", is_flag=True, help="The lower boundary gives no response.")
@click.option(
    "--objective",
    default="likelihood",
    type=click.Choice(["likelihood", "quantile", "simulation"]),
    show_default=True,
    help="Maximum likelihood, the quantile (G2) method, or a distance to simulations.",
)
@click.option("--starts", type=int, help="Starting points to search from.  [default: 2 to 4]")
@click.option(
    "--max-steps", default=1000, show_default=True, help="The most steps from each start."
)
@click.option("--bayes", is_flag=True, help="Sample a posterior, pooling the groups of --by.")
@click.option(
    "--shared", multiple=True, metavar="NAME", help="With --bayes, a parameter that all share."
)
@click.option(
    "--prior",
    multiple=True,
    metavar="SETTING",
    help='With --bayes, a prior such as "v_mu ~ Normal(1, 2)". Repeat for each.',
)
@click.option(
    "--correlated", is_flag=True, default=None, help="With --bayes, correlate the random effects."
)
@click.option(
    "--evidence", is_flag=True, default=None, help="With --bayes, estimate the log evidence."
)
@click.option("--chains", type=int, help="With --bayes.  [default: 4]")
@click.option("--warmup", type=int, help="With --bayes, tuning draws a chain.  [default: 500]")
@click.option("--draws", type=int, help="With --bayes, kept draws a chain.  [default: 1000]")
@click.option("--target-accept", type=float, help="With --bayes.  [default: 0.9]")
@settings.seed_option
@settings.cluster_option
@click.option(
    "--checkpoint", type=reading.PATH, help="Keep the work so far there, and resume from it."
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.option(
    "-o",
    "--output",
    type=reading.PATH,
    help="Also save the result: as JSON, or with --bayes as netCDF.",
)
@click.option("--table", type=reading.PATH, help="Also write the table of estimates, as CSV.")
@click.option(
    "--report", type=reading.PATH, help="Also write a page of tables and pictures, as HTML."
)
@outputs.force_option
def fit(source: tuple[Path, ...], **flags: Any) -> None:
    """Fit a model to the trials in a file, in several, or in a folder.

    The drift v, the boundary distance a and the non-decision time t0 are estimated unless -p says
    otherwise. The start w is 0.5, the noise sigma 1, and the variabilities sv, sw and st0 are 0.
    Another --model estimates its own parameters too, such as leak or rate.

    \b
    Example:
      jaxfpt fit trials.csv -p "v ~ 0 + coh" --by subject
      jaxfpt fit keys.csv --model lba --choices d,f,j,k --stimulus target -p "v ~ match"
      jaxfpt fit colours.csv --model circular --choice "response - target" --angles degrees
    """
    from jaxfpt.io import read_log

    arguments = settings.model_arguments(flags, usual_lapse="auto")
    if flags["states"] is not None:
        arguments["states"] = jaxfpt.HiddenStates(
            flags["states"], flags["reset"], not flags["mixture"]
        )
    elif flags["mixture"]:
        raise click.UsageError("--mixture needs --states")
    if flags["pooled"]:
        arguments["pooled"] = True
    sampling = _sampling(flags)
    with settings.joined_cluster(flags["cluster"]) as cluster:
        first = cluster is None or cluster.rank == 0
        if first:
            _check_outputs(source, flags)
        with nullcontext() if first else unannounced():
            arguments |= {"key": jax.random.key(flags["seed"]), "progress": first}
            with read_log.kept() as entries:
                trials = reading.read_for_model(source, arguments["model"], flags)
            search: dict[str, Any] = {"cluster": cluster, **{name: flags[name] for name in _SEARCH}}
            posterior = None
            if flags["bayes"]:
                warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
                posterior = jaxfpt.bayes.fit(trials, **arguments, **sampling)  # type: ignore[attr-defined]
            else:
                result = jaxfpt.fit(trials, **arguments, **search)
    if not first:
        return

    def write_report() -> None:
        from jaxfpt.plots import report

        shown = result if posterior is None else posterior
        left_out = sum(len(entry.rows) for entry in entries.left_out)
        notices = _selection_notice(shown, trials, left_out, flags["where"])
        report(shown, trials, flags["report"], notices=notices, progress=True)

    if posterior is not None:
        outputs.of_posterior(posterior, flags, write_report)
    else:
        outputs.of_result(result, flags, write_report)
