"""`jaxfpt simulate`."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxfpt
from jaxfpt import _files
from jaxfpt.cli.settings import parse_params

# Trials are drawn and written this many at a time.
_CHUNK = 2**18


def _model(settings: dict[str, Any]) -> jaxfpt.DDM:
    from jaxfpt.trials.columns import unknown

    names = [field.name for field in dataclasses.fields(jaxfpt.DDM)]
    for name, value in settings.items():
        if name not in names:
            raise ValueError(unknown("parameter", name, names))
        if not isinstance(value, float):
            raise ValueError(f"to simulate, {name} must be a number: -p {name}=1")
    if not {"v", "a"} <= settings.keys():
        raise ValueError("give at least the drift and the boundary distance: -p v=1 -p a=1.5")
    return jaxfpt.DDM(**settings)


def _csv(model: jaxfpt.DDM, key: jax.Array, count: int) -> Iterator[str]:
    from jaxfpt.fitting.fit import progress_bar

    with progress_bar(True, total=count, unit="trial", unit_scale=True) as bar:
        for first in range(0, count, _CHUNK):
            passage = model.sample(jax.random.fold_in(key, first // _CHUNK), min(count, _CHUNK))
            time, choice = (np.asarray(x)[: count - first].tolist() for x in passage)
            rows = "".join(map("{!r},{}\n".format, time, choice))
            yield rows if first else "rt,choice\n" + rows
            bar.update(len(time))


@click.command()
@click.option(
    "-p", "--params", multiple=True, metavar="NAME=NUMBER", help="A parameter. Repeat for each."
)
@click.option("-n", "--trials", type=click.IntRange(1), help="How many trials.  [default: 1000]")
@click.option(
    "--from",
    "saved",
    type=click.Path(path_type=Path),
    help="Instead of -p and -n, repeat the experiment of a saved fit.",
)
@click.option(
    "--seed", default=0, type=click.IntRange(0, 2**63 - 1), help="The random seed.  [default: 0]"
)
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The CSV file.  [default: standard output]",
)
def simulate(
    params: tuple[str, ...], trials: int | None, saved: Path | None, seed: int, output: Path | None
) -> None:
    """Write exact draws from the diffusion model as a CSV file that `fit` reads.

    \b
    Example:
      jaxfpt simulate -p v=1 -p a=1.5 -p t0=0.3 -n 2000 -o trials.csv
    """
    if output is not None:
        _files.check_destination(output, saved)
    key = jax.random.key(seed)
    if saved is None:
        chunks = _csv(_model(parse_params(params)), key, trials or 1000)
    elif params or trials:
        raise ValueError("--from sets the parameters and the trials, so leave out -p and -n")
    else:
        chunks = iter([jaxfpt.load(saved).simulate(key).to_csv(index=False, lineterminator="\n")])
    with _files.replacing(output) if output else contextlib.nullcontext(sys.stdout.buffer) as file:
        for chunk in chunks:
            file.write(chunk.encode())
        file.flush()
