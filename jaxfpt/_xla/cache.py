"""Keeping compiled programs on disk, so that a later process need neither trace nor compile them.

A wrong hit would be a wrong answer. So a key holds all that a program can depend on: jaxfpt's
source, the versions and settings of JAX, the processor, and what is compiled in.
"""

import dataclasses
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import cachelib
import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jaxlib import xla_client

from jaxfpt._cores import cores
from jaxfpt._notices import notice

# Past this many programs of ours, or this many bytes in JAX's own cache, the oldest are removed.
_MOST_PROGRAMS, _MOST_BYTES = 100, 500 * 2**20
_LIFETIME_IN_SECONDS = 180 * 24 * 3600
# What compiles in less time than this, in seconds, loads no faster.
_QUICKEST_KEPT = 0.05


def _default_folder() -> Path:
    """JAX's own folder if it has one on this machine, and otherwise the user's cache folder."""
    given = jax.config.values["jax_compilation_cache_dir"]
    return Path(given if given and "://" not in given else platformdirs.user_cache_dir("jaxfpt"))


def is_on() -> bool:
    return bool(jax.config.values["jax_enable_compilation_cache"])


def _folder_of_programs() -> Path:
    folder = _default_folder() / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} holds code, and belongs to another user")
    return folder


def _source_files() -> list[Path]:
    """The package's source; or nothing if that may not be what this process has imported.

    So it is after an upgrade under a running process.
    """
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    imported_at = sys.modules["jaxfpt"]._imported_at
    return files if all(x.stat().st_ctime <= imported_at for x in files) else []


@cache
def _source_digest() -> str:
    """A fingerprint of the source that this process runs; without one, something unique."""
    return hashlib.sha256(
        b"".join(map(Path.read_bytes, _source_files())) or os.urandom(16)
    ).hexdigest()


class NeedsTracing(Exception):
    """A part of a program is the user's own, so only its trace can say what it computes."""


def described(part: object) -> object:
    """A part of a program as plain data, whose `repr` is the same in every process."""
    if part is None or type(part) in (bool, int, float, str):
        return part
    if isinstance(part, jax.core.ShapedArray):
        return part.shape, str(part.dtype), part.weak_type
    if isinstance(part, jax.tree_util.PyTreeDef):
        return described((part.num_leaves, part.node_data(), part.children()))
    if isinstance(part, tuple | list):
        return described(type(part)), [described(x) for x in part]
    if isinstance(part, type | FunctionType):
        is_fixed = part.__module__.partition(".")[0] in ("jaxfpt", "builtins")
        if is_fixed and "<" not in part.__qualname__:
            return part.__module__, part.__qualname__
    elif dataclasses.is_dataclass(part):
        compared = [getattr(part, x.name) for x in dataclasses.fields(part) if x.compare]
        return described((type(part), compared))
    raise NeedsTracing


def key_of(description: object) -> str:
    """The key of the program with this description, on this machine and under these settings."""
    settings = {k: x for k, x in jax.config.values.items() if "cache" not in k}
    circumstances = (
        _source_digest(),
        [sys.version, jax.__version__, jaxlib.__version__, np.__version__],
        sorted(settings.items()),
        os.environ.get("XLA_FLAGS"),
        # This names the processor and each of its features.
        xla_client.get_topology_for_devices(jax.devices()).fingerprint(),
        cores(),
    )
    return hashlib.sha256(repr((circumstances, description)).encode()).hexdigest()


# A folder may be missing, full or damaged in any way. A program is then compiled, or is not kept.


def load(key: str, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
    """The program that is stored under this key, if it is whole."""
    with suppress(Exception):
        checksum, content = cachelib.FileSystemCache(str(_folder_of_programs()), 0).get(key)
        if checksum == hashlib.sha256(content).digest():
            code, results, uses_lapack = pickle.loads(content)
            if uses_lapack:
                # Tracing a call of LAPACK is what links it in, and this program is not traced.
                jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(1))
            structure = jax.tree.structure((arguments, {}))
            return serialize_executable.deserialize_and_load(code, structure, results)
    return None


def save(key: str, program: jax.stages.Compiled, text: str) -> None:
    """Store a program, whose lowered `text` this is, unless it calls back into this process."""
    with suppress(Exception):
        folder = _folder_of_programs()
        if "callback" not in text and _source_files() and os.access(folder, os.W_OK):
            code, _, results = serialize_executable.serialize(program)
            content = pickle.dumps((code, results, "lapack" in text))
            store = cachelib.FileSystemCache(str(folder), _MOST_PROGRAMS, _LIFETIME_IN_SECONDS)
            store.set(key, (hashlib.sha256(content).digest(), content))


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep all compiled code on disk, so that later processes start faster.

    The programs of `fit` are kept without it. This turns on JAX's own cache as well, which covers
    plain calls, `bayes.fit` and your other JAX code. It is kept under 500 MB. The
    folder may be shared by processes that run at once, and is safe to delete. It holds code that
    will be run: use none that others can write to.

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
    if not is_on():
        return None
    if path is None and (given := jax.config.values["jax_compilation_cache_dir"]):
        return Path(given)
    try:
        folder = Path(_default_folder() if path is None else path).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        notice("Compiled code is not kept, since its folder cannot be made: %s", error)
        return None
    is_writable = os.access(folder, os.W_OK)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # Without a limit JAX takes no lock and records no use, so it only reads.
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES if is_writable else -1)
    quickest = _QUICKEST_KEPT if is_writable else float("inf")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", quickest)
    compilation_cache.reset_cache()
    return folder
