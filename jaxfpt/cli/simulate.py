"""`jaxfpt simulate`."""

import contextlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import click
import jax
import numpy as np

import jaxfpt
from jaxfpt import _files
from jaxfpt.cli import outputs, reading, settings
from jaxfpt.cluster.spreading import MOST_DRAWS, team_of
from jaxfpt.cluster.team import Team
from jaxfpt.extend import BaseProcess
from jaxfpt.extend.adapter import adapted
from jaxfpt.models.registry import declaration


def _process(model: Callable[..., object], params: Mapping[str, object]) -> BaseProcess:
    """Call the model with the values of `-p`, which must describe a single process."""
    from jaxfpt.design.specification import refuse_degrees
    from jaxfpt.io.columns import unknown

    names = inspect.signature(model).parameters
    for name, value in params.items():
        if name not in names:
            raise ValueError(unknown("parameter", name, names))
        if not isinstance(value, float | list):
            raise ValueError(f"to simulate, {name} must be a number: -p {name}=1")
    needed = [name for name, argument in names.items() if argument.default is argument.empty]
    if not params.keys() >= set(needed):
        raise ValueError(f"give at least {' '.join(f'-p {name}=NUMBER' for name in needed)}")
    numbers = {name: x for name, x in params.items() if isinstance(x, float)}
    refuse_degrees(declaration(model).parameters, numbers)
    arguments = {name: np.asarray(x) if isinstance(x, list) else x for name, x in params.items()}
    process = adapted(model(**arguments), "the model must return")
    if process.batch_shape:
        raise ValueError("only a race takes several values for a parameter, one for each response")
    return process


def _labels(process: BaseProcess, choices: list[int] | list[str] | None) -> dict[int, object]:
    """What the file calls each choice. Angles have no labels, and are written as radians."""
    from jaxfpt.io import labels

    if choices is not None and process.is_angular:
        raise ValueError("--choices labels discrete responses, but this model's are angles")
    if choices is None:
        return {code: code for code in process.choices}
    if len(labels.checked(choices)) != len(process.choices):
        raise ValueError(f"--choices must list the model's {len(process.choices)} responses")
    return dict(enumerate(choices))


def _marked(times: list[float]) -> list[float | str]:
    """The times, with the mark of a simulation on the first that is written as a plain decimal."""
    for place, time in enumerate(times):
        if re.fullmatch(r"\d+\.\d+", repr(time)):
            return [*times[:place], f"{time}{outputs.SIMULATION_MARK}", *times[place + 1 :]]
    return [*times]


def _csv(
    model: BaseProcess, labels: dict[int, object], key: jax.Array, count: int, team: Team
) -> Iterator[bytes]:
    from jaxfpt._progress import progress_bar

    def lines(first: int) -> list[np.ndarray]:
        passage = model.sample(jax.random.fold_in(key, first // MOST_DRAWS), min(count, MOST_DRAWS))
        time, choice = (np.asarray(x)[: count - first].tolist() for x in passage)
        header, time = ("rt,choice\n", _marked(time)) if first == 0 else ("", time)
        text = header + "".join(map("{},{}\n".format, time, map(labels.get, choice, choice)))
        return [np.frombuffer(text.encode(), np.uint8)]

    with progress_bar(team.rank == 0, total=count, unit="trial", unit_scale=True) as bar:
        for results in team.rounds(lines, range(0, count, MOST_DRAWS), threaded=False):
            for first, (text,) in results.items():
                yield text.tobytes()
                bar.update(min(count - first, MOST_DRAWS))


def _write(chunks: Iterator[bytes], output: Path | None) -> None:
    with _files.replacing(output) if output else contextlib.nullcontext(sys.stdout.buffer) as file:
        file.writelines(chunks)
        file.flush()


@click.command()
@settings.model_option
@click.option(
    "-p",
    "--params",
    multiple=True,
    metavar="NAME=NUMBER",
    help="A parameter. Repeat for each. In a race, v=3,1,1 has a value for each response.",
)
@reading.choices_option
@click.option("-n", "--trials", type=click.IntRange(1), help="How many trials.  [default: 1000]")
@click.option(
    "--from",
    "saved",
    type=reading.PATH,
    help="Instead of -p and -n, repeat the experiment of a saved fit.",
)
@settings.seed_option
@settings.cluster_option
@click.option("-o", "--output", type=reading.PATH, help="The CSV file.  [default: standard output]")
@outputs.force_option
def simulate(
    model: str | None,
    params: tuple[str, ...],
    choices: list[int] | list[str] | None,
    trials: int | None,
    saved: Path | None,
    seed: int,
    cluster: str | None,
    output: Path | None,
    force: bool,
) -> None:
    """Write draws from a model as a CSV file that `fit` reads.

    \b
    Example:
      jaxfpt simulate -p v=1 -p a=1.5 -p t0=0.3 -n 2000 -o trials.csv
    """
    if saved is not None and (params or trials or choices or (model and ".py:" not in model)):
        raise ValueError(
            "--from sets the model and the trials, so leave out -p, -n, --choices and --model"
        )
    with settings.joined_cluster(cluster) as connection:
        team, key = team_of(connection), jax.random.key(seed)
        team.agree("their flags", f"{model} {params} {choices} {trials} {saved is None} {seed}")
        if team.rank == 0:
            outputs.check(
                [(output, outputs.SIMULATION)], [saved, settings.model_file(model)], force
            )
        if saved is None:
            process = _process(settings.parse_model(model), settings.parse_params(params))
            chunks = _csv(process, _labels(process, choices), key, trials or 1000, team)
        else:
            from jaxfpt.io.writing import as_csv

            user_model = settings.parse_model(model) if model else None
            replica = jaxfpt.load(saved, user_model).simulate(key)
            replica["rt"] = _marked(replica["rt"].tolist())
            chunks = iter([as_csv(replica).encode()])
        if team.rank == 0:
            _write(chunks, output)
        # The others do their share, and write nothing.
        for _ in chunks:
            pass
