"""Numbered pieces of work, dealt out in rounds to the devices of all processes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import jax
import numpy as np

from jaxfpt.cluster import exchange
from jaxfpt.numerics import threads

Arrays = Sequence[np.ndarray]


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
        """Call `make` in every process, and return the union of their arrays."""
        if self.processes == 1:
            return make()
        try:
            own = make()
        except Exception as error:
            self.leave(error)
            raise
        return exchange.merged(own)

    def leave(self, error: Exception) -> None:
        """Tell the others of an error, once. They hear of it at their next exchange."""
        if not isinstance(error, exchange.Relayed) and not hasattr(error, "_told"):
            vars(error)["_told"] = True
            exchange.tell(error)

    def by_first(self, make: Callable[[], dict[str, np.ndarray] | None]) -> dict[str, np.ndarray]:
        """Call `make` in process 0, which alone touches files, and give its arrays to all."""
        return self.pooled(lambda: (self.rank == 0 and make()) or {})

    def agree(self, what: str, fingerprint: str) -> None:
        """Raise an error about `what` unless every process has the same fingerprint."""
        found = self.pooled(lambda: {str(self.rank): np.array(fingerprint)})
        if len(set(map(str, found.values()))) > 1:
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
            own = [
                (x, to if local > 1 else None)
                for x, to in dealt
                if to is None or to.process_index == self.rank
            ]
            hands = max(threads.cores() if threaded else 1, local)
            found = self.pooled(lambda: _done(work, own, hands, first > 0))  # noqa: B023
            results: dict[int, list[np.ndarray]] = {piece: [] for piece in now}
            for name, array in found.items():
                results[int(name.split()[0])].append(array)
            yield dict(results)


def _done(
    work: Callable[[int], Arrays],
    own: list[tuple[int, jax.Device | None]],
    hands: int,
    compiled: bool,
) -> dict[str, np.ndarray]:
    """Run this process's pieces in `hands` threads, and key each array as "piece position"."""
    found = {}

    def run(turns: Iterator[tuple[int, jax.Device | None]]) -> None:
        for piece, device in turns:
            with nullcontext() if device is None else jax.default_device(device):
                found.update({f"{piece} {k}": np.asarray(x) for k, x in enumerate(work(piece))})

    threads.share_out(run, own, hands, compiled)
    return found
