"""A record of what was recognised and which rows were left out, for `jaxfpt inspect`."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import pandas as pd


class LeftOut(NamedTuple):
    """Rows that were left out for one reason."""

    file: str | None  # None if the source is one file, or if `rows` names the files
    rows: pd.Index  # from 0 below the header
    reason: str  # completes "the rows ..."


@dataclasses.dataclass
class ReadLog:
    facts: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    left_out: list[LeftOut] = dataclasses.field(default_factory=list)
    file: str | None = None  # the one of several that is being read


_current: ContextVar[ReadLog | None] = ContextVar("log", default=None)


@contextmanager
def kept() -> Iterator[ReadLog]:
    """A new log, which receives the entries that are made within the block."""
    token = _current.set(log := ReadLog())
    try:
        yield log
    finally:
        _current.reset(token)


def begin_file(name: str | None) -> None:
    if (log := _current.get()) is not None:
        log.file = name


def recognised(subject: str, fact: str) -> None:
    if (log := _current.get()) is not None and fact not in log.facts.setdefault(subject, []):
        log.facts[subject].append(fact)


def left_out(rows: pd.Index, reason: str) -> None:
    if (log := _current.get()) is not None and len(rows):
        log.left_out.append(LeftOut(log.file, rows, reason))


def forget(rows: pd.Index) -> None:
    """Withdraw the entries for rows of the whole table that are to be read after all."""
    if (log := _current.get()) is not None:
        log.left_out = [x for x in log.left_out if x.file or not x.rows.isin(rows).all()]
