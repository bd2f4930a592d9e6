"""The errors that the readers of all formats share."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class NoTrials(ValueError):
    """A file that is sound but holds no trials. Among others, it may be passed over."""


class Empty(NoTrials):
    """A file with no rows, such as one of a session that was abandoned at once."""


@contextmanager
def opening(kind: str) -> Iterator[None]:
    """Turn any error that a library raises on a damaged file into one `ValueError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise ValueError(f"this is not a readable {kind} file: {cause:.200}") from None


def library(module: str, kind: str) -> ModuleType:
    """Import a library that only some formats need."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"reading {kind} needs {package}: pip install {package}") from None
