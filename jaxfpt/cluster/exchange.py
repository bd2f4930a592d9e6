"""Arrays passed between processes."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

# Messages are padded to a power of two from this size up, so that few exchanges compile.
_SMALLEST = 2**12
_ERROR = "error"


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


def merged(own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Exchange arrays with all processes and return their union, or raise another's error."""
    arrays: dict[str, np.ndarray] = {}
    for rank, message in enumerate(_gathered(_packed(own))):
        arrays.update(np.load(io.BytesIO(message), allow_pickle=False))
        if _ERROR in arrays:
            raise Relayed(f"in process {rank}: {arrays[_ERROR]}")
    return arrays
