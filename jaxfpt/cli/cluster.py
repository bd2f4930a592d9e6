"""The flag `--cluster`."""

import os
from contextlib import AbstractContextManager, nullcontext

import click

from jaxfpt.cluster.spreading import Cluster

cluster_option = click.option(
    "--cluster",
    metavar="auto|HOST:PORT,N,RANK",
    help="Share the work with the other processes of srun or mpirun, or of N started by hand.",
)


def _connect(
    coordinator: str | None = None, processes: int | None = None, rank: int | None = None
) -> Cluster:
    """Join a cluster, with Gloo's messages moved from standard output to standard error."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        return Cluster(coordinator, processes, rank)
    finally:
        os.dup2(output, 1)
        os.close(output)


def joined(text: str | None) -> AbstractContextManager[Cluster | None]:
    """Join the cluster that `--cluster` describes. Without the flag, the context gives None."""
    if text is None:
        return nullcontext()
    if text == "auto":
        return _connect()
    coordinator, *numbers = (part.strip() for part in text.split(","))
    if len(numbers) != 2 or not all(map(str.isdecimal, numbers)):
        raise ValueError(f"--cluster must be auto, or like node1:7000,4,0, but is {text!r}")
    return _connect(coordinator, *map(int, numbers))
