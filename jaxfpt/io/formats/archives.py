"""Compressed files and zip archives, unpacked in memory and within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import Any

from jaxfpt.io.formats import faults, limits

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_PIECE_BYTES, _SIP_BYTES = 2**24, 2**13
# Once this much has been unpacked, the size of the whole is projected from it.
_SAMPLE_BYTES = 2**26
# Tables of trials shrink 3 to 30 times.
_MOST_EXPANSION = 2000


class _Source(io.BytesIO):
    """Gives few bytes at a time, so that its position shows how many have been unpacked."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, _SIP_BYTES))


def compression(data: bytes) -> str | None:
    return next((name for name, (mark, _) in _COMPRESSIONS.items() if re.match(mark, data)), None)


def decompressed(data: bytes, kind: str) -> bytes:
    source, pieces, size = _Source(data), [], 0
    with _COMPRESSIONS[kind][1](source) as stream:
        while True:
            with faults.opening(kind):
                pieces.append(stream.read(_PIECE_BYTES))
            if not pieces[-1]:
                return b"".join(pieces)
            if (size := size + len(pieces[-1])) >= _SAMPLE_BYTES:
                limits.check_size(size * len(data) / source.tell())
                if size > _MOST_EXPANSION * len(data):
                    raise ValueError(
                        f"this file expands more than {_MOST_EXPANSION} times, which is over the "
                        "limit. If it does hold trials, unpack it first"
                    )


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    if entry.flag_bits & 1:
        raise ValueError("this file has a password: unpack it first")
    with faults.opening("zip"), archive.open(entry) as stream:
        # Nothing is unpacked beyond the declared size, which has been checked.
        return stream.read(entry.file_size + 1)


def members(data: bytes) -> dict[PurePath, Callable[[], bytes]]:
    """The files of a zip archive, each with the function that unpacks it."""
    with faults.opening("zip"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    entries = [x for x in archive.infolist() if x.filename and not x.is_dir()]
    limits.check_size(sum(x.file_size for x in entries))
    return {
        PurePath(x.filename.replace("\\", "/").lstrip("/")): partial(_member, archive, x)
        for x in entries
    }
