"""`jaxfpt demo`."""

from pathlib import Path

import click
import jax
import numpy as np

import jaxfpt
from jaxfpt import _files
from jaxfpt.cli import outputs
from jaxfpt.cli.settings import seed_option

_COHERENCES = (0.1, 0.25, 0.5)
_TRIALS_EACH = 500
_TRUTH = {"v": 5.0, "a": 1.5, "w": 0.45, "t0": 0.3}


@click.command()
@seed_option
@click.option(
    "-o",
    "--output",
    default="jaxfpt-demo.png",
    type=click.Path(path_type=Path),
    show_default=True,
    help="The picture of data against model.",
)
@outputs.force_option
def demo(seed: int, output: Path, force: bool) -> None:
    """Simulate a small experiment, fit it, and draw the result."""
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfpt.plots import time_distributions
    from jaxfpt.results import summary

    outputs.check([(output, outputs.DEMO)], [], force)
    figure = Figure(figsize=(10, 3.4), dpi=150, layout="constrained")
    kind = output.suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot draw to {output}: end its name with .png, .pdf or .svg")

    coherence = np.repeat(_COHERENCES, _TRIALS_EACH)
    click.echo(f"Simulating {len(coherence)} trials at {len(_COHERENCES)} coherences...", err=True)
    model = jaxfpt.DDM(_TRUTH["v"] * coherence, _TRUTH["a"], _TRUTH["w"], _TRUTH["t0"])
    time, choice = map(np.asarray, model.sample(jax.random.key(seed)))
    trials = pd.DataFrame({"coh": coherence, "rt": time, "choice": choice})

    click.echo("Fitting v ~ 0 + coh, with a, w and t0...", err=True)
    result = jaxfpt.fit(trials, {"v": "0 + coh", "w": "1"})
    rows = [["parameter", "term", "true", "estimate", "se", "2.5%", "97.5%"]]
    for row in result.table.itertuples():
        figures = _TRUTH[row.parameter], row.estimate, row.se, row.lower, row.upper
        rows.append([row.parameter, row.term, *map(summary.number, figures)])
    click.echo("\n".join(summary.aligned(rows, text_columns=2)))

    axes = figure.subplots(1, len(_COHERENCES), sharex=True, sharey=True)
    for ax, level in zip(axes, _COHERENCES, strict=True):
        time_distributions(result, trials, f"coh == {level}", ax)
        ax.set_title(f"coherence {level}", pad=22)
        ax.label_outer()
    figure.axes[0].set_xlim(0, np.quantile(time, 0.98))
    for ax in figure.axes[::2]:
        ax.get_legend().remove()  # type: ignore[union-attr]
    # The title lets a later run recognise the picture. Other formats cannot hold a title.
    metadata = {"Title": outputs.DEMO_TITLE} if kind in ("png", "pdf", "svg") else None
    with _files.replacing(output) as file:
        figure.savefig(file, format=kind, metadata=metadata)
    click.echo(f"Saved a picture of the data and the fitted model to {output}")
