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
class Ledger:
    facts: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    left_out: list[LeftOut] = dataclasses.field(default_factory=list)
    file: str | None = None  # the one of several that is being read


_current: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def kept() -> Iterator[Ledger]:
    """A new ledger, which receives the entries that are made within the block."""
    token = _current.set(ledger := Ledger())
    try:
        yield ledger
    finally:
        _current.reset(token)


def begin_file(name: str | None) -> None:
    if (ledger := _current.get()) is not None:
        ledger.file = name


def recognised(subject: str, fact: str) -> None:
    if (ledger := _current.get()) is not None and fact not in ledger.facts.setdefault(subject, []):
        ledger.facts[subject].append(fact)


def left_out(rows: pd.Index, reason: str) -> None:
    if (ledger := _current.get()) is not None and len(rows):
        ledger.left_out.append(LeftOut(ledger.file, rows, reason))


def forget(rows: pd.Index) -> None:
    """Withdraw the entries for rows of the whole table that are to be read after all."""
    if (ledger := _current.get()) is not None:
        ledger.left_out = [x for x in ledger.left_out if x.file or not x.rows.isin(rows).all()]
