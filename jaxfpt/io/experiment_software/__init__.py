"""What each experiment program writes: its columns, its other rows, and its marks for a miss."""

from collections.abc import Hashable, Iterable

import pandas as pd

from jaxfpt.io import names
from jaxfpt.io.experiment_software.base import Software
from jaxfpt.io.experiment_software.bids import Bids
from jaxfpt.io.experiment_software.desktop import Inquisit, OpenSesame
from jaxfpt.io.experiment_software.eprime import EPrime
from jaxfpt.io.experiment_software.jspsych import JsPsych
from jaxfpt.io.experiment_software.online import Gorilla, LabJs, PsyToolkit
from jaxfpt.io.experiment_software.psychopy import PsychoPy
from jaxfpt.io.experiment_software.toolboxes import FastDm, Hssm

# Those whose columns are the most distinctive come first.
_PROGRAMS = (
    *(JsPsych(), Gorilla(), Inquisit(), LabJs(), OpenSesame()),
    *(EPrime(), PsychoPy(), Bids(), FastDm(), PsyToolkit(), Hssm()),
)


def recognised(table: pd.DataFrame, rt: Hashable | None) -> Software:
    """The program that wrote a table; or one with no name and no conventions."""
    return next((x for x in _PROGRAMS if x.wrote(table, rt)), Software())


def _signed(row: Iterable[object]) -> Software | None:
    header = set(map(names.words, row))
    return next((x for x in _PROGRAMS if any(map(header.issuperset, x.signatures))), None)


def is_header(row: Iterable[object]) -> bool:
    """Whether these are the names of a known program's columns."""
    return _signed(row) is not None


def by_columns(row: Iterable[object]) -> str | None:
    """The program that always writes these names. The tables of BIDS have no fixed set."""
    program = _signed(row)
    return None if program is None or isinstance(program, Bids) else program.name
