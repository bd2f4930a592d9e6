"""Which of a workbook's sheets, or of a file's variables, holds the trials."""

from collections.abc import Collection, Mapping

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, names, times
from jaxfpt.io.advice import one_of
from jaxfpt.io.formats import frames
from jaxfpt.io.formats.faults import NoHeader, NoTrials
from jaxfpt.io.request import Request


def chosen(kind: str, known: Collection[str], timed: list[str], request: Request) -> str:
    """The name that was asked for; or the only one of those `timed`; or else the first."""
    if not known:
        raise NoTrials(f"this file has no {kind} that is a table")
    if request.sheet is not None:
        if (name := names.find(request.sheet, known)) is None:
            raise ValueError(columns.unknown(kind, request.sheet, known))
        return name
    if len(timed) > 1:
        raise one_of(f"the {kind}s {columns.listed(timed)} all hold times", "sheet", timed)
    return (timed or list(known))[0]


def _is_unnamed(table: pd.DataFrame) -> bool:
    return isinstance(table.columns, pd.RangeIndex)


def variable(tables: Mapping[str, pd.DataFrame], request: Request) -> pd.DataFrame:
    """The table of trials among the variables of R or MATLAB. A matrix has numbered columns."""
    tables = dict(sorted(tables.items(), key=lambda pair: -len(pair[1])))
    named = {name: x for name, x in tables.items() if not _is_unnamed(x)}
    if request.columns is not None:
        timed = [name for name, x in tables.items() if x.shape[1] == len(request.columns)]
    else:
        timed = [name for name, x in named.items() if times.candidates(x, request.wanted)]
        timed = timed or [name for name, x in named.items() if times.plausible(x)]
    table = tables[name := chosen("variable", tables, timed, request)]
    if len(tables) > 1 and request.sheet is None:
        notice("Taking the trials from the variable %r, of %s", name, columns.listed(tables, 10))
    if _is_unnamed(table) and request.columns is None:
        raise NoHeader(table.head(1).to_numpy().ravel().tolist())
    return frames.in_plain_types(table)
