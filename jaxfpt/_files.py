"""Writing a file so that it is never seen half-written, and never overwrites trials."""

import errno
import os
import re
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

# A scheduler sends the first at its time limit, and a closed terminal the second.
_ENDING_SIGNALS = [x for x in signal.Signals if x.name in ("SIGTERM", "SIGHUP")]

_HEAD_BYTES = 2**16
_TIME = rb"(\w+\.)?(rt|(reaction|response)[ _]?time)([ _.]?\(?m?s(ec)?\)?)?"
_START_OF_TRIALS = re.compile(
    # A header that names a column of times, or JSON that has them under such a name.
    rb'(\xef\xbb\xbf|(?![{<])[^\n]*[,;\t ])?"?%b"?[,;\t \r\n]|\s*[\[{].*"%b"\s*:' % (_TIME, _TIME)
    # The first bytes of xlsx or zip, gzip, Parquet, Feather, MATLAB, R, SPSS and Stata.
    + rb"|(?-i:PK\x03\x04|\x1f\x8b|PAR1|ARROW1|MATLAB \d|RD[AX]\d\n|\$FL\d|<stata_dta>)",
    re.IGNORECASE | re.DOTALL,
)
# A saved result, a report and a posterior begin with these.
_NOT_TABLES = (b"{", b"<", b"\x89HDF")

_spares_trials = ContextVar("spares_trials", default=True)


def check_destination(path: str | os.PathLike[str]) -> None:
    """Fail before long work, and not after it, if its output has nowhere to go."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    # A file is replaced by renaming, which needs its folder and would ignore its own protection.
    needed = [target] if target.exists() else []
    if target.is_file() or not target.exists():
        needed.append(target.resolve().parent)
    if not all(os.access(x, os.W_OK) for x in needed if x.exists()):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))


@contextmanager
def checked_by_caller() -> Iterator[None]:
    """Within the block any file may be replaced, since the caller has rules of its own."""
    token = _spares_trials.set(False)
    try:
        yield
    finally:
        _spares_trials.reset(token)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _would_lose_trials(target: Path, draft: Path) -> bool:
    """Whether a file that plainly holds data would give way to something of another kind."""
    old, new = _head(target), _head(draft)
    if _START_OF_TRIALS.match(old):
        return not _START_OF_TRIALS.match(new)
    is_table = target.suffix.lower() in (".csv", ".tsv") and b"\n" in old
    return is_table and new.startswith(_NOT_TABLES) and not old.startswith(_NOT_TABLES)


@contextmanager
def _naming(path: str | os.PathLike[str], draft: Path | None = None) -> Iterator[None]:
    """Give the name of the user's file to a system error that names no file, or its draft."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


@contextmanager
def _removed_afterwards(draft: Path) -> Iterator[None]:
    """Remove a file when the block ends, even if a signal ends the whole process."""

    def remove_and_end(number: int, _: object) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # Only the main thread can handle signals. One that is handled or ignored already stays so.
    is_main = threading.current_thread() is threading.main_thread()
    fatal = [x for x in _ENDING_SIGNALS if is_main and signal.getsignal(x) is signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, remove_and_end)
    try:
        yield
    finally:
        try:
            draft.unlink(missing_ok=True)
        finally:
            for number in fatal:
                signal.signal(number, signal.SIG_DFL)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only when the block ends without an error."""
    check_destination(path)
    if Path(path).exists() and not Path(path).is_file():
        # A device or a pipe is written to, never replaced.
        with _naming(path), open(path, "wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    with _naming(path, draft), _removed_afterwards(draft):
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            if _spares_trials.get() and _would_lose_trials(target, draft):
                raise ValueError(
                    f"cannot write {os.fspath(path)}: it holds trials or other data, which would "
                    "be lost. Name another file, or delete this one first"
                )
            shutil.copymode(target, draft)
        draft.replace(target)
