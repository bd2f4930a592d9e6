"""The batches that a fit has finished, in a file to which each is added as a line of JSON."""

import hashlib
import json
import os
import re
from pathlib import Path

import jax
import numpy as np

import jaxfpt
from jaxfpt import _files
from jaxfpt._xla import programs
from jaxfpt.cluster.team import Arrays
from jaxfpt.design.specification import Specification
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.fitting.loss import Structure


def _series_and_history(specification: Specification) -> list[object]:
    found: list[object] = []
    if (series := specification.series) is not None:
        found += [series.lengths, *(flat.entries.to_numpy() for flat in series.flat.values())]
    if (learning := specification.learning) is not None:
        history = learning.history
        found += [history.scored, history.episode, history.shown, np.array(history.sees_all)]
        found += [dict(learning.given), dict(learning.designs)]
        found += [np.frombuffer(programs.digest(learning.rule).encode(), np.uint8)]
    if (states := specification.states) is not None:
        found += [states.timeline.scored, states.timeline.episode]
    return found


def fingerprint(
    study: Study, structure: Structure, groups: list[GroupTrials], effort: object
) -> str:
    """Hash everything that the estimates depend on, in a way that is the same in every process."""
    specification = study.specification
    settings = [(p.name, p.free, p.design.terms) for p in specification.estimated]
    text = repr(
        [
            jaxfpt.__version__,
            structure.likelihood.identity,
            study.objective,
            study.censoring,
            settings,
            specification.fixed,
            specification.lapse_range,
            specification.options,
            specification.states and specification.states.asked,
            effort,
        ]
    )
    digest = hashlib.sha256(re.sub(" at 0x[0-9a-f]+", "", text).encode())
    columns = [p.design.matrix for p in specification.estimated], specification.covariates
    for part in jax.tree.leaves((columns, _series_and_history(specification), groups)):
        plain = jax.random.key_data(part) if isinstance(part, jax.Array) else part
        digest.update(np.ascontiguousarray(plain).data)
    return digest.hexdigest()


def _header(fingerprint: str) -> bytes:
    return json.dumps({"jaxfpt checkpoint": fingerprint}).encode() + b"\n"


def opened(path: str | os.PathLike[str], fingerprint: str) -> bytes:
    """Open this fit's checkpoint, or create it, and return its complete lines after the header."""
    header = _header(fingerprint)
    if not Path(path).is_file():
        with _files.replacing(path) as file:
            file.write(header)
    with open(path, "rb+") as file:
        if file.read(len(header)) != header:
            raise ValueError(
                f"{os.fspath(path)} is not a checkpoint of this fit: the trials, the model, a "
                "setting or the version of jaxfpt differs, or it is another file. Name a new one, "
                "or delete it"
            )
        # Drop a last line that was cut short by a kill, so that its batch is fitted again.
        lines = file.read().rpartition(b"\n")[0]
        file.truncate(len(header) + len(lines) + bool(lines))
    return lines


def finished(path: str | os.PathLike[str], lines: bytes) -> dict[int, Arrays]:
    """Parse a checkpoint's lines into the arrays of each finished batch, by its number."""
    try:
        return {
            number: list(map(np.array, parts))
            for number, parts in map(json.loads, lines.splitlines())
        }
    except (ValueError, TypeError):
        raise ValueError(f"the checkpoint {os.fspath(path)} is damaged: delete it") from None


def add(path: str | os.PathLike[str], batches: dict[int, Arrays]) -> None:
    """Append finished batches to a checkpoint, and flush them to the disk."""
    with open(path, "a") as file:
        for number, parts in batches.items():
            file.write(json.dumps([number, [part.tolist() for part in parts]]) + "\n")
        file.flush()
        os.fsync(file.fileno())
