"""The errors that the readers of all formats share."""

import importlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

from jaxfpt.io import columns
from jaxfpt.io.advice import argument


class NoTrials(ValueError):
    """A file that is sound but holds no trials. Among others, it may be passed over."""


class NoHeader(NoTrials):
    """A table whose columns have no names."""

    def __init__(self, first_row: Sequence[object]) -> None:
        super().__init__(
            f"there is no header that names the {len(first_row)} columns. The first row holds "
            f"{columns.listed(first_row, most=20)}. Name them in order with {argument('columns')}"
        )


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
