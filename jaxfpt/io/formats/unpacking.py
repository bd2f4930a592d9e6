"""From the bytes of a file to those of its content: decompressed, unzipped, and in UTF-8."""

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

import charset_normalizer
import filetype

from jaxfpt._notices import notice
from jaxfpt.io.advice import argument
from jaxfpt.io.formats import faults, limits

_OPENERS: dict[str, Callable[..., Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
# A table in one of these encodings has zero bytes, and a table in any other has none.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# Two or three bytes that make one letter in UTF-8, and no sense in Windows-1252.
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]|\xef\xbb\xbf")


def compression(data: bytes) -> str | None:
    return kind if (kind := filetype.guess_extension(data)) in _OPENERS else None


def decompressed(data: bytes, kind: str) -> bytes:
    most = limits.most_unpacked(len(data))
    with faults.opening(kind), _OPENERS[kind](io.BytesIO(data)) as stream:
        content = stream.read(most + 1)
    if len(content) > most:
        raise ValueError(
            f"this file expands to more than {most / 1e9:.2g} GB, which is over the limit for its "
            "size. If it does hold trials, unpack it first"
        )
    return content


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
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


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Text in UTF-8, with plain line ends."""
    is_wide, code_page = b"\0" in data[:4096], encoding or "cp1252"
    # A table is mostly digits and symbols, so it is not to be rejected for being unlike prose.
    matches = charset_normalizer.from_bytes(
        data,
        threshold=10.0,
        cp_isolation=_WIDE if is_wide else ["utf_8", code_page],
        preemptive_behaviour=False,
    )
    # They come best first, but bytes that are valid in UTF-8 are in UTF-8.
    match = min(matches, key=lambda x: "utf_8" not in x.could_be_from_charset, default=None)
    text = b"\0" if match is None else str(match).encode()
    if b"\0" in text or (is_wide and not re.search(rb"[\n\r,]", text[:4096])):
        if is_wide or filetype.guess(data):
            kind = filetype.guess_extension(data) or "binary"
            raise ValueError(f"this is not text, but a {kind} file. Export the trials as CSV")
        raise ValueError(
            f"this is not text in {code_page}. Name its encoding with {argument('encoding')}, such "
            "as cp1250 (Central Europe), cp1251 (Cyrillic), shift_jis, gbk or mac_roman"
        )
    if match is not None and match.encoding == "cp1252" and encoding is None:
        if _UTF8_LETTER.search(data):
            raise ValueError(
                "this text is partly in UTF-8 and partly not, as when files have been joined. Read "
                f"those files as a list; or name its encoding with {argument('encoding')}"
            )
        notice("Reading the text as Windows-1252. For another encoding: %s", argument("encoding"))
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text
