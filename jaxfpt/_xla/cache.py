"""Keeping compiled code on disk, so that a later process need not compile it again."""

import os
import time
import zlib
from pathlib import Path

import filelock
import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxfpt._notices import notice

# Past this many bytes, JAX removes the entries that have gone unused for longest.
_MOST_BYTES = 500 * 2**20
# What compiles in less time than this, in seconds, loads no faster.
_QUICKEST_KEPT = 0.05
# JAX compresses an entry with Zstandard if that is installed, and otherwise with zlib.
_ZSTANDARD_START = b"\x28\xb5\x2f\xfd"


def _is_whole(entry: Path) -> bool:
    content = entry.read_bytes()
    try:
        return content.startswith(_ZSTANDARD_START) or bool(zlib.decompress(content))
    except zlib.error:
        return False


def _repair(folder: Path) -> None:
    """Remove damaged entries, which JAX would warn of in every process and never replace."""
    stamp = folder / ".checked"
    since, now = stamp.stat().st_mtime_ns if stamp.exists() else 0, time.time_ns()
    for entry in folder.glob(f"*-{'[0-9a-f]' * 64}-cache"):
        last_use, changed = Path(f"{str(entry)[: -len('cache')]}atime"), entry.stat().st_mtime_ns
        if changed >= since and not _is_whole(entry):
            entry.unlink()
            last_use.unlink(missing_ok=True)
        elif not last_use.exists():
            # With one such record missing, JAX can add nothing to the folder.
            last_use.write_bytes(changed.to_bytes(8, "little"))
    stamp.touch()
    # File times are coarser than the clock, so the next check begins a little earlier.
    os.utime(stamp, ns=(now, now - 10**9))


def _prepare_for_writing(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return False
        with filelock.FileLock(folder / ".lockfile", timeout=10):
            _repair(folder)
    except OSError:
        return False
    return True


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that later processes start faster.

    It turns on JAX's own cache, and so covers your other JAX code too. The folder is kept under
    500 MB, may be shared by processes that run at once, and is safe to delete. One that cannot be
    written to is only read. It holds code that will be run: use none that others can write to.

    Args:
        path: The folder. By default it is the one that JAX has been given already, as by
            `JAX_COMPILATION_CACHE_DIR`, which then keeps its own settings; or else `jaxfpt` in the
            user's cache folder.

    Returns:
        The folder in use. It is None if the folder cannot be made, or if
        `JAX_ENABLE_COMPILATION_CACHE=false` has turned caching off.

    Example:
        >>> folder = enable_cache()  # doctest: +SKIP
    """
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if path is None and settings["jax_compilation_cache_dir"]:
        return Path(settings["jax_compilation_cache_dir"])
    folder = Path(platformdirs.user_cache_dir("jaxfpt") if path is None else path)
    folder = folder.expanduser().absolute()
    is_writable = _prepare_for_writing(folder)
    if not (is_writable or os.path.isdir(folder)):
        notice("Compiled code is not kept, since the folder %s cannot be made", folder)
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # Without a limit JAX takes no lock and records no use, so it only reads.
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES if is_writable else -1)
    quickest = _QUICKEST_KEPT if is_writable else float("inf")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", quickest)
    compilation_cache.reset_cache()
    return folder
