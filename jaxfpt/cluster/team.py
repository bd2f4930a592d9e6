"""Numbered pieces of work, dealt out in rounds to all devices, whose results are exchanged."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxfpt._xla import threads
from jaxfpt._xla.distributed import process_allgather

# Messages are padded to a power of two from this size up, so that few exchanges compile.
_SMALLEST = 2**12
_ERROR = "error"

Arrays = Sequence[np.ndarray]


class Lost(ConnectionError):
    """Another process of the cluster has died or cannot be reached."""


class Relayed(ValueError):
    """An error of another process, which this one has been told of."""


@contextmanager
def watching() -> Iterator[None]:
    """Turn the failure of a collective operation into `Lost`."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "gloo" not in str(error).lower():
            raise
        raise Lost(
            "another process of the cluster has died or cannot be reached, so this one stops. Its "
            "own output may say why. A fit with a checkpoint resumes when it is run again"
        ) from error


def _gathered(message: bytes) -> list[bytes]:
    with watching():
        sizes = np.ravel(process_allgather(np.array([len(message)], np.uint32))).tolist()
        padded = message.ljust(max(_SMALLEST, 1 << (max(sizes) - 1).bit_length()), b"\0")
        rows = process_allgather(np.frombuffer(padded, np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def _packed(arrays: dict[str, np.ndarray]) -> bytes:
    np.savez(message := io.BytesIO(), allow_pickle=False, **arrays)
    return message.getvalue()


def tell(error: Exception) -> None:
    """Send an error in place of arrays in the next exchange, so that no process is left waiting."""
    _gathered(_packed({_ERROR: np.array(str(error))}))


class Team(NamedTuple):
    """A job's processes and devices. Each process makes the same calls and gets every result."""

    devices: Sequence[jax.Device | None]  # None stands for the default one
    rank: int = 0
    processes: int = 1
    cores: int = 1  # the largest number of cores that any process has

    @classmethod
    def alone(cls) -> "Team":
        return cls([None], cores=threads.cores())

    def pooled(self, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Call `make` in every process. Return the union of their arrays, or raise one's error."""
        if self.processes == 1:
            return make()
        try:
            local = make()
        except Exception as error:
            self.leave(error)
            raise
        arrays: dict[str, np.ndarray] = {}
        for rank, message in enumerate(_gathered(_packed(local))):
            arrays.update(np.load(io.BytesIO(message), allow_pickle=False))
            if _ERROR in arrays:
                raise Relayed(f"in process {rank}: {arrays[_ERROR]}")
        return arrays

    def leave(self, error: Exception) -> None:
        """Tell the others of an error, once. They hear of it at their next exchange."""
        if not isinstance(error, Relayed) and not hasattr(error, "_told"):
            vars(error)["_told"] = True
            tell(error)

    def by_first(self, make: Callable[[], dict[str, np.ndarray] | None]) -> dict[str, np.ndarray]:
        """Call `make` in process 0, which alone touches files, and give its arrays to all."""
        return self.pooled(lambda: (self.rank == 0 and make()) or {})

    def agree(self, what: str, fingerprint: str) -> None:
        """Raise an error about `what` unless every process has the same fingerprint."""
        fingerprints = self.pooled(lambda: {str(self.rank): np.array(fingerprint)})
        if len(set(map(str, fingerprints.values()))) > 1:
            raise ValueError(
                f"the processes of the cluster differ in {what}, which must be the same"
            )

    def rounds(
        self, work: Callable[[int], Arrays], pieces: Sequence[int], threaded: bool
    ) -> Iterator[dict[int, Arrays]]:
        """Deal the pieces of work out to the devices, and yield each round's results by piece.

        Unless `threaded`, a device does one piece at a time.
        """
        count, local = len(self.devices), len(self.devices) // self.processes
        size = count * (2 * -(-self.cores // local) if threaded else 1)
        for first in range(0, len(pieces), size):
            now = pieces[first : first + size]
            dealt = [(piece, self.devices[i % count]) for i, piece in enumerate(now)]
            mine = [
                (x, to if local > 1 else None)
                for x, to in dealt
                if to is None or to.process_index == self.rank
            ]
            workers = max(threads.cores() if threaded else 1, local)
            arrays = self.pooled(partial(_run_pieces, work, mine, workers, first > 0))
            results: dict[int, list[np.ndarray]] = {piece: [] for piece in now}
            for name, array in arrays.items():
                results[int(name.split()[0])].append(array)
            yield dict(results)


def _run_pieces(
    work: Callable[[int], Arrays],
    pieces: list[tuple[int, jax.Device | None]],
    workers: int,
    compiled: bool,
) -> dict[str, np.ndarray]:
    """Run this process's pieces in `workers` threads, and key each array as "piece position"."""
    arrays = {}

    def run(turns: Iterator[tuple[int, jax.Device | None]]) -> None:
        for piece, device in turns:
            with nullcontext() if device is None else jax.default_device(device):
                arrays.update({f"{piece} {k}": np.asarray(x) for k, x in enumerate(work(piece))})

    threads.share_out(run, pieces, workers, compiled)
    return arrays
