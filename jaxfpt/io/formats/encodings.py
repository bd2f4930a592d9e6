"""Text in any encoding, as UTF-8 with plain line ends."""

import codecs
import re

from jaxfpt._notices import notice
from jaxfpt.io.advice import argument

# The byte order marks of UTF-32 begin as those of UTF-16 do, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_BINARY = "this is not text, but a binary file of a kind that is not known. Export it as CSV"


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def _by_zeros(data: bytes) -> str | None:
    """Detect UTF-16 without a byte order mark, from its zero bytes."""
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) <= len(data[:400]) / 4:
        return None
    return f"utf-16-{'be' if even > odd else 'le'}"


def _looks_binary(data: bytes) -> bool:
    sample = data[:4096]
    return b"\0" in sample or len(_CONTROLS.findall(sample)) > 1 + len(sample) / 50


def _western(data: bytes) -> str:
    """Decode as UTF-8 where that is valid and as Windows-1252 elsewhere: a file may mix them."""

    def letters(match: re.Match[str]) -> str:
        return match[0].encode(errors="surrogateescape").decode("cp1252")

    try:
        return data.decode()
    except UnicodeDecodeError:
        if _looks_binary(data):
            raise
    notice("Reading text that is not UTF-8 as Windows-1252. For another: %s", argument("encoding"))
    return re.sub("[\udc80-\udcff]+", letters, data.decode(errors="surrogateescape"))


def _recoded(data: bytes, encoding: str | None) -> bytes:
    name = _marked(data) or _by_zeros(data) or encoding
    if name is None and data.isascii():
        return data
    try:
        return (_western(data) if name is None else data.decode(name)).encode()
    except LookupError:
        raise ValueError(f"there is no encoding {name!r}. Give one such as cp1250") from None
    except UnicodeError:
        if _marked(data):
            raise ValueError(f"this text begins as {name}, but is damaged or cut short") from None
        if _looks_binary(data):
            raise ValueError(_BINARY) from None
        raise ValueError(
            f"this is not text in {name or 'cp1252'}. Name its encoding with "
            f"{argument('encoding')}, such as cp1250 (Central Europe), cp1251 (Cyrillic), "
            "shift_jis, gbk or mac_roman"
        ) from None


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    text = _recoded(data, encoding)
    if b"\0" in text or (encoding is not None and _looks_binary(text)):
        raise ValueError(_BINARY)
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text
